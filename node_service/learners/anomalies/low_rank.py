"""Low rank plus sparse, in the factored form X = P Q, at one router.

    minimise  |observed(Y - X - R A)|^2 + rank_weight * |X|_* + sparsity_weight * |A|_1

The router has its own links' rows of Y, R and P, and a copy of Q and A. With P held still the
problem is convex, and the routers step ADMM on Q and A. Every so often each refits its P, and
all renew the metric: for Q the pooled curvature, and for each entry of A one over its size.
Moving P at every round, as the chapter does, oscillates unless the penalties are tuned.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from node_service.learners.anomalies.subspace import leading
from node_service.network.communicator import Communicator, Steps
from node_service.solve.admm.link_form import Admm, EdgeStates
from node_service.solve.programs.iterate import Check, CheckedProblem
from node_service.solve.programs.snapshots import share
from protocol.peer import Array

# The metric, in units of the graph's penalty. These did best on a backbone's real traffic.
_PENALTY_SCALE_OF_Q = 0.4
_PENALTY_SCALE_OF_A = 2.0
_SPARE_DIRECTIONS = 5
_REFITS_BETWEEN_TESTS = 2


class Weights(NamedTuple):
    rank: float
    sparsity: float


class Proof(NamedTuple):
    cost: float
    # No answer costs less than this share below it.
    gap: float
    # The residual's spectral norm over half the rank weight. At the optimum it is at most 1.
    optimality: float


class _State(NamedTuple):
    """A router's, just after a refit."""

    p: Array
    # The rows of Q, and below them those of A.
    shared: Array
    sparse_edge_state: Array | None


class Decomposition(CheckedProblem):
    """The shared unknown is one matrix: the rows of Q, and below them the rows of A.

    Attributes:
        proof: That of the latest test.
    """

    steps_between_checks = 20
    checks_before_giving_up = 75

    def __init__(
        self,
        counts: Array,
        routing: Array,
        weights: Weights,
        links: int,
        rank: int,
        gap: float,
        on_test: Callable[["Decomposition"], None],
    ) -> None:
        """`rank` is the most that X can have, and `gap` is what counts as converged."""
        self._rank = rank
        self._gap = gap
        self._on_test = on_test
        self._refits = 0
        self._seen = ~np.isnan(counts)
        self._counts = np.nan_to_num(counts)
        self._routing = routing
        self._weights = weights
        self._links = links

    def start(self, comm: Communicator) -> Steps[Array]:
        """From the counts' own singular vectors, with each gap at its link's mean."""
        means = self._counts.sum(axis=1) / np.maximum(self._seen.sum(axis=1), 1)
        filled = np.where(self._seen, self._counts, means[:, None])
        weight = self._weights.rank
        _, strengths, right = yield from leading(filled, self._rank, self._links, comm)
        self._rank = len(strengths)
        roots = np.sqrt(np.maximum(strengths - weight / 2, weight / 10))
        self._p: Array = filled @ right.T * roots / np.maximum(strengths, weight / 10)
        self.anomalies: Array = np.zeros((self._routing.shape[1], filled.shape[1]))
        self._q: Array = roots[:, None] * right
        self._sparse_edge_state: Array | None = self.anomalies
        self._set_metric((yield from comm.sum(self._p.T @ self._p)), comm)
        return np.vstack([self._q, self.anomalies])

    def state(self) -> _State:
        return _State(self._p, np.vstack([self._q, self.anomalies]), self._sparse_edge_state)

    def restore(self, state: _State | None, comm: Communicator) -> Steps[Array]:
        shared = yield from share(state.shared if state else None, comm)
        self._rank = len(shared) - self._routing.shape[1]
        self._q, self.anomalies = np.vsplit(shared, [self._rank])
        self._p = state.p if state else self._fitted_p(self._q)
        self._sparse_edge_state = state.sparse_edge_state if state else None
        self._set_metric((yield from comm.sum(self._p.T @ self._p)), comm)
        return shared

    def _residual(self) -> Array:
        fitted = self.cleansed + self._routing @ self.anomalies
        return np.asarray((self._counts - fitted) * self._seen)

    def _balancing_state(self, prox_point: Array) -> Array:
        """The L1 link's state at which a step would leave A where it is."""
        links = self._degree * (self.anomalies - prox_point[self._rank :])
        force = self._routing.T @ (2 * self._residual())
        return np.asarray(self.anomalies + links - force / self._pulls)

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
        self._degree = degree = len(comm.neighbours)
        self._threshold = sparsity / comm.members
        self._relaxation = comm.run.relaxation
        self._metric = _PENALTY_SCALE_OF_Q * unit * (2 * gram + rank_weight * identity)
        sizes = sparsity / 2 + np.abs(self.anomalies)
        self._pulls = _PENALTY_SCALE_OF_A * unit * sparsity / sizes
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

    def prox(self, prox_point: Array, rho: Any, previous: Array) -> Array:
        """In its own metric, in place of `rho`. The L1 term is one more link, inside the node."""
        inner = self._sparse_edge_state
        inner = self._balancing_state(prox_point) if inner is None else inner
        q = self._shrink @ prox_point[: self._rank]
        a = (self._degree * prox_point[self._rank :] + inner) / (self._degree + 1)
        misfit = (self._counts - self._p @ q - self._routing @ a) * self._seen
        self._dual = dual = np.einsum("tij,jt->it", self._gains, misfit)
        a += self._a_give * (self._routing.T @ dual)
        edge_message = 2 * a - inner
        reach = self._threshold / self._pulls
        self._sparse = edge_message - edge_message.clip(-reach, reach)
        self._sparse_edge_state = inner + 2 * self._relaxation * (self._sparse - a)
        return np.vstack([q + self._q_give @ dual, a])

    def check(self, admm: Admm, comm: Communicator) -> Steps[Check | None]:
        yield from self._refit(admm, comm)
        self._refits += 1
        if self._refits % _REFITS_BETWEEN_TESTS and not comm.step_limit_reached:
            return None
        self.proof = proof = yield from self._certify(comm)
        self._on_test(self)
        advice = f": the cost may be {proof.gap:.1e} above the optimum"
        if proof.optimality > 1.05:
            advice += "; the optimality test fails, so raise learner.rank"
        return Check(proof.gap, comm.run.tolerance > 0 and proof.gap <= self._gap, advice=advice)

    def _refit(self, admm: Admm, comm: Communicator) -> Steps[None]:
        """Fit P to the routers' mean Q and A, balance the factors, and renew the metric."""
        rank = self._rank
        mean = yield from comm.sum(np.vstack([admm.estimate[:rank], self._sparse]))
        q, self.anomalies = np.vsplit(mean / comm.members, [rank])
        identity = np.eye(rank)
        self._p = self._fitted_p(q)
        gram = yield from comm.sum(self._p.T @ self._p)
        # The small term keeps a direction that has died away from being lost for good.
        ridge = 1e-3 * self._weights.rank * identity
        root_p, root_q = (np.linalg.cholesky(each + ridge) for each in (gram, q @ q.T))
        left, strengths, _ = np.linalg.svd(root_p.T @ root_q)
        turn = np.linalg.solve(root_p.T, left * np.sqrt(strengths))
        self._p = self._p @ turn
        self._q = np.linalg.solve(turn, q)
        self._gram = turn.T @ gram @ turn
        metric = self._metric
        pulls = self._pulls
        self._set_metric(self._gram, comm)
        for_q = np.linalg.solve(self._metric, turn.T @ metric)
        self._carry_over(admm, turn, for_q, pulls / self._pulls)

    def _carry_over(self, admm: Admm, turn: Array, for_q: Array, for_a: Array) -> None:
        """An edge state is an estimate plus a force over the metric. Both keep their meaning."""
        q, a = np.vsplit(admm.estimate, [self._rank])
        turned = np.linalg.solve(turn, q)
        admm.edge_states = EdgeStates(
            (name, np.vstack([turned + for_q @ (w[: len(q)] - q), a + for_a * (w[len(q) :] - a)]))
            for name, w in admm.edge_states.items()
        )
        assert self._sparse_edge_state is not None
        self._sparse_edge_state = a + for_a * (self._sparse_edge_state - a)
        admm.estimate = np.vstack([turned, a])

    def _certify(self, comm: Communicator) -> Steps[Proof]:
        """The optimality test, made quantitative by a point of the convex problem's dual.

        That is any Z with |Z|_2 <= rank_weight and |R'Z| <= sparsity_weight. Twice the residual
        is one at the optimum; short of that, it is trimmed until it is.
        """
        rank_weight, sparsity = self._weights
        dual = self._dual
        count = self._rank + _SPARE_DIRECTIONS
        _, strengths, right = yield from leading(dual, count, self._links, comm)
        # Directions that were not found are no stronger than the last that was.
        unfound = 0.0 if len(strengths) == min(self._links, dual.shape[1]) else strengths[-1]
        excess = 1 - rank_weight / np.maximum(strengths, rank_weight)
        dual = dual - (dual @ right.T * excess) @ right
        loads = np.abs((yield from comm.sum(self._routing.T @ dual))).max(axis=0, initial=0.0)
        dual = dual / np.maximum(loads / sparsity, max(unfound / rank_weight, 1))
        residual = self._residual()
        own = [(residual**2).sum(), (dual * self._counts).sum() - (dual**2).sum() / 4]
        squares, bound = yield from comm.sum(np.array(own))
        nuclear_norm = self.strengths().sum()
        cost = squares + rank_weight * nuclear_norm + sparsity * np.abs(self.anomalies).sum()
        gap = (cost - bound) / cost if cost else 0.0
        return Proof(float(cost), float(gap), float(strengths[0] / rank_weight))

    def strengths(self) -> Array:
        """The singular values of X."""
        values, directions = np.linalg.eigh(self._gram)
        return np.linalg.svdvals((directions * np.sqrt(values.clip(0))).T @ self._q)
