"""One node's part in a clustering: its sums for the root's probes, and its ADMM if there is any.

Under ADMM the unknown u is the pooled statistics of every start, such as each cluster's count and
sum. With s_i(u) a node's own statistics under the components that u gives,

    f_i(u) = |u - n s_i(u_old)|^2 / (2 n)

So the nodes track the pooled statistics by consensus, and each assigns its rows by its own copy.
Source: the chapter, section 3.2.3.
"""

from collections.abc import Callable

import numpy as np

from node_service.learners.clustering.lloyd import LOSS, SIZE, Lloyd
from node_service.learners.clustering.search import (
    Assign,
    Method,
    SearchState,
    Stage,
    split_by_start,
)
from node_service.network.totals import Sum, Totals
from node_service.privacy.policy import Policy
from node_service.solve.messages import Ask, Asking, Verdict
from node_service.solve.objective import Coordinates, Evaluation, Objective
from protocol.errors import InputError
from protocol.job import Run
from protocol.peer import Array

# Rows are assigned again after this many steps of consensus.
_STEPS_BETWEEN_ASSIGNMENTS = 4

Search = Callable[[Run, SearchState | None, Callable[[], list[Array]]], Asking[Verdict]]


class ClusterObjective(Objective):
    def __init__(
        self,
        rows: Array,
        method: Method,
        admm_starts: list[Array],
        members: int,
        search: Search,
        policy: Policy | None,
    ) -> None:
        """With no `admm_starts`, there is nothing to step and there are no working coordinates."""
        size = sum(components.size for components in admm_starts)
        super().__init__(Coordinates(np.zeros((0, size)), np.zeros(0), np.zeros(0)))
        self._rows = rows
        self._method = method
        self._seeding = Lloyd(rows.shape[1])
        self._starts = admm_starts
        self._members = members
        self._run_search = search
        self._policy = policy
        self._steps = 0
        self._own: Array = np.zeros(0)

    def prox(self, prox_point: Array, rho: float, previous: Array) -> Array:
        if not self._starts:
            return previous
        if self._steps % _STEPS_BETWEEN_ASSIGNMENTS == 0:
            self._assign_rows(previous)
        self._steps += 1
        return (self._own + rho * prox_point) / (1 / self._members + rho)

    def _assign_rows(self, estimate: Array) -> None:
        method = self._method
        sizes = [len(components) for components in self._starts]
        pooled = split_by_start(estimate.reshape(-1, method.component_size), sizes)
        self._starts = list(map(method.from_statistics, self._starts, pooled))
        by_start = [method.statistics(self._rows, each) for each in self._starts]
        self._own = np.vstack(by_start).ravel()

    def _method_for(self, is_seeding: bool) -> Method:
        return self._seeding if is_seeding else self._method

    def accepts(self, ask: Ask) -> bool:
        if not isinstance(ask, Assign):
            return False
        state = ask.search
        if state and not _fits(
            state.point, state.clusters, self._method_for(state.stage < Stage.RANKING)
        ):
            return False
        return _fits(ask.point, ask.clusters, self._method_for(ask.seeding))

    def is_model(self, model: Array) -> bool:
        """It is the centres."""
        return model.ndim == 1 and len(model) % self._rows.shape[1] == 0

    def evaluate(self, point: Array) -> Evaluation:
        raise NotImplementedError("it accepts no probe")

    def answer(self, ask: Ask) -> Totals:
        assert isinstance(ask, Assign)
        method = self._method_for(ask.seeding)
        starts = split_by_start(ask.point, ask.clusters)
        sums = [method.sums(self._rows, components) for components in starts]
        counts = np.concatenate([each[:, SIZE] for each in sums])
        if self._policy and ((counts > 0) & (counts < self._policy.min_group_rows)).any():
            raise InputError(
                str(self._policy.refusal("min_group_rows", "a cluster has fewer here"))
            )
        if not ask.seeding:
            loss = min(float(each[:, LOSS].sum()) for each in sums)
            self.least_loss = loss if self.least_loss is None else min(self.least_loss, loss)
        return {"sums": Sum(np.vstack(sums))}

    def search(self, run: Run, pending: Ask | None) -> Asking[Verdict]:
        resumed = pending.search if isinstance(pending, Assign) else None
        return self._run_search(run, resumed, lambda: self._starts)


def _fits(point: Array, clusters: tuple[int, ...], method: Method) -> bool:
    return min(clusters, default=0) > 0 and point.shape == (sum(clusters), method.component_size)
