"""A saved model, applied to new rows."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from node_service.data.design.categories import listed_levels
from node_service.data.design.design import Batch, Design, Levels
from node_service.data.tables.columns import Roles
from node_service.data.tables.source import TableSource
from node_service.data.tables.table import Block, Table
from node_service.learners.registry import spec_of_result
from node_service.learners.spec import Predictor
from protocol.errors import InputError, quoted, suggestion
from protocol.peer import Array
from protocol.result import Result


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
    return Predictor(predictor.columns, predictor.others[what], design=predictor.design)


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
    return predictor.design or Design.from_names(predictor.columns, levels_of(result))


def open_table(result: Result, rows: Path | TableSource, wanted: Sequence[str]) -> Table:
    if isinstance(rows, Path):
        return Table(rows, result.data, wanted)
    return Table(Path("the data frame"), result.data, wanted, source=rows)


def batches(
    design: Design, table: Table, label: str | None = None
) -> Iterator[tuple[Batch, Block]]:
    """Each block of the table, and what the design makes of it."""
    for block in table.blocks(design.inputs, label, Roles(tuple(design.levels), design.levels)):
        yield design.transform(block.values), block


def design_blocks(
    result: Result, rows: Path | TableSource, predictor: Predictor
) -> Iterator[Array]:
    design = design_for(result, predictor)
    return (batch.features for batch, _ in batches(design, open_table(result, rows, design.inputs)))


def outputs_of(predictor: Predictor) -> list[Callable[[Array], Any]]:
    return [predictor.apply, *predictor.others.values()]


def prediction_table(
    result: Result, rows: Path | TableSource, predictor: Predictor | None = None
) -> list[list[Any]]:
    """The predictions for a table's rows, and then a column for each of the `others`."""
    predictor = predictor or predictor_of(result)
    outputs = outputs_of(predictor)
    table: list[list[Any]] = [[] for _ in outputs]
    for block in design_blocks(result, rows, predictor):
        for values, apply in zip(table, outputs, strict=True):
            values += predict_block(apply, block)
    return table
