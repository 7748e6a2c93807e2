"""The L1 penalty beside a quadratic, solved exactly, so that zeros are exact."""

import numpy as np

from protocol.peer import Array

_SLACK = 1e-12


def minimise_with_l1(
    hessian: Array, linear: Array, weights: Array, start: Array, positive: bool = False
) -> tuple[Array, bool]:
    """argmin x'Hx / 2 - linear'x + sum(weights * |x|), by an active-set method.

    From a `start` with the right signs it takes one solve. `positive` adds x >= 0.
    Returns the point, and whether the loop reached its cap before the optimum.
    """
    point = start.copy()
    signs = np.sign(start)
    bounded = (weights > 0) | positive
    for _ in range(20 * len(point) + 20):
        free = (signs != 0) | ~bounded
        target = np.zeros(len(point))
        forces = (linear - weights * signs)[free]
        target[free] = np.linalg.solve(hessian[np.ix_(free, free)], forces)
        crossing = (target * signs < 0) & bounded
        if crossing.any():
            shares = np.full(len(point), np.inf)
            shares[crossing] = point[crossing] / (point - target)[crossing]
            first = int(np.argmin(shares))
            point += shares[first] * (target - point)
            point[first] = signs[first] = 0.0
            continue
        point = target
        force = linear - hessian @ point
        excess = (force if positive else np.abs(force)) - weights - _SLACK * np.abs(linear).max()
        excess[free] = 0.0
        if excess.max() <= 0:
            return point, False
        worst = int(np.argmax(excess))
        signs[worst] = np.sign(force[worst])
    return point, True


class L1Penalty:
    """weight * |slopes|_1, seen from working coordinates."""

    def __init__(self, slopes: Array, rest: Array, weight: float) -> None:
        """`slopes @ u` are the slopes. With the rows of `rest` they must make a square matrix."""
        sizes = np.linalg.norm(slopes, axis=1)
        self._to_natural = np.vstack([slopes / sizes[:, None], rest])
        self._from_natural = np.linalg.inv(self._to_natural)
        self._weights = np.append(weight * sizes, np.zeros(len(rest)))
        self._latest: Array = np.zeros(len(self._weights))
        # Whether the latest `move` reached the active-set method's cap.
        self.was_capped = False

    def value(self, point: Array) -> float:
        return float(self._weights @ np.abs(self._to_natural @ point))

    def zeros(self) -> np.ndarray:
        """Which slopes the latest `move` ended with at zero."""
        return np.flatnonzero((self._latest == 0) & (self._weights > 0))

    def free_directions(self) -> Array:
        """Columns that span the moves which keep those zeros."""
        return np.delete(self._from_natural, self.zeros(), axis=1)

    def move(self, point: Array, gradient: Array, hessian: Array) -> Array:
        """To the minimiser of this penalty plus the quadratic with that gradient at `point`."""
        back = self._from_natural
        natural = self._to_natural @ point
        curvature = back.T @ hessian @ back
        linear = curvature @ natural - gradient @ back
        self._latest, self.was_capped = minimise_with_l1(
            curvature, linear, self._weights, self._latest
        )
        return back @ (self._latest - natural)
