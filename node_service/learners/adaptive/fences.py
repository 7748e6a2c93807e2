"""How far from its usual values a column may go before a reading is absurd.

The heavier a column's tail has been, the farther its fence. The tail's index is Hill's estimate
(Annals of Statistics 3, 1975), from the most extreme values that the column has had.
"""

from typing import Any

import numpy as np

from protocol.peer import Array

# With fewer rows, nothing is known.
LEAST_ROWS = 6
_YOUNG_ROWS = 700
_WINDOW = 128
_EXTREMES = 16
# Under the fitted tail, one extreme in e^8, or about 3,000, is past the fence.
_LOG_RARITY = 8.0
# The fence's distance from the median, in multiples of the farthest value's.
_NEAREST = 3.0
_FARTHEST = 200.0
# A column that has only been zero has no scale, as before the first rain.
_BEYOND_ZEROS = 1e9


def median_of(rows: Array) -> Array:
    """Of each column. NumPy's own takes a tenth of a second to import what it needs."""
    return np.asarray(np.sort(rows, axis=0)[len(rows) // 2])


class Fences:
    """Attributes are by column, and true of all rows so far only after `refresh`."""

    def __init__(self, width: int) -> None:
        self.count = 0
        # The latest rows.
        self.window: Array = np.zeros((0, width))
        # Their median.
        self.centre: Array = np.zeros(width)
        # The low and the high fence.
        self.wide: Array = np.outer([-1, 1], np.full(width, np.inf))
        # The nearest that those could be, for a column with light tails and a long history.
        self.near: Array = self.wide
        # Fences just outside all values so far, for what looks like a fault code.
        self.narrow: Array = -self.wide
        # Each column's least and greatest values, in rising order.
        self._extremes: Array = np.zeros((0, width))
        self._unseen: list[Array] = []
        self._due_at = 1

    @property
    def is_constant(self) -> np.ndarray:
        return np.asarray(self._extremes[0] == self._extremes[-1])

    def note(self, rows: Array) -> None:
        self._unseen.append(rows)
        self.count += len(rows)
        if self.count >= self._due_at:
            self.refresh()

    def refresh(self) -> None:
        if not self._unseen:
            return
        rows = np.vstack(self._unseen)
        self._unseen = []
        self._due_at = self.count + min(1 + self.count // 4, 8 * _WINDOW)
        self.window = np.vstack([self.window, rows[-_WINDOW:]])[-_WINDOW:]
        if len(self._extremes) == 2 * _EXTREMES:
            inner = self._extremes[_EXTREMES - 1 : _EXTREMES + 1]
            rows = rows[((rows < inner[0]) | (rows > inner[1])).any(axis=1)]
        ordered = np.sort(np.vstack([self._extremes, rows]), axis=0)
        is_many = len(ordered) > 2 * _EXTREMES
        self._extremes = np.delete(ordered, np.s_[_EXTREMES:-_EXTREMES], 0) if is_many else ordered
        self._place()

    def _place(self) -> None:
        if not len(self.window):
            return
        self.centre = median_of(self.window)
        least = self._extremes[0]
        greatest = self._extremes[-1]
        spread = np.ptp(self.window, axis=0)
        self.narrow = np.array([least - spread, greatest + spread])
        if self.count >= LEAST_ROWS:
            kept = min(_EXTREMES, self.count // 4)
            below = self.centre - self._extremes[:kept]
            above = self._extremes[::-1][:kept] - self.centre
            reaches = np.stack([-self._reach(below, above), self._reach(above, below)], axis=1)
            self.wide, self.near = self.centre + reaches
        self.narrow = np.clip(self.narrow, *self.wide)

    def _reach(self, distances: Array, opposite: Array) -> Array:
        """The wide and the near one, from the distances of one side's extremes, farthest first."""
        farthest = distances[0]
        with np.errstate(all="ignore"):
            index = np.log(distances / distances[-1]).mean(axis=0)
            innermost = distances[-1]
            by_tail = np.where(innermost > 0, innermost * np.exp(_LOG_RARITY * index), np.inf)
        by_tail = np.minimum(by_tail, _FARTHEST * farthest)
        # A short history has shown less of the column's range.
        nearest = _NEAREST * (1 + 32 / self.count) * np.maximum(farthest, opposite[0] / 4)
        size = np.abs(self.centre)
        # Nor has it shown how a column that varies by its own size, such as dust, can multiply.
        young = _YOUNG_ROWS / self.count * np.minimum(size, 3 * (farthest + opposite[0]))
        if_constant = np.where(size > 0, 4 * size, _BEYOND_ZEROS)
        if_varying = np.max([by_tail, nearest, 0.3 * size + young], axis=0)
        return np.where(nearest > 0, [if_varying, nearest], if_constant)

    def forget(self, column: int, wild: Array) -> None:
        """Those values of that column have proved to be wild."""
        self.refresh()
        self.window = self.window[~np.isin(self.window[:, column], wild)]
        extremes = self._extremes[:, column]
        is_wild = np.isin(extremes, wild)
        if not is_wild.all():
            extremes[:] = extremes.clip(extremes[~is_wild].min(), extremes[~is_wild].max())
        self._place()

    def copy(self) -> "Fences":
        other = Fences(len(self.centre))
        other.restore(self.state())
        return other

    def state(self) -> dict[str, Any]:
        self.refresh()
        window = self.window.tolist()
        return {"count": self.count, "window": window, "extremes": self._extremes.tolist()}

    def restore(self, state: dict[str, Any]) -> None:
        width = len(self.centre)
        self.count = int(state["count"])
        self.window = np.array(state["window"], float).reshape(-1, width)
        self._extremes = np.array(state["extremes"], float).reshape(-1, width)
        self._place()
