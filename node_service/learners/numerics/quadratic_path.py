"""Penalised least squares on all folds but one, along a path of penalties, from moments alone."""

from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from node_service.learners.numerics.l1 import minimise_with_l1
from node_service.learners.numerics.newton import Penalty
from protocol.errors import InputError
from protocol.peer import Array

# As in scikit-learn's `LassoCV`.
_L1_PATH_LENGTH = 100
_L1_PATH_SPAN = 1e-3
# An L2 path runs from this many times the largest curvature to this share of the least.
_L2_PATH_LENGTH = 50
_L2_PATH_START = 1e2
_L2_PATH_END = 1e-4
# Keeps the equations solvable where the training rows say nothing, beside the unit diagonal.
_JITTER = 1e-12


class FoldedRegression:
    """Holds each fold's second moments of `[1, features, target]`."""

    def __init__(self, moments: Sequence[Array], intercept: bool) -> None:
        self._moments = moments
        self._intercept = intercept
        total = np.sum(moments, axis=0)
        self.weight = float(total[0, 0])
        self._scatter = self._centred(total)
        # Each column is measured in units of its pooled size. A constant one has no say.
        squares = self._scatter.diagonal()[:-1]
        self._varies = squares > _JITTER * total.diagonal()[1:-1]
        self._sizes = np.sqrt(squares[self._varies])

    def _centred(self, moments: Array) -> Array:
        """The moments of `[features, target]`, once the intercept has been fitted."""
        if not self._intercept:
            return moments[1:, 1:]
        return moments[1:, 1:] - np.outer(moments[0, 1:] / moments[0, 0], moments[0, 1:])

    def path(self, unit: Penalty) -> tuple[float, ...]:
        """The strengths to try, which follow the data. `unit` is the penalty of strength 1."""
        path = self._l1_path() / unit.l1 if unit.l1 else self._l2_path() / unit.l2
        return tuple(dict.fromkeys(path.clip(max=1e100).tolist()))

    def _l1_path(self) -> Array:
        """Weights on the L1 norm, from the least that makes every slope zero."""
        largest = float(np.abs(self._scatter[-1, :-1]).max(initial=0.0)) or 1.0
        return np.geomspace(largest, _L1_PATH_SPAN * largest, _L1_PATH_LENGTH)

    def _l2_path(self) -> Array:
        """Weights on half the squared norm, from far too much to next to none."""
        squares = self._sizes**2 if len(self._sizes) else np.ones(1)
        first = _L2_PATH_START * squares.sum()
        return np.geomspace(first, _L2_PATH_END * squares.min() / len(squares), _L2_PATH_LENGTH)

    def held_out_errors(
        self, fold: int, penalties: Iterable[Callable[[float], Penalty]]
    ) -> Iterator[float]:
        """That fold's squared error under each penalty, which depends on the training weight."""
        # The others are added up, since taking this one from the total would lose digits.
        training = np.sum([each for at, each in enumerate(self._moments) if at != fold], axis=0)
        scatter = self._centred(training)
        used = np.flatnonzero(self._varies)
        sizes = self._sizes
        hessian = scatter[np.ix_(used, used)] / sizes / sizes[:, None]
        linear = scatter[-1, used] / sizes
        point: Array = np.zeros(len(used))
        for penalty in penalties:
            l2, l1 = penalty(float(training[0, 0]))
            if len(used):
                curvature = hessian + np.diag(l2 / sizes**2 + _JITTER)
                point, was_capped = minimise_with_l1(curvature, linear, l1 / sizes, point)
                if was_capped:
                    raise InputError("in cross-validation, the active-set method reached its cap")
            # A row's residual is its `[1, features, target]` times this.
            residual = np.zeros(len(training))
            residual[1 + used] = -point / sizes
            residual[-1] = 1.0
            if self._intercept:
                residual[0] = -training[0] @ residual / training[0, 0]
            yield max(float(residual @ self._moments[fold] @ residual), 0.0)
