"""How well a saved model fits rows that are at hand."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from node_service.data.design.categories import TRUTH_VALUES, key_of
from node_service.data.tables.dialect import locate
from node_service.data.tables.source import TableSource
from node_service.learners.glm.family import Family
from node_service.learners.glm.prediction import LinearPredictor
from node_service.learners.glm.statistics.auc import exact_auc, ranking_of
from node_service.learners.glm.statistics.metrics import has_deviance, metrics_of, row_sums
from node_service.learners.weighting import Weighting
from onehop.results.prediction import (
    Rows,
    batches,
    design_for,
    for_table,
    open_table,
    predictor_of,
    regressors_by,
)
from protocol.errors import InputError, listed, quoted
from protocol.peer import Array
from protocol.result import Result


class Observed(NamedTuple):
    """A block of rows, with NaN or None for a gap."""

    design: Array
    # Labels for a classifier, and otherwise numbers.
    target: Array | Sequence[str | None]
    weights: Array
    # Names a row, for a message.
    place: Callable[[int], str]
    # Rows that `data.where` has left out, which are not among these.
    filtered: int = 0

    @classmethod
    def of(
        cls,
        rows: Rows,
        target: Array | Sequence[str | None],
        weights: Array,
        place: Callable[[int], str],
    ) -> "Observed":
        kept = np.flatnonzero(~rows.is_filtered)
        return cls(
            rows.columns(with_target=False)[kept],
            target[kept]
            if isinstance(target, np.ndarray)
            else [target[at] for at in kept.tolist()],
            np.where(rows.is_undecided, np.nan, weights)[kept],
            lambda at: place(int(kept[at])),
            len(weights) - len(kept),
        )


def scorable(result: Result) -> LinearPredictor:
    predictor = predictor_of(result)
    if not isinstance(predictor, LinearPredictor):
        raise InputError(
            f"a model of kind {quoted(result.learner)} cannot be scored: "
            "only regressions and classifiers can"
        )
    return predictor


def observed_in(result: Result, rows: Path | TableSource) -> Iterator[Observed]:
    """The job's column of weights or variances is used if the table has it."""
    predictor = scorable(result)
    design = design_for(result, predictor)
    regressors = regressors_by(predictor, is_for_scoring=True)
    target = result.data.target
    if target is None:
        raise InputError("the result does not name its target")
    table = open_table(result, rows, [*design.features, target])
    weighting = Weighting(result.settings.get("weight"), result.settings.get("variance"))
    weight, is_variance = weighting.weight_column()
    design = design.with_target(result.data)
    # A stream reads its classes as the numbers 0 and 1.
    has_classes = "classes" in result.details and not result.details.get("live")
    label = target if has_classes and not design.model.target else None
    design = dataclasses.replace(
        for_table(design, table),
        target=None if label else target,
        has_classes=has_classes and not label,
        weight=weight if locate(weight or "", table.names) else None,
        is_variance=is_variance,
    )
    for each in batches(design, table, predictor, label):
        batch, block, is_filtered, *_ = each

        def place(at: int, lines: Sequence[int] = block.lines) -> str:
            return table.place(lines[at])

        if (given := design.weights_in(block.values)) is not None:
            is_small = (given < design.least_weight) & ~is_filtered
            _refuse(is_small, place, f"the value of {quoted(str(design.weight))} is too small")
        weights = np.ones(len(block.lines)) if batch.weights is None else batch.weights
        labels = block.labels or [text or None for text in batch.labels]
        observed = Observed.of(
            each, labels if has_classes or batch.target is None else batch.target, weights, place
        )
        if predictor.lagging:
            kept = np.flatnonzero(~is_filtered)
            lagged = regressors(each.columns(with_target=True)[kept], each.notes_of(kept))
            observed = observed._replace(design=lagged)
        yield observed


def metrics_on(result: Result, blocks: Iterable[Observed]) -> dict[str, float]:
    """The metrics of `details.metrics`, and the number of rows `skipped` for lacking a value."""
    predictor = scorable(result)
    family = predictor.family
    parts = []
    skipped = filtered = 0
    with np.errstate(all="ignore"):
        for block in blocks:
            target = _outcomes(result, family, block)
            scores = predictor.scores(block.design)
            values = np.column_stack([block.design, scores, target, block.weights])
            has_gap = np.isnan(values).any(axis=1)
            skipped += int(has_gap.sum())
            filtered += block.filtered
            kept = ~has_gap & (block.weights > 0)
            if kept.any():
                parts.append((scores[kept], target[kept], block.weights[kept]))
        if not parts:
            raise InputError(
                "there is no row to score: each lacks a value, has no weight or is filtered out"
            )
        scores, target, weights = map(np.concatenate, zip(*parts, strict=True))
        level = np.average(target, weights=weights, keepdims=True)
        if has_deviance(family):
            level = family.link(level) if level > 0 else 0 * level
        sums = row_sums(family, scores, target, weights, level.item())
        area = exact_auc(ranking_of(scores, target, weights)) if family.is_classifier else None
        left_out = {"filtered": filtered} if result.data.where else {}
        return metrics_of(family, sums, area) | {"skipped": skipped} | left_out


def _outcomes(result: Result, family: Family, block: Observed) -> Array:
    """A class is given by its number."""
    if "classes" in result.details and not isinstance(block.target, np.ndarray):
        return _class_numbers(result, block)
    target = np.asarray(block.target, float)
    _refuse(~(family.is_possible(target) | np.isnan(target)), block.place, family.complaint)
    return target


def _class_numbers(result: Result, block: Observed) -> Array:
    classes = result.details["classes"]
    numbers = {key_of(label): at for at, label in enumerate(classes)}
    positive = result.data.positive and set(map(key_of, result.data.positive))
    known: dict[object, float] = {None: math.nan}
    outcomes: Array = np.full(len(block.target), math.nan)
    for at, label in enumerate(block.target):
        if label not in known:
            assert label is not None
            key = str(int(key_of(label) in positive)) if positive else key_of(label)
            if key in TRUTH_VALUES and result.details.get("live"):
                key = str(int(TRUTH_VALUES[key]))
            if key in numbers:
                known[label] = numbers[key]
            elif block.weights[at] > 0:
                raise InputError(
                    f"{block.place(at)}: the model has no class {quoted(str(label))}, "
                    f"only {listed([quoted(each) for each in classes])}"
                )
        outcomes[at] = known.get(label, 0.0)
    return outcomes


def _refuse(is_wrong: np.ndarray, place: Callable[[int], str], problem: str) -> None:
    if is_wrong.any():
        raise InputError(f"{place(int(np.argmax(is_wrong)))}: {problem}")
