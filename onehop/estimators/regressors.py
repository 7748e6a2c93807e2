"""The regressions. Each has the cost of its namesake in scikit-learn, on the pooled rows."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.utils.validation import validate_data

from onehop.estimators.base import Estimator, weights_of


@dataclass(eq=False, repr=False, kw_only=True)
class Regressor(RegressorMixin, Estimator):
    _copied: ClassVar[tuple[str, ...]] = ("coef_", "intercept_")

    fit_intercept: bool = True

    def fit(self, X: Any, y: Any, groups: Any = None, sample_weight: Any = None) -> Self:
        """Fit with one node for each distinct value of `groups`, or with one node for all rows."""
        features, target = validate_data(self, X, y, dtype=np.float64, y_numeric=True)
        self._fit(features, groups, target.astype(float), weights_of(sample_weight, len(target)))
        return self


@dataclass(eq=False, repr=False)
class LinearRegression(Regressor):
    """Least squares."""

    _learner = "least-squares"


@dataclass(eq=False, repr=False)
class Ridge(Regressor):
    """Least squares with an L2 penalty."""

    _learner = "ridge"
    alpha: float = 1.0


@dataclass(eq=False, repr=False)
class Lasso(Regressor):
    """Least squares with an L1 penalty."""

    _learner = "lasso"
    alpha: float = 1.0


@dataclass(eq=False, repr=False)
class ElasticNet(Regressor):
    """Least squares with both penalties."""

    _learner = "elastic-net"
    alpha: float = 1.0
    _: KW_ONLY
    l1_ratio: float = 0.5


@dataclass(eq=False, repr=False, kw_only=True)
class HuberRegressor(Regressor):
    """A regression that is robust to outliers in the target."""

    _learner = "huber"
    _copied = (*Regressor._copied, "scale_")
    epsilon: float = 1.35
    alpha: float = 1e-4


@dataclass(eq=False, repr=False, kw_only=True)
class GeneralisedRegressor(Regressor):
    """A generalised linear model of a target that cannot be negative."""

    alpha: float = 1.0

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The share of the deviance that the model explains."""
        features = self._checked(X)
        return self.model_.score(features, y, sample_weight)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags


class PoissonRegressor(GeneralisedRegressor):
    """A regression of counts, with a log link."""

    _learner = "poisson"


class GammaRegressor(GeneralisedRegressor):
    """A regression of positive amounts, with a log link."""

    _learner = "gamma"


@dataclass(eq=False, repr=False, kw_only=True)
class TweedieRegressor(GeneralisedRegressor):
    """A regression whose variance is a power of its mean. The link is the logarithm above 0."""

    _learner = "tweedie"
    power: float = 0.0


@dataclass(eq=False, repr=False, kw_only=True)
class NegativeBinomialRegressor(GeneralisedRegressor):
    """A regression of overdispersed counts. With no `dispersion`, that is fitted."""

    _learner = "negative-binomial"
    alpha: float = 0.0
    dispersion: float | None = None
