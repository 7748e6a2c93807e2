"""Blocks of records, as feeds make them and stream learners take them."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from node_service.data.time_form import TimeForm
from protocol.peer import Array


@dataclass(frozen=True)
class Ticks:
    """Consecutive records of a feed: the features, the target, and a weight if there is one."""

    # NaN where a value is missing or unreadable.
    values: Array
    # Records that were not rows at all. They are counted, but no time passes for them.
    broken: np.ndarray[Any, np.dtype[np.bool_]]
    # How many records of the same file or connection came before them.
    start: int = 0
    # Rows of empty cells among them, which are counted as skipped but are not records.
    empty_rows: int = 0
    # The form of the time column, once it has held a date or a time.
    time_form: TimeForm | None = None
    # For a design that computes its columns: why each row cannot be used, if it cannot.
    causes: Sequence[str] = ()

    def __len__(self) -> int:
        return len(self.broken)

    def part(self, begin: int, end: int) -> "Ticks":
        values = self.values[begin:end]
        causes = self.causes[begin:end]
        return Ticks(values, self.broken[begin:end], self.start + begin, 0, self.time_form, causes)


class Position(NamedTuple):
    """How far into a file: its records so far, and a digest by which to know the file again."""

    records: int = 0
    digest: int = 0

    def after(self, ticks: Ticks) -> "Position":
        earlier = self.digest if ticks.start else 0
        return Position(ticks.start + len(ticks), zlib.crc32(ticks.values.tobytes(), earlier))
