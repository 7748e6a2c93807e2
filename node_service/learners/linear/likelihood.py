"""Maximum likelihood and maximum a posteriori estimates of a generalised linear model.

    sum_i f_i(s) = -log p(rows | s) - log p(slopes)

Under the prior, slopes are independent with mean zero: Gaussian with standard deviation
`prior_scale`, or Laplace with density exp(-|s| / prior_scale). The intercept has no prior.

The nodes step the link form in `edge_state.py`, with Newton's method for the prox.
Source: the chapter, section 3.1.
"""

import math
from collections.abc import Callable
from typing import Literal

import numpy as np

from node_service.learners.linear import families
from node_service.learners.linear.base import Regression
from node_service.learners.linear.prediction import linear_predictor
from node_service.learners.numerics.newton import Loss, Penalty
from node_service.learners.statistics.settings import Reporting
from node_service.solve.learner import Predictor, Rows, TargetKind
from protocol.errors import InputError, RowError
from protocol.job import Data
from protocol.peer import Array, Preconditioner
from protocol.result import Result
from protocol.settings import Scale

# For each likelihood, the mean of a row given its linear prediction.
_MEANS: dict[str, Callable[[Array], Array]] = {
    "gaussian": np.asarray,
    "poisson": np.exp,
    "bernoulli": lambda odds: (1 + np.tanh(odds / 2)) / 2,
}
_TARGET_KINDS: dict[str, TargetKind] = {
    "gaussian": "number",
    "poisson": "count",
    "bernoulli": "class",
}


class _Unstated(float):
    """A default, told apart from the same value given by a job."""


class Mle(Regression):
    class Settings(Regression.Settings, Reporting, frozen=True):
        # Bernoulli takes targets of 0 and 1 with a logit link; Poisson has a log link.
        likelihood: Literal["gaussian", "bernoulli", "poisson"] = "gaussian"
        # Of a Gaussian row. A `variance` column multiplies it.
        noise_variance: Scale = _Unstated(1.0)

    penalty_advice = 'add a prior with learner.kind = "map"'

    def __init__(self, settings: Settings, data: Data) -> None:
        super().__init__(settings, data)
        self._likelihood = settings.likelihood
        self._precision = 1 / settings.noise_variance if settings.likelihood == "gaussian" else 1.0
        self.target_kind = _TARGET_KINDS[settings.likelihood]
        # The estimate does not depend on the variance, so a job may never have meant it to be 1.
        is_stated = settings.variance or not isinstance(settings.noise_variance, _Unstated)
        if settings.likelihood == "gaussian" and (is_stated or self.has_prior):
            self.noise_variance = float(settings.noise_variance)

    def _target_of(self, rows: Rows) -> Array:
        target = super()._target_of(rows)
        impossible = {"bernoulli": ~np.isin(target, (0, 1)), "poisson": target < 0}.get(
            self._likelihood
        )
        if impossible is not None and impossible.any():
            raise RowError(
                int(np.argmax(impossible)), f"a {self._likelihood} variable cannot have this value"
            )
        return target

    def _start(self, mean: float, variance: float) -> tuple[float, float]:
        if self._likelihood == "poisson":
            return math.log(mean or 1.0), mean or 1.0
        return (0.0, 0.25) if self._likelihood == "bernoulli" else (mean, self._precision)

    def _loss(self, preconditioner: Preconditioner) -> Loss:
        family = getattr(families, self._likelihood)
        target = self._target
        if self._likelihood == "bernoulli":
            target = 2 * target - 1
        design, level = self._design(preconditioner)
        if self._likelihood == "gaussian":  # so that a large level costs no digits
            target = target - level
            level = 0.0
        return families.loss_of(family, design, level, target, self._precision * self._weights)

    @classmethod
    def predictor(cls, result: Result) -> Predictor:
        likelihood = result.settings.get("likelihood", "gaussian")
        return linear_predictor(result, _MEANS[likelihood], _TARGET_KINDS[likelihood])


class Map(Mle):
    class Settings(Mle.Settings, frozen=True):
        prior: Literal["gaussian", "laplace"] = "gaussian"
        prior_scale: Scale = 1.0

        def check(self, data: Data) -> None:
            super().check(data)
            if self.standard_errors in ("robust", "clustered"):
                raise InputError(
                    f"map gives posterior deviations: for {self.standard_errors} errors, "
                    'set learner.kind = "mle"'
                )

    has_prior = True
    penalty_advice = "lower learner.prior_scale"

    def __init__(self, settings: Settings, data: Data) -> None:
        super().__init__(settings, data)
        scale = settings.prior_scale
        self._prior = (
            Penalty(l2=1 / scale**2) if settings.prior == "gaussian" else Penalty(l1=1 / scale)
        )

    def penalty(self, weight: float) -> Penalty:
        return self._prior
