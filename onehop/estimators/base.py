"""What the estimators share: `onehop.fit` fits the model, and its scikit-learn form predicts."""

import copy
import warnings
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from numbers import Integral
from typing import Any, ClassVar, get_args

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_array, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from onehop.api.fit import fit
from onehop.api.frames import is_missing
from onehop.results.conversion import steps_of
from protocol.control import Status
from protocol.errors import InputError
from protocol.peer import Array

_STATUS_WARNING = f"({'|'.join(get_args(Status))}): "


class FitError(InputError, ValueError):
    """Bad input, of the type that onehop's users catch and of that which scikit-learn's do."""


@dataclass(eq=False, repr=False)
class Estimator(BaseEstimator):
    """A subclass names its learner, and has a field for each of the learner's settings.

    Args:
        simulate: Whether to run the nodes in this process, on a virtual clock.
        job: Any other keys of a job file, by section.

    Attributes:
        model_: The onehop `Model`. Its columns are x0, x1 and so on, and its classes are numbers.
        sites_: The distinct `groups`, in order. Their nodes are site0, site1 and so on.
    """

    _learner: ClassVar[str]
    # The attributes that it takes from the scikit-learn form of its model.
    _copied: ClassVar[tuple[str, ...]] = ()

    __metadata_request__fit = {"groups": True}

    _: KW_ONLY
    simulate: bool = False
    job: Mapping[str, Mapping[str, Any]] | None = None

    def predict(self, X: Any) -> np.ndarray:
        """A number, a class or a cluster for each row."""
        return self._apply("predict", X)

    def to_sklearn(self) -> Any:
        """As `Model.to_sklearn`, but with the names of the columns and classes that `fit` saw."""
        check_is_fitted(self)
        plain = copy.deepcopy(self._plain)
        if hasattr(self, "feature_names_in_"):
            steps_of(plain)[0].feature_names_in_ = self.feature_names_in_.copy()
        return plain

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_plain")

    def _settings(self, features: Array) -> dict[str, Any]:
        settings: dict[str, Any] = self.get_params(deep=False)
        if "random_state" in settings and not isinstance(settings["random_state"], Integral):
            settings["random_state"] = check_random_state(settings["random_state"]).randint(2**31)
        return {key: each for key, each in settings.items() if key not in ("simulate", "job")}

    def _fit(
        self,
        features: Array,
        groups: Any,
        target: np.ndarray | None = None,
        weights: Array | None = None,
    ) -> None:
        """The columns get neutral names, because onehop matches names loosely."""
        job = dict(self.job or {})
        if "data" in job:
            raise FitError("an estimator's job has no data section: the data is X and y")
        settings = self._settings(features)
        job["data"] = {"intercept": settings.pop("fit_intercept", True)}
        columns = {f"x{at}": column for at, column in enumerate(features.T)}
        settings["features"] = list(columns)
        if target is not None:
            columns["y"], settings["target"] = target, "y"
        if weights is not None:
            columns["weight"], settings["weight"] = weights, "weight"
        names, places = _sites_of(groups, len(features))
        sites = [{name: column[rows] for name, column in columns.items()} for rows in places]

        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", _STATUS_WARNING, UserWarning)
            try:
                model = fit(
                    sites, learner=self._learner, simulate=self.simulate, job=job, **settings
                )
            except InputError as error:
                raise FitError(str(error)) from None
        if model.status != "converged":
            outcome = f"{model.status}: {model.reason}"
            if not model.estimate.size:
                raise FitError(f"the fit gave no model, and ended as {outcome}")
            warnings.warn(outcome, ConvergenceWarning, stacklevel=3)

        self._plain = model.to_sklearn()
        self.model_, self.sites_ = model, names
        for name in self._copied:
            setattr(self, name, getattr(steps_of(self._plain)[-1], name))

    def _checked(self, X: Any) -> Array:
        check_is_fitted(self)
        return np.asarray(validate_data(self, X, dtype=np.float64, reset=False))

    def _apply(self, method: str, X: Any) -> np.ndarray:
        features = self._checked(X)
        return np.asarray(getattr(self._plain, method)(features))


def weights_of(sample_weight: Any, count: int) -> Array | None:
    if sample_weight is None:
        return None
    if np.isscalar(sample_weight):
        sample_weight = np.full(count, sample_weight)
    weights: Array = check_array(
        sample_weight, ensure_2d=False, dtype=np.float64, input_name="sample_weight"
    )
    if weights.shape != (count,):
        raise FitError(f"sample_weight has shape {weights.shape}, but X has {count} rows")
    if (weights < 0).any():
        raise FitError("a sample_weight cannot be negative")
    if not weights.any():
        raise FitError("every sample_weight is zero")
    return weights


def _sites_of(groups: Any, count: int) -> tuple[np.ndarray, list[np.ndarray]]:
    """The distinct groups, and the places of each one's rows."""
    groups = np.zeros(count, int) if groups is None else np.asarray(groups)
    if groups.shape not in ((count,), (count, 1)):
        raise FitError(f"groups has shape {groups.shape}, but X has {count} rows")
    groups = groups.ravel()
    if any(map(is_missing, groups.tolist())):
        raise FitError("groups has a missing value: every row needs a site")
    try:
        names, numbers = np.unique(groups, return_inverse=True)
    except TypeError:
        raise FitError("groups must be of one type, such as numbers or text") from None
    return names, [np.flatnonzero(numbers == at) for at in range(len(names))]
