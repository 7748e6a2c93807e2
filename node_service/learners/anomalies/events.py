"""Events: runs of slots in which one flow is away from normal traffic.

Every array here is flows by slots, and the same at every router.
"""

from typing import NamedTuple

import numpy as np

from protocol.peer import Array

# An event lasts while its flow is this many deviations from normal.
_END_LEVEL = 3.5
# An event goes on through a dip of up to so many slots.
_LONGEST_DIP = 3
# An event of so many slots or more could pass for a pattern of normal traffic.
LASTING = 3


class Event(NamedTuple):
    flow: int
    start: int
    # The slot after its last.
    stop: int

    @property
    def length(self) -> int:
        return self.stop - self.start

    @property
    def entries(self) -> tuple[int, slice]:
        """Its place in an array of flows by slots."""
        return self.flow, slice(self.start, self.stop)


def mask_of(events: list[Event], shape: tuple[int, ...]) -> np.ndarray:
    mask = np.zeros(shape, bool)
    for event in events:
        mask[event.entries] = True
    return mask


def joined(events: list[Event]) -> list[Event]:
    """Events of one flow that touch become one."""
    whole: list[Event] = []
    for event in sorted(events):
        if whole and whole[-1].flow == event.flow and whole[-1].stop >= event.start:
            whole[-1] = whole[-1]._replace(stop=max(whole[-1].stop, event.stop))
        else:
            whole.append(event)
    return whole


def likeliest(deviations: Array, gains: Array, coverage: Array, threshold: float) -> list[Event]:
    """Events over the slots where a deviation is past the `threshold`, at most one at any slot.

    Each is given to the flow that `gains` the most likelihood over its slots. `coverage` is the
    share of a flow's path that has counts.
    """
    slots = np.flatnonzero(np.abs(deviations).max(axis=0) > threshold)
    is_taken = np.zeros(gains.shape[1], bool)

    def run_about(peak: int, flow: int) -> Event:
        series = deviations[flow] * np.sign(deviations[flow, peak])
        # Each slot votes on being in the event. One with no counts abstains.
        votes = (series / _END_LEVEL - coverage[flow] ** 2).clip(-1, 1)
        votes[coverage[flow] == 0] = 0
        votes[is_taken] = -np.inf
        start = peak - _reach(votes[:peak][::-1])
        return Event(flow, start, peak + 1 + _reach(votes[peak + 1 :]))

    events = []
    for slot in sorted(slots.tolist(), key=lambda each: -gains[:, each].max()):
        if is_taken[slot]:
            continue
        guess = run_about(slot, int(gains[:, slot].argmax()))
        event = run_about(slot, int(gains[:, guess.start : guess.stop].sum(axis=1).argmax()))
        is_taken[event.start : event.stop] = True
        events.append(event)
    return events


def _reach(votes: Array) -> int:
    """How many of the first votes have the highest total, looking no further than a long dip."""
    totals = np.append(0, votes.cumsum())
    has_ended = np.maximum.accumulate(totals) - totals > _LONGEST_DIP
    return int(totals[: has_ended.argmax() or None].argmax())
