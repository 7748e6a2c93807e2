"""A linear model's parameters, and predicting from them."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from node_service.solve.learner import Predictor, TargetKind
from protocol.job import Data
from protocol.peer import Array, Preconditioner
from protocol.result import Result


def parameter_names(data: Data) -> tuple[str, ...]:
    features = data.features or ()
    return (*features, "intercept") if data.intercept else features


def apply_linear(model: Array, features: Array) -> Array:
    """The model is the slopes, then the intercept if it has one. It may have a row per output."""
    count = features.shape[1]
    return np.asarray(features @ model.T[:count] + model.T[count:].sum(axis=0))


def level_of(preconditioner: Preconditioner) -> float:
    """The score that is predicted where every working coordinate is zero."""
    return float(preconditioner.origin[-1]) if len(preconditioner.origin) else 0.0


def about_origin(model: Array, width: int, preconditioner: Preconditioner) -> tuple[Array, Array]:
    """The slopes, and the score at the origin. Each has a column per output, if the model does."""
    origin = preconditioner.origin[:-1] if len(preconditioner.origin) else np.zeros(width)
    return model.T[:width], apply_linear(model, origin[None])[0]


def linear_predictor(
    result: Result,
    link: Callable[[Array], Any] = np.asarray,
    target_kind: TargetKind = "number",
) -> Predictor:
    names = result.parameters
    columns = names[:-1] if result.data.intercept and names[-1] == "intercept" else names
    scores = partial(apply_linear, np.array(result.estimate))
    return Predictor(columns, lambda block: link(scores(block)), {}, scores, target_kind, link)
