"""Robust regression, as scikit-learn's `HuberRegressor` on the pooled rows.

    sum_i f_i(s, sigma) = sum over rows of sigma * (1 + H((y - h's) / sigma)) + alpha * |slopes|^2

H(z) is z^2 up to `epsilon`, and grows linearly beyond. The scale sigma is fitted with the rest.
"""

import math
from typing import Annotated

import numpy as np
from msgspec import Meta
from msgspec.structs import replace

from node_service.learners.base import Detail, Presentation
from node_service.learners.newton import Layout, Loss, Penalty, Terms
from node_service.learners.regression import Regression
from protocol.job import Data
from protocol.messages import Array, Frame, Moments
from protocol.settings import Strength

# The scale is kept above this share of its first guess. At zero the cost has a kink.
_LEAST_SCALE = 1e-9


class Huber(Regression):
    class Settings(Regression.Settings, frozen=True):
        # Residuals past this many scales count as outliers. Smaller is more robust.
        epsilon: Annotated[float, Meta(gt=1, le=1e100)] = 1.35
        alpha: Strength = 1e-4

    def __init__(self, settings: Settings, data: Data) -> None:
        super().__init__(settings, data)
        self._settings = settings

    def _start(self, mean: float, variance: float) -> tuple[float, float]:
        return mean, 2 / (math.sqrt(variance) or 1.0)

    def _penalty(self, weight: float) -> Penalty:
        return Penalty(l2=2 * self._settings.alpha)

    def frame(self, pooled: Moments, detail: Detail) -> Frame:
        assert pooled.tally is not None
        first_scale = math.sqrt(pooled.tally[1] / pooled.weight) or 1.0
        return replace(super().frame(pooled, detail), extra=np.array([first_scale]))

    def _layout(self, frame: Frame) -> Layout:
        assert frame.extra is not None
        plain = super()._layout(frame)
        matrix = np.pad(plain.matrix, (0, 1))
        matrix[-1, -1] = 1.0
        return Layout(
            matrix, np.append(plain.offset, frame.extra), np.append(plain.spread, 1.0), plain.slopes
        )

    def _loss(self, frame: Frame) -> Loss:
        assert frame.extra is not None
        (design, level), first_scale = self._design(frame), float(frame.extra[0])
        epsilon, weights, target = self._settings.epsilon, self._weights, self._target - level

        def loss(point: Array) -> Terms:
            scale = first_scale + point[-1]
            if scale < _LEAST_SCALE * first_scale:
                return Terms(math.inf, np.zeros(len(point)), lambda: np.eye(len(point)))
            ratios = (target - design @ point[:-1]) / scale
            capped = ratios.clip(-epsilon, epsilon)

            def hessian() -> Array:
                inliers = capped == ratios
                rows = np.column_stack([design[inliers], ratios[inliers]])
                return np.asarray(rows.T @ (rows * (2 / scale * weights[inliers])[:, None]))

            value = scale * float(weights @ (1 + capped * (2 * ratios - capped)))
            gradient = np.append(-2 * (weights * capped) @ design, weights @ (1 - capped**2))
            return Terms(value, gradient, hessian)

        return loss

    def present(self, model: Array, frame: Frame) -> Presentation:
        return Presentation(self.parameters, model[:-1], {"scale": float(model[-1])})
