"""A node's own responses to the root's requests, added to those of its children."""

from typing import cast

import numpy as np
from msgspec.structs import replace

from node_service.learners.statistics.summary import summariser, summary_sums
from node_service.learners.statistics.supervised import Supervised
from node_service.network.decisions import digest
from node_service.network.totals import NO_SUMS, pool_responses
from node_service.solve.admm.iteration import Iteration
from node_service.solve.cross_validation import respond_to_folds
from node_service.solve.engines.base import EngineContext
from node_service.solve.engines.solver import LocalSolver
from node_service.solve.engines.validation import request_fits
from node_service.solve.history import ThinnedHistory
from node_service.solve.learner import Minimiser
from node_service.solve.metric import metric_kind, pool_stats
from node_service.solve.row_buffer import RowBuffer
from protocol.errors import InputError, quoted
from protocol.peer import (
    Array,
    Decision,
    EvalRequest,
    Evaluation,
    FoldRequest,
    Moments,
    Preconditioner,
    Response,
    Stats,
    StatsRequest,
    SummaryRequest,
    Sums,
)


class Responder:
    """Works out this node's response once for each decision.

    Attributes:
        member_id: The digest of this node's name and data. For a stream, as last counted.
        losses: For clustering, the least loss on its rows so far, by update.
        has_shown_a_row: Whether two of a stream's counts have differed by a single row.
    """

    def __init__(
        self,
        context: EngineContext,
        learner: Minimiser,
        row_buffer: RowBuffer | None,
        solver: LocalSolver,
    ) -> None:
        self.member_id = digest(context.name, learner.data_digest)
        self.losses: ThinnedHistory[float] = ThinnedHistory()
        self._context = context
        self._learner = learner
        self._row_buffer = row_buffer
        self._solver = solver
        self._metric_kind = metric_kind(context.assignment.job.run, learner)
        # By whether they are in full. A stream's are kept only for their shapes.
        self._moments = {False: learner.moments(self._metric_kind)}
        self._counted: object = None
        self._rows_counted = -1
        self.has_shown_a_row = False
        self._own: tuple[int, Response] | None = None
        self._evaluations = 0

    def moments_like(self, request: StatsRequest) -> Moments:
        if request.full not in self._moments:
            self._moments[request.full] = self._learner.moments("full")
        return self._moments[request.full]

    def _stream_state(self, row_buffer: RowBuffer) -> tuple[int, bool, str]:
        is_open = row_buffer.open and not self._solver.step_limit_reached
        return self._learner.rows, is_open, row_buffer.learner.problem or self._solver.problem

    def has_news(self) -> bool:
        """Whether a stream's data is no longer what it was when last counted."""
        return bool(self._row_buffer and self._stream_state(self._row_buffer) != self._counted)

    def has_answered(self, decision: Decision) -> bool:
        return self._own is not None and self._own[0] == decision.number

    def respond(self, decision: Decision, children: list[Response]) -> Response | None:
        """None if this node cannot answer that decision."""
        if not self.has_answered(decision):
            response = self._own_response(decision)
            if response is None:
                return None
            self._own = decision.number, response
        assert self._own is not None
        own = self._own[1]
        if isinstance(own, Stats):
            return pool_stats(self._context.name, own, cast(list[Stats], children))
        return pool_responses([own, *children])

    def _own_response(self, decision: Decision) -> Response | None:
        request = decision.request
        if isinstance(request, StatsRequest):
            return self._stats(request)
        iteration = self._solver.iteration_under(decision.config_number)
        if iteration is None or self.member_id not in iteration.config.members.ids:
            return None
        if not request_fits(request, self._learner, iteration):
            return None
        preconditioner = iteration.config.preconditioner
        if isinstance(request, EvalRequest):
            return self._evaluation(request, iteration)
        if isinstance(request, SummaryRequest):
            assert request.verdict.model is not None
            return self._summary(request.verdict.model, preconditioner, request.edges)
        learner = self._learner.under(preconditioner)
        if isinstance(request, FoldRequest) and isinstance(learner, Supervised):
            return respond_to_folds(learner, iteration.config, request)
        return None

    def _summary(
        self, model: Array, preconditioner: Preconditioner, edges: Array | None = None
    ) -> Sums:
        learner = summariser(self._learner, preconditioner)
        return summary_sums(learner, model, preconditioner, edges) if learner else NO_SUMS

    def _stats(self, request: StatsRequest) -> Stats:
        name = self._context.name
        parameters = self._learner.parameters
        expected = self._context.assignment.nodes
        if self._row_buffer is None:
            moments = self.moments_like(request)
            refusal = self._learner.refusal
            return Stats((self.member_id,), 0, parameters, moments, False, refusal, expected)
        is_paced = not self._row_buffer.replay or self._row_buffer.rate
        if is_paced and expected > 1 and self._learner.rows == self._rows_counted + 1:
            self.has_shown_a_row = True
        self._rows_counted = self._learner.rows
        self._counted = self._stream_state(self._row_buffer)
        self.member_id = digest(name, self._context.incarnation, self._counted)
        _, is_open, problem = self._counted
        if self._row_buffer.learner.problem:
            problem = f"at node {quoted(name)}, {problem}"
        moments = self._learner.moments("full" if request.full else self._metric_kind)
        return Stats((self.member_id,), 0, parameters, moments, is_open, problem, expected)

    def _evaluation(self, request: EvalRequest, iteration: Iteration) -> Evaluation:
        solver = self._solver
        objective = iteration.objective
        try:
            evaluation = objective.respond(request)
        except (InputError, np.linalg.LinAlgError) as error:
            solver.fail(error)
            gradient = np.zeros(0 if request.clusters else len(request.point))
            evaluation = Evaluation(0.0, gradient, non_finite=True)
        self._evaluations += 1
        if objective.least_loss is not None:
            self.losses.note(self._evaluations, objective.least_loss)
        capped = ""
        if objective.capped_loop:
            node = quoted(self._context.name)
            capped = f"at node {node}, {objective.capped_loop} reached its cap"
            objective.capped_loop = ""
        summary = None
        if request.wants_summary:
            summary = self._summary(objective.model(request.point), iteration.config.preconditioner)
        return replace(
            evaluation,
            summary=summary,
            step_limit_reached=solver.step_limit_reached,
            problem=solver.problem,
            capped=capped,
        )
