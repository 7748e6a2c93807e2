"""Poisson regression with a log link, as scikit-learn's `PoissonRegressor` on the pooled rows.

sum_i f_i(s) = sum over rows of (exp(h's) - y h's) + m * alpha / 2 * |slopes|^2

The nodes step the link form in `edge_state.py`, with Newton's method for the prox.
Source: the chapter, section 3.1, on maximum likelihood.
"""

import math

import numpy as np

from node_service.learners.linear import families
from node_service.learners.linear.base import Regression
from node_service.learners.linear.prediction import linear_predictor
from node_service.learners.numerics.newton import Loss, Penalty
from node_service.learners.statistics.settings import Alpha, Tuning
from node_service.solve.learner import Predictor, Rows
from protocol.errors import InputError, RowError
from protocol.peer import Array, Preconditioner
from protocol.result import Result


class Poisson(Regression):
    class Settings(Regression.Settings, Tuning, frozen=True):
        scorings = ("neg_mean_poisson_deviance", "neg_mean_squared_error", "r2")

        alpha: Alpha = 1.0

    target_kind = "count"
    penalty_advice = "raise learner.alpha"

    def _target_of(self, rows: Rows) -> Array:
        counts = super()._target_of(rows)
        if (counts < 0).any():
            raise RowError(int(np.argmax(counts < 0)), "a count cannot be negative")
        return counts

    def _start(self, mean: float, variance: float) -> tuple[float, float]:
        if not mean:
            raise InputError("every count is zero, so there is no Poisson model to fit")
        return math.log(mean), mean

    def penalty(self, weight: float) -> Penalty:
        return Penalty(l2=weight * self.strength)

    def _loss(self, preconditioner: Preconditioner) -> Loss:
        return families.loss_of(
            families.poisson, *self._design(preconditioner), self._target, self._weights
        )

    @classmethod
    def predictor(cls, result: Result) -> Predictor:
        return linear_predictor(result, np.exp, "count")
