"""The clusterings. Their learners take no weights, so `fit` has no `sample_weight`."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal, Self

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin, ClusterMixin, TransformerMixin
from sklearn.utils.validation import validate_data

from onehop.estimators.base import Estimator
from protocol.peer import Array


@dataclass(eq=False, repr=False, kw_only=True)
class Clustering(Estimator):
    random_state: int | np.random.RandomState | None = None

    def fit(self, X: Any, y: Any = None, groups: Any = None) -> Self:
        """Fit with one node for each distinct value of `groups`, or with one node for all rows."""
        features = validate_data(self, X, dtype=np.float64)
        self._fit(features, groups)
        self.labels_ = self._plain.predict(features)
        return self

    def fit_predict(self, X: Any, y: Any = None, groups: Any = None) -> np.ndarray:
        """Fit, and give the cluster of each row."""
        return np.asarray(self.fit(X, y, groups).labels_)


@dataclass(eq=False, repr=False)
class KMeans(ClassNamePrefixFeaturesOutMixin, TransformerMixin, ClusterMixin, Clustering):
    """K-means. An `n_init` of "auto" is the learner's own number of starts."""

    _learner = "kmeans"
    _copied = ("inertia_", "_n_features_out")
    n_clusters: int = 8
    _: KW_ONLY
    n_init: Literal["auto"] | int = "auto"

    @property
    def cluster_centers_(self) -> Array:
        """In the columns' own units, whether or not the job standardises them."""
        return self.model_.estimate.reshape(-1, self.n_features_in_)

    def transform(self, X: Any) -> Array:
        """The distance from each row to each centre."""
        return self._apply("transform", X)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Minus the inertia of these rows."""
        features = self._checked(X)
        return float(self._plain.score(features, sample_weight=sample_weight))

    def _settings(self, features: Array) -> dict[str, Any]:
        return super()._settings(features) | ({"n_init": None} if self.n_init == "auto" else {})


@dataclass(eq=False, repr=False)
class GaussianMixture(Clustering):
    """A Gaussian mixture with full covariances."""

    _learner = "gaussian-mixture"
    _copied = (
        "weights_",
        "means_",
        "covariances_",
        "precisions_",
        "precisions_cholesky_",
        "converged_",
        "lower_bound_",
    )
    n_components: int = 1
    _: KW_ONLY
    reg_covar: float = 1e-6
    n_init: int = 1

    def predict_proba(self, X: Any) -> Array:
        """The probability of each component."""
        return self._apply("predict_proba", X)

    def score_samples(self, X: Any) -> Array:
        """The log-likelihood of each row."""
        return self._apply("score_samples", X)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The mean log-likelihood of these rows."""
        return float(np.average(self.score_samples(X), weights=sample_weight))

    def aic(self, X: Any) -> float:
        """Akaike's information criterion on these rows."""
        return float(self._apply("aic", X))

    def bic(self, X: Any) -> float:
        """The Bayesian information criterion on these rows."""
        return float(self._apply("bic", X))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.estimator_type = "density_estimator"
        return tags
