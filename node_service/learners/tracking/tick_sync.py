"""How trackers agree on their next ticks."""

import math

import numpy as np

from node_service.learners.tracking.clock import NEVER, ClockReport
from node_service.learners.tracking.tick_buffer import Tick, TickBuffer
from node_service.network.communicator import Communicator, Round, Steps
from node_service.network.totals import Max, Smallest


def aligned(
    tick_buffer: TickBuffer, comm: Communicator, patience: float, most: int
) -> Steps[list[Tick]]:
    """The times that any node has and every node is past, up to `most`. None are left at the end.

    A live feed with nothing to offer holds the others up only until their rows are overdue.
    """

    while True:
        look_at = math.inf if tick_buffer.replay else comm.now + patience / 2
        yield Round(until=lambda: min(tick_buffer.ready_at(), look_at))  # noqa: B023
        complete = tick_buffer.complete_until()
        is_ready = tick_buffer.ready_at() <= comm.now
        is_sure = tick_buffer.clock.in_doubt is None
        overdue = tick_buffer.overdue(patience)
        marks = [complete if is_ready else NEVER, complete, -overdue, float(is_sure)]
        earliest = Smallest(np.array(tick_buffer.times(most)), most)
        own = {"marks": Max(-np.array(marks)), "times": earliest}
        offers = yield from comm.total(own)
        # Of each mark, the least at any node counts.
        firm, everyone, least_overdue, are_all_sure = -offers["marks"]
        if not are_all_sure:
            yield from _review_stamps(tick_buffer, comm, patience)
        times = offers["times"]
        times = times[times <= min(firm, max(everyone, -least_overdue))]
        if len(times) or everyone == NEVER:
            return tick_buffer.ticks(times.tolist())


def _review_stamps(tick_buffer: TickBuffer, comm: Communicator, patience: float) -> Steps[None]:
    reports = yield from comm.gather([comm.name, *tick_buffer.clock.report()])
    others = [ClockReport(*report) for name, *report in reports if name != comm.name]
    tick_buffer.review(others, patience)


class FreeRunning:
    """One row after another, with no word from further away than a neighbour.

    The end is found by passing on the last tick at which any feed was open. That takes some ticks
    to spread, so a few are run that turn out not to have been.
    """

    def __init__(self, tick_buffer: TickBuffer, comm: Communicator, patience: float) -> None:
        self.confirmed = tick_buffer.passed
        self._tick_buffer = tick_buffer
        self._comm = comm
        self._patience = patience
        self._stalled = False

    def next(self) -> Steps[list[Tick]]:
        tick_buffer = self._tick_buffer
        outgoing = dict.fromkeys(self._comm.neighbours, np.array([self.confirmed]))
        heard = yield Round(outgoing, until=self._ready_at)
        (tick,) = tick_buffer.ticks([tick_buffer.passed + 1])
        self._stalled = not tick.numbers
        known = max([self.confirmed, *(float(each[0]) for each in heard.values())])
        self.confirmed = known if tick_buffer.is_exhausted else tick.at
        return [tick] if tick.at - self.confirmed <= 2 * self._comm.height else []

    def _ready_at(self) -> float:
        patience = 0.0 if self._stalled else self._patience
        give_up_at = math.inf if self._tick_buffer.replay else self._comm.pressed_at + patience
        return min(self._tick_buffer.ready_at(), give_up_at)
