"""Low rank plus sparse, in the factored form X = P Q, at one router.

    minimise  |observed(Y - X - R A)|^2 + rank_weight * |X|_* + sparsity_weight * |A|_1

The router has its own links' rows of Y, R and P, and a copy of Q and A. With P held still the
problem is convex, and the routers step ADMM on Q and A. Every so often each refits its P, and
all renew the metric: for Q the pooled curvature, and for each entry of A one over its size.
Moving P at every round, as the chapter does, oscillates unless the penalties are tuned.
"""

import copy
from typing import NamedTuple

import numpy as np

from node_service.learners.anomalies.subspace import leading
from node_service.solve.admm.link_form import EdgeStates
from node_service.solve.programs.program import Communicator, Steps
from node_service.solve.programs.snapshots import restored_edge_states, share
from protocol.peer import Array

# The metric, in units of the graph's penalty. These did best on a backbone's real traffic.
_PENALTY_SCALE_OF_Q = 0.4
_PENALTY_SCALE_OF_A = 2.0
_SPARE_DIRECTIONS = 5


class Weights(NamedTuple):
    rank: float
    sparsity: float


class Certificate(NamedTuple):
    cost: float
    # No answer costs less than this share below it.
    gap: float
    # The residual's spectral norm over half the rank weight. At the optimum it is at most 1.
    optimality: float


class Decomposition:
    """The shared unknown is one matrix: the rows of Q, and below them the rows of A."""

    def __init__(self, counts: Array, routing: Array, weights: Weights, links: int) -> None:
        self._seen = ~np.isnan(counts)
        self._counts = np.nan_to_num(counts)
        self._routing = routing
        self._weights = weights
        self._links = links

    def start(self, rank: int, comm: Communicator) -> Steps[None]:
        """From the counts' own singular vectors, with each gap at its link's mean."""
        means = self._counts.sum(axis=1) / np.maximum(self._seen.sum(axis=1), 1)
        filled = np.where(self._seen, self._counts, means[:, None])
        weight = self._weights.rank
        _, strengths, right = yield from leading(filled, rank, self._links, comm)
        self._rank = len(strengths)
        roots = np.sqrt(np.maximum(strengths - weight / 2, weight / 10))
        self._p: Array = filled @ right.T * roots / np.maximum(strengths, weight / 10)
        self.anomalies: Array = np.zeros((self._routing.shape[1], filled.shape[1]))
        self._q: Array = roots[:, None] * right
        self._estimate: Array = np.vstack([self._q, self.anomalies])
        self._edge_states = comm.edge_states(self._estimate)
        self._sparse: Array = self.anomalies
        self._sparse_edge_state: Array = self.anomalies
        self._set_metric((yield from comm.allreduce_sum(self._p.T @ self._p)), comm)

    def snapshot(self) -> "Decomposition":
        """A copy to resume from. It must be taken just after a refit."""
        kept = copy.copy(self)
        kept._edge_states = EdgeStates(self._edge_states)
        return kept

    def resume(self, earlier: "Decomposition | None", comm: Communicator) -> Steps[None]:
        """Go on from this router's `earlier` state or, if it has lost that, from the others'."""
        own = np.vstack([earlier._q, earlier.anomalies]) if earlier else None
        shared = (yield from share(own, comm)).reshape(-1, self._counts.shape[1])
        self._rank = len(shared) - self._routing.shape[1]
        self._q, self.anomalies = np.vsplit(shared, [self._rank])
        self._sparse = self.anomalies
        self._p = earlier._p if earlier else self._fitted_p(self._q)
        self._estimate = earlier._estimate if earlier else shared
        estimates = dict.fromkeys(comm.neighbours, self._estimate)
        self._edge_states = yield from restored_edge_states(
            earlier._edge_states if earlier else None, estimates, comm
        )
        self._set_metric((yield from comm.allreduce_sum(self._p.T @ self._p)), comm)
        self._sparse_edge_state = earlier._sparse_edge_state if earlier else self._balancing_state()
        self._dual: Array = 2 * self._residual()

    def _residual(self) -> Array:
        fitted = self.cleansed + self._routing @ self.anomalies
        return np.asarray((self._counts - fitted) * self._seen)

    def _balancing_state(self) -> Array:
        """The L1 link's state at which a step would leave A where it is."""
        residual = self._residual()
        links = sum(self.anomalies - state[self._rank :] for state in self._edge_states.values())
        return np.asarray(self.anomalies + links - self._routing.T @ (2 * residual) / self._pulls)

    def _fitted_p(self, q: Array) -> Array:
        ridge = self._weights.rank / 2 * np.eye(len(q))
        clean = self._counts - self._routing @ self.anomalies
        rows = [
            np.linalg.solve(q * seen @ q.T + ridge, q * seen @ counts)
            for seen, counts in zip(self._seen, clean, strict=True)
        ]
        return np.reshape(rows, (len(clean), len(q)))

    @property
    def cleansed(self) -> Array:
        return np.asarray(self._p @ self._q)

    def _set_metric(self, gram: Array, comm: Communicator) -> None:
        rank_weight, sparsity = self._weights
        unit = comm.penalty / comm.members
        identity = np.eye(self._rank)
        degree = len(self._edge_states)
        self._metric = _PENALTY_SCALE_OF_Q * unit * (2 * gram + rank_weight * identity)
        self._pulls = (
            _PENALTY_SCALE_OF_A * unit * sparsity / (sparsity / 2 + np.abs(self.anomalies))
        )
        # With no links, Q is held to where it was.
        give = np.linalg.inv(max(degree, 1) * self._metric + rank_weight / comm.members * identity)
        self._shrink = max(degree, 1) * give @ self._metric
        self._q_give = give @ self._p.T
        self._a_give = 1 / ((degree + 1) * self._pulls)
        routing = self._routing
        seen = self._seen.T
        count = len(self._routing)
        pairs = (routing[:, None] * routing).reshape(count * count, -1)
        coupling = self._p @ self._q_give + (pairs @ self._a_give).T.reshape(-1, count, count)
        masked = coupling * seen[:, :, None] * seen[:, None, :]
        self._gains = np.linalg.inv(masked + np.eye(count) / 2)

    def step(self, comm: Communicator) -> Steps[None]:
        """The L1 term is one more link, inside the node."""
        degree = len(self._edge_states)
        centre = self._edge_states.prox_point(self._estimate)
        q = self._shrink @ centre[: self._rank]
        a = (degree * centre[self._rank :] + self._sparse_edge_state) / (degree + 1)
        misfit = (self._counts - self._p @ q - self._routing @ a) * self._seen
        self._dual = dual = np.einsum("tij,jt->it", self._gains, misfit)
        a += self._a_give * (self._routing.T @ dual)
        self._estimate = np.vstack([q + self._q_give @ dual, a])
        edge_message = 2 * a - self._sparse_edge_state
        threshold = self._weights.sparsity / comm.members
        self._sparse = edge_message - edge_message.clip(-(reach := threshold / self._pulls), reach)
        self._sparse_edge_state = self._sparse_edge_state + 2 * comm.run.relaxation * (
            self._sparse - a
        )
        yield from comm.exchange(self._edge_states, self._estimate)

    def refit(self, comm: Communicator) -> Steps[None]:
        """Fit P to the routers' mean Q and A, balance the factors, and renew the metric."""
        rank = self._rank
        weight = self._weights.rank
        mean = yield from comm.allreduce_sum(np.vstack([self._estimate[:rank], self._sparse]))
        q, self.anomalies = np.vsplit(mean / comm.members, [rank])
        identity = np.eye(rank)
        self._p = self._fitted_p(q)
        gram = yield from comm.allreduce_sum(self._p.T @ self._p)
        # The small term keeps a direction that has died away from being lost for good.
        root_p, root_q = (
            np.linalg.cholesky(each + 1e-3 * weight * identity) for each in (gram, q @ q.T)
        )
        left, strengths, _ = np.linalg.svd(root_p.T @ root_q)
        turn = np.linalg.solve(root_p.T, left * np.sqrt(strengths))
        self._p = self._p @ turn
        self._q = np.linalg.solve(turn, q)
        self._gram = turn.T @ gram @ turn
        metric = self._metric
        pulls = self._pulls
        self._set_metric(self._gram, comm)
        self._carry_over(turn, np.linalg.solve(self._metric, turn.T @ metric), pulls / self._pulls)

    def _carry_over(self, turn: Array, for_q: Array, for_a: Array) -> None:
        """An edge state is an estimate plus a force over the metric. Both keep their meaning."""
        q, a = np.vsplit(self._estimate, [self._rank])
        turned = np.linalg.solve(turn, q)
        self._edge_states = EdgeStates(
            (name, np.vstack([turned + for_q @ (w[: len(q)] - q), a + for_a * (w[len(q) :] - a)]))
            for name, w in self._edge_states.items()
        )
        self._sparse_edge_state = a + for_a * (self._sparse_edge_state - a)
        self._estimate = np.vstack([turned, a])

    def certify(self, comm: Communicator) -> Steps[Certificate]:
        """The optimality test, made quantitative by a point of the convex problem's dual.

        That is any Z with |Z|_2 <= rank_weight and |R'Z| <= sparsity_weight. Twice the residual
        is one at the optimum; short of that, it is trimmed until it is.
        """
        rank_weight, sparsity = self._weights
        dual = self._dual
        _, strengths, right = yield from leading(
            dual, self._rank + _SPARE_DIRECTIONS, self._links, comm
        )
        # Directions that were not found are no stronger than the last that was.
        unfound = 0.0 if len(strengths) == min(self._links, dual.shape[1]) else strengths[-1]
        excess = 1 - rank_weight / np.maximum(strengths, rank_weight)
        dual = dual - (dual @ right.T * excess) @ right
        loads = np.abs((yield from comm.allreduce_sum(self._routing.T @ dual))).max(
            axis=0, initial=0.0
        )
        dual = dual / np.maximum(loads / sparsity, max(unfound / rank_weight, 1))
        residual = self._residual()
        own = [(residual**2).sum(), (dual * self._counts).sum() - (dual**2).sum() / 4]
        squares, bound = yield from comm.allreduce_sum(np.array(own))
        cost = (
            squares + rank_weight * self.strengths().sum() + sparsity * np.abs(self.anomalies).sum()
        )
        gap = (cost - bound) / cost if cost else 0.0
        return Certificate(float(cost), float(gap), float(strengths[0] / rank_weight))

    def strengths(self) -> Array:
        """The singular values of X."""
        values, directions = np.linalg.eigh(self._gram)
        return np.linalg.svdvals((directions * np.sqrt(values.clip(0))).T @ self._q)
