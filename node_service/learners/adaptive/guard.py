"""Tells a wild reading from a real peak, by one node's own history.

A reading past its column's fence is wild, unless one of these holds:

- the rest of its row explains it, by a fit to the latest rows or by the network's model;
- a feature that had never changed has just done so, as a rare flag does;
- the other nodes have seen a change too, or the operator vouches for it;
- it goes on from a run of such readings that is far longer than a glitch.

One that is nearer than its fence is wild too, if it is far out and the rest of its row refutes it.
"""

from typing import Any, NamedTuple

import numpy as np

from node_service.learners.adaptive.fences import LEAST_ROWS, Fences, median_of
from node_service.learners.adaptive.levels import NewLevel, Reason
from protocol.peer import Array

# What sensors send for "no reading": the ends of 16 and 32 bits at usual scales, and the like.
_FAULT_CODES = np.array(
    [
        *(65535, 6553.5, 655.35, 32767, 3276.7, 327.67, -32767, -32768, -3276.8, -327.68),
        *(2**31 - 1, -(2**31), 2**32 - 1, -127, -999, -999.9, -9999, -9999.9, -99999),
    ]
)
LASTING_ROWS = 200
# What a run counts for after each sound row, so that bursts which recur do not add up.
_EVIDENCE_KEPT = 0.98
# A new level is believed for so many rows after others have vouched for it.
_VOUCHED_ROWS = 16
# Two readings are of one level if their distances from the median are within this ratio.
_SIMILAR = 4.0
# A fit explains a row if it leaves at most this share of the target's distance from the median.
_UNEXPLAINED = 0.25
# It refutes a feature, or a target, if the row's error is so many times the fit's largest.
_REFUTED = 2.0
_REFUTED_TARGET = 10.0
_ROUNDING = 1e-6
# Far readings may bear each other out, once there are so many.
_ROWS_OF_A_PEAK = 16
_RUNS_OF_A_LEVEL = 4
_SHARE_OF_A_LEVEL = 0.2


class _Vouched(NamedTuple):
    until: int
    reason: Reason
    columns: list[int]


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
        # For each column, the number of the latest row in which it was wild.
        self._wild_at = np.full(width, -1)
        self._vouched: _Vouched | None = None
        self._level: NewLevel | None = None
        # The latest rows in which a feature and the target were both far.
        self._peaks: Array = np.zeros((0, width))
        # For each column that has had a new level, why the latest was believed.
        self.believed: dict[int, Reason] = {}

    def vouch(self, reason: Reason, rows: int | None) -> None:
        """For the columns that were wild within so many `rows`, or else for all."""
        since = -1 if rows is None else max(self._rows - rows, 0)
        columns = np.flatnonzero(self._wild_at >= since).tolist()
        self._vouched = _Vouched(self._rows + _VOUCHED_ROWS, reason, columns)

    def forget(self, column: int, wild: Array) -> None:
        self._fences.forget(column, wild)

    def judge(self, rows: Array) -> np.ndarray:
        """For each cell, whether it is wild. Rows with none become history."""
        is_wild = np.zeros(rows.shape, bool)
        low, high = self._fences.narrow
        is_outside = (rows < low) | (rows > high)
        start = 0
        for at in dict.fromkeys(is_outside.nonzero()[0].tolist()):
            if (
                not self._is_past(rows[at], self._fences.near).any()
                and not self.is_fault_code(rows[at]).any()
            ):
                continue
            self._fences.note(rows[start:at])
            self._fences.refresh()
            is_wild[at] = self._judge_one(rows[at], self._rows + at)
            self._wild_at[is_wild[at]] = self._rows + at
            start = at + is_wild[at].any()
        self._fences.note(rows[start:])
        if self._level:
            self._follow(self._level, rows, is_wild)
        self._rows += len(rows)
        return is_wild

    def _follow(self, level: NewLevel, rows: Array, is_wild: np.ndarray) -> None:
        start = max(level.began - self._rows, 0)
        level.note(rows[start:][~is_wild[start:].any(axis=1)])
        if level.has_lasted:
            self.believed |= dict.fromkeys(level.columns, level.reason)
        if level.was_a_burst:
            self._fences = level.earlier
        if level.is_settled:
            self._level = None

    def in_hindsight(self, rows: Array) -> np.ndarray:
        """Like `judge` for a new guard, but the most ordinary rows are taken first."""
        distances = np.abs(rows - median_of(rows))
        usual = median_of(distances)
        order = np.argsort((distances / np.where(usual > 0, usual, np.inf)).max(axis=1))
        is_wild = np.zeros(rows.shape, bool)
        for at in order:
            is_wild[at] = self.judge(rows[at, None])
        # Many that keep coming back are a level of their own, as a second device's are.
        is_far = is_wild.any(axis=1) & ~self.is_fault_code(rows).any(axis=1)
        runs = np.count_nonzero(np.diff(is_far, prepend=False) & is_far)
        if runs >= _RUNS_OF_A_LEVEL and is_far.mean() >= _SHARE_OF_A_LEVEL:
            self._fences.note(rows[is_far])
            is_wild[is_far] = False
        return is_wild

    def _is_past(self, values: Array, fences: Array) -> np.ndarray:
        is_low = (values < fences[0]) & self._is_watched[0]
        return np.asarray(is_low | ((values > fences[1]) & self._is_watched[1]))

    def is_fault_code(self, values: Array) -> np.ndarray:
        is_code = np.isclose(values[..., None], _FAULT_CODES, rtol=1e-7, atol=0).any(axis=-1)
        return np.asarray(is_code & self._is_past(values, self._fences.narrow))

    def is_suspect(self, values: Array) -> np.ndarray:
        return np.asarray(self._is_past(values, self._fences.wide) | self.is_fault_code(values))

    def has_suspect(self, rows: Array) -> np.ndarray:
        """For each row. It is quick where none has."""
        low, high = self._fences.narrow
        if not ((rows < low) | (rows > high)).any():
            return np.zeros(len(rows), bool)
        return np.asarray(self.is_suspect(rows).any(axis=1))

    def _judge_one(self, row: Array, number: int) -> np.ndarray:
        if (is_code := self.is_fault_code(row)).any():
            return is_code
        fences = self._fences
        is_far = self._is_past(row, fences.wide)
        if not is_far[:-1].any() and (fences.is_constant & (row != fences.centre))[:-1].any():
            return np.zeros(len(row), bool)
        if not is_far.any():
            is_far = self._is_past(row, fences.near)
            if not (is_far.any() and self._is_refuted(row, is_far)):
                return np.zeros(len(row), bool)
        elif self._is_explained(row) or self._is_borne_out(row, is_far):
            return self._believe(is_far, "explained", number)
        vouched = self._vouched
        if vouched and number < vouched.until and is_far[vouched.columns].sum() == is_far.sum():
            return self._believe(is_far, vouched.reason, number)
        has_lasted = self._has_lasted(row, is_far, number)
        if has_lasted[is_far].all():
            return self._believe(is_far, "lasted", number)
        return np.asarray(is_far & ~has_lasted)

    def _believe(self, is_far: np.ndarray, reason: Reason, number: int) -> np.ndarray:
        columns = np.flatnonzero(is_far).tolist()
        if self._level is None or (self._level.reason == "explained" != reason):
            # A level that comes a second time is one of the column's own.
            may_pass = not self.believed.keys() >= set(columns)
            self._level = NewLevel(self._fences.copy(), columns, reason, number, may_pass)
        if reason != "explained":
            self.believed |= dict.fromkeys(columns, reason)
        return np.zeros(len(is_far), bool)

    def _errors(self, row: Array, window: Array) -> tuple[float, float, Array]:
        """By a fit to those rows: the row's error and leverage, and their own errors."""
        recent = window - window.mean(axis=0)
        moved = row - window.mean(axis=0)
        scale = np.ptp(recent[:, :-1], axis=0)
        scale[scale == 0] = np.inf
        inverse = np.linalg.pinv(recent[:, :-1] / scale, _ROUNDING**2)
        slopes, gains = inverse @ recent[:, -1] / scale, moved[:-1] / scale @ inverse
        errors = recent[:, -1] - recent[:, :-1] @ slopes
        return float(moved[-1] - moved[:-1] @ slopes), float(gains @ gains), errors

    def _is_explained(self, row: Array) -> bool:
        window, centre = self._fences.window, self._fences.centre
        if len(window) < max(LEAST_ROWS, 2 * len(row)):
            return False
        distance = abs(row[-1] - centre[-1])
        # If the target has not moved, nothing bears the feature out.
        if distance <= np.abs(window[:, -1] - centre[-1]).max():
            return False
        return bool(abs(self._errors(row, window)[0]) <= _UNEXPLAINED * distance)

    def _is_borne_out(self, row: Array, is_far: np.ndarray) -> bool:
        """As when a machine first runs: a feature and the target are far, and vary together."""
        if not (is_far[-1] and is_far[:-1].any()):
            return False
        self._peaks = peaks = np.vstack([self._peaks, row])[-_ROWS_OF_A_PEAK - 2 * len(row) :]
        if len(peaks) < _ROWS_OF_A_PEAK + len(row):
            return False
        errors = self._errors(row, np.vstack([self._fences.window, peaks]))[2][-len(peaks) :]
        return bool(np.sqrt(np.mean(errors**2)) < _UNEXPLAINED * peaks[:, -1].std())

    def _is_refuted(self, row: Array, is_far: np.ndarray) -> bool:
        """Only for one column at a time, which like the target has been varying."""
        window = self._fences.window
        if len(window) < 3 * len(row) + 2 * LEAST_ROWS or is_far.sum() > 1:
            return False
        is_varying = (np.diff(window, axis=0) != 0).mean(axis=0) > 0.5
        if not (is_varying[is_far].all() and is_varying[-1] and self._is_watched[:, -1].any()):
            return False
        distances = np.abs(window[:, -1] - self._fences.centre[-1])
        if not is_far[-1] and abs(row[-1] - self._fences.centre[-1]) > 2 * distances.max():
            return False
        error, leverage, errors = self._errors(row, window)
        largest = max(np.abs(errors).max(), _ROUNDING * distances.max())
        margin = _REFUTED_TARGET if is_far[-1] else _REFUTED
        return bool(abs(error) > margin * largest * (1 + leverage) ** 0.5)

    def _has_lasted(self, row: Array, is_far: np.ndarray, number: int) -> np.ndarray:
        fences = self._fences
        self._evidence *= _EVIDENCE_KEPT ** max(number - self._previous_at - 1, 0)
        if number == self._previous_at + 1:
            with np.errstate(all="ignore"):
                ratio = np.abs((row - fences.centre) / (self._previous - fences.centre))
            # A sensor that used to vary, and now repeats one far value, has failed.
            often_repeats = (np.diff(fences.window, axis=0) == 0).mean(axis=0) > 0.5
            is_alive = (row != self._previous) | often_repeats
            self._evidence += is_far & is_alive & (ratio > 1 / _SIMILAR) & (ratio < _SIMILAR)
        self._previous = row
        self._previous_at = number
        has_lasted = self._evidence >= LASTING_ROWS
        if has_lasted[is_far].all():
            self._evidence[is_far] = 0
        return has_lasted

    def state(self) -> dict[str, Any]:
        return self._fences.state() | {
            "evidence": self._evidence.tolist(),
            "run": [self._rows, self._previous_at, self._previous.tolist(), self._vouched],
            "wild_at": self._wild_at.tolist(),
            "level": self._level and self._level.state(),
            "peaks": self._peaks.tolist(),
            "believed": list(self.believed.items()),
        }

    def restore(self, state: dict[str, Any]) -> None:
        self._fences.restore(state)
        self._evidence[:] = state["evidence"]
        if run := state.get("run"):
            self._rows, self._previous_at, previous, vouched = run
            self._previous = np.array(previous, float)
            self._vouched = vouched and _Vouched(*vouched)
            self._wild_at[:] = state["wild_at"]
        if level := state.get("level"):
            self._level = NewLevel.restored(level, len(self._evidence))
        self._peaks = np.array(state.get("peaks", ()), float).reshape(-1, len(self._evidence))
        self.believed = dict(state.get("believed", ()))
