"""Tweedie regression, as scikit-learn's `TweedieRegressor` on the pooled rows.

A target with mean m has variance dispersion * m^power. Between powers 1 and 2 it is a Poisson sum
of gamma variables, such as a year's claims, so it is positive or exactly zero. The link is the
logarithm, except at power 0. Above power 2 the loss is not convex.

Source: Dunn and Smyth, "Series evaluation of Tweedie exponential dispersion model densities", 2005.
"""

from typing import Annotated

import numpy as np
from msgspec import Meta

from node_service.learners.glm.families.gamma import Gamma
from node_service.learners.glm.families.gaussian import Normal
from node_service.learners.glm.families.poisson import Poisson, logs_of
from node_service.learners.glm.family import Likelihood
from node_service.learners.glm.learner import glm_spec, mean_loss_ridge
from node_service.learners.glm.settings import Alpha, Tuning
from protocol.errors import InputError
from protocol.job import Data
from protocol.peer import Array


class QuasiPoisson(Poisson):
    """Power 1."""

    name = "Tweedie"
    noun = "target"
    ratio_name = "mean ratio"
    complaint = "a Tweedie target cannot be negative"
    dispersion = None

    def saturated(self, target: Array, weights: Array, dispersion: float) -> float:
        return super().saturated(target, weights / dispersion, 1.0)


class CompoundPoisson(QuasiPoisson):
    is_canonical = False

    def __init__(self, power: float = 1.5) -> None:
        self._power = power

    def derivatives(self, scores: Array, target: Array) -> tuple[Array, Array, Array]:
        above, below = 2 - self._power, 1 - self._power
        rising = np.exp(above * scores)
        falling = target * np.exp(below * scores)
        # About the target's own score, so that a power near 1 or 2 costs no digits.
        gaps = logs_of(target) - scores
        values = falling * np.expm1(below * gaps) / below - rising * np.expm1(above * gaps) / above
        values = np.where(target > 0, values, rising / above)
        return values, rising - falling, above * rising - below * falling

    def saturated(self, target: Array, weights: Array, dispersion: float) -> float:
        """A target of zero is certain when its mean is zero."""
        from scipy.special import log_wright_bessel

        power = self._power
        positive, scales = target[target > 0], dispersion / weights[target > 0]
        index = (2 - power) / (power - 1)
        argument = (positive / ((power - 1) * scales)) ** index / ((2 - power) * scales)
        exponent = positive ** (2 - power) / ((1 - power) * (2 - power) * scales)
        return float(np.sum(log_wright_bessel(index, 0, argument) - np.log(positive) + exponent))


class Settings(Tuning, frozen=True):
    scorings = ("neg_mean_tweedie_deviance", "neg_mean_squared_error", "r2")

    alpha: Alpha = 1.0
    power: Annotated[float, Meta(ge=0, le=2)] = 0.0

    def allowed_scorings(self) -> tuple[str, ...]:
        return self.scorings if self.power else self.scorings[1:]

    def check(self, data: Data) -> None:
        super().check(data)
        if 0 < self.power < 1:
            raise InputError("learner.power must be 0, or from 1 to 2")


def _family(settings: Settings) -> Likelihood:
    named = {0.0: Normal, 1.0: QuasiPoisson, 2.0: Gamma}.get(settings.power)
    return named() if named else CompoundPoisson(settings.power)


SPEC = glm_spec(Settings, _family, mean_loss_ridge)
