"""Notices a sensor that keeps sending one value."""

from collections.abc import Sequence
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from protocol.errors import listed, quoted
from protocol.peer import Array

_LEAST_REPEATS = 30
# A column is stuck only after this many times its longest earlier run of one value.
_REPEATS_FACTOR = 5
_LEAST_CHANGES = 10


class StuckRun(NamedTuple):
    # The stamps of its first row, and of that at which it was found.
    began: int
    found_at: int
    complaint: str
    # None if every column repeats.
    column: str | None


class Repeats:
    """How long each column has had its present value, beside how it used to change."""

    def __init__(self, columns: Sequence[str]) -> None:
        self._columns = columns
        self._last: Array = np.full(len(columns), np.nan)
        self._rows = 0
        self._run, self._longest, self._changes = np.zeros((3, len(columns)), int)
        # The stamp of the row at which each column's run began.
        self._began = np.zeros(len(columns), int)
        # Those found in the rows last counted, and the latest of all. They may have ended.
        self.new_runs: list[StuckRun] = []
        self.found: StuckRun | None = None
        # Whether a column's run would be stuck by now, but for its longer earlier ones.
        self.is_in_doubt = False
        # Those that would be stuck if they might not rest.
        self._is_spared = np.zeros(len(columns), bool)
        self.is_stuck = np.zeros(len(columns), bool)
        # Those whose present value is known to be real.
        self._is_believed = np.zeros(len(columns), bool)
        # Rows wait here while none could be stuck, since most come one at a time.
        self._blocks: list[Array] = []
        self._slack = _LEAST_REPEATS

    def note(
        self, rows: Array, stamps: np.ndarray | None = None, may_rest: bool | None = None
    ) -> np.ndarray:
        """For each cell, whether its sensor is stuck by then.

        If they `may_rest`, a column at 0 or 1 is not, and nor is a row whose last column is.
        None says that the caller cannot tell.
        """
        self._blocks.append(
            np.column_stack([rows, np.zeros(len(rows)) if stamps is None else stamps])
        )
        self._slack -= len(rows)
        if self._slack > 0 or not len(rows):
            return np.zeros(rows.shape, bool)
        stamped, found = np.vstack(self._blocks), []
        self._blocks, self.new_runs = [], []
        while len(stamped):
            found.append(self._count(stamped, may_rest))
            stamped = stamped[len(found[-1]) :]
        return np.vstack(found)[-len(rows) :]

    def _count(self, stamped: Array, may_rest: bool | None) -> np.ndarray:
        """It stops at a row that proves a sensor stuck, since that changes what is a precedent."""
        rows = stamped[:, :-1]
        earlier = np.vstack([self._last, rows[:-1]])
        has_changed = rows != earlier
        numbers = np.arange(len(rows))[:, None]
        began = np.maximum.accumulate(np.where(has_changed, numbers, -self._run))
        runs = numbers - began + 1
        changes = self._changes + has_changed.cumsum(axis=0)
        is_old = began < 0
        # A run that was called stuck is no precedent, unless it may only have been at rest.
        ended = np.vstack([self._run, runs[:-1]]) * has_changed
        was_stuck = self.is_stuck & np.vstack([np.ones_like(self.is_stuck), is_old[:-1]])
        ended[was_stuck & ~(_is_at_rest(earlier) & (may_rest is None))] = 0
        longest = np.maximum(self._longest, np.maximum.accumulate(ended))
        limits = np.maximum(_LEAST_REPEATS, _REPEATS_FACTOR * longest)
        is_long = (runs >= limits) & ~(self._is_believed & is_old)
        used_to_change = changes >= np.maximum(
            _LEAST_CHANGES, (self._rows + numbers + 1 - runs) / 4
        )
        is_resting = _is_at_rest(rows) & bool(may_rest)
        all_repeat = is_long.all(axis=1) & ~is_resting[:, -1]
        is_stuck = (is_long & used_to_change & ~is_resting) | all_repeat[:, None]
        # One that has been called stuck stays so, though it may now rest.
        is_stuck |= self.is_stuck & is_old & (used_to_change | is_old.all(axis=1, keepdims=True))
        has_stuck = np.append(self.is_stuck.any(), is_stuck.any(axis=1))
        (new,) = (has_stuck[1:] & ~has_stuck[:-1]).nonzero()
        if len(new) and new[0] < len(rows) - 1:
            return self._count(stamped[: new[0] + 1], may_rest)
        stamps = np.where(is_old[-1], self._began, stamped[began[-1].clip(0), -1].astype(int))
        if len(new):
            own = stamps[is_stuck[-1]]
            ends = int(own.max() if all_repeat[-1] else own.min()), int(stamped[-1, -1])
            self.found = StuckRun(*ends, self._complaint(is_stuck[-1]), self._column(is_stuck[-1]))
            self.new_runs.append(self.found)
        is_open = used_to_change[-1] & ~is_long[-1] & ~is_resting[-1] & ~self._is_believed
        self.is_in_doubt = bool((is_open & (runs[-1] >= _LEAST_REPEATS)).any())
        self._is_spared = is_long[-1] & used_to_change[-1] & ~is_stuck[-1]
        self._began = stamps
        self._is_believed &= is_old[-1]
        self._last, self._run, self.is_stuck = rows[-1], runs[-1], is_stuck[-1]
        self._longest, self._changes = longest[-1], changes[-1]
        self._rows += len(rows)
        to_go = limits[-1] - self._run
        self._slack = min(_LEAST_REPEATS, to_go.max(), *to_go[used_to_change[-1]])
        self._slack *= not self.is_stuck.any()
        return np.asarray(is_stuck)

    def resting_since(self, stamp: int) -> list[str]:
        return list(compress(self._columns, self._is_spared & (self._began >= stamp)))

    def believe(self) -> None:
        """The values that seem stuck are real, until they next change."""
        self._is_believed |= self.is_stuck
        self.is_stuck = np.zeros_like(self.is_stuck)

    def _column(self, is_stuck: np.ndarray) -> str | None:
        is_whole_row = is_stuck.all() and len(self._columns) > 1
        return None if is_whole_row else next(compress(self._columns, is_stuck))

    def _complaint(self, is_stuck: np.ndarray) -> str:
        if is_stuck.all():
            return "every row repeats the one before"
        names = list(map(quoted, compress(self._columns, is_stuck)))
        return f"{listed(names, 4)} used to vary, and now keeps one value" if names else ""

    def complaint(self) -> str:
        """Empty unless a sensor seems to be stuck now."""
        return self._complaint(self.is_stuck)

    def state(self) -> list[Any]:
        by_column = [self._run, self._longest, self._changes, self._began]
        by_column += [self.is_stuck, self._is_believed]
        waiting = [row for block in self._blocks for row in block.tolist()]
        return [
            self._rows,
            int(self._slack),
            waiting,
            self._last.tolist(),
            np.array(by_column).tolist(),
            self.is_in_doubt,
        ]

    def restore(self, state: list[Any]) -> None:
        self._rows, self._slack, waiting, last, by_column, self.is_in_doubt = state
        self._blocks = [np.array(waiting, float)] if waiting else []
        self._last = np.array(last, float)
        self._run, self._longest, self._changes, self._began, *flags = np.array(by_column, int)
        self.is_stuck, self._is_believed = (each > 0 for each in flags)


def _is_at_rest(values: Array) -> np.ndarray:
    """As at night, or as a flag is."""
    return np.asarray((values == 0) | (values == 1))
