"""The solver configs that the root makes: from a count, for a penalty, or for a new curvature."""

from msgspec.structs import replace

from node_service.learners import learner_settings
from node_service.network.decisions import Decisions
from node_service.solve.admm.iteration import Iteration
from node_service.solve.cross_validation import is_validating, path_for, preconditioner_on
from node_service.solve.learner import Minimiser
from node_service.solve.metric import link_penalty, metric_kind, rescaled
from protocol.control import Assignment
from protocol.peer import Evaluation, Members, PenaltyPath, SolverConfig, Stats, StatsRequest

_ROUNDS_BETWEEN_RESCALINGS = 8
_MAX_RESCALINGS = 30


class ConfigMaker:
    """Each `for_` method gives a draft, which `issue` puts in force. They may raise `InputError`.

    Attributes:
        unprobed: The number of the config that was last issued, until it is first probed.
    """

    def __init__(
        self, decisions: Decisions, assignment: Assignment, learner: Minimiser, epoch: int
    ) -> None:
        self.unprobed = 0
        self.metric_kind = metric_kind(assignment.job.run, learner)
        self._decisions = decisions
        self._assignment = assignment
        self._learner = learner
        self._epoch = epoch
        self._run = assignment.job.run
        self._issued_in = 0

    def for_count(self, stats: Stats, members: Members, is_live: bool) -> SolverConfig:
        request = self._decisions.latest.request
        assert isinstance(request, StatsRequest)
        kind = "full" if request.full else self.metric_kind
        earlier = self._decisions.config
        rescalings = 0
        path = path_for(learner_settings(self._assignment.job), stats.moments, members, earlier)
        if is_live:
            preconditioner = self._learner.live_preconditioner(stats.moments, kind)
        elif earlier and not request.full and _is_still_good(earlier, members):
            preconditioner = earlier.preconditioner
            rescalings = earlier.rescalings
        else:
            preconditioner = preconditioner_on(path, self._learner, stats.moments, kind)
        return SolverConfig(
            0,
            members,
            preconditioner,
            1.0,
            height=stats.height,
            closing=not is_live,
            stepping=is_live or (self._steps_admm(path) and not request.full),
            rescalings=rescalings,
            path=path,
        )

    def for_path(self, config: SolverConfig, path: PenaltyPath) -> SolverConfig:
        """For the next value of the penalty, or for the one that is chosen."""
        kind = "full" if config.preconditioner.basis.ndim == 2 else self.metric_kind
        preconditioner = preconditioner_on(path, self._learner, path.moments, kind)
        stepping = self._steps_admm(path)
        return replace(config, preconditioner=preconditioner, stepping=stepping, path=path)

    def for_curvature(
        self, config: SolverConfig, evaluation: Evaluation, iteration: Iteration
    ) -> SolverConfig | None:
        """None if the present one is good enough."""
        wanted = iteration.objective.wanted_metric(evaluation)
        preconditioner = None if wanted is None else rescaled(config.preconditioner, wanted)
        if preconditioner is None:
            return None
        return replace(config, preconditioner=preconditioner, rescalings=config.rescalings + 1)

    def for_newton_steps(self, config: SolverConfig) -> SolverConfig:
        preconditioner = replace(config.preconditioner, rescaling=None)
        return replace(config, preconditioner=preconditioner, stepping=False)

    def may_rescale(self, config: SolverConfig, round_: int) -> bool:
        """ADMM needs the metric to hold still in the end, so each change must last longer."""
        least_age = _ROUNDS_BETWEEN_RESCALINGS + 2 * config.rescalings
        return round_ - self._issued_in >= least_age and config.rescalings < _MAX_RESCALINGS

    def issue(self, draft: SolverConfig, iteration: Iteration | None, round_: int) -> None:
        count = len(draft.members.ids)
        scale = self._assignment.penalty_scale
        self._issued_in = round_
        # Nodes that step must all switch in one round. Others switch as the config reaches them.
        start = round_ + max(draft.height, 1) if draft.stepping else 0
        self.unprobed = self._decisions.next_number()
        self._decisions.config = replace(
            draft,
            number=self.unprobed,
            penalty=link_penalty(self._run, draft.preconditioner, count, scale),
            epoch=self._epoch,
            start=start,
            model=iteration.objective.model(iteration.estimate) if iteration else None,
        )

    def _steps_admm(self, path: PenaltyPath | None) -> bool:
        return self._run.method != "newton" and not is_validating(path)


def _is_still_good(config: SolverConfig, members: Members) -> bool:
    """Whether its preconditioner was made for these very members and data."""
    return config.closing and config.stepping and config.members.ids == members.ids
