"""Notices a sensor that keeps sending one value."""

from collections.abc import Sequence
from itertools import compress

import numpy as np

from protocol.errors import listed, quoted
from protocol.peer import Array

_LEAST_REPEATS = 30
# A column is stuck only after this many times its longest earlier run of one value.
_REPEATS_FACTOR = 5
_LEAST_CHANGES = 10


class Repeats:
    """How long each column has had its present value, beside how it used to change."""

    def __init__(self, columns: Sequence[str]) -> None:
        self._columns = columns
        self._last: Array = np.full(len(columns), np.nan)
        self._rows = 0
        self._run = np.zeros(len(columns), int)
        self._longest = np.zeros(len(columns), int)
        self._changes = np.zeros(len(columns), int)
        # Rows wait here until they are asked about, since most come one at a time.
        self._blocks: list[Array] = []
        self._waiting = 0

    def note(self, rows: Array) -> None:
        self._blocks.append(rows)
        self._waiting += len(rows)
        if self._waiting > 256:
            self._count()

    def _count(self) -> None:
        if not self._waiting:
            return
        rows = np.vstack([self._last, *self._blocks])
        self._blocks = []
        self._waiting = 0
        has_changed = rows[1:] != rows[:-1]
        numbers = np.arange(len(has_changed))[:, None]
        began = np.maximum.accumulate(np.where(has_changed, numbers, -self._run))
        runs = np.vstack([self._run, numbers - began + 1])
        self._longest = np.maximum(self._longest, (runs[:-1] * has_changed).max(axis=0))
        self._changes += has_changed.sum(axis=0)
        self._run = runs[-1]
        self._rows += len(has_changed)
        self._last = rows[-1]

    def complaint(self) -> str:
        """Empty unless a sensor seems to be stuck now."""
        self._count()
        is_long = self._run >= np.maximum(_LEAST_REPEATS, _REPEATS_FACTOR * self._longest)
        if is_long.all():
            return "every row repeats the one before"
        used_to_change = self._changes >= np.maximum(_LEAST_CHANGES, (self._rows - self._run) / 4)
        names = list(map(quoted, compress(self._columns, is_long & used_to_change)))
        return f"{listed(names, 4)} used to vary, and now keeps one value" if names else ""
