"""The cost |A u - b|^2 / 2, whose step has a closed form."""

from functools import cached_property

import numpy as np

from node_service.learners.base import Cost
from protocol.messages import Array


class Quadratic(Cost):
    def __init__(
        self, design: Array, target: Array, *, matrix: Array, offset: Array, spread: Array
    ) -> None:
        self.matrix, self.offset, self.spread = matrix, offset, spread
        self._design, self._target = design, target
        self._hessian = design.T @ design
        self._inverse: Array = np.zeros(0)
        self._pull = 0.0

    @cached_property
    def floor(self) -> float:  # type: ignore[override]
        values = np.linalg.eigvalsh(self._hessian)
        # Whatever rounding could have made of a zero counts as zero.
        return max(float(values[0] - 1e-14 * values[-1]), 0.0) if len(values) else 0.0

    def step(self, centre: Array, pull: float) -> Array:
        if pull != self._pull:
            damped = self._hessian + pull * np.eye(len(centre))
            self._inverse, self._pull = np.linalg.inv(damped), pull
        # As a correction to the centre, so that rounding in the inverse cannot move the optimum.
        return centre - self._inverse @ (self._design.T @ (self._design @ centre - self._target))

    def measure(self, point: Array) -> tuple[float, Array]:
        residual = self._design @ point - self._target
        return float(residual @ residual) / 2, self._design.T @ residual
