"""A saved model, applied to new rows."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from node_service.data.design.categories import all_columns, column_name, indicators, listed_levels
from node_service.data.tables.columns import Roles
from node_service.data.tables.source import Source
from node_service.data.tables.table import Block, Table
from node_service.learners import learner_type
from node_service.solve.learner import Predictor
from protocol.errors import InputError, quoted, suggestion
from protocol.peer import Array, Column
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
    with reading_details():
        predictor = learner_type(result.learner).predictor(result)
    if what is None:
        return predictor
    if what not in predictor.others:
        hint = suggestion(what, predictor.others) if predictor.others else "it has only one"
        raise InputError(f"this model has no output {quoted(what)}: {hint}")
    return Predictor(predictor.columns, predictor.others[what])


def predict_block(apply: Callable[[Array], Any], block: Array) -> list[Any]:
    """A number or a label for each row, or None where there is none."""
    with np.errstate(all="ignore"):
        values = apply(block)
    if isinstance(values, list):
        return values
    return [each if math.isfinite(each) else None for each in values.tolist()]


def levels_of(result: Result) -> dict[str, Sequence[str]]:
    return {**listed_levels(result.data), **result.details.get("levels", {})}


def open_table(result: Result, rows: Path | Source, wanted: Sequence[str]) -> Table:
    if isinstance(rows, Path):
        return Table(rows, result.data, wanted)
    return Table(Path("the data frame"), result.data, wanted, source=rows)


class Design:
    """Reads rows as a predictor with these `columns` takes them, a category as its indicators.

    Attributes:
        features: The table's columns that it needs.
    """

    def __init__(self, result: Result, columns: list[str]) -> None:
        self._levels = levels = levels_of(result)
        known = {column_name(each): each for each in all_columns(list(levels), levels)}
        self._columns = [known.get(name, Column(name)) for name in columns]
        # A category with only its reference level has no column, but an unseen level is an error.
        self.features = list(dict.fromkeys([*(each.feature for each in self._columns), *levels]))

    def blocks(
        self, table: Table, others: Sequence[str] = (), label: str | None = None
    ) -> Iterator[tuple[Array, Block]]:
        """Each block of the design, and the same rows with the values of the `others`."""
        count = len(self.features)
        roles = Roles(tuple(self._levels), self._levels)
        for block in table.blocks([*self.features, *others], label, roles):
            design = indicators(block.values[:, :count], self.features, self._levels, self._columns)
            yield design, dataclasses.replace(block, values=block.values[:, count:])


def design_blocks(result: Result, rows: Path | Source, columns: list[str]) -> Iterator[Array]:
    design = Design(result, columns)
    return (block for block, _ in design.blocks(open_table(result, rows, design.features)))


def outputs_of(predictor: Predictor) -> list[Callable[[Array], Any]]:
    return [predictor.apply, *predictor.others.values()]


def prediction_table(
    result: Result, rows: Path | Source, predictor: Predictor | None = None
) -> list[list[Any]]:
    """The predictions for a table's rows, and then a column for each of the `others`."""
    predictor = predictor or predictor_of(result)
    outputs = outputs_of(predictor)
    table: list[list[Any]] = [[] for _ in outputs]
    for block in design_blocks(result, rows, predictor.columns):
        for values, apply in zip(table, outputs, strict=True):
            values += predict_block(apply, block)
    return table
