"""Robust regression, as scikit-learn's `HuberRegressor` on the pooled rows.

    sum_i f_i(s, sigma) = sum over rows of sigma * (1 + H((y - h's) / sigma)) + alpha * |slopes|^2

H(z) is z^2 up to `epsilon`, and grows linearly beyond. The scale sigma is fitted with the rest.

Source: Owen, "A robust hybrid of lasso and ridge regression", 2007, in the chapter's section 2.
"""

import math
from typing import Annotated, Any

import numpy as np
from msgspec import Meta

from node_service.learners.glm.family import Family, WorkingRows
from node_service.learners.glm.learner import glm_spec
from node_service.learners.glm.model import Regulariser
from node_service.learners.glm.settings import Alpha, Tuning
from node_service.learners.numerics.newton import Parametrisation, Penalty, Smooth, Terms
from node_service.solve.objective import Barrier, Coordinates, Evaluation, Objective
from protocol.errors import require_shape
from protocol.peer import Array

# The barrier below the scale comes no lower than this share of its first guess.
_LEAST_SCALE = 1e-8
_LEAST_SMOOTHING = 1e-13


class Settings(Tuning, frozen=True):
    scorings = ("neg_mean_absolute_error", "neg_mean_squared_error", "r2")

    # Residuals past this many scales count as outliers. Smaller is more robust.
    epsilon: Annotated[float, Meta(gt=1, le=1e100)] = 1.35
    alpha: Alpha = 1e-4


class Huber(Family):
    """Its model ends in the scale."""

    def __init__(self, epsilon: float) -> None:
        self._epsilon = epsilon

    def start(self, mean: float, variance: float) -> tuple[float, float]:
        return mean, 2 / (math.sqrt(variance) or 1.0)

    def extra(self, variance: float) -> Array:
        """A first guess at the scale."""
        return np.array([math.sqrt(variance) or 1.0])

    def parametrised(self, plain: Parametrisation) -> Parametrisation:
        first_scale = np.asarray(plain.preconditioner.extra)
        require_shape(first_scale.shape == (1,))
        matrix, offset, spread = plain.coordinates
        matrix = np.pad(matrix, (0, 1))
        matrix[-1, -1] = 1.0
        scaled = Coordinates(matrix, np.append(offset, first_scale), np.append(spread, 1.0))
        return plain._replace(coordinates=scaled)

    def objective(self, rows: WorkingRows, parametrisation: Parametrisation) -> Objective:
        centred = rows._replace(target=rows.target - rows.level, level=0.0)
        return _ScaledLoss(centred, self._epsilon, parametrisation)

    def coefficients(self, model: Array) -> Array:
        return model[:-1]

    def details(self, model: Array) -> dict[str, Any]:
        return {"scale": float(model[-1])}


class _ScaledLoss(Smooth):
    """The last coordinate is the scale, less its first guess.

    A node that can fit its few rows exactly would take the scale straight to zero, where the cost
    has a kink that stalls Newton's method. So a step meets a barrier at half the last scale. The
    barrier is not felt at the answer, and is no part of the evaluation.

    Where most rows fit exactly, the pooled optimum has a scale of zero too. The root reaches it by
    probes that add a logarithmic barrier of ever less weight.
    """

    may_be_flat = True
    _is_loss_fixed = False

    def __init__(self, rows: WorkingRows, epsilon: float, parametrisation: Parametrisation) -> None:
        super().__init__(self._guarded, parametrisation)
        weight = parametrisation.preconditioner.weight
        self._rows = rows
        self._epsilon = epsilon
        self._first_scale = float(self.offset[-1])
        self._weight = weight / parametrisation.members
        self._guard = 0.0
        self.barrier = Barrier(weight * self._first_scale, _LEAST_SMOOTHING)

    def smoothed(self, point: Array, smoothing: float) -> Evaluation:
        value, gradient, hessian = terms = self._terms(point)
        if not math.isfinite(value):
            return self._evaluation_of(terms)
        share = float(self.model(point)[-1]) / self._first_scale
        weight = smoothing * self._weight * self._first_scale
        slope = self.matrix[-1] / (share * self._first_scale)
        curvature = hessian() + weight * np.outer(slope, slope)
        value -= weight * math.log(share)
        return Evaluation(value, gradient - weight * slope, hessian=curvature)

    def prox(self, prox_point: Array, rho: float, previous: Array) -> Array:
        self._guard = max(float(self.model(previous)[-1]) / 2, _LEAST_SCALE * self._first_scale)
        try:
            return super().prox(prox_point, rho, previous)
        finally:
            self._guard = 0.0

    def _guarded(self, point: Array) -> Terms:
        scale = self._first_scale + float(point[-1])
        guard = self._guard
        if scale <= 0:
            return Terms(math.inf, np.zeros(len(point)), lambda: np.eye(len(point)))
        value, gradient, hessian = self._plain(point[:-1], scale)
        if scale >= guard:
            return Terms(value, gradient, hessian)
        # A logarithm, less the quadratic that makes it join smoothly at the guard.
        share = scale / guard
        last = np.eye(len(point))[-1]
        return Terms(
            value + self._weight * guard * (share - 1 - (share - 1) ** 2 / 2 - math.log(share)),
            gradient + self._weight * (2 - share - 1 / share) * last,
            lambda: hessian() + self._weight / guard * (1 / share**2 - 1) * np.diag(last),
        )

    def _plain(self, coefficients: Array, scale: float) -> Terms:
        design, _, target, weights, _ = self._rows
        ratios = (target - design @ coefficients) / scale
        capped = ratios.clip(-self._epsilon, self._epsilon)

        def hessian() -> Array:
            inliers = capped == ratios
            rows = np.column_stack([design[inliers], ratios[inliers]])
            return np.asarray(rows.T @ (rows * (2 / scale * weights[inliers])[:, None]))

        value = scale * float(weights @ (1 + capped * (2 * ratios - capped)))
        gradient = np.append(-2 * (weights * capped) @ design, weights @ (1 - capped**2))
        return Terms(value, gradient, hessian)


def _regulariser(settings: Settings) -> Regulariser:
    return Regulariser(lambda alpha, weight: Penalty(l2=2 * alpha), settings.strength)


SPEC = glm_spec(Settings, lambda settings: Huber(settings.epsilon), _regulariser)
