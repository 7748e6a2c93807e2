"""A result, as fitted estimators that belong to scikit-learn alone."""

from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn import linear_model
from sklearn.cluster import KMeans
from sklearn.kernel_approximation import RBFSampler
from sklearn.mixture import GaussianMixture
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import LinearSVC

from node_service.learners.glm.families.poisson import Poisson
from node_service.learners.glm.family import Family, Likelihood, Shaped
from node_service.learners.glm.prediction import LinearPredictor
from node_service.learners.registry import spec_of_result
from node_service.learners.spec import Predictor
from onehop.results.prediction import predictor_of, reading_details
from protocol.errors import InputError, quoted
from protocol.result import Result

# A regression that is not listed gets an estimator that has its link.
_NAMESAKES: dict[str, Callable[[], Any]] = {
    "elastic-net": linear_model.ElasticNet,
    "gamma": linear_model.GammaRegressor,
    "huber": linear_model.HuberRegressor,
    "lasso": linear_model.Lasso,
    "poisson": linear_model.PoissonRegressor,
    "ridge": linear_model.Ridge,
    "tweedie": linear_model.TweedieRegressor,
}
# scikit-learn's K-means squares the rows as they are, which loses digits so many spreads from zero.
_FAR = 1e3


def to_sklearn(result: Result, labels: np.ndarray) -> Any:
    """`labels` are a classifier's classes, in the type that it is to predict."""
    predictor = predictor_of(result)
    if predictor.lagging:
        raise _refusal(result, "with lags or a horizon, it predicts from the rows before")
    if not predictor.columns:
        raise _refusal(result, "it has no features")
    if result.data.local or "unknown" in result.details:
        raise _refusal(
            result, "it has local terms, so take a node that has them all, with Model.at"
        )
    if predictor.design and predictor.design.model.offsets:
        raise _refusal(result, "it has an offset")
    with reading_details():
        steps = _steps(result, predictor, labels)
    # An array's columns were named by onehop, and names would draw a warning for the next array.
    if predictor.columns != [f"x{at}" for at in range(len(predictor.columns))]:
        steps[0].feature_names_in_ = np.array(predictor.columns, object)
    for step in steps[:-1]:
        step.set_output(transform="default")  # the next step knows no names
    return make_pipeline(*steps) if len(steps) > 1 else steps[0]


def steps_of(converted: Any) -> list[Any]:
    return [step for _, step in converted.steps] if isinstance(converted, Pipeline) else [converted]


def _refusal(result: Result, reason: str) -> InputError:
    return InputError(f"this {quoted(result.learner)} model has no scikit-learn form: {reason}")


def _steps(result: Result, predictor: Predictor, labels: np.ndarray) -> list[Any]:
    if isinstance(predictor, LinearPredictor):
        width = len(predictor.columns)
        if not predictor.family.is_classifier:
            return [_regressor(result, predictor.family, width)]
        if "waves" not in result.details:
            return [_classifier(result, predictor.family, width, labels)]
        sampler = _sampler(result)
        return [sampler, _classifier(result, predictor.family, sampler.n_components, labels)]
    if result.learner == "kmeans":
        return _kmeans(result)
    if result.learner == "gaussian-mixture":
        return [_mixture(result)]
    raise _refusal(result, "only regressions, classifiers and clusterings have one")


def _fitted(estimator: Any, width: int, **attributes: Any) -> Any:
    vars(estimator).update(attributes, n_features_in_=width)
    return estimator


def _with_settings(estimator: Any, result: Result) -> Any:
    """Those that the two share, with the penalty that any cross-validation chose."""
    given = result.settings | {"fit_intercept": result.data.intercept}
    if "setting" in (search := result.details.get("cross_validation", {})):
        given[search["setting"]] = result.details[search["setting"]]
    if "C" in given:
        given["C"] = float(given["C"])  # which a job may give as "inf"
    return estimator.set_params(**{k: v for k, v in given.items() if k in estimator.get_params()})


def _regressor(result: Result, family: Family, width: int) -> Any:
    if result.learner in _NAMESAKES and not spec_of_result(result).is_own:
        regressor = _with_settings(_NAMESAKES[result.learner](), result)
    else:
        regressor = _with_link_of(result, family).set_params(fit_intercept=result.data.intercept)
    if hasattr(regressor, "_get_loss"):
        regressor._base_loss = regressor._get_loss()  # `predict` takes the link from it
    if isinstance(regressor, linear_model.HuberRegressor):
        regressor.scale_ = result.details["scale"]
    estimate = np.array(result.estimate)
    return _fitted(
        regressor, width, coef_=estimate[:width], intercept_=float(estimate[width:].sum())
    )


def _with_link_of(result: Result, family: Family) -> Any:
    """A user's link is any function, so it can be known only by its values."""
    sizes = np.geomspace(1e-12, 1e100, 500)
    scores = np.concatenate([-sizes, sizes])
    with np.errstate(all="ignore"):
        means = family.mean(scores.copy())
        is_logarithmic = np.array_equal(means, np.exp(scores))
    if np.array_equal(means, scores):
        return linear_model.LinearRegression()
    if not is_logarithmic:
        raise _refusal(result, "its link is neither the identity nor the logarithm")
    if isinstance(family, Poisson) and not isinstance(family, Shaped):
        return linear_model.PoissonRegressor(alpha=0.0)
    return linear_model.TweedieRegressor(alpha=0.0, link="log")


def _classifier(result: Result, family: Family, width: int, labels: np.ndarray) -> Any:
    if not isinstance(family, Likelihood):
        classifier = LinearSVC(loss="hinge")
    elif len(labels):
        solver = "saga" if result.settings.get("l1_ratio") else "lbfgs"
        classifier = linear_model.LogisticRegression(solver=solver)
    else:
        classifier, labels = linear_model.LogisticRegression(C=np.inf), np.arange(2)
    rows = np.reshape(result.estimate or [], (len(labels) if len(labels) > 2 else 1, -1))
    return _fitted(
        _with_settings(classifier, result),
        width,
        classes_=labels,
        coef_=rows[:, :width],
        intercept_=rows[:, width:].sum(axis=1),
    )


def _sampler(result: Result) -> Any:
    waves = np.array(result.details["waves"])
    return _fitted(
        RBFSampler(gamma=result.settings.get("gamma") or "scale", n_components=len(waves)),
        waves.shape[1] - 1,
        random_weights_=waves[:, :-1].T,
        random_offset_=waves[:, -1],
        _n_features_out=len(waves),
    )


def _kmeans(result: Result) -> list[Any]:
    units = np.array(result.details["units"])
    width = len(units)
    centres = np.reshape(result.estimate or [], (-1, width))
    middle = centres.mean(axis=0)
    is_scaled = bool(result.settings.get("standardise"))
    steps = []
    if is_scaled or (np.abs(middle) > _FAR * units).any():
        scaler = _fitted(
            StandardScaler(with_std=is_scaled),
            width,
            mean_=middle,
            scale_=units if is_scaled else None,
            var_=units**2 if is_scaled else None,
        )
        steps, centres = [scaler], (centres - middle) / (units if is_scaled else 1.0)
    kmeans = _fitted(
        KMeans(len(centres)),
        width,
        cluster_centers_=centres,
        inertia_=result.details["inertia"],
        _n_features_out=len(centres),
        _n_threads=1,
    )
    return [*steps, kmeans]


def _mixture(result: Result) -> Any:
    weights, covariances = (np.array(result.details[key]) for key in ("weights", "covariances"))
    means = np.reshape(result.estimate or [], (len(weights), -1))
    roots = np.triu(np.linalg.inv(np.linalg.cholesky(covariances)).mT)
    return _fitted(
        _with_settings(GaussianMixture(), result).set_params(n_components=len(weights)),
        means.shape[1],
        weights_=weights,
        means_=means,
        covariances_=covariances,
        precisions_cholesky_=roots,
        precisions_=roots @ roots.mT,
        converged_=result.status == "converged",
        lower_bound_=result.details["log_likelihood"],
    )
