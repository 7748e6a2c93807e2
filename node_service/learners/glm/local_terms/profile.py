"""A likelihood, maximised over a node's own coefficients at each value of the shared ones."""

import math
from typing import NamedTuple

import numpy as np

from node_service.learners.glm.family import Likelihood, weighted_gram
from protocol.peer import Array

_MOST_STEPS = 200
_MOST_HALVINGS = 40
# No step moves a score further than this, since a flat loss would send it anywhere.
_LONGEST_STEP = 10.0
# After a step this short, the next would be lost in rounding.
_SHORT_STEP = 1e-6
# A step that is still this long when it gains nothing is on its way to infinity.
_LONG_STEP = 0.1
_NO_GAIN = 1e-14


class Profile(NamedTuple):
    """At the best local coefficients. The derivatives are by each row's score, and weighted."""

    # Along the basis.
    coefficients: Array
    value: float
    slopes: Array
    curvatures: Array
    # Where the loss falls for ever: the direction in which it does.
    escape: Array | None = None


def inverse_of(hessian: Array) -> Array:
    """Where a coefficient is on its way to infinity, the loss has next to no curvature."""
    values, directions = np.linalg.eigh(hessian)
    least = max(_NO_GAIN**2 * values.max(initial=0.0), 1e-300)
    return np.asarray(directions / np.maximum(values, least) @ directions.T)


def beyond(basis: Array, design: Array, curvatures: Array) -> tuple[Array, Array]:
    """The design less its regression on the basis under those curvatures, and that regression."""
    regression = inverse_of(weighted_gram(basis, curvatures)) @ ((basis.T * curvatures) @ design)
    return design - basis @ regression, regression


class Profiler:
    def __init__(self, family: Likelihood, basis: Array, target: Array, weights: Array) -> None:
        self._family = family
        self._basis = basis
        self._target = target
        self._weights = weights

    def _at(self, scores: Array, coefficients: Array) -> Profile:
        with np.errstate(all="ignore"):
            terms = self._family.derivatives(scores + self._basis @ coefficients, self._target)
            values, slopes, curvatures = (self._weights * each for each in terms)
        is_finite = np.isfinite(values + slopes + curvatures).all()
        return Profile(
            coefficients, float(values.sum()) if is_finite else math.inf, slopes, curvatures
        )

    def best(self, scores: Array, guess: Array) -> Profile:
        """Newton's method, from the guess. Its value is infinite if that fails."""
        basis = self._basis
        at = self._at(scores, guess)
        least_gain = _NO_GAIN * float(self._weights.sum())
        for _ in range(_MOST_STEPS if at.value < math.inf else 0):
            step = -inverse_of(weighted_gram(basis, at.curvatures)) @ (at.slopes @ basis)
            if self._family.is_linear:
                return self._at(scores, at.coefficients + step)
            moves = basis @ step
            length = float(np.abs(moves).max(initial=0.0))
            gain = -float(at.slopes @ moves)
            is_spent = gain <= least_gain + _NO_GAIN * at.value
            if length <= _SHORT_STEP or (is_spent and length < _LONG_STEP):
                slopes = at.slopes + at.curvatures * moves
                return Profile(at.coefficients + step, at.value - gain / 2, slopes, at.curvatures)
            if is_spent:
                return at._replace(escape=step)
            share = min(1.0, _LONGEST_STEP / length)
            for _ in range(_MOST_HALVINGS):
                moved = self._at(scores, at.coefficients + share * step)
                if moved.value <= at.value + _NO_GAIN * at.value - 1e-4 * share * gain:
                    break
                share /= 2
            at = moved
        return at._replace(value=math.inf)
