"""The root's decisions, as every node keeps and passes them on. The highest number holds.

So they outlive any restart, the root's too: a node gets them back from its neighbours.
"""

import hashlib

from protocol.peer import Decision, Members, Request, SolverConfig, StatsRequest

# The low bits of a number tell apart two roots, or two starts of one, that count alike.
_AUTHOR_BITS = 30
DIGEST_RANGE = 2**62


def digest(*parts: object) -> int:
    hashed = hashlib.blake2b(repr(parts).encode(), digest_size=8)
    return int.from_bytes(hashed.digest()) % DIGEST_RANGE


class Decisions:
    """Holds the latest solver config and the latest decision.

    Attributes:
        count_needed: Members counted by a decision with a lower number are out of date. Any node
            raises it when its links or its data change, and all take the highest that they hear.
    """

    def __init__(self, name: str, incarnation: int) -> None:
        self.config: SolverConfig | None = None
        # Every node begins with the same request, so the first needs no root.
        self.latest = Decision(0, StatsRequest())
        self.count_needed = 0
        self._author = digest(name, incarnation) % (1 << _AUTHOR_BITS)

    @property
    def config_number(self) -> int:
        return self.config.number if self.config else 0

    def next_number(self) -> int:
        highest = max(self.latest.number, self.config_number, self.count_needed)
        return ((highest >> _AUTHOR_BITS) + 1) << _AUTHOR_BITS | self._author

    def decide(self, request: Request, members: Members | None = None) -> None:
        self.latest = Decision(self.next_number(), request, self.config_number, members)

    def ask_for_count(self, after: int) -> None:
        """Declare out of date the members counted by the decision `after`, or any before it."""
        self.count_needed = max(self.count_needed, after + 1)

    def is_current(self, members: Members) -> bool:
        return members.counted_by >= self.count_needed
