"""scikit-learn estimators that are fitted by a network, with each row's site given as `groups`."""

from protocol.errors import require_extra

require_extra("sklearn", "sklearn", "onehop.estimators")

# ruff: noqa: E402
from onehop.estimators.classifiers import SVC, LogisticRegression
from onehop.estimators.clusterings import GaussianMixture, KMeans
from onehop.estimators.regressors import (
    ElasticNet,
    GammaRegressor,
    HuberRegressor,
    Lasso,
    LinearRegression,
    NegativeBinomialRegressor,
    PoissonRegressor,
    Ridge,
    TweedieRegressor,
)

__all__ = [
    "SVC",
    "ElasticNet",
    "GammaRegressor",
    "GaussianMixture",
    "HuberRegressor",
    "KMeans",
    "Lasso",
    "LinearRegression",
    "LogisticRegression",
    "NegativeBinomialRegressor",
    "PoissonRegressor",
    "Ridge",
    "TweedieRegressor",
]
