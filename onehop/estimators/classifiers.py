"""The classifiers. Each has the cost of its namesake in scikit-learn, on the pooled rows."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, Self

import numpy as np
from sklearn.base import ClassifierMixin
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from onehop.estimators.base import Estimator, FitError, weights_of
from onehop.results.conversion import steps_of
from protocol.peer import Array


@dataclass(eq=False, repr=False, kw_only=True)
class Classifier(ClassifierMixin, Estimator):
    C: float = 1.0
    class_weight: Literal["balanced"] | Mapping[Any, float] | None = None

    def fit(self, X: Any, y: Any, groups: Any = None, sample_weight: Any = None) -> Self:
        """Fit with one node for each distinct value of `groups`, or with one node for all rows."""
        features, labels = validate_data(self, X, y, dtype=np.float64)
        check_classification_targets(labels)
        # The nodes get numbers, because they would merge "a" with "A", and take "NA" for a gap.
        classes, codes = np.unique(labels, return_inverse=True)
        weights = weights_of(sample_weight, len(codes))
        if isinstance(self.class_weight, Mapping):
            factors = compute_class_weight(dict(self.class_weight), classes=classes, y=labels)
            weights = factors[codes] * (1.0 if weights is None else weights)
        self._check_class_count(len(np.unique(codes if weights is None else codes[weights > 0])))
        self._fit(features, groups, codes, weights)
        plain = steps_of(self._plain)[-1]
        self.classes_ = plain.classes_ = classes[plain.classes_]
        return self

    def decision_function(self, X: Any) -> Array:
        """A score for each class. With two classes there is one, and it favours the second."""
        return self._apply("decision_function", X)

    def _check_class_count(self, count: int) -> None:
        if count < 2:
            raise FitError("y has only one class among the rows that have weight")
        if count > 2 and not self.__sklearn_tags__().classifier_tags.multi_class:
            raise FitError(f"Only binary classification is supported. y has {count} classes")

    def _settings(self, features: Array) -> dict[str, Any]:
        settings = super()._settings(features)
        if isinstance(self.class_weight, Mapping):
            del settings["class_weight"]
        return settings


@dataclass(eq=False, repr=False, kw_only=True)
class LogisticRegression(Classifier):
    """Binary or multinomial logistic regression. An `l1_ratio` above 0 needs two classes."""

    _learner = "logistic"
    _copied = ("coef_", "intercept_")
    l1_ratio: float = 0.0
    fit_intercept: bool = True

    def predict_proba(self, X: Any) -> Array:
        """The probability of each of `classes_`."""
        return self._apply("predict_proba", X)

    def predict_log_proba(self, X: Any) -> Array:
        """The logarithm of `predict_proba`."""
        return self._apply("predict_log_proba", X)


@dataclass(eq=False, repr=False, kw_only=True)
class SVC(Classifier):
    """A support vector machine for two classes.

    Args:
        gamma: As in scikit-learn, or None to scale each column by its own spread.
        n_components: How many random Fourier features stand for the rbf kernel.
        random_state: It draws those features.
    """

    _learner = "svm"
    _copied = ("intercept_",)
    kernel: Literal["linear", "rbf"] = "rbf"
    gamma: Literal["scale", "auto"] | float | None = "scale"
    n_components: int = 100
    random_state: int | np.random.RandomState | None = None

    @property
    def coef_(self) -> Array:
        check_is_fitted(self)
        if len(steps_of(self._plain)) > 1:
            raise AttributeError("only the linear kernel has coef_")
        return np.asarray(self._plain.coef_)

    def _settings(self, features: Array) -> dict[str, Any]:
        settings = super()._settings(features)
        if self.gamma in ("scale", "auto"):
            variance = features.var() if self.gamma == "scale" else 1.0
            settings["gamma"] = 1 / (features.shape[1] * variance) if variance else 1.0
        return settings

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags
