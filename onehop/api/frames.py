"""Data frames and arrays, as columns that keep their types."""

import math
from collections.abc import Mapping
from datetime import date, time
from numbers import Real
from typing import Any

import numpy as np

from protocol.errors import InputError


def is_frame(table: Any) -> bool:
    """A pandas or Polars data frame, or a mapping from names to columns."""
    return hasattr(table, "columns") or isinstance(table, Mapping)


def columns_of(frame: Any) -> dict[str, np.ndarray]:
    names = list(getattr(frame, "columns", frame))
    if len(set(map(str, names))) < len(names):
        raise InputError("the data frame has two columns of the same name")
    return {str(name): typed_column(frame[name]) for name in names}


def typed_column(column: Any) -> np.ndarray:
    """An array of numbers, truth values, times or text. A missing cell is NaN, NaT or empty."""
    array = np.asarray(column)
    if array.dtype.kind != "O":
        return array
    cells = [None if is_missing(cell) else cell for cell in array.tolist()]
    given = (cell for cell in cells if cell is not None)
    if all(isinstance(cell, Real) and not isinstance(cell, bool) for cell in given):
        return np.array([math.nan if cell is None else float(cell) for cell in cells])
    return np.array([_text(cell) for cell in cells], str)


def is_missing(cell: object) -> bool:
    if isinstance(cell, float):
        return math.isnan(cell)
    return cell is None or type(cell).__name__ in ("NAType", "NaTType")


def _text(cell: object) -> str:
    if isinstance(cell, date | time):
        return cell.isoformat()
    return "" if cell is None else str(cell)
