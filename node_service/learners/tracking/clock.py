"""Decides which of a feed's stamps to believe.

A row waits here until its stamp can be judged, by the rows after it and by the other nodes' times.

- A stamp that is ahead of the rows after it is a stray, and its rows are set aside.
- A jump ahead that lasts is taken as it is, unless a live network goes on at the old time.
- A jump back that lasts cannot be. An offset is added to the stamps from there on.
"""

import math
import zlib
from collections import deque
from enum import Enum
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from protocol.peer import Array

# Stands for infinity, which no message may hold.
NEVER = 1e200
# A gap of so many usual ones is in doubt. One that is far is not believed without support.
_DOUBTFUL = 10
_FAR = 100
# The later stamps that show a jump to be lasting. A replay loses nothing by looking further.
_LASTING_LIVE = 4
_LASTING_IN_A_REPLAY = 8
_GAPS_KEPT = 64
_FEW_GAPS = 8
_DIGESTS_KEPT = 256
_OFFSETS_KEPT = 64
_MOST_WAITING = 2**14
# Summer time and midnight move a clock by whole hours.
_HOUR = 3600


class Row(NamedTuple):
    at: float
    number: int
    values: Array
    came_at: float

    def saved(self) -> list[float | None]:
        """JSON has no NaN, so a gap is null."""
        cells = [self.at, self.number, *self.values.tolist()]
        return [None if math.isnan(cell) else cell for cell in cells]

    @classmethod
    def restored(cls, saved: list[float | None]) -> "Row":
        cells = np.array(saved, float)
        return cls(float(cells[0]), int(cells[1]), cells[2:], 0.0)


class FeedStatus:
    """What a tracker knows of its feed, and of the ticks so far."""

    now = 0.0
    replay = False
    more = True
    # The time of the last tick, and when that was taken.
    passed = -NEVER
    passed_at = math.inf


class ClockReport(NamedTuple):
    """What a node tells the others, when one of them is in doubt."""

    # Its latest time, believed or not.
    newest: float
    more: bool
    # The offset that it adds to its stamps or, if it is in doubt, the one that it would add.
    offset: float
    is_in_doubt: bool


class _Action(Enum):
    TAKE = "take the rows at their stamp"
    STRAY = "set them aside"
    WAIT = "wait for more rows"
    AHEAD = "ask whether other nodes are as far ahead"
    BEHIND = "ask for the other nodes' offsets"


class Clock:
    """One node's view of its own stamps."""

    def __init__(self, feed: FeedStatus, period: float) -> None:
        # Rows that have been judged, with the offset added. The caller empties this.
        self.believed: list[Row] = []
        # How many rows have been set aside.
        self.strays = 0
        # Each offset, after the time from which it holds.
        self.offsets: deque[tuple[float, float]] = deque(maxlen=_OFFSETS_KEPT)
        self._feed = feed
        self._period = period
        self._action = _Action.WAIT
        # Consecutive rows with one stamp are judged together.
        self._waiting: deque[list[Row]] = deque()
        self._waiting_rows = 0
        self._reviewed: tuple[float | None, bool] | None = None
        self._latest = -NEVER
        self._latest_came_at = math.inf
        self._gaps: deque[float] = deque(maxlen=_GAPS_KEPT)
        self._usual_gap = period
        # Of the first row and the latest ones, by which to know rows that are sent again.
        self._digests: list[int] = []
        self._is_repeating = False

    @property
    def in_doubt(self) -> float | None:
        """The time of the rows that await a `review`, if any do."""
        return self._time(0) if self._action in (_Action.AHEAD, _Action.BEHIND) else None

    @property
    def is_ahead(self) -> bool:
        return self._action is _Action.AHEAD

    @property
    def needs_review(self) -> bool:
        """Whether it has a doubt that the other nodes have not heard as it now stands."""
        return self.in_doubt is not None and self._reviewed != (self.in_doubt, self._has_lasted)

    def stamp(self, at: float) -> float:
        """What this node's clock showed at a tick's time."""
        return at - next((offset for since, offset in reversed(self.offsets) if since <= at), 0.0)

    def put(self, row: Row) -> None:
        if self._waiting and self._waiting[-1][0].at == row.at:
            self._waiting[-1].append(row)
        else:
            self._waiting.append([row])
        self._waiting_rows += 1

    def judge(self) -> None:
        """Pass on every row that the feed itself can settle."""
        self._action = _Action.WAIT
        while self._waiting:
            action = self._judge_first()
            if action not in (_Action.TAKE, _Action.STRAY):
                self._action = action
                break
            self._settle(action)

    def report(self) -> ClockReport:
        newest = max(self._latest, self._time(0)) if self.is_ahead else self._latest
        is_in_doubt = self.in_doubt is not None
        offset = self._seamless_offset() if is_in_doubt else self._offset
        return ClockReport(newest, self._feed.more, offset, is_in_doubt)

    def review(self, others: list[ClockReport], patience: float) -> None:
        """Settle a doubt, if what the other nodes say is enough. Call `judge` next."""
        self._reviewed = (self.in_doubt, self._has_lasted)
        if self._action is _Action.BEHIND:
            self._reset(others)
        elif self.is_ahead:
            action = self._review_ahead(others, patience)
            if action is _Action.BEHIND:
                self._reset(others)
            elif action is not _Action.WAIT:
                self._settle(action)

    @property
    def _offset(self) -> float:
        return self.offsets[-1][1] if self.offsets else 0.0

    def _time(self, place: int) -> float:
        return self._waiting[place][0].at + self._offset

    def _later_times(self) -> list[float]:
        """Of as many stamps after the first as show a jump to be lasting, if they have come."""
        return [each[0].at + self._offset for each in islice(self._waiting, 1, 1 + self._lasting)]

    @property
    def _lasting(self) -> int:
        return _LASTING_IN_A_REPLAY if self._feed.replay else _LASTING_LIVE

    @property
    def _has_lasted(self) -> bool:
        return len(self._waiting) > self._lasting

    def _lead(self) -> float:
        """How far the first waiting stamp is ahead of all that is believed, in usual gaps."""
        feed = self._feed
        came_at = self._waiting[0][0].came_at
        leads = []
        for at, known_at in ((self._latest, self._latest_came_at), (feed.passed, feed.passed_at)):
            # A live feed's silence accounts for as long a gap, if its stamps are in seconds.
            silence = 0.0 if feed.replay else max(came_at - known_at, 0.0)
            leads.append(self._time(0) - at - silence)
        return min(leads) / self._usual_gap

    def _judge_first(self) -> _Action:
        if self._time(0) <= self._latest:
            return self._judge_behind()
        feed = self._feed
        at = self._time(0)
        lead = self._lead()
        is_doubtful = lead > _DOUBTFUL
        if not (is_doubtful or feed.replay):
            return _Action.TAKE
        # Where two neighbouring rows are only swapped, it is the second that is late.
        is_jump = is_doubtful and self._latest > -NEVER
        enough_against = 1 if is_jump else 2
        enough_for = self._lasting if is_jump else 2
        against = 0
        support = 0
        for later in self._later_times():
            support += later >= at
            against += later < at and (is_doubtful or later >= self._latest)
            if against >= enough_against:
                return _Action.STRAY
            if support >= enough_for:
                break
        is_lasting = self._has_lasted or support >= enough_for
        if is_lasting and is_jump and self._undoes_an_offset():
            return _Action.BEHIND
        if self._waiting_rows >= _MOST_WAITING or (is_lasting and feed.replay):
            return _Action.TAKE
        if feed.more:
            return _Action.WAIT if feed.replay else _Action.AHEAD
        is_far = lead > _FAR and self._latest > -NEVER
        return _Action.AHEAD if is_far and not support else _Action.TAKE

    def _judge_behind(self) -> _Action:
        """Rows that are taken at a time which has gone by are late."""
        if self._latest - self._time(0) <= _DOUBTFUL * self._usual_gap:
            return _Action.TAKE
        self._is_repeating |= _digest(self._waiting[0][0]) in self._digests
        later = self._later_times()
        is_in_order = later == sorted(later) and all(each > self._time(0) for each in later)
        if self._is_repeating or not is_in_order or any(each >= self._latest for each in later):
            return _Action.TAKE
        if self._has_lasted:
            return _Action.BEHIND
        if self._feed.more and self._waiting_rows < _MOST_WAITING:
            return _Action.WAIT
        return _Action.BEHIND if len(later) >= _LASTING_LIVE else _Action.TAKE

    def _review_ahead(self, others: list[ClockReport], patience: float) -> _Action:
        feed = self._feed
        if any(each.newest >= self._time(0) - _DOUBTFUL * self._usual_gap for each in others):
            return _Action.TAKE
        are_others_open = any(each.more for each in others)
        if not feed.more:
            return _Action.WAIT if are_others_open else _Action.STRAY
        came_at = self._waiting[0][0].came_at
        is_first = max([self._latest, feed.passed, *(each.newest for each in others)]) == -NEVER
        is_lasting = self._has_lasted
        if (is_first or is_lasting) and not are_others_open:
            return _Action.TAKE
        if feed.now < came_at + (1 if is_first else 2) * patience:
            return _Action.WAIT
        # Rows that came all at once are a backlog, and say nothing of the clock's present time.
        both_went_on_at = min(self._waiting[-1][0].came_at, feed.passed_at)
        if is_lasting and self._latest > -NEVER and both_went_on_at > came_at + patience:
            return _Action.BEHIND
        return _Action.TAKE if is_first or is_lasting or self._lead() <= _FAR else _Action.WAIT

    def _undoes_an_offset(self) -> bool:
        """Whether the clock has been put right again."""
        return bool(self._offset) and abs(self._seamless_offset()) <= _DOUBTFUL * self._usual_gap

    def _seamless_offset(self) -> float:
        """The one that puts the first waiting stamp a typical gap after the latest."""
        typical = sorted(self._gaps)[len(self._gaps) // 2] if self._gaps else self._period
        return self._latest + typical - self._waiting[0][0].at

    def _reset(self, others: list[ClockReport]) -> None:
        self.offsets.append((math.nextafter(self._latest, math.inf), self._best_offset(others)))
        self._settle(_Action.TAKE)

    def _best_offset(self, others: list[ClockReport]) -> float:
        """Clocks that jump together take one offset, so that their rows stay aligned."""
        offset = self._seamless_offset()
        reach = _DOUBTFUL * self._usual_gap
        if not self._feed.replay:
            # The feed may also have been silent, as when a sensor restarts.
            present = max((each.newest for each in others if not each.is_in_doubt), default=-NEVER)
            to_the_present = present - self._waiting[-1][0].at
            offset = to_the_present if to_the_present > offset + reach else offset
        if abs(offset) <= reach:
            return 0.0
        alike = [each for each in others if abs(each.offset - offset) <= reach]
        for each in alike:
            if not each.is_in_doubt:
                return each.offset
        offset = max([offset, *(each.offset for each in alike)])
        hours = float(round(offset / _HOUR) * _HOUR)
        return hours if abs(offset - hours) < 2 * self._usual_gap else offset

    def _settle(self, action: _Action) -> None:
        at = self._time(0)
        rows = self._waiting.popleft()
        self._waiting_rows -= len(rows)
        if action is _Action.STRAY:
            self.strays += len(rows)
            return
        self.believed += [row._replace(at=at) for row in rows]
        if at > self._latest:
            self._advance(at, rows[0])

    def _advance(self, at: float, row: Row) -> None:
        if self._latest > -NEVER:
            self._gaps.append(at - self._latest)
            self._measure_gaps()
        self._latest = at
        self._latest_came_at = row.came_at
        self._is_repeating = False
        self._digests.append(_digest(row))
        del self._digests[1:-_DIGESTS_KEPT]

    def _measure_gaps(self) -> None:
        """The usual gap is one of the longer ones, since rows may come in bursts."""
        gaps = sorted(self._gaps)
        if len(gaps) < _FEW_GAPS:
            self._usual_gap = max([self._period, *gaps])
        else:
            self._usual_gap = gaps[len(gaps) * 9 // 10 - 1]

    def state(self) -> dict[str, Any]:
        return {
            "latest": self._latest,
            "strays": self.strays,
            "offsets": [list(each) for each in self.offsets],
            "gaps": list(self._gaps),
            "digests": list(self._digests),
            "rows": [row.saved() for rows in self._waiting for row in rows],
        }

    def restore(self, state: dict[str, Any]) -> None:
        self._latest = state["latest"]
        self.strays = state.get("strays", 0)
        self.offsets.extend((since, offset) for since, offset in state.get("offsets", ()))
        self._gaps.extend(state.get("gaps", ()))
        self._measure_gaps()
        self._digests = list(state.get("digests", ()))
        for row in state.get("rows", ()):
            self.put(Row.restored(row))


def _digest(row: Row) -> int:
    return zlib.crc32(np.append(row.values, row.at).tobytes())
