"""How sure a prediction is: the probability of each class, and intervals."""

from collections.abc import Callable
from functools import partial

import numpy as np

from node_service.learners.glm.family import Likelihood
from node_service.learners.glm.prediction import LinearPredictor, interval_ends
from node_service.learners.glm.statistics.student import critical_value
from node_service.learners.registry import spec_of_result
from node_service.learners.spec import Predictor
from onehop.results.prediction import reading_details
from protocol.errors import InputError, quoted
from protocol.peer import Array
from protocol.result import Result

Outputs = dict[str, Callable[[Array], Array]]


def probability_outputs(result: Result, predictor: Predictor) -> Outputs:
    """One for each class, or for each component of a mixture."""
    if predictor.probabilities is None:
        raise InputError(
            f"a model of kind {quoted(result.learner)} gives no probabilities: "
            "logistic, gaussian-mixture and a Bernoulli likelihood do"
        )

    names, probabilities = predictor.probabilities

    def probability(at: int, block: Array) -> Array:
        return probabilities(block)[:, at]

    return {f"P({name})": partial(probability, at) for at, name in enumerate(names)}


def interval_outputs(result: Result, predictor: Predictor) -> Outputs:
    """The ends of the interval for a new row if the noise is Gaussian, and of that for the mean."""
    if not isinstance(predictor, LinearPredictor) or "classes" in result.details:
        raise InputError(f"intervals are for regression, and not for {quoted(result.learner)}")
    if spec_of_result(result).input.is_feed:
        return _stream_intervals(predictor)
    with reading_details():
        inference = result.details.get("inference", {})
        if "covariance" not in result.details:
            reason = inference.get("reason", "the result holds no covariance")
            raise InputError(f"intervals need standard errors, and there are none: {reason}")
        width = len(predictor.design.columns if predictor.design else predictor.columns)
        variance_at = _score_variance(result, width)
        reach = critical_value(inference["degrees_of_freedom"])
        noises = {"mean_": 0.0}
        if "noise_variance" in inference:
            noises = {"": float(inference["noise_variance"])} | noises

    def end(side: int, noise: float, block: Array) -> Array:
        deviation = np.sqrt(variance_at(block[:, :width]) + noise)
        ends = predictor.family.mean(predictor.scores(block) + np.outer([-reach, reach], deviation))
        return np.asarray(ends.max(axis=0) if side > 0 else ends.min(axis=0))  # a link may fall

    return {
        prefix + name: partial(end, side, noise)
        for prefix, noise in noises.items()
        for name, side in (("lower", -1), ("upper", 1))
    }


def _stream_intervals(predictor: LinearPredictor) -> Outputs:
    """For a new row, by the sizes of the stream's latest errors."""
    half_width, family = predictor.half_width, predictor.family
    assert isinstance(family, Likelihood)
    if half_width is None:
        raise InputError(
            "the result has no intervals: its stream made too few predictions for them"
        )

    def end(at: int, block: Array) -> Array:
        return np.asarray(interval_ends(family, predictor.apply(block), half_width)[at])

    return {"lower": partial(end, 0), "upper": partial(end, 1)}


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
