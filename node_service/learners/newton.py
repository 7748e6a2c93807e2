"""A smooth loss with L2 and L1 penalties, stepped by a warm-started (proximal) Newton method."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from node_service.learners.cost import Aim, Cost
from node_service.learners.quadratic import least_curvature
from node_service.learners.sparsity import Sparsity
from protocol.messages import Array, Evidence, Frame

_MAX_ITERATIONS, _MAX_HALVINGS = 50, 60
# A step whose promised gain is this small beside the cost cannot be checked, and need not be.
_ROUNDING = 1e-13
# Newton's error squares each time, so this gain beside the first leaves next to none.
_ENOUGH = 1e-6
# Keeps a matrix solvable where the rows say nothing, beside its largest entry.
_JITTER = 1e-13
# L1 leaves directions in which the loss is flat. The metric must not follow it there.
_LEAST_METRIC_WITH_L1 = 1e-2


class Terms(NamedTuple):
    value: float
    gradient: Array
    # Put off, because most points tried need none.
    hessian: Callable[[], Array]


# The loss on a node's rows, in the frame's coordinates before any shaping.
Loss = Callable[[Array], Terms]


class Penalty(NamedTuple):
    """l2 / 2 * |slopes|^2 + l1 * |slopes|_1, over the whole network."""

    l2: float = 0.0
    l1: float = 0.0


@dataclass(frozen=True)
class Layout:
    """The model is `matrix @ v + offset`, for coordinates v before any shaping."""

    matrix: Array
    offset: Array
    spread: Array
    # The entries of the model that are penalised. With L1 they are the first ones.
    slopes: np.ndarray


class Smooth(Cost):
    def __init__(
        self, loss: Loss, layout: Layout, penalty: Penalty, frame: Frame, members: int
    ) -> None:
        size = layout.matrix.shape[1]
        self._shaping = np.eye(size) if frame.shaping is None else frame.shaping
        self.matrix, self.offset, self.spread = (
            layout.matrix @ self._shaping,
            layout.offset,
            layout.spread,
        )
        self._loss, self._frame, self._identity = loss, frame, np.eye(size)
        slopes = self.matrix[layout.slopes]
        self._ridge = penalty.l2 / members * (slopes.T @ slopes)
        self._own_l1 = self._whole_l1 = None
        if penalty.l1:
            rest = self._shaping[len(slopes) :]
            self._own_l1 = Sparsity(slopes, rest, penalty.l1 / members)
            self._whole_l1 = Sparsity(slopes, rest, penalty.l1)

    def _terms(self, point: Array) -> Terms:
        """The smooth part of f_i."""
        shaping, pushed = self._shaping, self._ridge @ point
        value, gradient, hessian = self._loss(shaping @ point)
        return Terms(
            value + float(point @ pushed) / 2,
            gradient @ shaping + pushed,
            lambda: shaping.T @ hessian() @ shaping + self._ridge,
        )

    def step(self, centre: Array, pull: float, previous: Array) -> Array:
        l1 = self._own_l1.value if self._own_l1 else lambda point: 0.0

        def look(point: Array) -> tuple[float, Terms]:
            terms, gap = self._terms(point), point - centre
            total = terms.value + pull * float(gap @ gap) / 2 + l1(point)
            return total if np.isfinite(terms.gradient).all() else math.inf, terms

        point, (value, terms), first_gain = previous, look(previous), 0.0
        if not value < math.inf:
            value, terms = look(point := np.zeros(len(point)))
        for _ in range(_MAX_ITERATIONS):
            gradient = terms.gradient + pull * (point - centre)
            move = self._newton(
                point, gradient, terms.hessian() + pull * self._identity, self._own_l1
            )
            gain = l1(point) - l1(point + move) - float(gradient @ move)
            if gain <= max(_ROUNDING * abs(value), _ENOUGH * first_gain) and self._is_safe(
                gain, value
            ):
                return point + move
            first_gain, length = first_gain or gain, 1.0
            for _ in range(_MAX_HALVINGS):
                tried, new_terms = look(point + length * move)
                if tried <= value - 1e-4 * length * gain:
                    break
                length /= 2
            else:
                break
            point, value, terms = point + length * move, tried, new_terms
        return point

    @staticmethod
    def _is_safe(gain: float, value: float) -> bool:
        return gain <= math.sqrt(_ROUNDING) * abs(value)

    def _newton(self, point: Array, gradient: Array, hessian: Array, l1: Sparsity | None) -> Array:
        hessian = hessian + _JITTER * np.abs(hessian).max(initial=0.0) * self._identity
        return l1.move(point, gradient, hessian) if l1 else -np.linalg.solve(hessian, gradient)

    def evidence(self, point: Array) -> Evidence:
        value, gradient, hessian = self._terms(point)
        if not math.isfinite(value):
            return Evidence(math.inf, gradient)
        if self._frame.follows_curvature:
            return Evidence(abs(value), gradient, hessian=hessian())
        return Evidence(abs(value), gradient, floor=least_curvature(hessian()))

    def aim(self, point: Array, pooled: Evidence, hessian: Array) -> Aim:
        if not (hessian.ndim or self._whole_l1):
            return super().aim(point, pooled, hessian)
        full = hessian if hessian.ndim else hessian * self._identity
        move = self._newton(point, pooled.gradient, full, self._whole_l1)
        model = self.model(point + move)
        if self._whole_l1:
            model[self._whole_l1.zeros()] = 0.0
        return Aim(move, model)

    def wanted_metric(self, pooled: Evidence) -> Array | None:
        if pooled.hessian is None or not self._whole_l1:
            return pooled.hessian
        least = _LEAST_METRIC_WITH_L1 * self._frame.curvature
        return pooled.hessian + least * (self._shaping.T @ self._shaping)
