"""The cost |A u - b|^2 / 2, whose step has a closed form."""

import numpy as np

from node_service.learners.base import Cost
from protocol.messages import Array

# Curvature this far above the pull would drown it, if the two were added.
_STIFFEST = 1e12


class Quadratic(Cost):
    def __init__(
        self, design: Array, target: Array, *, matrix: Array, offset: Array, spread: Array
    ) -> None:
        self.matrix, self.offset, self.spread = matrix, offset, spread
        self._identity = np.eye(design.shape[1])
        self.restate(design, target)

    def restate(self, design: Array, target: Array) -> None:
        self._design, self._target = design, target
        self._floor: float | None = None
        # The inverse for the latest pull. It is made only once the same step is asked for twice.
        self._pull = 0.0
        self._inverse: Array | None = None

    @property
    def floor(self) -> float:  # type: ignore[override]
        if self._floor is None:
            values = np.linalg.eigvalsh(self._design.T @ self._design)
            # Whatever rounding could have made of a zero counts as zero.
            self._floor = max(float(values[0] - 1e-14 * values[-1]), 0.0) if len(values) else 0.0
        return self._floor

    def step(self, centre: Array, pull: float, previous: Array) -> Array:
        # As a correction to the centre, so that rounding in the solve cannot move the optimum.
        design, misfit = self._design, self._target - self._design @ centre
        if pull == self._pull:
            if self._inverse is None:
                self._inverse = np.linalg.inv(design.T @ design + pull * self._identity)
            return centre + self._inverse @ (misfit @ design)
        if np.abs(design).max(initial=0.0) > (_STIFFEST * pull) ** 0.5:
            stacked = np.vstack([design, pull**0.5 * self._identity])
            return centre + np.linalg.lstsq(stacked, np.append(misfit, np.zeros(len(centre))))[0]
        self._pull, self._inverse = pull, None
        return centre + np.linalg.solve(design.T @ design + pull * self._identity, misfit @ design)

    def measure(self, point: Array) -> tuple[float, Array]:
        residual = self._design @ point - self._target
        return float(residual @ residual) / 2, self._design.T @ residual
