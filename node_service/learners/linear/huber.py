"""Robust regression, as scikit-learn's `HuberRegressor` on the pooled rows.

    sum_i f_i(s, sigma) = sum over rows of sigma * (1 + H((y - h's) / sigma)) + alpha * |slopes|^2

H(z) is z^2 up to `epsilon`, and grows linearly beyond. The scale sigma is fitted with the rest.

The nodes step the link form in `edge_state.py`, with Newton's method for the prox.
Source: Owen, "A robust hybrid of lasso and ridge regression", 2007, in the chapter's section 2.
"""

import math
from typing import Annotated

import numpy as np
from msgspec import Meta
from msgspec.structs import replace

from node_service.learners.linear.base import Regression, target_moments
from node_service.learners.numerics.newton import ParameterMap, Penalty, Smooth, Terms
from node_service.learners.statistics.settings import Alpha, Tuning
from node_service.solve.learner import MetricKind, ModelOutput, Rows
from node_service.solve.objective import Barrier, LocalObjective
from protocol.job import Data
from protocol.peer import Array, EvalRequest, Evaluation, Moments, Preconditioner

# The barrier below the scale comes no lower than this share of its first guess.
_LEAST_SCALE = 1e-8
_LEAST_SMOOTHING = 1e-13


class Huber(Regression):
    class Settings(Regression.Settings, Tuning, frozen=True):
        scorings = ("neg_mean_absolute_error", "neg_mean_squared_error", "r2")

        # Residuals past this many scales count as outliers. Smaller is more robust.
        epsilon: Annotated[float, Meta(gt=1, le=1e100)] = 1.35
        alpha: Alpha = 1e-4

    is_likelihood = False

    def __init__(self, settings: Settings, data: Data) -> None:
        super().__init__(settings, data)
        self._settings = settings

    def _start(self, mean: float, variance: float) -> tuple[float, float]:
        return mean, 2 / (math.sqrt(variance) or 1.0)

    def penalty(self, weight: float) -> Penalty:
        return Penalty(l2=2 * self.strength)

    def preconditioner(self, pooled: Moments, metric_kind: MetricKind) -> Preconditioner:
        first_scale = math.sqrt(target_moments(pooled)[1]) or 1.0
        return replace(super().preconditioner(pooled, metric_kind), extra=np.array([first_scale]))

    def parameter_map(self, preconditioner: Preconditioner) -> ParameterMap:
        assert preconditioner.extra is not None
        plain = super().parameter_map(preconditioner)
        matrix = np.pad(plain.matrix, (0, 1))
        matrix[-1, -1] = 1.0
        return ParameterMap(
            matrix,
            np.append(plain.offset, preconditioner.extra),
            np.append(plain.spread, 1.0),
            plain.slopes,
        )

    def objective(self, preconditioner: Preconditioner, members: int) -> LocalObjective:
        design, level = self._design(preconditioner)
        rows = Rows(design, self._target - level, self._weights)
        penalty = self.penalty(preconditioner.weight)
        return _ScaledLoss(
            rows,
            self._settings.epsilon,
            self.parameter_map(preconditioner),
            penalty,
            preconditioner,
            members,
        )

    def _coefficients(self, model: Array, preconditioner: Preconditioner) -> Array:
        return model[:-1]

    def present(self, model: Array, preconditioner: Preconditioner) -> ModelOutput:
        return ModelOutput(self.parameters, model[:-1], {"scale": float(model[-1])})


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

    def __init__(
        self,
        rows: Rows,
        epsilon: float,
        parameter_map: ParameterMap,
        penalty: Penalty,
        preconditioner: Preconditioner,
        members: int,
    ) -> None:
        super().__init__(self._guarded, parameter_map, penalty, preconditioner, members)
        self._rows = rows
        self._epsilon = epsilon
        self._first_scale = float(parameter_map.offset[-1])
        self._weight = preconditioner.weight / members
        self._guard = 0.0
        self.barrier = Barrier(preconditioner.weight * self._first_scale, _LEAST_SMOOTHING)

    def respond(self, probe: EvalRequest) -> Evaluation:
        value, gradient, hessian = terms = self._terms(probe.point)
        if not (probe.smoothing and math.isfinite(value)):
            return self._evaluation_of(terms)
        share = float(self.model(probe.point)[-1]) / self._first_scale
        weight = probe.smoothing * self._weight * self._first_scale
        slope = self.matrix[-1] / (share * self._first_scale)
        return Evaluation(
            value - weight * math.log(share),
            gradient - weight * slope,
            hessian=hessian() + weight * np.outer(slope, slope),
        )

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
        design = self._rows.features
        target = self._rows.target
        weights = self._rows.weights
        assert target is not None
        assert weights is not None
        ratios = (target - design @ coefficients) / scale
        capped = ratios.clip(-self._epsilon, self._epsilon)

        def hessian() -> Array:
            inliers = capped == ratios
            rows = np.column_stack([design[inliers], ratios[inliers]])
            return np.asarray(rows.T @ (rows * (2 / scale * weights[inliers])[:, None]))

        value = scale * float(weights @ (1 + capped * (2 * ratios - capped)))
        gradient = np.append(-2 * (weights * capped) @ design, weights @ (1 - capped**2))
        return Terms(value, gradient, hessian)
