"""Prediction intervals from a node's own latest errors, with no law assumed for them.

An interval's half-width is a quantile of the latest errors, each over the scale that errors had
when it was predicted, times the present scale. The quantile's level moves to undo any excess of
misses, so the coverage holds in the long run even if the errors keep changing.

Source: Gibbs and Candes, "Adaptive conformal inference under distribution shift", 2021.
"""

import math
from typing import Any

import numpy as np

from protocol.limits import MAX_MAGNITUDE
from protocol.peer import Array

_KEPT = 500
_SCALE_KEPT = 0.97
# Each error is taken to be larger by this share of the scale, so that a zero has a logarithm.
_LEAST_SHARE = 0.2
# How far one miss moves the level, and the most that a whole block may.
_STEP = 0.004
_LARGEST_STEP = 0.3
_ROWS_BETWEEN_LOOKS = 8


class LatestErrors:
    """The sizes of the last few hundred."""

    def __init__(self) -> None:
        self._sizes: Array = np.zeros(0)

    def __len__(self) -> int:
        return len(self._sizes)

    def note(self, sizes: Array) -> None:
        self._sizes = np.concatenate([self._sizes, sizes[np.isfinite(sizes)]])[-_KEPT:]

    def bound(self, coverage: float) -> float:
        """That which the next is within, with this chance. It is NaN while there are too few."""
        rank = math.ceil((len(self) + 1) * coverage)
        return float(np.partition(self._sizes, rank - 1)[rank - 1]) if rank <= len(self) else np.nan

    def state(self) -> list[float]:
        return list(self._sizes.tolist())

    def restore(self, state: list[float]) -> None:
        self._sizes = np.array(state, float)


class Intervals:
    def __init__(self, coverage: float) -> None:
        self._coverage = self._level = coverage
        self._ratios = LatestErrors()
        # The fading sum of the logarithms of the errors' sizes, and that of their count.
        self._sum = self._count = 0.0
        self._factor = math.nan
        self._unseen = 0

    @property
    def scale(self) -> float:
        """A geometric mean, which one wild error hardly moves."""
        return math.exp(self._sum / self._count) if self._count else math.nan

    @property
    def half_width(self) -> float:
        return self._factor * self.scale

    def note(self, sizes: Array, scales: Array, half_widths: Array) -> None:
        """Errors' sizes, with what was given for each when it was predicted."""
        count = len(sizes)
        self._ratios.note(sizes / scales)
        kept = _SCALE_KEPT**count
        least = _LEAST_SHARE * self.scale if self._count else 0.0
        logs = np.log(np.minimum(sizes, MAX_MAGNITUDE) + least + 1 / MAX_MAGNITUDE)
        self._sum = kept * self._sum + (1 - kept) * float(logs.sum()) / count
        self._count = kept * self._count + 1 - kept
        if given := np.count_nonzero(half_widths >= 0):
            excess = np.count_nonzero(sizes > half_widths) / given - (1 - self._coverage)
            self._level += float(min(_STEP * given, _LARGEST_STEP) * excess)
            self._level = min(max(self._level, self._coverage / 2), 1.0)
        self._unseen += count
        if self._unseen >= _ROWS_BETWEEN_LOOKS or math.isnan(self._factor):
            self._look()

    def _look(self) -> None:
        self._unseen = 0
        highest = len(self._ratios) / (len(self._ratios) + 1.001)
        if highest >= self._coverage:
            self._factor = self._ratios.bound(min(self._level, highest))

    def state(self) -> dict[str, Any]:
        sums = [self._level - self._coverage, self._sum, self._count, self._factor]
        return {"ratios": self._ratios.state(), "sums": sums, "unseen": self._unseen}

    def restore(self, state: dict[str, Any]) -> None:
        self._ratios.restore(state["ratios"])
        shift, self._sum, self._count, self._factor = np.array(state["sums"], float).tolist()
        self._level = self._coverage + shift
        self._unseen = int(state["unseen"])
