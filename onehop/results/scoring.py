"""How well a saved model fits rows that are at hand."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from node_service.data.design.categories import key_of
from node_service.data.tables.dialect import locate
from node_service.data.tables.source import Source
from node_service.learners.statistics.auc import exact_auc, ranking_of
from node_service.learners.statistics.metrics import metrics_of, row_sums
from node_service.learners.weighting import Weighting
from node_service.solve.learner import Predictor
from onehop.results.prediction import Design, open_table, predictor_of
from onehop.results.uncertainty import classes_of
from protocol.errors import InputError, listed, quoted
from protocol.peer import Array
from protocol.result import Result

# What scikit-learn's `score` gives for each kind of target.
HEADLINES: dict[str | None, str] = {
    "number": "r2",
    "count": "d2",
    "class": "accuracy",
    "margin": "accuracy",
}


class Observed(NamedTuple):
    """A block of rows, with NaN or None for a gap."""

    design: Array
    # Labels for a classifier, and otherwise numbers.
    target: Array | Sequence[str | None]
    weights: Array
    # Names a row, for a message.
    place: Callable[[int], str]


def scorable(result: Result) -> Predictor:
    predictor = predictor_of(result)
    if predictor.scores is None or predictor.target_kind is None:
        raise InputError(
            f"a model of kind {quoted(result.learner)} cannot be scored: "
            "only regressions and classifiers can"
        )
    return predictor


def observed_in(result: Result, rows: Path | Source) -> Iterator[Observed]:
    """The job's column of weights or variances is used if the table has it."""
    design = Design(result, scorable(result).columns)
    target = result.data.target
    if target is None:
        raise InputError("the result does not name its target")
    table = open_table(result, rows, [*design.features, target])
    weighting = Weighting(result.settings.get("weight"), result.settings.get("variance"))
    column = weighting.column if locate(weighting.column or "", table.names) else None
    label = target if "classes" in result.details else None
    others = [name for name in (None if label else target, column) if name]
    for features, block in design.blocks(table, others, label):

        def place(at: int, lines: Sequence[int] = block.lines) -> str:
            return table.place(lines[at])

        weights: Array = np.ones(len(features))
        if column:
            given = block.values[:, -1]
            _refuse(given < weighting.least, place, f"the value of {quoted(column)} is too small")
            weights = weighting.weights_from(given)
        outcomes = block.values[:, 0] if block.labels is None else block.labels
        yield Observed(features, outcomes, weights, place)


def metrics_on(result: Result, blocks: Iterable[Observed]) -> dict[str, float]:
    """The metrics of `details.metrics`, and the number of rows `skipped` for lacking a value."""
    predictor = scorable(result)
    kind = predictor.target_kind
    assert predictor.scores is not None
    assert kind is not None
    parts = []
    skipped = 0
    with np.errstate(all="ignore"):
        for block in blocks:
            target = _outcomes(result, predictor, block)
            has_gap = np.isnan(np.column_stack([block.design, target, block.weights])).any(axis=1)
            skipped += int(has_gap.sum())
            kept = ~has_gap & (block.weights > 0)
            if kept.any():
                scores = predictor.scores(block.design[kept])
                parts.append((scores, target[kept], block.weights[kept]))
        if not parts:
            raise InputError("there is no row to score: each lacks a value or has no weight")
        scores, target, weights = map(np.concatenate, zip(*parts, strict=True))
        sums = row_sums(kind, scores, target, weights, float(np.average(target, weights=weights)))
        is_classifier = kind in ("class", "margin")
        area = exact_auc(ranking_of(scores, target, weights)) if is_classifier else None
        return metrics_of(kind, sums, area) | {"skipped": skipped}


def _outcomes(result: Result, predictor: Predictor, block: Observed) -> Array:
    """A class is given by its number."""
    if "classes" in result.details:
        return _class_numbers(result, block)
    target = np.asarray(block.target, float)
    if predictor.target_kind == "count":
        _refuse(target < 0, block.place, "a count cannot be negative")
    if predictor.target_kind == "class":
        is_impossible = ~(np.isin(target, (0, 1)) | np.isnan(target))
        _refuse(is_impossible, block.place, "a Bernoulli target must be 0 or 1")
    return target


def _class_numbers(result: Result, block: Observed) -> Array:
    classes = classes_of(result)
    numbers = {key_of(label): at for at, label in enumerate(classes)}
    positive = result.data.positive and set(map(key_of, result.data.positive))
    known: dict[object, float] = {None: math.nan}
    outcomes: Array = np.full(len(block.target), math.nan)
    for at, label in enumerate(block.target):
        if label not in known:
            assert label is not None
            key = str(int(key_of(label) in positive)) if positive else key_of(label)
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
