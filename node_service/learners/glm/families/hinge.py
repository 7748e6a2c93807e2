"""The hinge loss, stepped by the method of multipliers on top of Newton's.

Each row has a multiplier between zero and its weight. Given these, the hinge is replaced by a
smooth loss whose minimiser gives the next multipliers. Where they stop moving, it is exact.

Small residuals of that method bound no error. So the root finishes on the hinge's logarithmic
barrier, whose weight bounds the duality gap.
"""

from collections.abc import Sequence

import numpy as np

from node_service.learners.glm.family import Family, WorkingRows
from node_service.learners.numerics.newton import Parametrisation, Smooth, Terms
from node_service.solve.objective import Barrier, Evaluation, Objective
from protocol.errors import InputError
from protocol.peer import Array

# The width, in margins, over which the smooth loss bends.
_BEND = 1e-2
# The hinge has no curvature. For the metric, its kink is spread over this many margins each way.
_BLUR = 0.25
_LEAST_SMOOTHING = 1e-30


class Hinge(Family):
    is_classifier = True
    uses_target_moments = False

    def start(self, mean: float, variance: float) -> tuple[float, float]:
        return 0.0, 0.25

    def for_classes(self, classes: Sequence[str]) -> Family:
        if len(classes) > 2:
            raise InputError(
                f"svm needs two classes, and there are {len(classes)}: "
                "choose some with data.positive, or use logistic"
            )
        return self

    def objective(self, rows: WorkingRows, parametrisation: Parametrisation) -> Objective:
        signed = rows.design * (2 * rows.target - 1)[:, None]
        return _HingeLoss(signed, rows.weights, parametrisation)


class _HingeLoss(Smooth):
    nonsmooth_margin = 2.0
    may_be_flat = True
    _is_loss_fixed = False

    def __init__(self, signed: Array, weights: Array, parametrisation: Parametrisation) -> None:
        """`signed` is the design, with each row multiplied by its class: -1 or 1."""
        super().__init__(self._augmented, parametrisation)
        self._signed = signed
        self._weights = weights
        self._multipliers: Array = np.zeros(len(weights))
        self._latest: Array = np.zeros(self.matrix.shape[1])
        self._unrest = 0.0
        self.barrier = Barrier(2 * parametrisation.preconditioner.weight, _LEAST_SMOOTHING)

    def _next_multipliers(self, shortfalls: Array) -> Array:
        return (self._multipliers + shortfalls / _BEND).clip(0, 1)

    def _augmented(self, point: Array) -> Terms:
        shortfalls = 1 - self._signed @ point
        multipliers = self._next_multipliers(shortfalls)
        values = multipliers * shortfalls - _BEND / 2 * (multipliers - self._multipliers) ** 2
        value = float(self._weights @ values)
        gradient = -(self._weights * multipliers) @ self._signed
        is_on_bend = (multipliers > 0) & (multipliers < 1)
        return Terms(value, gradient, lambda: self._moments(is_on_bend) / _BEND)

    def _moments(self, chosen: np.ndarray) -> Array:
        rows = self._signed[chosen]
        return np.asarray(rows.T @ (rows * self._weights[chosen, None]))

    def prox(self, prox_point: Array, rho: float, previous: Array) -> Array:
        self._latest = super().prox(prox_point, rho, previous)
        multipliers = self._next_multipliers(1 - self._signed @ (self._rescaling @ self._latest))
        self._unrest = _BEND * float(np.abs(multipliers - self._multipliers).max(initial=0.0))
        self._multipliers = multipliers
        return self._latest

    def smoothed(self, point: Array, smoothing: float) -> Evaluation:
        """With smoothing m, max(0, s) becomes the least of t - m log(t) - m log(t - s) over t."""
        signed = self._signed @ self._rescaling
        shortfalls = 1 - signed @ point
        larger = (np.hypot(shortfalls, 2 * smoothing) + np.abs(shortfalls)) / 2
        smaller = smoothing**2 / larger
        slacks = smoothing + np.where(shortfalls > 0, larger, smaller)
        surpluses = smoothing + np.where(shortfalls > 0, smaller, larger)
        values = slacks - smoothing * np.log(slacks * surpluses)
        curvatures = self._weights * smoothing / (slacks**2 + surpluses**2)
        return Evaluation(
            float(self._weights @ values + point @ self._ridge @ point / 2),
            self._ridge @ point - (self._weights * smoothing / surpluses) @ signed,
            hessian=signed.T @ (signed * curvatures[:, None]) + self._ridge,
        )

    def evaluate(self, point: Array) -> Evaluation:
        """A subgradient at this node's own estimate, and how far that is from the probe."""
        rescaling = self._rescaling
        shortfalls = 1 - self._signed @ (rescaling @ point)
        pulls = self._weights * self._multipliers
        gradient = self._ridge @ point - pulls @ self._signed @ rescaling
        blurred = rescaling.T @ self._moments(np.abs(shortfalls) < _BLUR) @ rescaling / (2 * _BLUR)
        return Evaluation(
            float(self._weights @ shortfalls.clip(0) + point @ self._ridge @ point / 2),
            gradient,
            hessian=blurred + self._ridge if self._preconditioner.follows_curvature else None,
            gap=float(np.linalg.norm(self._latest - point)) + self._unrest,
        )
