"""Columns that are NumPy arrays: a `.npy` file, or a data frame."""

from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

import numpy as np

from node_service.data.tables.columns import RawColumn
from node_service.data.tables.source import Chunk, Hints, TableSource
from protocol.errors import InputError
from protocol.job import Data

_ROWS_AT_ONCE = 4096
_MAX_HEADER = 2**20


class Arrays(TableSource):
    def __init__(self, columns: Mapping[str, np.ndarray]) -> None:
        self.names = tuple(columns)
        self._columns = list(columns.values())

    def is_readable(self, position: int) -> bool:
        column = self._columns[position]
        return column.ndim == 1 and column.dtype.kind in "biufUSM"

    def chunks(self, positions: list[int], hints: Callable[[], Hints] | None) -> Iterator[Chunk]:
        count = len(self._columns[0]) if self._columns else 0
        for start in range(0, count, _ROWS_AT_ONCE):
            end = min(start + _ROWS_AT_ONCE, count)
            columns = [_raw(self._columns[at][start:end]) for at in positions]
            yield Chunk(columns, range(start + 1, end + 1))


def _raw(column: np.ndarray) -> RawColumn:
    if column.dtype.kind in "iuf":
        return np.array(column)
    if column.dtype.kind == "M":  # Python's times stop at microseconds
        column = column.astype("datetime64[us]")
    elif column.dtype.kind == "S":
        column = np.char.decode(column, "utf-8", "replace")
    return list(column.tolist())


def read_npy(path: Path, data: Data) -> Arrays:
    array = np.load(path, mmap_mode="r", allow_pickle=False, max_header_size=_MAX_HEADER)
    if array.dtype.names and array.ndim == 1:
        return Arrays({name: array[name] for name in array.dtype.names})
    if array.ndim not in (1, 2) or array.dtype.kind not in "biuf":
        raise InputError(f"{path} is no table: it holds {array.dtype} in the shape {array.shape}")
    columns = array.T if array.ndim == 2 else [array]
    names = data.columns or [f"x{at}" for at in range(len(columns))]
    if len(names) != len(columns):
        raise InputError(f"{path} has {len(columns)} columns, but data.columns has {len(names)}")
    return Arrays(dict(zip(names, columns, strict=True)))
