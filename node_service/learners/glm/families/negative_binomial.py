"""Negative binomial regression with a log link, as statsmodels' `NegativeBinomial` (NB2).

A count with mean m has variance m + dispersion * m^2. With no dispersion it is a Poisson count.
Source: Cameron and Trivedi, "Regression Analysis of Count Data", 2013, section 3.3.
"""

import math

import numpy as np

from node_service.learners.glm.families.poisson import Poisson, logs_of
from node_service.learners.glm.family import Shaped, log_gamma
from node_service.learners.glm.learner import glm_spec, mean_loss_ridge
from node_service.learners.glm.settings import Alpha, Tuning
from protocol.errors import InputError
from protocol.job import Data
from protocol.peer import Array
from protocol.settings import Scale


class NegativeBinomial(Shaped, Poisson):
    name = "negative binomial"
    shape_name = "dispersion"
    is_canonical = False

    def __init__(self, shape: float = 1.0, is_fitted: bool = False) -> None:
        self.shape = shape
        self.is_shape_fitted = is_fitted

    def with_shape(self, shape: float) -> "NegativeBinomial":
        return NegativeBinomial(shape, self.is_shape_fitted)

    def derivatives(self, scores: Array, target: Array) -> tuple[Array, Array, Array]:
        if not (shape := self.shape):
            return super().derivatives(scores, target)
        means = np.exp(scores)
        excess = 1 + shape * means
        gaps = np.log1p(shape * target) - np.log1p(shape * means)
        # In this form a large count costs no digits.
        own, fitted = (np.logaddexp(0, -math.log(shape) - x) for x in (logs_of(target), scores))
        values = target * (fitted - own) - gaps / shape
        return values, (means - target) / excess, means / excess * (1 + shape * target) / excess

    def saturated(self, target: Array, weights: Array, dispersion: float) -> float:
        if not self.shape:
            return super().saturated(target, weights, dispersion)
        size = np.array([1 / self.shape])
        ways = log_gamma(target + size) - log_gamma(size) - log_gamma(target + 1)
        odds = target / size
        return float(weights @ (ways + target * logs_of(odds) - (target + size) * np.log1p(odds)))

    def by_shape(self, scores: Array, target: Array) -> tuple[Array, Array, Array]:
        from scipy.special import digamma, polygamma

        means = np.exp(scores)
        excess = 1 + self.shape * means
        cross = (target - means) * means / excess**2
        if not self.shape:
            return (target - (target - means) ** 2) / 2, means**2 / 2, cross
        # These two are of the log-likelihood, by the reciprocal of the shape.
        size = 1 / self.shape
        surplus = (means - target) / (size + means)
        first = digamma(target + size) - digamma(size) - np.log1p(means / size) + surplus
        second = polygamma(1, target + size) - polygamma(1, size)
        second += (means / size - surplus) / (size + means)
        return size**2 * first, -(size**3) * (2 * first + size * second), cross


class Settings(Tuning, frozen=True):
    scorings = ("neg_mean_negative_binomial_deviance", "neg_mean_squared_error", "r2")

    alpha: Alpha = 0.0
    # None fits it.
    dispersion: Scale | None = None

    def check(self, data: Data) -> None:
        super().check(data)
        if self.is_cross_validated and self.dispersion is None:
            raise InputError(
                "cross-validation needs one learner.dispersion for all its folds: "
                "a fit with no folds finds it"
            )


def _family(settings: Settings) -> NegativeBinomial:
    return NegativeBinomial(settings.dispersion or 0.0, is_fitted=settings.dispersion is None)


SPEC = glm_spec(Settings, _family, mean_loss_ridge)
