"""Tells a wild reading from a real peak, by one node's own history.

A reading past its column's fence is wild, unless one of these holds:

- the rest of its row explains it, by a fit to the latest rows;
- a feature that had never changed has just done so, as a rare flag does;
- it goes on from a run of such readings, which is a lasting change of level.
"""

from typing import Any

import numpy as np

from node_service.learners.adaptive.fences import LEAST_ROWS, Fences, median_of
from protocol.peer import Array

# What sensors send for "no reading": the ends of 16 and 32 bits at usual scales, and the like.
_FAULT_CODES = np.array(
    [
        *(65535, 6553.5, 655.35, 32767, 3276.7, 327.67, -32767, -32768, -3276.8, -327.68),
        *(2**31 - 1, -(2**31), 2**32 - 1, -127, -999, -999.9, -9999, -9999.9, -99999),
    ]
)
_LASTING_ROWS = 16
# What a run counts for after each further row, so that runs which recur add up.
_EVIDENCE_KEPT = 0.998
# Two readings are of one level if their distances from the median are within this ratio.
_SIMILAR = 4.0
# A fit explains a row if it leaves at most this share of the target's distance from the median.
_UNEXPLAINED = 0.25


class Guard:
    """Rows are the features and then the target, with no gap."""

    def __init__(self, is_watched: np.ndarray) -> None:
        """`is_watched` has, for each column, whether its low and its high side are judged."""
        self._is_watched = is_watched
        width = is_watched.shape[1]
        self._fences = Fences(width)
        self._rows = 0
        self._evidence: Array = np.zeros(width)
        # The latest row that was wild, and its number.
        self._previous: Array = np.zeros(width)
        self._previous_at = -1

    def judge(self, rows: Array) -> np.ndarray:
        """For each cell, whether it is wild. Rows with none become history."""
        is_wild = np.zeros(rows.shape, bool)
        low, high = self._fences.narrow
        is_outside = (rows < low) | (rows > high)
        start = 0
        for at in dict.fromkeys(is_outside.nonzero()[0].tolist()):
            if not self.is_suspect(rows[at]).any():
                continue
            self._fences.note(rows[start:at])
            self._fences.refresh()
            is_wild[at] = self._judge_one(rows[at], self._rows + at)
            start = at + is_wild[at].any()
        self._fences.note(rows[start:])
        self._rows += len(rows)
        return is_wild

    def in_hindsight(self, rows: Array) -> np.ndarray:
        """Like `judge` for a new guard, but the most ordinary rows are taken first."""
        distances = np.abs(rows - median_of(rows))
        usual = median_of(distances)
        order = np.argsort((distances / np.where(usual > 0, usual, np.inf)).max(axis=1))
        is_wild = np.zeros(rows.shape, bool)
        for at in order:
            is_wild[at] = self.judge(rows[at, None])
        return is_wild

    def _is_past(self, values: Array, fences: Array) -> np.ndarray:
        is_low = (values < fences[0]) & self._is_watched[0]
        return np.asarray(is_low | ((values > fences[1]) & self._is_watched[1]))

    def _is_fault_code(self, values: Array) -> np.ndarray:
        is_code = np.isclose(values[..., None], _FAULT_CODES, rtol=1e-7, atol=0).any(axis=-1)
        return np.asarray(is_code & self._is_past(values, self._fences.narrow))

    def is_suspect(self, values: Array) -> np.ndarray:
        return np.asarray(self._is_past(values, self._fences.wide) | self._is_fault_code(values))

    def _judge_one(self, row: Array, number: int) -> np.ndarray:
        if (is_code := self._is_fault_code(row)).any():
            return is_code
        is_far = self._is_past(row, self._fences.wide)
        if not is_far.any() or self._is_explained(row, is_far):
            return np.zeros(len(row), bool)
        return np.asarray(is_far & ~self._has_lasted(row, is_far, number))

    def _is_explained(self, row: Array, is_far: np.ndarray) -> bool:
        fences = self._fences
        moved = row - fences.centre
        if not is_far[:-1].any() and (fences.is_constant & (moved != 0))[:-1].any():
            return True
        recent = fences.window - fences.centre
        if len(recent) < max(LEAST_ROWS, 2 * len(row)):
            return False
        # If the target has not moved, nothing bears the feature out.
        if abs(moved[-1]) <= np.abs(recent[:, -1]).max():
            return False
        mean = recent.mean(axis=0)
        scale = np.ptp(recent[:, :-1], axis=0)
        scale[scale == 0] = np.inf
        slopes = np.linalg.lstsq((recent - mean)[:, :-1] / scale, (recent - mean)[:, -1])[0]
        predicted = mean[-1] + (moved - mean)[:-1] / scale @ slopes
        return bool(abs(moved[-1] - predicted) <= _UNEXPLAINED * abs(moved[-1]))

    def _has_lasted(self, row: Array, is_far: np.ndarray, number: int) -> np.ndarray:
        fences = self._fences
        self._evidence *= _EVIDENCE_KEPT ** (number - self._previous_at)
        if number == self._previous_at + 1:
            with np.errstate(all="ignore"):
                ratio = np.abs((row - fences.centre) / (self._previous - fences.centre))
            # A sensor that used to vary, and now repeats one far value, has failed.
            often_repeats = (np.diff(fences.window, axis=0) == 0).mean(axis=0) > 0.5
            is_alive = (row != self._previous) | often_repeats
            self._evidence += is_far & is_alive & (ratio > 1 / _SIMILAR) & (ratio < _SIMILAR)
        self._previous = row
        self._previous_at = number
        has_lasted = self._evidence >= _LASTING_ROWS
        if has_lasted[is_far].all():
            self._evidence[is_far] = 0
        return has_lasted

    def state(self) -> dict[str, Any]:
        return self._fences.state() | {"evidence": self._evidence.tolist()}

    def restore(self, state: dict[str, Any]) -> None:
        self._fences.restore(state)
        self._evidence[:] = state["evidence"]
