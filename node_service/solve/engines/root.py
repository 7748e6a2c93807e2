"""The root's part: it counts the members, and drives `fit` over the tree.

While rows may still come, it counts again whenever a node has news, and renews the config. Once
all the rows are in, it runs the fit. It begins again whenever the members or their data change, or
another root has decided something. It then goes on from the decision that is pending, if it can.
"""

import math
from collections.abc import Generator
from typing import TypeAlias, TypeVar

from msgspec.structs import replace

from node_service.network.overlay import Answer
from node_service.network.totals import Totals, values_of
from node_service.solve.admm.iteration import Iteration
from node_service.solve.engines.base import NUMERICAL_ERRORS, members_in
from node_service.solve.engines.follower import Follower
from node_service.solve.engines.solver import LocalSolver
from node_service.solve.fit import Pause, fit
from node_service.solve.learner import LocalFit, weight_of
from node_service.solve.messages import Ask, CountRows, Pending, SolverConfig, Verdict
from node_service.solve.metric import link_penalty, metric_kind
from node_service.solve.stream import Stream
from protocol.errors import BadMessageError, InputError
from protocol.peer import Array

T = TypeVar("T")
# Each `yield` waits for the next call of `RootDriver.decide`.
Waiting: TypeAlias = Generator[None, None, T]
# A stream's news waits for the next count for at most so many rounds, or seconds.
_ROUNDS_BETWEEN_COUNTS = 50
_SECONDS_BETWEEN_COUNTS = 0.5
# Nor does it wait once the root's own rows have grown by this factor, and by a few more.
_GROWTH = 1.5
_FEW_ROWS = 32
# Probes are at most this many rounds apart. A local solve could otherwise fail unheard.
_MOST_ROUNDS_BETWEEN_PROBES = 100


class _MembersChangedError(Exception):
    pass


class RootDriver:
    """Makes the decisions of one epoch, at the node that is its root. It is a fit's `Driver`."""

    def __init__(self, follower: Follower, solver: LocalSolver, epoch: int) -> None:
        # When `decide` should be called again, even if no message has come.
        self.wake_at = math.inf
        # Before this round, it only waits for ADMM to go on.
        self.rests_until = 0.0
        self._assignment = solver.context.assignment
        self._job = self._assignment.job
        self._learner = solver.learner
        self._follower = follower
        self._decisions = follower.decisions
        self._solver = solver
        self._epoch = epoch
        self._leading = self._lead()
        # The numbers of the decision and the config as it left them.
        self._left: tuple[int, int] | None = None
        # The number of the count on which its work rests. None while a stream's rows still come.
        self._counted_by: int | None = None
        # The rounds in which it last did each of these.
        self._counted_in = self._issued_in = self._asked_in = self._judged_in = 0
        self._rows_counted = 0

    def decide(self, total: Answer | None, round_: int, now: float) -> bool:
        """Make the next decision or config, if one is due. Returns whether it has.

        `total` is the whole network's answer to the latest decision, if it has come.
        """
        self._total = total
        self._round = round_
        self._now = now
        decisions = self._decisions
        before = decisions.latest.number, decisions.config.number
        is_outdated = self._counted_by is not None and decisions.count_needed > self._counted_by
        if before != self._left or is_outdated:
            self._leading = self._lead()
        next(self._leading)
        self._left = decisions.latest.number, decisions.config.number
        return self._left != before

    @property
    def config(self) -> SolverConfig | None:
        config = self._follower.config
        return config if config and config.members.ids == self._members.ids else None

    @property
    def local(self) -> LocalFit:
        return self._iteration.local

    @property
    def estimate(self) -> Array:
        return self._iteration.estimate

    @property
    def rounds_under_config(self) -> int:
        return self._round - self._issued_in

    @property
    def _iteration(self) -> Iteration:
        assert self._solver.iteration is not None
        return self._solver.iteration

    def _lead(self) -> Waiting[None]:
        self.wake_at = math.inf
        self.rests_until = 0.0
        self._counted_by = None
        while not self._has_current_verdict():
            try:
                self._follower.decide((yield from self._run_fit()), self._members)
            except _MembersChangedError:
                self._decisions.ask_for_count(self._follower.decision.number)
            except (InputError, BadMessageError, *NUMERICAL_ERRORS) as error:
                is_ours = isinstance(error, InputError)
                reason = str(error) if is_ours else f"the root's solve failed: {error!r}"
                # Rows that came while this was decided do not put it out of date.
                members = replace(self._members, counted_by=self._decisions.next_number())
                self._follower.decide(Verdict("failed", reason), members)
        while True:
            yield

    def _has_current_verdict(self) -> bool:
        decision = self._follower.decision
        if decision.members is None or not self._decisions.is_current(decision.members):
            return False
        self._counted_by = decision.members.counted_by
        return decision.config_number == self._decisions.config.number

    def _run_fit(self) -> Waiting[Verdict]:
        counted = pending = None
        if config := self._config_to_resume():
            self._members = config.members
            self._height = config.height
            self._counted_by = config.members.counted_by
            ask = self._follower.decision.request
            if isinstance(ask, CountRows):
                yield from self._await_estimates(config)
            elif isinstance(ask, Ask):
                pending = Pending(ask, (yield from self._await_total()))
        else:
            counted = yield from self._count_until_final()
        fitting = fit(self._learner, self._job, self, counted, pending)
        try:
            order = next(fitting)
            while True:
                order = fitting.send((yield from self._carry_out(order)))
        except StopIteration as end:
            verdict: Verdict = end.value
        return verdict

    def _config_to_resume(self) -> SolverConfig | None:
        """That in force, if the latest decision belongs to a fit that is under way on it."""
        follower = self._follower
        config = follower.config
        if config is None or follower.is_counting or follower.decision.members:
            return None
        is_its_count = config.members.counted_by == follower.decision.number
        is_its_own = is_its_count or follower.decision.config_number == config.number
        return config if is_its_own and follower.is_under_final_config() else None

    def _count_until_final(self) -> Waiting[Totals]:
        """The totals of the first count after which no more rows can come."""
        follower = self._follower
        has_feed = isinstance(self._learner, Stream)
        is_pending = follower.is_counting and follower.decision.request == CountRows()
        if not is_pending or (self._has_news() and not has_feed):
            yield from self._ask_for_count(CountRows())
        while True:
            self._counted_by = None if has_feed else follower.decision.number
            totals = yield from self._await_total()
            is_open = values_of(totals)["open"]
            has_rows = weight_of(totals) > 0
            # Rows read before a stream's first config have yet to be stepped on.
            is_unstepped = has_feed and has_rows and follower.config is None
            if not (is_open or is_unstepped or self._has_news()):
                self._counted_by = follower.decision.number
                return totals
            if has_rows:
                metric = metric_kind(self._job.run, self._learner)
                agreement = self._learner.agree_for_now(totals, metric)
                yield from self._issue(SolverConfig(agreement, is_final=False))
            while is_open and not self._has_news():
                yield
            yield from self._await_next_count()
            yield from self._ask_for_count(CountRows())

    def _has_news(self) -> bool:
        return self._decisions.count_needed > self._follower.decision.number

    def _await_next_count(self) -> Waiting[None]:
        # Early on the data doubles quickly, and the preconditioner must keep up.
        due_in = self._counted_in + min(_ROUNDS_BETWEEN_COUNTS, 1 + self._counted_in)
        while self._round < due_in and self._now < self.wake_at and not self._has_grown():
            # In lockstep the clock decides nothing, so that a replay is the same every time.
            if self.wake_at == math.inf and self._job.run.mode == "arrival":
                self.wake_at = self._now + _SECONDS_BETWEEN_COUNTS
            yield
        self.wake_at = math.inf

    def _has_grown(self) -> bool:
        """In arrival a round may take many rows, so the data can outgrow a count in a few."""
        is_arrival = self._job.run.mode == "arrival"
        return is_arrival and self._learner.counts.rows > _GROWTH * self._rows_counted + _FEW_ROWS

    def _ask_for_count(self, ask: CountRows) -> Waiting[None]:
        self._rows_counted = self._learner.counts.rows
        self._counted_in = self._round
        self._follower.decide(ask)
        yield

    def _await_total(self) -> Waiting[Totals]:
        while self._total is None:
            yield
        decision = self._follower.decision
        if isinstance(decision.request, CountRows):
            self._members = members_in(self._total, decision.number, self._assignment)
            self._height = self._total.height
        if self._total.problem:
            raise InputError(self._total.problem)
        return self._total.totals

    def _carry_out(self, order: Ask | SolverConfig | Pause) -> Waiting[Totals]:
        if isinstance(order, Ask):
            members = self._members
            self._asked_in = self._round
            self._follower.decide(order)
            yield
            totals = yield from self._await_total()
            if self._members.ids != members.ids:
                raise _MembersChangedError
            return totals
        if isinstance(order, Pause):
            yield from self._pause(order.probes_to_go)
        else:
            self._judged_in = self._round
            yield from self._issue(order)
            yield from self._await_estimates(self._iteration.config)
        return {}

    def _pause(self, probes_to_go: float) -> Waiting[None]:
        """A probe costs more than a step, so the next is put half the way to the answer."""
        rounds_to_go = probes_to_go * max(self._round - self._judged_in, 1)
        pause = min(rounds_to_go / 2 - (self._round - self._asked_in), _MOST_ROUNDS_BETWEEN_PROBES)
        self._judged_in = self._round
        self.rests_until = self._round + pause
        while self._round < self.rests_until and not self._solver.step_limit_reached:
            yield
        self.rests_until = 0.0

    def _issue(self, draft: SolverConfig) -> Waiting[None]:
        """`decide` is next called once this node has adopted it."""
        iteration = self._solver.iteration_under(self._decisions.config.number)
        count = len(self._members.ids)
        scale = self._assignment.penalty_scale
        self._issued_in = self._round
        config = replace(
            draft,
            number=self._decisions.next_number(),
            members=self._members,
            penalty=link_penalty(self._job.run, draft.preconditioner, count, scale),
            epoch=self._epoch,
            # Nodes that step must all switch in one round. Others switch as it reaches them.
            start=self._round + max(self._height, 1) if draft.stepping else 0,
            height=self._height,
            model=iteration.objective.model(iteration.estimate) if iteration else None,
        )
        self._follower.issue(config)
        yield

    def _await_estimates(self, config: SolverConfig) -> Waiting[None]:
        """In lockstep, a probe of the first estimates under a config would be wasted."""
        is_lockstep = self._job.run.mode == "lockstep" and config.epoch == self._epoch
        while is_lockstep and config.stepping and self._round < config.start + config.height:
            yield
