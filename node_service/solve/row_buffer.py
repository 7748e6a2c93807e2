"""Rows that have come from a node's feed and await their round."""

import math
from collections import deque

import numpy as np

from node_service.data.counts import EMPTY_ROW, NOT_A_ROW
from node_service.data.ticks import Position, Ticks
from node_service.solve.stream import Stream
from protocol.peer import Array

# Until there is a model, a node reads only enough to make a preconditioner from.
_ROWS_BEFORE_A_MODEL = 32
# A replay that has fallen further behind than this many seconds does not try to catch up.
_LONGEST_CATCH_UP = 1.0


class RowBuffer:
    def __init__(self, learner: Stream, *, replay: bool, rate: float | None = None) -> None:
        """A `replay` always has a next row or an end, so lockstep may wait for it."""
        self.learner = learner
        self.replay = replay
        self.position = Position()
        self.rate = rate
        self._queue: deque[Ticks] = deque()
        self._queued = 0
        self._ended = False
        self._next_at = 0.0
        self._aged_at: float | None = None

    @property
    def open(self) -> bool:
        return bool(self._queued or not self._ended) and not self.learner.problem

    @property
    def needs_rows(self) -> bool:
        return not self._ended and self._queued < 2 * self.learner.rows_per_round

    def waiting(self) -> list[Ticks]:
        return list(self._queue)

    def put(self, ticks: Ticks | None) -> None:
        """None ends the feed."""
        if ticks is None:
            self._ended = True
            return
        self.learner.counts.skip(ticks.empty_rows, EMPTY_ROW)
        if len(ticks):
            self._queue.append(ticks)
            self._queued += len(ticks)

    def ready_at(self, hold_back: bool) -> float:
        """When there is next a row to take. `hold_back` saves rows until they can be predicted."""
        if not (self._queued and self.open):
            return math.inf
        if hold_back and self.learner.counts.rows >= _ROWS_BEFORE_A_MODEL:
            return math.inf
        return self._next_at

    def age(self, now: float) -> None:
        if self._aged_at is not None:
            self.learner.elapse(now - self._aged_at)
        self._aged_at = now

    def hand_over(self, now: float) -> float:
        """For a learner that keeps rows until their tick. Returns when more will be due."""
        learner = self.learner
        learner.expect(now, self.replay, self.open)
        while not learner.is_full and self.ready_at(hold_back=False) <= now:
            self._take(now, None, self._queued)
        learner.expect(now, self.replay, self.open)
        return math.inf if learner.is_full else self.ready_at(hold_back=False)

    def take(self, now: float, model: Array | None, one_row: bool) -> None:
        """Hand the learner the rows that are due."""
        # A young model is changed most by each row, so its blocks are small.
        counts = self.learner.counts
        seen = max(counts.rows + counts.skipped, counts.predicted)
        room = 1 if one_row else min(self.learner.rows_at_once(self.replay), 1 + seen // 8)
        self._take(now, model, room, one_row)

    def _take(self, now: float, model: Array | None, room: int, one_row: bool = False) -> None:
        if self.rate:
            if now - self._next_at > _LONGEST_CATCH_UP or not self._next_at:
                self._next_at = now
            room = min(room, 1 + int((now - self._next_at) * self.rate))
        taken = []
        while room and self._queue:
            ticks = self._queue.popleft()
            if len(ticks) > room:
                self._queue.appendleft(ticks.part(room, len(ticks)))
                ticks = ticks.part(0, room)
            taken.append(ticks)
            self.learner.counts.skip(int(np.count_nonzero(ticks.broken)), NOT_A_ROW)
            self.position = self.position.after(ticks)
            self._queued -= len(ticks)
            # A broken line is no tick, so it must not put this node a round behind. Nor is a query,
            # at a node that has rows to learn.
            count = ticks.records if self.learner.counts.rows else len(ticks)
            room -= 0 if one_row and ticks.broken[0] else count if one_row else len(ticks)
            self._next_at += count / self.rate if self.rate else 0.0
        self.learner.has_backlog = self._queued > 0 and not self.rate
        if taken:
            self.learner.observe(Ticks.joined(taken), model)
