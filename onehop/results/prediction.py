"""A saved model, applied to new rows."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from node_service.data.design.categories import listed_levels
from node_service.data.design.design import Batch, Design, Levels
from node_service.data.design.formula.expression import Expression
from node_service.data.design.screening import refuse_unknown_levels, screen
from node_service.data.design.stated import conditions_of
from node_service.data.notes import Annotations, Annotator
from node_service.data.tables.columns import Roles
from node_service.data.tables.dialect import locate
from node_service.data.tables.source import TableSource
from node_service.data.tables.table import Block, Table
from node_service.data.ticks import Note
from node_service.learners.registry import spec_of_result
from node_service.learners.spec import Predictor
from protocol.errors import InputError, quoted, suggestion
from protocol.peer import Array
from protocol.result import Result

# The columns in which a table that was made from payloads has what they say of themselves.
PAYLOAD_TIME = "the time of the payload"
PAYLOAD_DEVICE = "the sender of the payload"


@contextmanager
def reading_details() -> Iterator[None]:
    """A saved result may have been edited, and nothing checks its details as it is loaded."""
    try:
        yield
    except InputError:
        raise
    except (KeyError, ValueError, TypeError, IndexError, AttributeError) as error:
        raise InputError(f"the result's details do not fit its learner: {error!r}") from None


def predictor_of(result: Result, what: str | None = None) -> Predictor:
    """`what` names one of its other outputs, to be given in place of the prediction."""
    if not result.estimate or len(result.estimate) != len(result.parameters):
        raise InputError(f"the result holds no model: its status is {result.status}")
    make = spec_of_result(result).predictor
    if make is None:
        raise InputError(f"a model of kind {quoted(result.learner)} predicts nothing")
    with reading_details():
        predictor = make(result)
    if what is None:
        return predictor
    if what not in predictor.others:
        hint = suggestion(what, predictor.others) if predictor.others else "it has only one"
        raise InputError(f"this model has no output {quoted(what)}: {hint}")
    apply = predictor.others[what]
    return Predictor(predictor.columns, apply, design=predictor.design, lagging=predictor.lagging)


def predict_block(apply: Callable[[Array], Any], block: Array) -> list[Any]:
    """A number or a label for each row, or None where there is none."""
    with np.errstate(all="ignore"):
        values = apply(block)
    if isinstance(values, list):
        return values
    return [each if math.isfinite(each) else None for each in values.tolist()]


def levels_of(result: Result) -> Levels:
    return {**listed_levels(result.data), **result.details.get("levels", {})}


def design_for(result: Result, predictor: Predictor) -> Design:
    design = predictor.design or Design.from_names(predictor.columns, levels_of(result))
    return dataclasses.replace(design, conditions=conditions_of(result.data))


def open_table(result: Result, rows: Path | TableSource, wanted: Sequence[str]) -> Table:
    if isinstance(rows, Path):
        return Table(rows, result.data, wanted)
    return Table(Path(rows.label), result.data, wanted, source=rows)


def for_table(design: Design, table: Table, unknown: str | None = None) -> Design:
    """With those of its conditions that the table can decide, without the `unknown` column."""

    def is_decided(condition: Expression) -> bool:
        return all(name != unknown and locate(name, table.names) for name in condition.columns)

    return dataclasses.replace(design, conditions=tuple(filter(is_decided, design.conditions)))


class Rows(NamedTuple):
    """A block of a table, and what a design makes of it."""

    batch: Batch
    block: Block
    # As in `Screening`.
    is_filtered: np.ndarray
    is_undecided: np.ndarray
    notes: Sequence[Note] = ()

    def notes_of(self, kept: np.ndarray) -> list[Note]:
        return [self.notes[at] for at in kept.tolist()] if self.notes else []

    def columns(self, with_target: bool) -> Array:
        """As a predictor takes them."""
        batch = self.batch
        others = (batch.target if with_target else None, batch.offsets)
        return np.column_stack([batch.features, *(each for each in others if each is not None)])


def batches(
    design: Design, table: Table, predictor: Predictor, label: str | None = None
) -> Iterator[Rows]:
    """The columns of a row's time and device are used if the table has them."""
    time, device, _ = predictor.lagging.annotations if predictor.lagging else Annotations()
    named = (time or PAYLOAD_TIME, device or PAYLOAD_DEVICE)
    time, device = (x if predictor.lagging and table.has(x) else None for x in named)
    annotations = Annotations(time, device)
    annotator = Annotator(annotations, table.data)
    roles = Roles.of(design)
    if table.data.positive and predictor.probabilities and not design.has_classes:
        roles = dataclasses.replace(roles, indicator=design.target)
    for block in table.blocks(design.inputs, label, roles, annotations.columns):
        codes = None if design.is_plain else table.reader.levels
        is_filtered, is_undecided, *_ = screen(design, block.values, codes)
        batch = design.transform(block.values, codes)
        if not design.is_plain:
            is_left_out = is_filtered | is_undecided
            with table.blaming(block.lines):
                refuse_unknown_levels(design, design.frame(block.values, codes), ~is_left_out)
        yield Rows(batch, block, is_filtered, is_undecided, annotator.notes(block.cells))


def design_rows(result: Result, rows: Path | TableSource, predictor: Predictor) -> Iterator[Rows]:
    """For rows to be predicted. Their target is not known, unless the model has its lags."""
    design = design_for(result, predictor)
    table = open_table(result, rows, dataclasses.replace(design, conditions=()).inputs)
    return batches(for_table(design, table, result.data.target), table, predictor)


def regressors_by(
    predictor: Predictor, is_for_scoring: bool = False
) -> Callable[[Array, Sequence[Note]], Array]:
    """For one pass over some rows: from each block of the predictor's columns to what it takes."""
    return predictor.lagging.start(is_for_scoring) if predictor.lagging else lambda block, _: block


def outputs_of(predictor: Predictor) -> list[Callable[[Array], Any]]:
    return [predictor.apply, *predictor.others.values()]


def prediction_table(
    result: Result, rows: Path | TableSource, predictor: Predictor | None = None
) -> list[list[Any]]:
    """The predictions for a table's rows, and then a column for each of the `others`."""
    predictor = predictor or predictor_of(result)
    outputs = outputs_of(predictor)
    table: list[list[Any]] = [[] for _ in outputs]
    regressors = regressors_by(predictor)
    for each in design_rows(result, rows, predictor):
        # For lags, a row that is filtered out must be as if it had never come.
        kept = np.flatnonzero(~(each.is_filtered | each.is_undecided))
        block = regressors(each.columns(with_target=True)[kept], each.notes_of(kept))
        for values, apply in zip(table, outputs, strict=True):
            predicted = np.full(len(each.is_filtered), None, object)
            predicted[kept] = predict_block(apply, block) if len(kept) else []
            values += predicted.tolist()
    return table
