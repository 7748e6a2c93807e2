"""The root's decisions, as every node keeps and passes them on. The highest number holds.

So they outlive any restart, the root's too: a node gets them back from its neighbours.
"""

import hashlib
from typing import Annotated

from msgspec import Meta

from protocol.peer import Broadcast, Count, Message

# The low bits of a number tell apart two roots, or two starts of one, that count alike.
_AUTHOR_BITS = 30
DIGEST_RANGE = 2**62


def digest(*parts: object) -> int:
    hashed = hashlib.blake2b(repr(parts).encode(), digest_size=8)
    return int.from_bytes(hashed.digest()) % DIGEST_RANGE


class Members(Message, frozen=True):
    """The nodes, and the data, that a solver config or a verdict belongs to."""

    # The number of the decision that asked who is there.
    counted_by: Count
    ids: Annotated[tuple[Count, ...], Meta(min_length=1)]
    # How many nodes the job has.
    expected: Count


class Decisions:
    """Holds the latest solver config and the latest decision. Number 0 stands for none."""

    def __init__(self, name: str, incarnation: int) -> None:
        self.config = self.latest = Broadcast(0, b"")
        # Members counted by a decision with a lower number are out of date. Any node raises it when
        # its links or its data change, and all take the highest that they hear.
        self.count_needed = 0
        self._author = digest(name, incarnation) % (1 << _AUTHOR_BITS)

    def next_number(self) -> int:
        highest = max(self.latest.number, self.config.number, self.count_needed)
        return ((highest >> _AUTHOR_BITS) + 1) << _AUTHOR_BITS | self._author

    def ask_for_count(self, after: int) -> None:
        """Declare out of date the members counted by the decision `after`, or any before it."""
        self.count_needed = max(self.count_needed, after + 1)

    def is_current(self, members: Members) -> bool:
        return members.counted_by >= self.count_needed
