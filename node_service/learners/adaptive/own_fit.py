"""A node's own weighted least squares, at each memory, with a pull towards another model.

    w = argmin  sum over its rows of forgetting^age * (y - h'w)^2  +  t (w - a)' M (w - a)

M is the Hessian of one typical row, so the pull is worth t rows. It also has a little of each
column's farthest value, or a column with a heavy tail would be left too free. The anchor a is the
node's own fit at the longest memory, or the network's model at the same memory.

Within a block, each row is predicted from those before it by one Cholesky factor of the rows'
covariance, which gives the innovations of the recursion. That is exact where there is no pull.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from node_service.data.design.design import Batch
from node_service.learners.adaptive.fading import FadingQuadratic
from node_service.learners.adaptive.store import Lessons, OwnModels
from node_service.learners.glm.model import apply_linear
from node_service.linalg import column_norms, solve_lower
from protocol.limits import MAX_MAGNITUDE
from protocol.peer import Array

_SHARE_OF_THE_FARTHEST = 0.01
# Keeps a fit unique where the rows say nothing, beside a column's own variance.
_JITTER = 1e-9
# A column whose spread is below this share of its mean is constant.
_ROUNDING = 1e-10
# Through a run of zeros, a column's scale stays at this share of its farthest value.
_FADED = 1e-4
# No row of a block is given more leverage than this, at which the factor still has its digits.
_MOST_LEVERAGE = 1e9
_LONGEST_BLOCK = 112
# Within a block, a row's weight may fade to this share before the factor loses its digits.
_MOST_FADING = 1e-4


class _Solved(NamedTuple):
    """In coordinates in which each column has been centred and scaled."""

    origin: Array
    scale: Array
    # For each system: its Hessian, and its solution as a map from the anchor.
    hessians: Array
    unanchored: Array
    by_anchor: Array
    # The inverse of the first Hessian.
    covariance: Array
    # The solutions that need no network, as models.
    alone: Array


class OwnLeastSquares(OwnModels):
    def __init__(
        self,
        stores: Sequence[FadingQuadratic],
        pulls: Sequence[tuple[int, float]],
        intercept: bool,
        is_drawn: bool,
    ) -> None:
        """`pulls` are as in a `MemoryBank`. If it `is_drawn`, the network's are anchors too."""
        self._stores = stores
        self._intercept = intercept
        systems = [(0, 0.0), *pulls]
        self._memories = np.array([memory for memory, _ in systems])
        self._pulls = np.array([pull for _, pull in systems])[:, None, None]
        self._forgetting = np.array([stores[at].forgetting for at in self._memories])[:, None]
        self.alone = len(systems)
        self.drawn = self.alone * is_drawn
        # Each candidate is one system's, with the network's model or one of the two anchors.
        first = np.searchsorted(self._memories, range(len(stores)))
        self._systems = np.concatenate([first, np.arange(self.alone + self.drawn) % self.alone])
        self._roles = np.repeat(range(3), [len(stores), self.alone, self.drawn])
        fading = -math.log(stores[0].forgetting) or 1e-9
        self.longest_block = max(min(_LONGEST_BLOCK, int(-math.log(_MOST_FADING) / fading)), 1)
        # How many rows the longest memory holds, each counted by how far it has faded.
        self._rows = 0.0
        # Each column's greatest distance from its mean, which fades with each row that is not zero.
        self._farthest: Array = np.zeros(len(stores[0].qr.mean()) - 1)
        self._solved: _Solved | None = None

    def learn(self, rows: Batch, ages: Any, elapsed: int) -> None:
        forgetting = self._stores[0].forgetting
        self._rows = max(self._rows * forgetting**elapsed + len(ages), 1 / MAX_MAGNITUDE)
        for store in self._stores:
            store.learn(rows, ages, elapsed)
            store.qr.follow_mean()
        if len(ages):
            centred = rows.features - self._stores[0].qr.mean()[:-1] * self._intercept
            self._farthest[rows.features.any(axis=0)] *= forgetting ** (len(ages) / 2)
            self._farthest = np.maximum(self._farthest, np.abs(centred).max(axis=0))
        self._solved = None

    def elapse(self, seconds: float) -> None:
        for store in self._stores:
            store.elapse(seconds)

    def forget(self) -> None:
        for store in self._stores:
            store.forget()
        self._rows = 0.0
        self._farthest[:] = 0.0
        self._solved = None

    def _ridge(self) -> float:
        """The L2 penalty on the slopes at its longest memory. The others have their shares."""
        return 0.0

    def _solve(self) -> _Solved:
        longest = self._stores[0].qr
        weight = longest.weight
        origin = longest.mean() * self._intercept
        roots = [store.qr.about(origin) for store in self._stores]
        scale = column_norms(roots[0]) / math.sqrt(weight)
        size = np.abs(np.append(0.0, origin))
        scale = np.where(scale > np.maximum(_ROUNDING * size, 1 / MAX_MAGNITUDE), scale, size + 1)
        scale[1:-1] = np.maximum(scale[1:-1], _FADED * self._farthest)
        scale[-1] = 1.0
        first = not self._intercept
        scaled = [(root / scale)[:, first:] for root in roots]
        grams = np.array([each.T @ each for each in scaled])[self._memories]
        hessians = grams[:, :-1, :-1]
        identity = np.eye(hessians.shape[1])
        pulls = self._pulls / max(self._rows, 1 / MAX_MAGNITUDE)
        farthest = np.append(0.0, (self._farthest / scale[1:-1]) ** 2)[first:]
        typical = hessians[0] + (_SHARE_OF_THE_FARTHEST * weight) * farthest * identity
        pulls = pulls * typical + (pulls + 1) * (_JITTER * weight) * identity
        hessians = hessians + pulls
        if ridge := self._ridge():
            shares = np.array([self._stores[at].qr.weight / weight for at in self._memories])
            penalty = np.diag(np.append(0.0, ridge / scale[1:-1] ** 2)[first:])
            hessians += shares[:, None, None] * penalty
        covariances = np.linalg.inv(hessians)
        unanchored = (covariances @ grams[:, :-1, -1:])[..., 0]
        maps = unanchored, covariances @ pulls, covariances[0]
        solved = _Solved(origin, scale[1:-1], hessians, *maps, origin)
        points = unanchored + solved.by_anchor @ unanchored[0]
        return solved._replace(alone=self._models(points, solved))

    def _models(self, points: Array, solved: _Solved) -> Array:
        slopes = points[:, self._intercept :] / solved.scale
        if not self._intercept:
            return slopes
        level = points[:, :1] + solved.origin[-1] - slopes @ solved.origin[:-1, None]
        return np.concatenate([slopes, level], axis=1)

    def _points(self, models: Array, solved: _Solved) -> Array:
        points = models[:, : len(solved.scale)] * solved.scale
        if not self._intercept:
            return points
        level = apply_linear(models, solved.origin[None, :-1]).T - solved.origin[-1]
        return np.concatenate([level, points], axis=1)

    def candidates(self, shared: Array) -> Array:
        if self._solved is None and self._stores[0].qr.weight:
            with suppress(np.linalg.LinAlgError):
                self._solved = self._solve()
        solved = self._solved
        if solved is None:
            return np.vstack([shared, np.full((self.alone + self.drawn, shared.shape[1]), np.nan)])
        if not self.drawn:
            return np.concatenate([shared, solved.alone])
        anchors = self._points(shared, solved)[self._memories]
        drawn = solved.unanchored + (solved.by_anchor @ anchors[..., None])[..., 0]
        return np.concatenate([shared, solved.alone, self._models(drawn, solved)])

    def _scaled(self, features: Array, solved: _Solved) -> Array:
        points = (features - solved.origin[:-1]) / solved.scale
        return np.column_stack([np.ones(len(points)), points]) if self._intercept else points

    def leverages(self, queries: Array) -> Array:
        """Under its longest memory. Only once `candidates` has given a model."""
        solved = self._solved
        assert solved is not None
        points = self._scaled(queries, solved)
        return np.asarray(np.abs(((points @ solved.covariance) * points).sum(axis=1)))

    def _working(self, scores: Array, rows: Batch) -> tuple[Array, Array]:
        """Each row's residual under each candidate, and its weight."""
        assert rows.target is not None
        weights = np.ones(len(scores)) if rows.weights is None else rows.weights
        return rows.target[:, None] - scores, weights

    def corrections(self, candidates: Array, queries: Array, lessons: Lessons) -> Array:
        with suppress(np.linalg.LinAlgError):
            if self._solved is not None:
                return self._corrections(self._solved, candidates, queries, lessons)
        return np.zeros((len(queries), len(candidates)))

    def _corrections(
        self, solved: _Solved, candidates: Array, queries: Array, lessons: Lessons
    ) -> Array:
        rows, clock, query_clock, seen = lessons
        count = len(clock)
        residuals, weights = self._working(apply_linear(candidates, rows.features), rows)
        # Mostly each row is predicted just before it is learnt, and the factor then has its gains.
        is_in_turn = bool(weights.all()) and np.array_equal(queries, rows.features)
        is_in_turn = is_in_turn and np.array_equal(seen, np.arange(count))
        points = rows.features if is_in_turn else np.concatenate([rows.features, queries])
        points = self._scaled(points, solved)
        # With a pull, the doubt about a coefficient grows in proportion to time, and not faster.
        has_pull = self._pulls[:, 0] > 0
        ticks = np.concatenate([clock, query_clock])[: len(points)]
        growth = 1 + has_pull * (1 / self._forgetting - 1) * ticks
        roots = np.sqrt(weights * np.where(has_pull, 1.0, self._forgetting**-clock))[..., None]
        weighted = roots * points[:count]
        least = (weighted**2).max(axis=1, keepdims=True) / _MOST_LEVERAGE
        covariances = np.linalg.inv(solved.hessians + least * np.eye(least.shape[2]))
        reach = weighted @ covariances
        # Only the lower triangle is read, in which a row's growth is that of the earlier one.
        covariance = reach @ (weighted * growth[:, :count, None]).mT
        covariance.reshape(len(covariance), -1)[:, :: count + 1] += 1
        factor = np.linalg.cholesky(covariance)
        by_role = np.zeros((len(factor), count, 3))
        by_role[self._systems, :, self._roles] = residuals.T
        innovations = solve_lower(factor, roots * by_role)
        if is_in_turn:
            diagonal = factor.diagonal(axis1=1, axis2=2)[..., None]
            changes = by_role - diagonal * innovations / roots
        else:
            kernel = reach @ points[count:].T
            kernel *= np.minimum(growth[:, :count, None], growth[:, None, count:])
            gains = solve_lower(factor, kernel) * (np.arange(count)[:, None] < seen)
            changes = gains.mT @ innovations
        return np.asarray(changes[self._systems, :, self._roles].T)

    def state(self) -> dict[str, Any]:
        stores = [store.state() for store in self._stores]
        return {"rows": self._rows, "magnitudes": self._farthest.tolist(), "stores": stores}

    def restore(self, state: dict[str, Any] | None, shared: list[dict[str, Any]]) -> None:
        states = (state or {}).get("stores") or shared
        for at, store in enumerate(self._stores):
            store.restore(states[min(at, len(states) - 1)])
        self._farthest[:] = state["magnitudes"] if state else 0.0
        self._rows = float(state["rows"]) if state else self._stores[0].qr.weight
        self._solved = None


def whole_fit(width: int, intercept: bool) -> OwnLeastSquares:
    """One that forgets nothing."""
    return OwnLeastSquares([FadingQuadratic(width, 1.0)], (), intercept, False)
