"""A tracker's rows, from when they come until their tick."""

import math
from collections import deque
from itertools import groupby, islice
from typing import Any, NamedTuple

import numpy as np

from node_service.data.ticks import Ticks
from node_service.learners.tracking.clock import NEVER, Clock, ClockReport, FeedStatus, Row
from protocol.peer import Array

_ROOM = 1024
_MOST_ROWS = 2**14
# A live feed's rows of one time have all come once it has been quiet for this many seconds.
_STRAGGLE = 0.02


class Tick(NamedTuple):
    at: float
    # This node's rows of that time, if it has any, and their numbers in its feed.
    values: Array
    numbers: list[int]


class TickBuffer(FeedStatus):
    """A row's time is its last value or, where rows have none, its number."""

    def __init__(self, columns: int, timed: bool, period: float) -> None:
        self.columns = columns
        self.timed = timed
        self.clock = Clock(self, period)
        self.passed = -NEVER if timed else 0.0
        # The rows that came after their tick had passed.
        self.late = 0
        # The rows that had no time.
        self.timeless = 0
        self._rows: deque[Row] = deque()
        self._numbered = 0
        self._shift = 0.0
        self._latest = -NEVER

    def put(self, ticks: Ticks) -> None:
        values = ticks.values[~ticks.broken]
        if not (self.timed or self.replay):
            # A live feed that has lost rows would otherwise be late for ever.
            self._shift = max(self._shift, self.passed + 1 - self._numbered - len(values))
        for number, cells in enumerate(values, self._numbered + 1):
            if not self.timed:
                self._queue(Row(number + self._shift, number, cells, self.now))
            elif math.isnan(cells[-1]):
                self.timeless += 1
            else:
                self.clock.put(Row(float(cells[-1]), number, cells[:-1], self.now))
        self._numbered += len(values)
        self._take_believed()

    def expect(self, now: float, replay: bool, more: bool) -> None:
        has_ended = self.more and not more
        self.now = now
        self.replay = replay
        self.more = more
        if has_ended:
            self._take_believed()

    def review(self, others: list[ClockReport], patience: float) -> None:
        self.clock.review(others, patience)
        self._take_believed()

    def _take_believed(self) -> None:
        self.clock.judge()
        for row in self.clock.believed:
            self._queue(row)
        self.clock.believed.clear()

    def _queue(self, row: Row) -> None:
        if row.at <= self.passed or row.at < self._latest:
            self.late += 1
        else:
            self._rows.append(row)
            self._latest = row.at

    @property
    def is_full(self) -> bool:
        rows = self._rows
        if self.replay and self.clock.needs_review:
            return True
        return len(rows) >= (_ROOM if rows and rows[0].at < self._latest else _MOST_ROWS)

    @property
    def is_exhausted(self) -> bool:
        return not (self.more or self._rows)

    def ready_at(self) -> float:
        """When all this node's rows of its next time will be in, as far as it can tell."""
        rows = self._rows
        if not self.more or (rows and (not self.timed or rows[0].at < self._latest)):
            return -math.inf
        if self.is_full or self.clock.needs_review:
            return -math.inf
        return rows[-1].came_at + _STRAGGLE if rows and not self.replay else math.inf

    def complete_until(self) -> float:
        """No row is still to come for this time or any before it."""
        in_doubt = self.clock.in_doubt
        if not self.more and in_doubt is None:
            return NEVER
        if not self.more and in_doubt is not None and self.clock.is_ahead:
            return math.nextafter(in_doubt, -math.inf)
        rows = self._rows
        is_quiet = rows and not self.replay and self.now >= rows[-1].came_at + _STRAGGLE
        if not self.timed or is_quiet or len(rows) >= _MOST_ROWS:
            return self._latest
        return math.nextafter(self._latest, -math.inf)

    def overdue(self, patience: float) -> float:
        """The latest time for which a live row has waited that long."""
        waited = (row.at for row in self._rows if row.came_at + patience <= self.now)
        return -NEVER if self.replay else max(waited, default=-NEVER)

    def times(self, count: int) -> list[float]:
        return [at for at, _ in islice(groupby(row.at for row in self._rows), count)]

    def ticks(self, times: list[float]) -> list[Tick]:
        """The rows stay until `pass_to`, so that a checkpoint meanwhile still has them."""
        rows = {at: list(each) for at, each in islice(groupby(self._rows, _time), len(times))}
        return [self._tick(at, rows.get(at, [])) for at in times]

    def _tick(self, at: float, rows: list[Row]) -> Tick:
        values = np.array([row.values for row in rows]).reshape(-1, self.columns)
        return Tick(at, values, [row.number for row in rows])

    def pass_to(self, at: float) -> int:
        """Returns how many rows that leaves behind."""
        if at > self.passed:
            self.passed_at = self.now
        self.passed = at
        held = len(self._rows)
        while self._rows and self._rows[0].at <= at:
            self._rows.popleft()
        return held - len(self._rows)

    def state(self) -> dict[str, Any]:
        return {
            "counts": [self.passed, self.late, self._numbered, self._shift, self._latest],
            "rows": [row.saved() for row in self._rows],
            "timeless": self.timeless,
            "clock": self.clock.state(),
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.passed, self.late, self._numbered, self._shift, self._latest = state["counts"]
        self._rows.extend(map(Row.restored, state["rows"]))
        self.timeless = state.get("timeless", 0)
        self.clock.restore(state.get("clock", {"latest": self._latest}))


def _time(row: Row) -> float:
    return row.at
