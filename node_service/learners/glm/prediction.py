"""Predicting from a linear model's result."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from node_service.data.design.classes import best_labels, log_probabilities
from node_service.learners.glm.family import Family, Likelihood
from node_service.learners.glm.model import apply_linear
from node_service.learners.spec import Predictor, stored_design
from protocol.errors import InputError, listed, quoted
from protocol.peer import Array
from protocol.result import Result


@dataclass(frozen=True, kw_only=True)
class LinearPredictor(Predictor):
    """It can be scored, since it has a family. Any offset is the last of its columns."""

    family: Family
    # Each row's linear score, or one for each class.
    scores: Callable[[Array], Array]
    # For a stream: that of its intervals, in `unit_errors`, if it has had errors to judge by.
    half_width: float | None = None


def linear_predictor(
    result: Result, family: Family, mapped: Callable[[Array], Array] = np.asarray
) -> LinearPredictor:
    """`mapped` makes the columns that the coefficients multiply from those of the design."""
    classes = result.details.get("classes", [])
    coefficients = np.array(result.estimate)
    if len(classes) > 2:
        coefficients = coefficients.reshape(len(classes), -1)
    family = family.restored(result.details)
    design = stored_design(result)
    columns = list(design.names) if design else _columns_by_name(result, coefficients.shape[-1])
    has_offset = bool(design and design.model.offsets)
    unknown = [columns.index(name) for name in result.details.get("unknown", ())]

    def scores(block: Array) -> Array:
        if result.data.local:
            raise InputError(
                "this model has local terms, so name the node, with --node or Model.at: "
                f"{listed(list(map(quoted, result.nodes)))}"
            )
        if not (has_offset or unknown):
            return apply_linear(coefficients, mapped(block))
        offsets = block[:, -1] if has_offset else 0.0
        known = apply_linear(coefficients, block[:, :-1] if has_offset else block) + offsets
        return np.where(block[:, unknown].any(axis=1), np.nan, known)

    def apply(block: Array) -> Any:
        return best_labels(classes, scores(block)) if classes else family.mean(scores(block))

    probabilities = None
    if family.is_classifier and isinstance(family, Likelihood):
        names = classes or ["0", "1"]
        probabilities = names, lambda block: np.exp(log_probabilities(scores(block)))
    columns += ["offset"] * has_offset
    return LinearPredictor(columns, apply, {}, probabilities, design, family=family, scores=scores)


def _columns_by_name(result: Result, count: int) -> list[str]:
    """For a result that has no design. Each output has so many coefficients."""
    if "features" in result.details:
        return list(result.details["features"])
    names = result.parameters[:count]
    if count < len(result.parameters):
        names = [name.removeprefix(f"{result.details['classes'][0]}: ") for name in names]
    return names[:-1] if result.data.intercept and names[-1] == "intercept" else names


def unit_errors(family: Likelihood, means: Array) -> Array:
    """How the size of an error grows with the mean, for a family with its canonical link."""
    if family.is_linear or family.is_classifier:
        return np.ones(len(means))
    return np.sqrt(family.information(family.link(means), means))


def interval_ends(family: Likelihood, means: Array, half_width: Array | float) -> Array:
    """The lower and the upper ones. The half-width is in `unit_errors`."""
    reach = half_width * unit_errors(family, means)
    lower = means - reach
    return np.array([lower if family.is_linear else np.maximum(lower, 0.0), means + reach])
