"""A smooth loss with L2 and L1 penalties, stepped by a warm-started (proximal) Newton method.

A step begins where the last one last evaluated the loss, and keeps the Hessian while that predicts
well. So near the answer, a step is one pass over the rows.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from node_service.learners.numerics.l1 import L1Penalty
from node_service.learners.numerics.quadratic import least_curvature
from node_service.solve.messages import Preconditioner
from node_service.solve.objective import Coordinates, Curvature, Evaluation, NewtonStep, Objective
from protocol.errors import require_shape
from protocol.peer import Array

_MAX_ITERATIONS = 50
_MAX_HALVINGS = 60
# A step whose promised gain is this small beside the cost cannot be checked, and need not be.
_ROUNDING = 1e-13
# Newton's error squares each time, so this gain beside the first leaves next to none.
_ENOUGH = 1e-6
# Where the loss is fixed, the next step goes on from this one, so it may leave more.
_ENOUGH_IF_FIXED = 1e-3
# Steps too small to be checked cannot show that a Hessian is out of date, so it has this life.
_STEPS_ON_ONE_HESSIAN = 20
# With more parameters than this, a Hessian costs many passes over the rows. It is then kept for as
# long as each gain is at most this share of the last.
_WIDE = 100
_GOOD_PROGRESS_IF_WIDE = 0.2
# Keeps a matrix solvable where the rows say nothing, beside its largest entry.
_JITTER = 1e-13
# L1 leaves directions in which the loss is flat. The metric must not follow it there.
_LEAST_METRIC_WITH_L1 = 1e-2
# Where only L1 tells collinear columns apart, the optimum may be a whole face. This share of the
# typical curvature picks the point nearest to the probe, so that rounding cannot pick another.
_PROXIMAL_CURVATURE = 1e-8
# A gradient this small, beside the terms that it sums, is rounding error.
_ZERO_SLOPE = 1e-12


class Terms(NamedTuple):
    value: float
    gradient: Array
    # Put off, because most points tried need none.
    hessian: Callable[[], Array]


# The loss on a node's rows, in the preconditioner's coordinates before any rescaling.
Loss = Callable[[Array], Terms]


class Penalty(NamedTuple):
    """l2 / 2 * |slopes|^2 + l1 * |slopes|_1, over the whole network."""

    l2: float = 0.0
    l1: float = 0.0


class Parametrisation(NamedTuple):
    """One node's coordinates, before any rescaling, and its penalty."""

    coordinates: Coordinates
    # The entries of the model that are penalised. With L1 they are the first ones.
    slopes: np.ndarray
    preconditioner: Preconditioner
    # The whole network's, of which each of its members bears an equal share.
    penalty: Penalty
    members: int


@dataclass
class _KeptHessian:
    """That of a step's cost, for this `rho`."""

    matrix: Array
    rho: float
    steps: int = 0

    @cached_property
    def inverse(self) -> Array:
        return np.linalg.inv(self.matrix)


class Smooth(Objective):
    # False if the loss changes from step to step, so that nothing can be kept.
    _is_loss_fixed = True
    # An eigenvalue of the Hessian below this share of the largest is rounding error.
    _hessian_precision = 1e-14

    def __init__(self, loss: Loss, parametrisation: Parametrisation) -> None:
        coordinates, penalised, preconditioner, penalty, members = parametrisation
        size = coordinates.matrix.shape[1]
        rescaling = preconditioner.rescaling
        self._rescaling = np.eye(size) if rescaling is None else rescaling
        require_shape(self._rescaling.shape == (size, size))
        super().__init__(coordinates._replace(matrix=coordinates.matrix @ self._rescaling))
        self._loss = loss
        self._preconditioner = preconditioner
        self._identity = np.eye(size)
        self._is_wide = size > _WIDE
        self._enough = _ENOUGH_IF_FIXED if self._is_loss_fixed else _ENOUGH
        self._good_progress = _GOOD_PROGRESS_IF_WIDE if self._is_wide else self._enough
        slopes = self.matrix[penalised]
        self._ridge = penalty.l2 / members * (slopes.T @ slopes)
        self._evaluated: tuple[Array, Terms] | None = None
        self._kept: _KeptHessian | None = None
        self._own_l1 = self._whole_l1 = None
        if penalty.l1:
            rest = self._rescaling[len(slopes) :]
            self._own_l1 = L1Penalty(slopes, rest, penalty.l1 / members)
            self._whole_l1 = L1Penalty(slopes, rest, penalty.l1)

    def _terms(self, point: Array) -> Terms:
        """The smooth part of f_i."""
        rescaling = self._rescaling
        pushed = self._ridge @ point
        value, gradient, hessian = self._loss(rescaling @ point)

        def rescaled_hessian() -> Array:
            matrix = hessian()
            if self._preconditioner.rescaling is not None:
                matrix = rescaling.T @ matrix @ rescaling
            return np.asarray(matrix + self._ridge)

        value += float(point @ pushed) / 2
        return Terms(value, gradient @ rescaling + pushed, rescaled_hessian)

    def prox(self, prox_point: Array, rho: float, previous: Array) -> Array:
        def cost(point: Array, terms: Terms) -> float:
            if not np.isfinite(terms.gradient).all():
                return math.inf
            gap = point - prox_point
            return terms.value + rho * float(gap @ gap) / 2 + self._l1(point)

        point, terms = self._evaluated or (previous, self._terms(previous))
        self._evaluated = None
        if not (value := cost(point, terms)) < math.inf:
            point = np.zeros(len(point))
            value = cost(point, terms := self._terms(point))
        self._age_hessian(rho)
        first_gain = 0.0
        last_gain = math.inf
        for _ in range(_MAX_ITERATIONS):
            gradient = terms.gradient + rho * (point - prox_point)
            enough = max(_ROUNDING * abs(value), self._enough * first_gain)
            if is_old := self._may_try_kept_hessian():
                move, gain = self._own_move(point, gradient)
                is_old = 0 <= gain <= max(enough, self._good_progress * last_gain)
            if not is_old:
                hessian = self._jittered(terms.hessian() + rho * self._identity)
                self._kept = _KeptHessian(hessian, rho)
                move, gain = self._own_move(point, gradient)
            if gain <= enough and gain <= math.sqrt(_ROUNDING) * abs(value):
                return np.asarray(point + move)
            length = 1.0
            for _ in range(_MAX_HALVINGS)[: 1 if is_old else None]:
                new_point = point + length * move
                new_value = cost(new_point, new_terms := self._terms(new_point))
                if new_value <= value - 1e-4 * length * gain:
                    break
                length /= 2
            else:
                if is_old:
                    self._kept = None
                    continue
                self.capped_loop = "the line search"
                return point
            if new_value == value:  # the step was lost in rounding, and so would the next be
                return point
            first_gain = first_gain or gain
            last_gain = gain
            point, value, terms = new_point, new_value, new_terms
            self._evaluated = (point, terms) if self._is_loss_fixed else None
        self.capped_loop = "Newton's method"
        return point

    def _age_hessian(self, rho: float) -> None:
        if kept := self._kept:
            kept.steps += 1
            if kept.rho != rho or kept.steps == _STEPS_ON_ONE_HESSIAN:
                self._kept = None

    def _may_try_kept_hessian(self) -> bool:
        """A step that has needed a new one goes on by Newton's method proper, if that is cheap."""
        kept = self._kept
        return bool(self._is_loss_fixed and kept and (kept.steps or self._is_wide))

    def _l1(self, point: Array) -> float:
        return self._own_l1.value(point) if self._own_l1 else 0.0

    def _own_move(self, point: Array, gradient: Array) -> tuple[Array, float]:
        """Newton's move by the kept Hessian, and the gain that it promises."""
        kept = self._kept
        assert kept is not None
        if self._own_l1:
            move = self._own_l1.move(point, gradient, kept.matrix)
            if self._own_l1.was_capped:
                self.capped_loop = "the active-set method"
        elif self._may_try_kept_hessian():
            move = -kept.inverse @ gradient
        else:
            move = -np.linalg.solve(kept.matrix, gradient)
        return move, self._l1(point) - self._l1(point + move) - float(gradient @ move)

    def _jittered(self, hessian: Array) -> Array:
        return hessian + _JITTER * float(np.abs(hessian).max(initial=0.0)) * self._identity

    def evaluate(self, point: Array) -> Evaluation:
        return self._evaluation_of(self._terms(point))

    def _evaluation_of(self, terms: Terms) -> Evaluation:
        value, gradient, hessian = terms
        if not math.isfinite(value):
            unknown = np.nan * self._identity if self._preconditioner.follows_curvature else None
            return Evaluation(math.inf, gradient, hessian=unknown)
        if self._preconditioner.follows_curvature:
            return Evaluation(value, gradient, hessian=hessian())
        return Evaluation(value, gradient, strong_convexity=least_curvature(hessian()))

    def l1_penalty(self, point: Array) -> float:
        return self._whole_l1.value(point) if self._whole_l1 else 0.0

    def newton_step(self, point: Array, pooled: Evaluation, typical_curvature: float) -> NewtonStep:
        if self._whole_l1:
            return self._newton_step_with_l1(self._whole_l1, point, pooled, typical_curvature)
        if pooled.hessian is None:
            return super().newton_step(point, pooled, typical_curvature)
        curvature = self._curvature(pooled.hessian, self._identity)
        largest = curvature.values.max(initial=0.0) or typical_curvature
        slopes = pooled.gradient @ curvature.directions
        misfit = math.sqrt(abs(pooled.value) / typical_curvature)
        size = math.hypot(*self._rescaling @ point) + misfit
        is_level = np.abs(slopes) <= _ZERO_SLOPE * min(largest, typical_curvature) * size
        slopes[curvature.is_flat & is_level] = 0.0
        values = np.maximum(curvature.values, self._hessian_precision * largest)
        move = -curvature.directions @ (slopes / values)
        is_reliable = bool(is_level[curvature.is_flat].all())
        return NewtonStep(move, self.model(point + move), curvature, is_reliable)

    def _newton_step_with_l1(
        self, l1: L1Penalty, point: Array, pooled: Evaluation, typical_curvature: float
    ) -> NewtonStep:
        if pooled.hessian is None:
            hessian = typical_curvature * self._identity
        else:
            columns = len(self._preconditioner.spread)
            null = self._rescaling[columns - self._preconditioner.nullity : columns]
            hessian = pooled.hessian + _PROXIMAL_CURVATURE * typical_curvature * (null.T @ null)
        move = l1.move(point, pooled.gradient, self._jittered(hessian))
        model = self.model(point + move)
        model[l1.zeros()] = 0.0
        if pooled.hessian is None:
            return NewtonStep(move, model, is_reliable=not l1.was_capped)
        curvature = self._curvature(hessian, l1.free_directions())
        is_jittered = curvature.values.min(initial=math.inf) < _JITTER * np.abs(hessian).max()
        return NewtonStep(move, model, curvature, not (l1.was_capped or is_jittered))

    def _curvature(self, hessian: Array, free: Array) -> Curvature:
        """Before any rescaling, since one that has followed a vanishing curvature hides it."""
        basis = np.linalg.solve(self._rescaling, np.linalg.qr(self._rescaling @ free)[0])
        values, vectors = np.linalg.eigh(basis.T @ hessian @ basis)
        is_flat = values <= self._hessian_precision * values.max(initial=0.0)
        return Curvature(values, basis @ vectors, is_flat)

    def wanted_metric(self, pooled: Evaluation) -> Array | None:
        if pooled.hessian is None or not self._whole_l1:
            return pooled.hessian
        least = _LEAST_METRIC_WITH_L1 * self._preconditioner.curvature
        return pooled.hessian + least * (self._rescaling.T @ self._rescaling)
