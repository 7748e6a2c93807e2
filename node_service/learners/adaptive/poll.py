"""Tells a node whose errors have broken whether those of the nodes near it have too.

While some node asks, each one within reach adds its report to its messages, and passes on those of
the nearest others. A message is the sender's whole part, so a lost one costs nothing.
"""

import math
from collections.abc import Iterable
from typing import Annotated, Literal

from msgspec import Meta
from msgspec.structs import replace

from protocol.codec import decode, encode
from protocol.peer import Count, Message, Name, Payload

# The most nodes that are heard, the asker included, and the most links between them and it.
MOST_HEARD = 16
_REACH = MOST_HEARD - 1
# A report has the mean loss over each of these numbers of latest rows.
WINDOWS = (12, 24, 48, 96)
_KIND = "error levels"
_STEPS_TO_A_DOUBLING = 4

# A positive number, as its logarithm. That is short, and shows no single row's error.
Level = Annotated[int, Meta(ge=-4_000, le=4_000)]
# A live feed has a backlog while rows that have come are waiting.
FeedKind = Literal["live", "backlog", "replay", "ended"]
Hops = Annotated[int, Meta(ge=0, le=_REACH)]


def level_of(value: float) -> int:
    return round(_STEPS_TO_A_DOUBLING * math.log2(min(max(value, 1e-300), 1e300)))


def value_of(level: int) -> float:
    return float(2 ** (level / _STEPS_TO_A_DOUBLING))


class Report(Message, frozen=True):
    name: Name
    # The number of its last row.
    row: Count
    feed: FeedKind
    # Its usual loss, or None if it has none or is in quarantine; and its latest ones over that.
    usual: Level | None = None
    latest: Annotated[tuple[Level, ...], Meta(max_length=len(WINDOWS))] = ()
    # The row at which its errors last broke, or zero, and their loss then over the usual one.
    break_row: Count = 0
    break_level: Level = 0
    hops: Hops = 0


class _Said(Message, frozen=True):
    # How many more links the question is to cross.
    reach: Hops
    reports: Annotated[tuple[Report, ...], Meta(max_length=MOST_HEARD)]


class Poll:
    def __init__(self) -> None:
        self.name = ""
        self._heard: dict[str, _Said] = {}

    def on_message(self, neighbour: str, payload: Payload | None) -> None:
        """Raises `BadMessageError` if it is malformed."""
        if payload is None:
            self._heard.pop(neighbour, None)
        else:
            self._heard[neighbour] = decode(payload.data, _Said)

    def relink(self, name: str, neighbours: Iterable[str]) -> None:
        self.name = name
        self._heard = {each: self._heard[each] for each in neighbours if each in self._heard}

    @property
    def is_asked(self) -> bool:
        return any(said.reach for said in self._heard.values())

    def others(self) -> list[Report]:
        """The nearest first. Each is as it came by its shortest path."""
        heard = [x for said in self._heard.values() for x in said.reports if x.hops < _REACH]
        nearest: dict[str, Report] = {}
        for report in sorted(heard, key=lambda each: (each.hops, each.name, -each.row)):
            if report.name != self.name:
                nearest.setdefault(report.name, report)
        return list(nearest.values())[: MOST_HEARD - 1]

    def message(self, own: Report, is_asking: bool) -> Payload:
        """For a node that is asking, or is asked."""
        reach = _REACH if is_asking else max(said.reach for said in self._heard.values()) - 1
        others = (replace(each, hops=each.hops + 1) for each in self.others())
        return Payload(_KIND, encode(_Said(reach, (own, *others))))
