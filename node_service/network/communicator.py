"""The network as a program sees it: a generator, in which each `yield` is one lockstep round.

A round says something to the neighbours, and gets back what they said. Lost messages are resent,
so the program sees a perfect network. Every node must take the same rounds, so a program branches
only on what all nodes know alike.
"""

import json
import math
from collections.abc import Callable, Generator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias, TypeVar

from node_service.network.totals import (
    Max,
    Overflow,
    Part,
    PerKey,
    SentTotals,
    Sum,
    Totals,
    decoded,
    finite,
    merged,
    values_of,
)
from protocol.codec import decode, encode
from protocol.errors import require_shape
from protocol.job import Run
from protocol.peer import Array, Payload

T = TypeVar("T")


class Round(NamedTuple):
    outgoing: Mapping[str, Array] = {}
    # Whether these are ADMM edge messages, which bear noise and rounding. All else must be exact.
    edge_messages: bool = False
    # The round is not over before the time that this returns. It is asked whenever rows come.
    until: Callable[[], float] | None = None
    payloads: Mapping[str, Payload] = {}


Received: TypeAlias = dict[str, Array]
Steps: TypeAlias = Generator[Round, Received, T]


@dataclass
class Communicator:
    """Use its methods with `yield from`."""

    name: str
    neighbours: list[str]
    # This node's place in the spanning tree, and the tree's height.
    parent: str | None
    children: list[str]
    height: int
    members: int
    # The same for as long as the members and their data are.
    members_digest: int
    # Whether they are all the nodes that the job has.
    is_whole: bool
    penalty_scale: float
    run: Run
    # Whether there has been an earlier epoch, in which some node may have done part of the work.
    has_history: bool = False
    # It is given a count of steps, and a point of the learning curve.
    on_figure: Callable[[int, float], None] = lambda steps, figure: None
    # ADMM steps, and how many of them were taken in earlier epochs.
    steps: int = 0
    resumed_steps: int = 0
    now: float = 0.0
    # When a neighbour was first seen to be waiting for this node to finish the round.
    pressed_at: float = math.inf
    # The content of each neighbour's payload in the latest round.
    payloads: dict[str, bytes] = field(default_factory=dict)

    @property
    def step_limit_reached(self) -> bool:
        return self.run.max_steps is not None and self.steps >= self.run.max_steps

    @property
    def penalty(self) -> float:
        """M, in units of a node's mean curvature."""
        return self.penalty_scale if self.run.penalty is None else 2 * self.run.penalty

    def note(self, figure: float) -> None:
        self.on_figure(self.steps, float(figure))

    def post(self, kind: str, outgoing: Mapping[str, bytes]) -> Steps[dict[str, bytes]]:
        """One round of bytes. `kind` says what they are, for a site's audit."""
        yield Round(payloads={name: Payload(kind, data) for name, data in outgoing.items()})
        return self.payloads

    def reduce(self, kind: str, own: Totals) -> Steps[Totals]:
        """Up the tree. The root gets every node's totals merged, and the others a part of them."""
        totals = finite(own)
        below: dict[str, bytes] = {}
        is_merged = False
        for remaining in reversed(range(self.height + 1)):
            outgoing = {}
            if not is_merged and len(below) == len(self.children):
                is_merged = True
                for child in self.children:
                    totals = merged(totals, decoded(below[child]))
                outgoing = {} if self.parent is None else {self.parent: encode(totals)}
            if remaining:
                heard = yield from self.post(kind, outgoing)
                below |= {child: heard[child] for child in self.children if child in heard}
        require_shape(is_merged)
        return totals

    def broadcast(self, kind: str, own: object, expected: Any) -> Steps[Any]:
        """The root's message, which is of the `expected` type. The others' are not used."""
        is_news = self.parent is None
        data = encode(own) if is_news else b""
        for _ in range(self.height):
            outgoing = dict.fromkeys(self.children if is_news else (), data)
            heard = yield from self.post(kind, outgoing)
            is_news = self.parent in heard
            data = heard[str(self.parent)] if is_news else data
        return decode(data, expected)

    def total(self, own: Totals, kind: str = "program data") -> Steps[dict[str, Any]]:
        """The values of every node's totals, merged. All nodes get the same bits."""
        if self.height:
            own = yield from self.broadcast(kind, (yield from self.reduce(kind, own)), SentTotals)
        if any(isinstance(part, Overflow) for part in own.values()):
            raise OverflowError("a number is no longer finite")
        return values_of(own)

    def merge(self, own: Part) -> Steps[Any]:
        return (yield from self.total({"": own}))[""]

    def sum(self, own: Any) -> Steps[Any]:
        """Of a number or an array."""
        return (yield from self.merge(Sum(own)))

    def max(self, own: Any) -> Steps[Any]:
        return (yield from self.merge(Max(own)))

    def gather(self, own: Any) -> Steps[list[Any]]:
        """A little plain data from every node, in the order of their names."""
        total = yield from self.total({"": PerKey({self.name: json.dumps(own)})}, "settings")
        return [json.loads(text) for _, text in sorted(total[""].items())]
