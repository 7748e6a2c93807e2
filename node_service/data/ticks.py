"""Blocks of records, as feeds make them and stream learners take them."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from node_service.data.time_form import TimeForm
from protocol.peer import Array

# How a row was made.
#   whole:      from one record.
#   joined:     from a record with the target, and the latest values of other records.
#   query:      from a record with no target, which a later one may still use. It is only predicted.
#   unanswered: from a query's record again, once it is known to be a gap. It is only counted.
RowKind = Literal["whole", "joined", "query", "unanswered"]


class Note(NamedTuple):
    """What is known of a row, beside its numbers. This is a stored format."""

    topic: str = ""
    # The sender, as its payload or the job's column names it.
    device: str = ""
    # Rows that have the same one share their past. None is any row of a file of history.
    series: str | None = ""
    # Its own time, as a number and as it was written.
    time: float | None = None
    at: int | float | str | None = None
    time_form: TimeForm | None = None
    # The columns that the job passes on.
    columns: dict[str, Any] | None = None
    kind: RowKind = "whole"
    # Whether it is from a file of history, so that no line is written about it.
    is_past: bool = False


NO_NOTE = Note()


@dataclass(frozen=True)
class Ticks:
    """Consecutive records of a feed: the features, the target, and a weight if there is one."""

    # NaN where a value is missing or unreadable.
    values: Array
    # Records that were not rows at all. They are counted, but no time passes for them.
    broken: np.ndarray[Any, np.dtype[np.bool_]]
    # How many records of the same file or connection came before them, queries apart.
    start: int = 0
    # Rows of empty cells among them, which are counted as skipped but are not records.
    empty_rows: int = 0
    # The form of the time column, once it has held a date or a time.
    time_form: TimeForm | None = None
    # For a design that computes its columns: why each row cannot be used, if it cannot.
    causes: Sequence[str] = ()
    # One for each, or none if there is nothing to say of any.
    notes: Sequence[Note] = ()

    def __len__(self) -> int:
        return len(self.broken)

    @property
    def is_query(self) -> np.ndarray:
        if not self.notes:
            return np.zeros(len(self), bool)
        return np.array([note.kind == "query" for note in self.notes], bool)

    @property
    def records(self) -> int:
        """How many of them are no queries."""
        return len(self) - sum(note.kind == "query" for note in self.notes)

    @classmethod
    def joined(cls, blocks: Sequence["Ticks"]) -> "Ticks":
        first, *others = blocks
        if not others:
            return first
        causes: list[str] = []
        notes: list[Note] = []
        if any(each.causes for each in blocks):
            causes = [cause for each in blocks for cause in each.causes or [""] * len(each)]
        if any(each.notes for each in blocks):
            notes = [note for each in blocks for note in each.notes or [NO_NOTE] * len(each)]
        values = np.concatenate([each.values for each in blocks])
        broken = np.concatenate([each.broken for each in blocks])
        form = next(filter(None, (each.time_form for each in reversed(blocks))), None)
        return cls(values, broken, first.start, 0, form, causes, notes)

    def part(self, begin: int, end: int) -> "Ticks":
        start = self.start + begin - sum(note.kind == "query" for note in self.notes[:begin])
        rows = slice(begin, end)
        about = self.time_form, self.causes[rows], self.notes[rows]
        return Ticks(self.values[rows], self.broken[rows], start, 0, *about)


class Position(NamedTuple):
    """How far into a file: its records so far, and a digest by which to know the file again."""

    records: int = 0
    digest: int = 0
    # Those since the last record. They have no part in the digest, which checkpoints hold.
    queries: int = 0

    def after(self, ticks: Ticks) -> "Position":
        values = ticks.values
        queries = 0
        if ticks.records < len(ticks):
            (records,) = np.nonzero(~ticks.is_query)
            values = values[records]
            queries = len(ticks) - 1 - int(records[-1]) if len(records) else len(ticks)
        if not len(values):
            return self._replace(queries=self.queries + queries)
        digest = zlib.crc32(values.tobytes(), self.digest if ticks.start else 0)
        return Position(ticks.start + len(values), digest, queries)

    def reached_in(self, ticks: Ticks, before: "Position") -> int | None:
        """How many of these ticks, which follow `before`, lead up to it. None if all fall short."""
        (records,) = np.nonzero(~ticks.is_query)
        wanted = self.records - before.records
        if wanted > len(records):
            return None
        count = self.queries + (int(records[wanted - 1]) + 1 if wanted > 0 else -before.queries)
        return count if count <= len(ticks) else None
