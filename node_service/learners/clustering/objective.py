"""One node's part in a clustering: its sums for the root's probes, and its ADMM if there is any.

Under ADMM the unknown u is the pooled statistics of every start, such as each cluster's count and
sum. With s_i(u) a node's own statistics under the components that u gives,

    f_i(u) = |u - n s_i(u_old)|^2 / (2 n)

So the nodes track the pooled statistics by consensus, and each assigns its rows by its own copy.
Source: the chapter, section 3.2.3.
"""

from collections.abc import Callable

import numpy as np

from node_service.learners.clustering.lloyd import LOSS, SIZE
from node_service.learners.clustering.search import Method, Stage, split_by_start
from node_service.privacy.policy import Policy
from node_service.solve.objective import LocalObjective, RootIteration
from protocol.errors import InputError
from protocol.job import Run
from protocol.peer import Array, EvalRequest, Evaluation, SearchState

# Rows are assigned again after this many steps of consensus.
_STEPS_BETWEEN_ASSIGNMENTS = 4

Search = Callable[[Run, SearchState | None, Callable[[], list[Array]]], RootIteration]


class ClusterObjective(LocalObjective):
    def __init__(
        self,
        rows: Array,
        method: Method,
        seeding: Method,
        admm_starts: list[Array],
        members: int,
        search: Search,
        policy: Policy | None,
    ) -> None:
        """With no `admm_starts`, there is nothing to step and there are no working coordinates."""
        self.matrix = np.zeros((0, sum(components.size for components in admm_starts)))
        self.offset = self.spread = np.zeros(0)
        self._rows = rows
        self._method = method
        self._seeding = seeding
        self._starts = admm_starts
        self._members = members
        self._search = search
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
        self._own = np.vstack(
            [method.statistics(self._rows, each) for each in self._starts]
        ).ravel()

    def _method_for(self, is_seeding: bool) -> Method:
        return self._seeding if is_seeding else self._method

    def accepts(self, probe: EvalRequest) -> bool:
        search = probe.search
        if search and not (
            search.stage <= max(Stage)
            and _fits(search.point, search.clusters, self._method_for(search.stage < Stage.RANKING))
        ):
            return False
        return _fits(probe.point, probe.clusters, self._method_for(probe.seeding))

    def evaluate(self, point: Array) -> Evaluation:
        return self.respond(EvalRequest(point, clusters=(len(point),)))

    def respond(self, probe: EvalRequest) -> Evaluation:
        method = self._method_for(probe.seeding)
        starts = split_by_start(probe.point, probe.clusters)
        sums = [method.sums(self._rows, components) for components in starts]
        counts = np.concatenate([each[:, SIZE] for each in sums])
        if self._policy and ((counts > 0) & (counts < self._policy.min_group_rows)).any():
            raise InputError(
                str(self._policy.refusal("min_group_rows", "a cluster has fewer here"))
            )
        if not probe.seeding:
            loss = min(float(each[:, LOSS].sum()) for each in sums)
            self.least_loss = loss if self.least_loss is None else min(self.least_loss, loss)
        return Evaluation(0.0, np.zeros(0), tally=np.vstack(sums))

    def root_iteration(self, run: Run, resumed: SearchState | None) -> RootIteration:
        return self._search(run, resumed, lambda: self._starts)


def _fits(point: Array, clusters: tuple[int, ...], method: Method) -> bool:
    return min(clusters, default=0) > 0 and point.shape == (sum(clusters), method.component_size)
