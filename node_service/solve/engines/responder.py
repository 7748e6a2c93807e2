"""A node's own answers to the root's asks."""

from functools import cache
from typing import NamedTuple

from node_service.network.decisions import Members, digest
from node_service.network.overlay import Answer
from node_service.network.totals import Max, PerKey, Totals
from node_service.privacy.disclosure import EXPOSURE
from node_service.solve.engines.base import NUMERICAL_ERRORS, roster
from node_service.solve.engines.solver import LocalSolver
from node_service.solve.history import ThinnedHistory
from node_service.solve.learner import LocalFit
from node_service.solve.messages import Ask, CountRows, Verdict
from node_service.solve.metric import metric_kind
from node_service.solve.row_buffer import RowBuffer
from protocol.errors import BadMessageError, InputError, quoted
from protocol.notices import NODE, Notice

_SLOW_ROWS = Notice(
    EXPOSURE,
    f"the rows of {NODE} come so slowly that its neighbours can work them out from its messages: "
    "a --policy would hold them back, and --accept-slow-rows ends this warning",
)
# That warning ends once so many later rows have come, and none was counted alone.
_ROWS_TO_END_WARNING = 20


class Decision(NamedTuple):
    """What the root asks of the network, or its verdict. The highest number holds."""

    number: int
    request: Ask | Verdict
    # The number of the solver config that was in force.
    config_number: int = 0
    # For a verdict: whose it is.
    members: Members | None = None


class Responder:
    """Works out this node's answer once for each decision."""

    def __init__(self, solver: LocalSolver, row_buffer: RowBuffer | None) -> None:
        self._context = context = solver.context
        self._learner = learner = solver.learner
        # The digest of this node's name and data. For a stream, as last counted.
        self.member_id = digest(context.name, learner.counts.digest)
        # For a learner with its own search, the least loss on its rows so far, by update.
        self.losses: ThinnedHistory[float] = ThinnedHistory()
        self._row_buffer = row_buffer
        self._solver = solver
        self._metric = metric_kind(context.assignment.job.run, learner)
        # A table's do not change. They are first made while the nodes are still connecting.
        self._moments = learner.moments if row_buffer else cache(learner.moments)
        self._moments(self._metric)
        self._counted: object = None
        # The rows at the last count, unless more were waiting, and at the last that added just one.
        self._rows_counted: int | None = None
        self._lone_row: int | None = None
        self._own: tuple[int, Answer] | None = None
        self._evaluations = 0

    def _stream_state(self, row_buffer: RowBuffer) -> tuple[int, bool, str]:
        is_open = row_buffer.open and not self._solver.step_limit_reached
        problem = row_buffer.learner.problem or self._solver.problem
        return self._learner.counts.rows, is_open, problem

    def has_news(self) -> bool:
        """Whether a stream's data is no longer what it was when last counted."""
        return bool(self._row_buffer and self._stream_state(self._row_buffer) != self._counted)

    def has_answered(self, decision: Decision) -> bool:
        return self._own is not None and self._own[0] == decision.number

    def answer(self, decision: Decision) -> Answer | None:
        """None if this node cannot answer that decision."""
        if self._own and self.has_answered(decision):
            return self._own[1]
        ask = decision.request
        assert isinstance(ask, Ask)
        if isinstance(ask, CountRows):
            answer = self._count(ask)
        else:
            iteration = self._solver.iteration_under(decision.config_number)
            if iteration is None or self.member_id not in iteration.config.members.ids:
                return None
            if not iteration.local.fits(ask):
                return None
            answer = self._evaluate(ask, iteration.local)
        self._own = decision.number, answer
        return answer

    def _count(self, ask: CountRows) -> Answer:
        metric = "full" if ask.full else self._metric
        is_open = False
        problem = self._learner.refusal
        if self._row_buffer:
            is_open, problem = self._count_stream(self._row_buffer)
        if problem:
            return Answer("membership", {}, (self.member_id,), problem)
        totals = roster(self._context, self._learner) | {"open": Max(int(is_open))}
        learner = self._learner.under(ask.design)
        moments = self._moments if learner is self._learner else learner.moments
        try:
            totals |= learner.needs() | moments(metric) | learner.setup.checks()
        except (InputError, BadMessageError) as error:  # in rows that it has gone over again
            problem = f"at node {quoted(self._context.name)}: {error}"
            return Answer("membership", {}, (self.member_id,), problem)
        return Answer(CountRows.kind, totals, (self.member_id,))

    def _count_stream(self, row_buffer: RowBuffer) -> tuple[bool, str]:
        """Whether more rows may come, and why it cannot go on, if it cannot."""
        self._counted = rows, is_open, problem = self._stream_state(row_buffer)
        self._note_exposure(row_buffer, rows)
        self.member_id = digest(self._context.name, self._context.incarnation, self._counted)
        where = f"at node {quoted(self._context.name)}, " if row_buffer.learner.problem else ""
        return is_open, where + problem

    def _note_exposure(self, row_buffer: RowBuffer, rows: int) -> None:
        """The difference between two counts is a row, if just one has come between them."""
        setup = self._learner.setup
        if setup.policy or setup.accepts_slow_rows:
            return
        # Rows that wait their turn, as those of a history do, have not come slowly.
        is_paced = row_buffer.rate or not (row_buffer.replay or row_buffer.waiting())
        if is_paced and self._rows_counted == rows - 1 and self._context.assignment.nodes > 1:
            self._lone_row = rows
        self._rows_counted = rows if is_paced else None
        holds = self._lone_row is not None and rows - self._lone_row < _ROWS_TO_END_WARNING
        self._learner.exposure[:] = [_SLOW_ROWS] if holds else []

    def _evaluate(self, ask: Ask, local: LocalFit) -> Answer:
        solver = self._solver
        objective = local.objective
        totals: Totals = {}
        try:
            totals = local.answer(ask)
        except (InputError, *NUMERICAL_ERRORS) as error:
            solver.fail(error)
        if solver.problem:
            return Answer(ask.kind, {}, problem=solver.problem)
        self._evaluations += 1
        if objective.least_loss is not None:
            self.losses.note(self._evaluations, objective.least_loss)
        capped = {}
        if objective.capped_loop:
            node = quoted(self._context.name)
            capped[""] = f"at node {node}, {objective.capped_loop} reached its cap"
            objective.capped_loop = ""
        has_steps_left = Max(int(not solver.step_limit_reached))
        totals |= {"capped": PerKey(capped), "has steps left": has_steps_left}
        return Answer(ask.kind, totals)
