"""The root's part: what to ask the network next.

While rows may still come, it counts the members and their data whenever a node has news, and
renews the preconditioner. Once all the rows are in, it makes a closing solver config, and probes
until there is a verdict. If the curvature changes, it rescales the preconditioner. If ADMM cannot
finish, it pauses ADMM and takes Newton steps itself. A cross-validation comes before the probes,
and the sum for metrics and standard errors after them.

All that it must not forget is in the decisions, which the other nodes keep too. So a root that has
restarted, or a new one, goes on from the request that is pending.
"""

import math

from msgspec.structs import replace

from node_service.learners import learner_settings
from node_service.learners.statistics.inference import unverified, withheld
from node_service.learners.statistics.summary import summarised, summariser
from node_service.network.decisions import Decisions
from node_service.solve.admm.iteration import Iteration
from node_service.solve.configs import ConfigMaker
from node_service.solve.cross_validation import (
    CrossValidation,
    Validating,
    is_validating,
    with_choice,
)
from node_service.solve.learner import Minimiser
from node_service.solve.objective import RootIteration
from node_service.solve.stopping.criterion import StoppingTest
from node_service.solve.stopping.monitor import Handover, Monitor
from node_service.solve.stopping.newton_search import NewtonSearch
from node_service.solve.stopping.pacing import ProbePacing
from node_service.solve.stream import StreamLearner
from protocol.control import Assignment
from protocol.errors import InputError
from protocol.peer import (
    EvalRequest,
    Evaluation,
    FoldRequest,
    FoldResponse,
    Members,
    PenaltyPath,
    Request,
    Response,
    SearchState,
    SolverConfig,
    Stats,
    StatsRequest,
    SummaryRequest,
    Sums,
    Termination,
)

# A stream's news waits for the next count for at most so many rounds, or seconds.
_ROUNDS_BETWEEN_COUNTS = 50
_SECONDS_BETWEEN_COUNTS = 0.5
_NO_ROWS = "no node has a usable row: each lacks a value or has no weight"


class RootController:
    """Makes the decisions of one epoch, at the node that is its root.

    Attributes:
        wake_at: When `decide` should be called again, even if no message has come.
    """

    def __init__(
        self, decisions: Decisions, assignment: Assignment, learner: Minimiser, epoch: int
    ) -> None:
        self.wake_at = math.inf
        self._decisions = decisions
        self._assignment = assignment
        self._learner = learner
        self._epoch = epoch
        self._run = assignment.job.run
        self._configs = ConfigMaker(decisions, assignment, learner, epoch)
        self._pacing = ProbePacing()
        self._round = 0
        self._counted_in = 0
        # The decision that this root is on.
        self._followed: int | None = None
        self._monitor: Monitor | None = None
        self._handover = Handover.FROM_ESTIMATE
        self._root_iteration: RootIteration | None = None
        self._newton: NewtonSearch | None = None
        self._validating: Validating | None = None

    def is_resting(self, round_: int) -> bool:
        """Whether it only waits for the round of its next probe."""
        return round_ < self._pacing.due_in and self._pacing.judged == self._decisions.latest.number

    def decide(
        self,
        total: Response | None,
        iteration: Iteration | None,
        is_pressing: bool,
        round_: int,
        now: float,
    ) -> None:
        """Make the next decision or config, if one is due.

        Args:
            total: The whole network's response to the latest decision, if it has come.
            iteration: This node's ADMM under the latest config, if it can use that config.
            is_pressing: Whether this node has used up its steps.
            round_: This node's round.
            now: The time.
        """
        self._round = round_
        decisions = self._decisions
        latest = decisions.latest
        config = decisions.config
        is_counting = isinstance(latest.request, StatsRequest)
        if config and iteration and config.closing and self._configs.unprobed == config.number:
            self._first_probe(config, iteration)
        elif is_counting and not (config and config.members.counted_by == latest.number):
            self._count(total, iteration, now)
        elif latest.members:
            if not (decisions.is_current(latest.members) and self._is_of_this_config()):
                self._request_count()
        elif config and not config.closing:
            self._count_again_if_due(now)
        elif not (config and iteration and decisions.is_current(config.members)):
            self._request_count()
        elif is_counting:
            self._configs.unprobed = config.number
            self._first_probe(config, iteration)
        elif not self._is_of_this_config():
            self._request_count()
        elif isinstance(total, FoldResponse):
            self._validate(total, config, iteration)
        elif isinstance(total, Sums):
            assert isinstance(latest.request, SummaryRequest)
            self._after_summary(latest.request, total, config)
        elif isinstance(total, Evaluation):
            pacing = self._pacing
            if pacing.judged != latest.number:
                self._after_evaluation(total, config, iteration)
            if pacing.judged == latest.number and (is_pressing or round_ >= pacing.due_in):
                self._probe(EvalRequest(iteration.estimate))

    def _is_of_this_config(self) -> bool:
        return self._decisions.latest.config_number == self._decisions.config_number

    def _request_count(self, full: bool = False) -> None:
        self._counted_in = self._round
        self.wake_at = math.inf
        self._root_iteration = None
        if not full:
            self._monitor = None
        self._decisions.decide(StatsRequest(full))

    def _count_again_if_due(self, now: float) -> None:
        decisions = self._decisions
        if decisions.count_needed <= decisions.latest.number and self._followed is not None:
            return
        # In lockstep the clock decides nothing, so that a replay is the same every time.
        if self.wake_at == math.inf and self._run.mode == "arrival":
            self.wake_at = now + _SECONDS_BETWEEN_COUNTS
        # Early on the data doubles quickly, and the preconditioner must keep up.
        gap = min(_ROUNDS_BETWEEN_COUNTS, 1 + self._counted_in)
        if self._round - self._counted_in >= gap or now >= self.wake_at:
            self._request_count()

    def _count(self, stats: Response | None, iteration: Iteration | None, now: float) -> None:
        """Turn the members' statistics into a solver config."""
        decisions = self._decisions
        latest = decisions.latest
        is_stream = isinstance(self._learner, StreamLearner)
        is_outdated = decisions.count_needed > latest.number
        if is_outdated and not is_stream:
            self._request_count()
            return
        if not isinstance(stats, Stats):
            return
        members = Members(latest.number, tuple(sorted(stats.member_ids)), stats.expected)
        self._followed = latest.number
        # Rows read before a stream's first config have yet to be stepped on.
        is_live = stats.open or (is_stream and (decisions.config is None or is_outdated))
        if stats.problem:
            self._fail(stats.problem, members)
        elif stats.moments.weight:
            try:
                self._issue(self._configs.for_count(stats, members, is_live), iteration)
            except InputError as error:
                self._fail(str(error), members)
            if is_live and not stats.open:
                self._followed = None
        elif stats.open or is_outdated:
            self._count_again_if_due(now)
        else:
            self._fail(_NO_ROWS, members)

    def _issue(self, draft: SolverConfig, iteration: Iteration | None) -> None:
        self._configs.issue(draft, iteration, self._round)

    def _fail(self, reason: str, members: Members) -> None:
        """Rows that came while this was decided do not put it out of date."""
        members = replace(members, counted_by=self._decisions.next_number())
        self._decisions.decide(Termination("failed", reason), members)

    def _first_probe(self, config: SolverConfig, iteration: Iteration) -> None:
        # In lockstep a probe of the first estimates would be wasted.
        is_lockstep = self._run.mode == "lockstep" and config.epoch == self._epoch
        if is_lockstep and config.stepping and self._round < config.start + config.height:
            return
        self._configs.unprobed = 0
        if is_validating(config.path):
            self._validate(None, config, iteration)
        else:
            self._probe(self._begin(config, iteration, None) or EvalRequest(iteration.estimate))

    def _validate(
        self, response: FoldResponse | None, config: SolverConfig, iteration: Iteration
    ) -> None:
        """Begin the cross-validation under this config, or go on with it after a response."""
        latest = self._decisions.latest
        try:
            if response and self._validating and self._followed == latest.number:
                self._probe(self._validating.send(response))
            else:
                pending = latest.request if response else None
                assert isinstance(pending, FoldRequest | None)
                self._validating = CrossValidation(self._learner, config, self._run).run(pending)
                self._probe(next(self._validating))
        except StopIteration as end:
            self._follow_path(end.value, config, iteration)
        except InputError as error:
            self._fail(str(error), config.members)

    def _follow_path(self, path: PenaltyPath, config: SolverConfig, iteration: Iteration) -> None:
        try:
            self._issue(self._configs.for_path(config, path), iteration)
        except InputError as error:
            self._fail(str(error), config.members)

    def _begin(
        self, config: SolverConfig, iteration: Iteration, pending: EvalRequest | None
    ) -> EvalRequest | None:
        """Prepare to judge probes under this config. Returns a root iteration's first probe."""
        objective = iteration.objective
        search: SearchState | None = pending.search if pending else None
        self._newton = None
        self._root_iteration = objective.root_iteration(self._run, search)
        if self._root_iteration:
            return next(self._root_iteration)
        names = self._learner.parameter_names(config.preconditioner)
        lowest_cost = self._monitor.test.lowest_cost if self._monitor else math.inf
        tolerance = self._run.tolerance
        test = StoppingTest(objective, config.preconditioner, tolerance, names, lowest_cost)
        if config.stepping:
            self._monitor = self._monitor or Monitor(test, self._assignment.job)
            self._monitor.test = test
            return None
        most_steps = self._run.max_steps if self._run.method == "newton" else None
        self._newton = newton = NewtonSearch(test, self._learner.penalty_advice, most_steps)
        newton.wants_summary = summariser(self._learner, config.preconditioner) is not None
        if pending and search:
            self._root_iteration = newton.resume(pending)
        else:
            is_warm = self._handover is Handover.FROM_ESTIMATE
            self._root_iteration = newton.run(iteration.estimate if is_warm else None)
        return next(self._root_iteration)

    def _probe(self, request: Request) -> None:
        self._decisions.decide(request)
        self._followed = self._decisions.latest.number
        self._pacing.on_probe(self._round)

    def _after_evaluation(
        self, evaluation: Evaluation, config: SolverConfig, iteration: Iteration
    ) -> None:
        latest = self._decisions.latest
        assert isinstance(latest.request, EvalRequest)
        if evaluation.problem:
            self._fail(evaluation.problem, config.members)
            return
        if self._followed != latest.number:  # another root asked, or this one before a restart
            self._monitor = None
            if first := self._begin(config, iteration, latest.request):
                self._probe(first)
                return
        if self._root_iteration:
            try:
                self._probe(self._root_iteration.send(evaluation))
            except StopIteration as end:
                self._conclude(end.value, config)
            return
        assert self._monitor is not None
        outcome = self._monitor.check(latest.request.point, evaluation)
        if isinstance(outcome, Termination):
            self._conclude(outcome, config)
        elif outcome:
            self._hand_over(outcome, config, iteration)
        else:
            self._go_on(self._monitor, evaluation, config, iteration)
        self._pacing.on_judgement(self._round)

    def _go_on(
        self, monitor: Monitor, evaluation: Evaluation, config: SolverConfig, iteration: Iteration
    ) -> None:
        may_rescale = self._configs.may_rescale(config, self._round)
        if may_rescale and (draft := self._configs.for_curvature(config, evaluation, iteration)):
            self._issue(draft, iteration)
            return
        # The curvature is looked at as soon as the preconditioner may follow it.
        is_watching = config.preconditioner.follows_curvature and not may_rescale
        probes_to_go = 0.0 if is_watching else monitor.probes_to_go
        self._pacing.pause(self._decisions.latest.number, probes_to_go, self._round)

    def _hand_over(self, handover: Handover, config: SolverConfig, iteration: Iteration) -> None:
        self._handover = handover
        if self._configs.metric_kind == "full":
            self._issue(self._configs.for_newton_steps(config), iteration)
        else:
            self._request_count(full=True)

    def _conclude(self, verdict: Termination, config: SolverConfig) -> None:
        if not config.stepping and self._run.metric not in ("auto", "full"):
            warning = (
                f'run.metric = "{self._run.metric}" could not reach or verify the answer, '
                "so the nodes finished with the full metric"
            )
            verdict = replace(verdict, warnings=(warning, *verdict.warnings))
        verdict = with_choice(verdict, learner_settings(self._assignment.job), config.path)
        if summariser(self._learner, config.preconditioner) is None:
            self._decisions.decide(verdict, config.members)
        elif verdict.model is None:  # each node keeps its own estimate
            details = verdict.details | withheld(unverified(verdict))
            self._decisions.decide(replace(verdict, details=details), config.members)
        elif self._newton and self._newton.summary:
            self._after_summary(SummaryRequest(verdict), self._newton.summary, config)
        else:
            self._probe(SummaryRequest(verdict))

    def _after_summary(self, request: SummaryRequest, total: Sums, config: SolverConfig) -> None:
        learner = summariser(self._learner, config.preconditioner)
        assert learner is not None
        outcome = summarised(learner, config.preconditioner, request, total)
        if isinstance(outcome, Termination):
            self._decisions.decide(outcome, config.members)
        else:
            self._probe(outcome)
