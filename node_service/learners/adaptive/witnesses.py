"""What other nodes' reports say of a break at this one.

In a replay, a row's number is its time. A live witness's rows are counted from when it is heard.
"""

import math
from collections import Counter
from enum import Enum
from typing import NamedTuple

from node_service.learners.adaptive.poll import WINDOWS, Report, value_of

# Two breaks are one if they begin within so many rows. The start of a gradual one is less sure, so
# for that it is twice as many, and so many times its length.
SAME_BREAK = 64
_LENGTHS = 4
# A witness is calm only if its excess loss is clearly below a share of what the same change would
# give it: the first share up to that many times its usual loss, and at least the second.
_SHARE, _UP_TO = 1 / 6, 2.0
_LEAST_SHARE = 0.01
# A live witness that has had no row while this node had so many may be past the break already.
_ROWS_TO_WAIT = 16
# A witness's peak counts if it is over so many rows, and so many standard errors above its usual.
_ROWS_OF_A_PEAK = 48
_STANDARD_ERRORS = 3
_NEARLY_ALL = 1.25


class Testimony(Enum):
    BROKEN = "broken"
    CALM = "calm"
    # It may yet be either.
    UNSURE = "unsure"
    UNABLE = "unable"


class Break(NamedTuple):
    first_row: int
    last_row: int
    # Its mean loss, and the node's usual one.
    loss: float
    usual: float
    is_abrupt: bool = False


class Witnesses:
    """Those of one break."""

    def __init__(self, is_replay: bool, asked_at: int, accepted_at: int) -> None:
        """`accepted_at` is the row at which this node last took a change as real, or zero."""
        self._is_replay = is_replay
        self._asked_at = asked_at
        self._accepted_at = accepted_at
        # Each one's last row when it was first heard, and this node's.
        self._first_heard: dict[str, tuple[int, int]] = {}
        # One that has seen something may seem calm later, once its reference has learnt it.
        self._peaks: dict[str, float] = {}

    def tally(self, reports: list[Report], own: Break, is_last: bool) -> Counter[Testimony]:
        """If it `is_last`, a live witness that has had too few rows since is taken at its word."""
        return Counter(self._testimony(each, own, is_last) for each in reports)

    def _testimony(self, report: Report, own: Break, is_last: bool) -> Testimony:
        usual = own.usual if report.usual is None else max(own.usual, value_of(report.usual))
        excess = (own.loss - own.usual) / usual
        if self.has_broken_too(report, own):
            is_far_less = value_of(report.break_level) < _LEAST_SHARE * excess
            return Testimony.CALM if is_far_less else Testimony.BROKEN
        if is_behind(report, own.first_row + WINDOWS[0] - 1) and not is_last:
            return Testimony.UNSURE
        seen = self._rows_since(report, own, is_last)
        if report.usual is None or (seen < WINDOWS[0] and report.feed == "ended"):
            return Testimony.UNABLE
        windows = list(zip(WINDOWS, report.latest, strict=False))
        if not (levels := [each for each in windows if each[0] <= seen]):
            return Testimony.UNSURE
        if seen > _NEARLY_ALL * levels[-1][0]:  # a longer one has the start of the break
            levels.append(max(windows[len(levels) - 1 :][:2], key=lambda each: each[1]))
        rows, level = levels[-1][0], value_of(levels[-1][1])
        error = math.sqrt(2 / rows)
        peak = self._peaks.get(report.name, 0.0)
        if rows >= _ROWS_OF_A_PEAK and level > 1 + _STANDARD_ERRORS * error:
            self._peaks[report.name] = max(peak, level + error)
        bar = 1 + max(min(_SHARE * excess, _UP_TO), _LEAST_SHARE * excess)
        is_calm = level + error < bar and peak < 1 + _SHARE * excess
        return Testimony.CALM if is_calm else Testimony.UNSURE

    def has_broken_too(self, report: Report, own: Break) -> bool:
        """Live nodes may have begun together, or their latest rows may have come together."""
        starts = [float(report.break_row)]
        if not self._goes_by_number(report):
            pace = self._pace(report, own) or 1.0
            starts.append(own.last_row - (report.row - report.break_row) / pace)
        length = own.last_row - own.first_row
        reach = SAME_BREAK if own.is_abrupt else 2 * SAME_BREAK + _LENGTHS * length
        return report.break_row > 0 and any(
            abs(each - own.first_row) <= reach and not 0 < self._accepted_at >= each
            for each in starts
        )

    def _pace(self, report: Report, own: Break) -> float:
        """Its rows for each of this node's, since it was first heard."""
        first, heard_at = self._first_heard.setdefault(report.name, (report.row, own.last_row))
        return max(report.row - first, 0) / max(own.last_row - heard_at, 1)

    def _goes_by_number(self, report: Report) -> bool:
        return self._is_replay and report.feed in ("replay", "ended")

    def _rows_since(self, report: Report, own: Break, is_last: bool) -> int:
        """How many rows it has had since the break began."""
        by_number = report.row - own.first_row + 1
        if self._goes_by_number(report):
            return by_number
        has_ended = report.feed == "ended"
        pace = self._pace(report, own)
        first, heard_at = self._first_heard[report.name]
        seen = report.row - first
        if seen >= WINDOWS[0] or (is_last and not has_ended):
            # At that pace, it had these before it was first heard.
            return max(seen + int(pace * (heard_at - own.first_row)), WINDOWS[0])
        is_waiting = own.last_row - self._asked_at < _ROWS_TO_WAIT and not has_ended
        return seen if is_waiting else max(seen, by_number)


def is_behind(report: Report, row: int) -> bool:
    """Whether it is short of that row, and has more at hand."""
    return report.feed in ("replay", "backlog") and report.row < row


def median_loss(reports: list[Report], is_latest: bool) -> float | None:
    """Of those that can judge: their usual loss, or their latest over their longest window."""
    able = (each for each in reports if each.usual is not None and each.latest)
    levels = sorted((each.usual or 0) + each.latest[-1] * is_latest for each in able)
    return value_of(levels[(len(levels) - 1) // 2]) if levels else None
