"""Keeping a node in step with the root's decisions: which config it is under, and its verdict."""

from node_service.network.decisions import Decisions
from node_service.solve.engines.base import EngineContext
from node_service.solve.engines.responder import Responder
from node_service.solve.engines.solver import LocalSolver
from node_service.solve.engines.validation import request_fits, response_fits, stats_fit
from node_service.solve.learner import Minimiser
from node_service.solve.objective import LocalObjective
from protocol.peer import Decision, Members, SolverConfig, StatsRequest, Subtotal, Termination


class Follower:
    """Checks each decision before it is taken in, and notices when one is out of date."""

    def __init__(
        self,
        context: EngineContext,
        learner: Minimiser,
        decisions: Decisions,
        solver: LocalSolver,
        responder: Responder,
    ) -> None:
        self._report = context.report
        self._learner = learner
        self._decisions = decisions
        self._solver = solver
        self._responder = responder
        # The latest config that has been looked at, and its objective until it is adopted.
        self._seen: SolverConfig | None = None
        self._pending: LocalObjective | None = None

    def on_config(self, config: SolverConfig) -> bool:
        """Returns False if it is malformed. One made for other data is only passed on."""
        if config.number <= self._decisions.config_number and config is not self._decisions.config:
            return True
        objective = self._solver.objective_for(config)
        if objective is None and self._is_member(config.members):
            return False
        if self._seen is None or self._seen.members.ids != config.members.ids:
            count = f"{len(config.members.ids)} of {config.members.expected} nodes"
            self._report("members", count, "the root has counted them and their data")
        self._report("preconditioner", f"{config.number:x}", _cause_of(config, self._seen))
        self._decisions.config = self._seen = config
        self._pending = objective
        return True

    def on_decision(self, decision: Decision) -> bool:
        """Returns False if it is malformed."""
        if decision.number <= self._decisions.latest.number:
            return True
        if isinstance(decision.request, Termination) != (decision.members is not None):
            return False
        iteration = self._solver.iteration_under(decision.config_number)
        # A stream's objective changes only once it is a member of the closing config.
        is_checkable = iteration and self._is_member(iteration.config.members)
        if (
            iteration
            and is_checkable
            and not request_fits(decision.request, self._learner, iteration)
        ):
            return False
        self._decisions.latest = decision
        return True

    def subtotal_fits(self, subtotal: Subtotal) -> bool:
        latest = self._decisions.latest
        if subtotal.decision_number != latest.number:
            return True
        if isinstance(latest.request, StatsRequest):
            own = self._responder.moments_like(latest.request)
            return stats_fit(subtotal.response, self._learner.parameters, own)
        return response_fits(subtotal.response, latest.request, self._decisions.config)

    def adopt_if_due(self, neighbours: list[str], epoch: int, lockstep_round: int | None) -> bool:
        """Move to the latest config, if it is time. Returns False while that must wait."""
        config = self._decisions.config
        if config and config is not self._seen:  # this node is the root, and has just made it
            self.on_config(config)
        if config is None or self._pending is None:
            return True
        if lockstep_round is not None and config.epoch == epoch and lockstep_round < config.start:
            return False
        is_last = config.closing and self._is_member(config.members)
        self._solver.adopt(config, self._pending, neighbours, is_last)
        self._pending = None
        return True

    def _is_member(self, members: Members) -> bool:
        return self._responder.member_id in members.ids

    def ask_for_count_if_needed(self) -> bool:
        """Ask if the decisions are not about this node's present data.

        Returns whether that is new.
        """
        decisions = self._decisions
        before = decisions.count_needed
        latest = decisions.latest
        if isinstance(latest.request, StatsRequest) and not self._responder.has_answered(latest):
            config = decisions.config
            if config is None or config.members.counted_by != latest.number:
                return False  # it is about to be counted
        members = latest.members or (decisions.config.members if decisions.config else None)
        if members and not self._is_member(members):
            decisions.ask_for_count(members.counted_by)
        if self._responder.has_news() and latest.members is None:
            decisions.ask_for_count(latest.number)
        return decisions.count_needed != before

    def verdict(self) -> Termination | None:
        """The latest decision, if it is a verdict on the present members and this node's data."""
        decisions = self._decisions
        latest = decisions.latest
        if latest.members is None or latest.config_number != decisions.config_number:
            return None
        assert isinstance(latest.request, Termination)
        is_ours = self._is_member(latest.members) and decisions.is_current(latest.members)
        return latest.request if is_ours else None

    def is_closing(self) -> bool:
        """Whether this node is under a closing config that is still in force."""
        config = self._decisions.config
        if config is None or not (config.closing and self._solver.iteration_under(config.number)):
            return False
        return self._is_member(config.members) and self._decisions.is_current(config.members)


def _cause_of(config: SolverConfig, earlier: SolverConfig | None) -> str:
    if earlier is None:
        return "it is the first that this node has had"
    if config.path and config.preconditioner.strength != earlier.preconditioner.strength:
        return "cross-validation has changed the penalty"
    if not config.stepping:
        return "ADMM is paused for Newton steps"
    if config.rescalings > earlier.rescalings:
        return "the curvature has changed"
    return "the members or their data were counted again"
