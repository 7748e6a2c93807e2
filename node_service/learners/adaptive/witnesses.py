"""What other nodes' reports say of a break at this one."""

import math
from collections import Counter
from enum import Enum
from typing import NamedTuple

from node_service.learners.adaptive.poll import WINDOWS, Report, value_of

# Two breaks are one if they begin within so many rows, and so many times the length of this one.
_SAME_BREAK = 128
_LENGTHS = 4
# A witness is calm only if its excess loss is clearly below a share of what the same change would
# give it: the first share up to that many times its usual loss, and at least the second.
_SHARE, _UP_TO = 1 / 6, 2.0
_LEAST_SHARE = 0.01
# A live witness that has had no row while this node had so many may be past the break already.
_ROWS_TO_WAIT = 16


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


class Witnesses:
    """Those of one break. In a replay a row's number is its time. Live rows are only counted."""

    def __init__(self, is_replay: bool, asked_at: int, accepted_at: int) -> None:
        """`accepted_at` is the row at which this node last took a change as real, or zero."""
        self._is_replay = is_replay
        self._asked_at = asked_at
        self._accepted_at = accepted_at
        # Each one's last row when it was first heard, and this node's.
        self._first_heard: dict[str, tuple[int, int]] = {}

    def tally(self, reports: list[Report], own: Break, is_last: bool) -> Counter[Testimony]:
        """If it `is_last`, a live witness that has had too few rows since is taken at its word."""
        return Counter(self._testimony(each, own, is_last) for each in reports)

    def _testimony(self, report: Report, own: Break, is_last: bool) -> Testimony:
        excess = (own.loss - own.usual) / max(own.usual, value_of(report.usual))
        if self.has_broken_too(report, own):
            is_far_less = value_of(report.break_level) < _LEAST_SHARE * excess
            return Testimony.CALM if is_far_less else Testimony.BROKEN
        seen = self._rows_since(report, own, is_last)
        if not report.latest or (seen < WINDOWS[0] and report.has_ended):
            return Testimony.UNABLE
        bar = 1 + max(min(_SHARE * excess, _UP_TO), _LEAST_SHARE * excess)
        length = max(min(seen, own.last_row - own.first_row + 1), WINDOWS[0] * (seen >= WINDOWS[0]))
        levels = [pair for pair in zip(WINDOWS, report.latest, strict=False) if pair[0] <= length]
        if levels and value_of(levels[-1][1]) + math.sqrt(2 / levels[-1][0]) < bar:
            return Testimony.CALM
        return Testimony.UNSURE

    def has_broken_too(self, report: Report, own: Break) -> bool:
        began = report.break_row + (0 if self._is_replay else own.last_row - report.row)
        reach = _SAME_BREAK + _LENGTHS * (own.last_row - own.first_row)
        is_near = abs(began - own.first_row) <= reach
        return bool(report.break_row) and is_near and not 0 < self._accepted_at >= began

    def _rows_since(self, report: Report, own: Break, is_last: bool) -> int:
        """How many rows it has had since the break began."""
        by_number = report.row - own.first_row + 1
        if self._is_replay:
            return by_number
        first, heard_at = self._first_heard.setdefault(report.name, (report.row, own.last_row))
        seen = report.row - first
        if seen >= WINDOWS[0] or (is_last and not report.has_ended):
            # At that pace, it had these before it was first heard.
            pace = seen / max(own.last_row - heard_at, 1)
            return max(seen + int(pace * (heard_at - own.first_row)), WINDOWS[0])
        is_waiting = own.last_row - self._asked_at < _ROWS_TO_WAIT and not report.has_ended
        return seen if is_waiting else max(seen, by_number)
