"""Which rows a design cannot use, and why."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from node_service.data.design.categories import unknown_level
from node_service.data.design.columns import Levels, places_among, within_limits
from node_service.data.design.design import Design
from node_service.data.design.formula.expression import (
    Expression,
    Frame,
    Labels,
    as_numbers,
)
from node_service.data.design.formula.terms import name_of
from protocol.errors import RowError, quoted
from protocol.limits import MAX_MAGNITUDE
from protocol.peer import Array
from protocol.result import UNDEFINED


class Screening(NamedTuple):
    # The rows that `data.where` leaves out. They have no faults.
    is_filtered: np.ndarray
    # Those of the others of which it cannot tell.
    is_undecided: np.ndarray
    # A row for each row, and a column for each of the causes.
    faults: np.ndarray
    causes: list[str]


def truth_of(conditions: Iterable[Expression], frame: Frame) -> Array:
    """0 where any is false, and else NaN where any is undefined."""
    values = np.array([np.ones(frame.rows), *(as_numbers(x.evaluate(frame)) for x in conditions)])
    return np.where((values == 0).any(axis=0), 0.0, np.abs(np.sign(values)).min(axis=0))


def screen(design: Design, values: Array, codes: Levels | None = None) -> Screening:
    """The causes are a gap in each of the inputs, and then each term's being undefined.

    A gap is a fault only if it leaves something undefined, which it need not under `isna`.
    """
    gaps = np.isnan(values)
    causes = list(design.gap_causes)
    if design.is_plain:
        return Screening(np.zeros(len(values), bool), np.zeros(len(values), bool), gaps, causes)
    frame = design.frame(values, codes)
    places = {name: at for at, name in enumerate(design.inputs)}
    is_needed = np.zeros(gaps.shape, bool)
    as_they_are = (None if design.model.target else design.target, *design.extras, design.weight)
    is_needed[:, [places[name] for name in as_they_are if name is not None]] = True
    undefined = []
    for name, columns, fails in _failures(design, frame):
        used = [places[column] for column in columns]
        is_needed[:, used] |= fails[:, None]
        undefined.append(fails & ~gaps[:, used].any(axis=1))
        causes.append(UNDEFINED + quoted(name))
    truth = truth_of(design.conditions, frame)
    faults = np.column_stack([gaps & is_needed, *undefined])
    faults[truth == 0] = False
    return Screening(truth == 0, np.isnan(truth), faults, causes)


def _failures(design: Design, frame: Frame) -> Iterator[tuple[str, tuple[str, ...], np.ndarray]]:
    """For each thing that is computed: its name, its columns, and the rows for which it fails."""
    model = design.model
    sizes = {}
    for each in (*design.conditions, *model.expressions):
        value = each.evaluate(frame)
        if isinstance(value, Labels):
            is_category = each.gives == "labels" or each.column in design.declared
            value = 0 * value.codes if is_category else as_numbers(value)
        sizes[each.text] = np.abs(within_limits(value)).max(axis=tuple(range(1, value.ndim)))
        yield each.text, each.columns, np.isnan(sizes[each.text])
    for term in model.terms:
        if len(term) > 1:
            with np.errstate(over="ignore", invalid="ignore"):
                product = np.prod([sizes[each.text] for each in term], axis=0)
            yield name_of(term), (), product > MAX_MAGNITUDE


def unknown_levels(design: Design, frame: Frame) -> Iterator[tuple[Expression, np.ndarray]]:
    """For each category whose levels are fixed, the rows that hold another."""
    for factor in design.model.factors:
        if factor.text in design.levels:
            yield factor, places_among(design.levels[factor.text], factor, frame) < 0


def refuse_unknown_levels(design: Design, frame: Frame, among: np.ndarray) -> None:
    """Raises `RowError` for the first of those rows that has one."""
    for factor, is_unknown in unknown_levels(design, frame):
        for at in np.flatnonzero(is_unknown & among)[:1].tolist():
            labels = factor.labels(frame)
            label = quoted(labels.levels[int(labels.codes[at])])
            known = unknown_level(design.levels[factor.text])
            raise RowError(at, f"in {quoted(factor.text)}, {label} {known}")
