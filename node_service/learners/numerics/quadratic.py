"""The cost |A u - b|^2 / 2, whose step has a closed form."""

import numpy as np

from node_service.solve.messages import Preconditioner
from node_service.solve.objective import Coordinates, Evaluation, NewtonStep, Objective
from protocol.peer import Array

# Curvature this far above rho would drown it, if the two were added.
_STIFFEST = 1e12


def least_curvature(hessian: Array) -> float:
    """Whatever rounding could have made of a zero counts as zero."""
    values = np.linalg.eigvalsh(hessian)
    return max(float(values[0] - 1e-14 * values[-1]), 0.0) if len(values) else 0.0


class Quadratic(Objective):
    def __init__(
        self, design: Array, target: Array, preconditioner: Preconditioner, coordinates: Coordinates
    ) -> None:
        super().__init__(coordinates)
        self._identity = np.eye(design.shape[1])
        self._pooled_strong_convexity_is_known = preconditioner.strong_convexity > 0
        self.restate(design, target)

    def restate(self, design: Array, target: Array) -> None:
        self._design = design
        self._target = target
        self._strong_convexity: float | None = None
        # The gain for the latest rho. It is made only once the same step is asked for twice.
        self._rho = 0.0
        self._gain: Array | None = None

    def prox(self, prox_point: Array, rho: float, previous: Array) -> Array:
        # As a correction to `prox_point`, so that rounding in the solve cannot move the optimum.
        design = self._design
        misfit = self._target - design.dot(prox_point)
        if rho == self._rho:
            if self._gain is None:
                self._gain = np.linalg.solve(design.T @ design + rho * self._identity, design.T)
            return prox_point + self._gain.dot(misfit)  # type: ignore[no-any-return]
        if np.abs(design).max(initial=0.0) > (_STIFFEST * rho) ** 0.5:
            stacked = np.vstack([design, rho**0.5 * self._identity])
            padded = np.append(misfit, np.zeros(len(prox_point)))
            return prox_point + np.linalg.lstsq(stacked, padded)[0]
        self._rho = rho
        self._gain = None
        hessian = design.T @ design + rho * self._identity
        return prox_point + np.linalg.solve(hessian, misfit @ design)

    def evaluate(self, point: Array) -> Evaluation:
        design = self._design
        if self._strong_convexity is None:
            is_needed = not self._pooled_strong_convexity_is_known
            self._strong_convexity = least_curvature(design.T @ design) if is_needed else 0.0
        residual = design @ point - self._target
        return Evaluation(float(residual @ residual) / 2, residual @ design, self._strong_convexity)

    def newton_step(self, point: Array, pooled: Evaluation, typical_curvature: float) -> NewtonStep:
        """Under the full metric the step is exact, so the model to finish with is at its end."""
        step = super().newton_step(point, pooled, typical_curvature)
        if not self._pooled_strong_convexity_is_known:
            return step
        return step._replace(model=self.model(point + step.direction))
