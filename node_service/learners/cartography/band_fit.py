"""One band's map, from second moments [G y]'[G y]. The column before y is of ones.

    sparse:  |y - G s|^2 / 2 + weight * sum(s but the floor),  s >= 0
    spline:  |y - G s|^2 / 2 + weight / 2 * |s but the plane|^2

Total least squares lets the gains be G + E, at the cost |E|^2 / (2 * uncertainty).
"""

import numpy as np

from node_service.learners.numerics.l1 import minimise_with_l1
from protocol.peer import Array

# Neighbouring candidates can be all but collinear. This share of the curvature keeps a solve sound.
_RIDGE = 1e-13
# The metric's floor, as a share of the greatest curvature.
_LEAST_CURVATURE = 1e-10


class Band:
    weight = explained = held_out_error = uncertainty = 0.0

    def __init__(self, name: str, own: Array, folds: Array, sparse: bool) -> None:
        """`own` are this node's moments, and `folds` each fold's over the whole network."""
        self.name = name
        self._own = own
        self._folds = folds
        self._sparse = sparse
        self._pooled = folds.sum(axis=0)
        self.rows = float(self._pooled[-2, -2])
        size = len(own) - 1
        self._penalised = np.arange(size) < size - (1 if sparse else 3)
        self._largest = float(self._pooled.diagonal()[:-1].max())
        # Whether the active-set method has reached its cap since `pooled_minimiser` or
        # `cross_validate` began.
        self.was_capped = False

    @property
    def mean(self) -> float:
        return float(self._pooled[-2, -1] / (self.rows or 1))

    def usual_uncertainty(self) -> float:
        """Such that a source of ten times the readings' RMS doubles their variance."""
        return float(self.rows / (100 * self._pooled[-1, -1] or 1))

    def _minimise(self, hessian: Array, linear: Array, weights: Array, start: Array) -> Array:
        hessian = hessian + _RIDGE * np.diag(hessian.diagonal() + 1e-6 * self._largest)
        if self._sparse:
            point, was_capped = minimise_with_l1(hessian, linear, weights, start, positive=True)
            self.was_capped |= was_capped
            return point
        return np.linalg.solve(hessian + np.diag(weights), linear)

    def cross_validate(self) -> tuple[float, float, float]:
        """The best weight, and its map's held-out squared error for each reading.

        Between them is the share of a flat map's error that this map takes away.
        """
        self.was_capped = False
        whole = self._pooled
        rows = self.rows
        if not rows:
            return 0.0, 0.0, 0.0
        centred = whole[:, -1] - whole[:, -2] * whole[-2, -1] / rows
        weights = rows * np.logspace(0, -8, 17)
        if self._sparse:
            weights = np.abs(centred[:-2]).max() * np.logspace(0, -4, 17)
        errors = np.zeros(len(weights))
        for fold in (fold for fold in self._folds if 0 < fold[-2, -2] < rows):
            rest = whole - fold
            fitted: Array = np.zeros(len(whole) - 1)
            for at, weight in enumerate(weights * rest[-2, -2] / rows):
                penalty = weight * self._penalised
                fitted = self._minimise(rest[:-1, :-1], rest[:-1, -1], penalty, fitted)
                errors[at] += np.append(fitted, -1) @ fold @ np.append(fitted, -1)
        varies = errors.any() and centred[-1] > 1e-12 * whole[-1, -1]
        explained = 1 - errors.min() / centred[-1] if varies else 0.0
        return weights[errors.argmin()], explained, errors.min() / rows

    def prox(self, prox_point: Array, rho: float, previous: Array, members: int) -> Array:
        if not self.rows:
            return previous
        pull = rho / members * self._metric
        hessian = self._own_cost[:-1, :-1] + pull
        linear = self._own_cost[:-1, -1] + pull @ prox_point
        return self._minimise(hessian, linear, self.weight / members * self._penalised, previous)

    def restate_about(self, mean: Array) -> None:
        """Set the cost for the next steps. Only that of total least squares depends on `mean`."""
        self._own_cost = self._own
        self._pooled_cost = self._pooled
        if self.uncertainty:
            # From [G y] to [G + E, y], for the E that best explains the mean's residual.
            sources = np.append(mean[:-1], [0, 0])
            shares = sources / (1 / self.uncertainty + sources @ sources)
            change = np.eye(len(sources)) + np.outer(np.append(-mean, 1), shares)
            self._own_cost = change.T @ self._own @ change
            self._pooled_cost = change.T @ self._pooled @ change
        bending = 0.0 if self._sparse else self.weight * self._penalised
        ridge = _LEAST_CURVATURE * self._largest + bending + np.zeros(len(mean))
        self._metric = self._pooled[:-1, :-1] + np.diag(ridge)

    def pooled_minimiser(self, start: Array) -> Array:
        """The direct solve, from the pooled moments."""
        self.was_capped = False
        if not self.rows:
            return start
        cost = self._pooled_cost
        return self._minimise(cost[:-1, :-1], cost[:-1, -1], self.weight * self._penalised, start)
