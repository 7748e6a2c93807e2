"""How sure a prediction is: the probability of each class, and 95% intervals."""

from collections.abc import Callable
from functools import partial

import numpy as np

from node_service.learners.statistics.metrics import log_probabilities
from node_service.learners.statistics.student import critical_value
from node_service.solve.learner import Predictor
from onehop.results.prediction import reading_details
from protocol.errors import InputError, quoted
from protocol.peer import Array
from protocol.result import Result

Outputs = dict[str, Callable[[Array], Array]]


def classes_of(result: Result) -> list[str]:
    """A Bernoulli likelihood has no labels but 0 and 1."""
    return list(result.details.get("classes", ["0", "1"]))


def probability_outputs(result: Result, predictor: Predictor) -> Outputs:
    """One for each class, or for each component of a mixture."""
    scores = predictor.scores
    is_mixture = result.learner == "gaussian-mixture"
    if scores is None or not (is_mixture or predictor.target_kind == "class"):
        raise InputError(
            f"a model of kind {quoted(result.learner)} gives no probabilities: "
            "logistic, gaussian-mixture and a Bernoulli likelihood do"
        )

    def probability(at: int, block: Array) -> Array:
        return np.exp(log_probabilities(scores(block))[:, at])

    names = range(len(result.details["weights"])) if is_mixture else classes_of(result)
    return {f"P({name})": partial(probability, at) for at, name in enumerate(names)}


def interval_outputs(result: Result, predictor: Predictor) -> Outputs:
    """The ends of the interval for a new row if the noise is Gaussian, and of that for the mean."""
    scores = predictor.scores
    if scores is None or predictor.target_kind is None or "classes" in result.details:
        raise InputError(f"intervals are for regression, and not for {quoted(result.learner)}")
    with reading_details():
        inference = result.details.get("inference", {})
        if "covariance" not in result.details:
            reason = inference.get("reason", "the result holds no covariance")
            raise InputError(f"intervals need standard errors, and there are none: {reason}")
        variance_at = _score_variance(result, len(predictor.columns))
        reach = critical_value(inference["degrees_of_freedom"])
        noises = {"mean_": 0.0}
        if predictor.target_kind == "number":
            noises = {"": float(inference["noise_variance"])} | noises

    def end(side: int, noise: float, block: Array) -> Array:
        deviation = np.sqrt(variance_at(block) + noise)
        return np.asarray(predictor.link(scores(block) + side * reach * deviation))

    return {
        prefix + name: partial(end, side, noise)
        for prefix, noise in noises.items()
        for name, side in (("lower", -1), ("upper", 1))
    }


def _score_variance(result: Result, width: int) -> Callable[[Array], Array]:
    """It is taken about the pooled mean row, so that a column's offset costs no digits."""
    inference = result.details["inference"]
    size = len(result.parameters)
    covariance = np.array(result.details["covariance"], float).reshape(size, size)
    centre: Array = np.zeros(width)
    if "centre" in inference:
        centre = np.array(inference["centre"], float).reshape(width)
        covariance[-1] = covariance[:, -1] = inference["covariance_with_centre"]

    def variance_at(block: Array) -> Array:
        rows = np.column_stack([block - centre, np.ones((len(block), size - width))])
        return np.asarray((rows @ covariance * rows).sum(axis=1).clip(0))

    return variance_at
