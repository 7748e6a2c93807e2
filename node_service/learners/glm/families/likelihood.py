"""Maximum likelihood and maximum a posteriori estimates of a generalised linear model.

    sum_i f_i(s) = -log p(rows | s) - log p(slopes)

Under the prior, slopes are independent with mean zero: Gaussian with standard deviation
`prior_scale`, or Laplace with density exp(-|s| / prior_scale). The intercept has no prior.

Source: the chapter, section 3.1.
"""

from typing import Literal

from node_service.learners.glm.families.gaussian import Normal
from node_service.learners.glm.families.logistic import Bernoulli
from node_service.learners.glm.families.logistic import Settings as LogisticSettings
from node_service.learners.glm.families.poisson import Poisson
from node_service.learners.glm.family import Likelihood
from node_service.learners.glm.learner import glm_spec
from node_service.learners.glm.model import Regulariser
from node_service.learners.glm.settings import Reporting
from node_service.learners.numerics.newton import Penalty
from protocol.errors import InputError
from protocol.job import Data
from protocol.settings import Scale


class _Unstated(float):
    """A default, told apart from the same value given by a job."""


class MleSettings(Reporting, frozen=True):
    # Bernoulli takes targets of 0 and 1 with a logit link; Poisson has a log link.
    likelihood: Literal["gaussian", "bernoulli", "poisson"] = "gaussian"
    # Of a Gaussian row. A `variance` column multiplies it.
    noise_variance: Scale = _Unstated(1.0)

    def allowed_scorings(self) -> tuple[str, ...]:
        if self.likelihood == "bernoulli":
            return LogisticSettings.scorings
        return ("neg_mean_poisson_deviance",) * (self.likelihood == "poisson") + self.scorings


class MapSettings(MleSettings, frozen=True):
    prior: Literal["gaussian", "laplace"] = "gaussian"
    prior_scale: Scale = 1.0

    def check(self, data: Data) -> None:
        super().check(data)
        if self.standard_errors in ("robust", "clustered"):
            raise InputError(
                f"map gives posterior deviations: for {self.standard_errors} errors, "
                'set learner.kind = "mle"'
            )


class _AnyCounts(Poisson):
    """A prior may give a model even of counts that are all zero."""

    def start(self, mean: float, variance: float) -> tuple[float, float]:
        return super().start(mean or 1.0, variance)


def _family(settings: MleSettings) -> Likelihood:
    if settings.likelihood != "gaussian":
        return Bernoulli() if settings.likelihood == "bernoulli" else _AnyCounts()
    # With no prior the estimate does not depend on the variance, so a job may not have meant 1.
    is_stated = settings.variance or not isinstance(settings.noise_variance, _Unstated)
    is_known = is_stated or isinstance(settings, MapSettings)
    return Normal(float(settings.noise_variance) if is_known else None)


def _prior(settings: MapSettings) -> Regulariser:
    scale = settings.prior_scale
    prior = Penalty(l2=1 / scale**2) if settings.prior == "gaussian" else Penalty(l1=1 / scale)
    advice = "lower learner.prior_scale"
    return Regulariser(lambda strength, weight: prior, is_prior=True, for_more=advice)


_NO_PRIOR = Regulariser(for_more='add a prior with learner.kind = "map"')
MLE = glm_spec(MleSettings, _family, lambda settings: _NO_PRIOR)
MAP = glm_spec(MapSettings, _family, _prior)
