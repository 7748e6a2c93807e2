"""Rows of cells as numbers: a block at a time, or one by one where some cell is at fault."""

from collections.abc import Callable, Sequence
from itertools import chain
from typing import Any

import numpy as np

from node_service.data.tables.columns import ColumnReader, RawColumn
from node_service.data.tables.numbers import CellError
from protocol.peer import Array

_NUMBER_TYPES = {float, int, type(None)}


def convert_rows(
    reader: ColumnReader, rows: Sequence[Sequence[Any]], complain: Callable[[str, str], None]
) -> Array:
    """A row with no cells, or with one that cannot be read, is all NaN."""
    values = np.full((len(rows), len(reader.columns)), np.nan)
    filled = [at for at, cells in enumerate(rows) if cells]
    if len(filled) > 1:
        try:
            values[filled] = _convert(reader, [rows[at] for at in filled])
            return values
        except (CellError, OverflowError):
            pass
    for at in filled:
        try:
            values[at] = _convert(reader, [rows[at]])
        except CellError as error:
            name = reader.columns[error.column]
            is_level = name in reader.levels
            fault = "is a level that data.levels does not list" if is_level else "cannot be read"
            complain(f"its {name!r} {fault}", str(error))
        except OverflowError:
            complain("it has a number that is too large", "")
    return values


def _convert(reader: ColumnReader, rows: Sequence[Sequence[Any]]) -> Array:
    types = set(map(type, chain.from_iterable(rows)))
    if types <= _NUMBER_TYPES and not reader.wordy:
        return reader.read_numbers(np.array(rows, float))
    if types == {str} and len(rows) == 1:
        return reader.read_row(list(rows[0]))[None]
    columns = zip(*rows, strict=True)
    return reader.read([_typed(reader, *each) for each in enumerate(columns)], len(rows))


def _typed(reader: ColumnReader, at: int, cells: Sequence[Any]) -> RawColumn:
    is_numeric = at not in reader.wordy and _NUMBER_TYPES.issuperset(map(type, cells))
    return np.array(cells, float) if is_numeric else list(cells)
