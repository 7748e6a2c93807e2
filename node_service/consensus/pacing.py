"""When a node takes its next round, and on which of its neighbours' updates."""

import math
from collections.abc import Sequence

from node_service.consensus.link import Link
from protocol.messages import Update

News = list[tuple[str, Update]]


class Arrival:
    """Go when every neighbour has spoken, or when one has and the others are overdue."""

    def file(self, link: Link, update: Update, current_round: int) -> None:
        if link.newest is None or update.round > link.newest.round:
            link.inbox, link.newest = {update.round: update}, update

    def due(self, links: Sequence[Link], current_round: int, spoke_at: float) -> float:
        waits = [link.patience for link in links if not link.inbox]
        if not waits:
            return -math.inf
        return spoke_at + max(waits) if len(waits) < len(links) else math.inf

    def take(self, links: Sequence[Link], current_round: int) -> News:
        return [(link.name, link.inbox.popitem()[1]) for link in links if link.inbox]


class Lockstep:
    """Go when every neighbour's update of this round is in. Timing then changes no iterate."""

    def file(self, link: Link, update: Update, current_round: int) -> None:
        # A neighbour cannot be more than one round ahead, since it waits for this node too.
        if current_round <= update.round <= current_round + 1:
            link.inbox[update.round] = update
            if link.newest is None or update.round > link.newest.round:
                link.newest = update

    def due(self, links: Sequence[Link], current_round: int, spoke_at: float) -> float:
        return -math.inf if all(current_round in link.inbox for link in links) else math.inf

    def take(self, links: Sequence[Link], current_round: int) -> News:
        return [(link.name, link.inbox.pop(current_round)) for link in links]
