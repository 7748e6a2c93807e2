"""When a node takes its next round, and on which of its neighbours' updates."""

import math
from collections.abc import Sequence

from node_service.consensus.link import Link
from node_service.consensus.row_buffer import RowBuffer
from protocol.peer import Update

# Between rows, a stream's rounds are this many seconds apart, or it would use a whole core.
_REST = 0.02
# However slow the links, a row waits no longer than this for the neighbours.
_LONGEST_ROW_WAIT = 0.002
# A neighbour that has missed this many rounds in a row is not waited for until it speaks again.
_MOST_MISSED_ROUNDS = 2


class AsyncScheduler:
    """Go when every neighbour has spoken, or when one has and the others are overdue."""

    def file(self, link: Link, update: Update, round_: int) -> None:
        if link.newest is None or update.round > link.newest.round:
            link.inbox = {update.round: update}
            link.newest = update

    def awaited(self, links: Sequence[Link], spoke_at: float) -> tuple[set[str], float]:
        """Just after a round: whom the next waits for, and when the first of them is overdue."""
        names = set()
        patience = math.inf
        for link in links:
            if link.missed_rounds < _MOST_MISSED_ROUNDS:
                names.add(link.name)
                patience = min(patience, link.reply_timeout)
        return names, spoke_at + patience

    def due(self, links: Sequence[Link], round_: int, spoke_at: float) -> float:
        if links and not any(link.inbox for link in links):
            return math.inf
        return self._overdue(links, spoke_at)

    def due_while_streaming(
        self,
        links: Sequence[Link],
        round_: int,
        spoke_at: float,
        row_buffer: RowBuffer,
        row_at: float,
    ) -> float:
        """A row is news too. So a stalled feed holds up nobody, nor does a stalled neighbour."""
        news_at = spoke_at + _REST if any(link.inbox for link in links) else math.inf
        overdue = self._overdue(links, spoke_at)
        return min(max(news_at, overdue), max(row_at, min(overdue, spoke_at + _LONGEST_ROW_WAIT)))

    def idle_grace(self, row_buffer: RowBuffer) -> float:
        return _REST

    @staticmethod
    def _overdue(links: Sequence[Link], spoke_at: float) -> float:
        awaited = (
            link for link in links if not link.inbox and link.missed_rounds < _MOST_MISSED_ROUNDS
        )
        return spoke_at + max((link.reply_timeout for link in awaited), default=-math.inf)

    def take(self, link: Link, round_: int) -> Update | None:
        if not link.inbox:
            link.missed_rounds += 1
            return None
        link.missed_rounds = 0
        return link.inbox.popitem()[1]


class SyncScheduler:
    """Go when every neighbour's update of this round is in. Timing then changes no iterate."""

    def file(self, link: Link, update: Update, round_: int) -> None:
        # A neighbour cannot be more than one round ahead, since it waits for this node too.
        # Its last update stands for every round after.
        number = max(update.round, round_) if update.final else update.round
        if round_ <= number <= round_ + 1:
            link.inbox[number] = update
            if link.newest is None or update.round > link.newest.round:
                link.newest = update

    def awaited(self, links: Sequence[Link], spoke_at: float) -> tuple[set[str], float]:
        return {link.name for link in links if not link.inbox}, math.inf

    def due(self, links: Sequence[Link], round_: int, spoke_at: float) -> float:
        """Asked only once they are all in."""
        return -math.inf

    def due_while_streaming(
        self,
        links: Sequence[Link],
        round_: int,
        spoke_at: float,
        row_buffer: RowBuffer,
        row_at: float,
    ) -> float:
        """A replay's row is waited for, since it is the tick. A live feed's is not."""
        if not row_buffer.open:
            return -math.inf
        return row_at if row_buffer.replay else min(row_at, spoke_at + _REST)

    def idle_grace(self, row_buffer: RowBuffer) -> float:
        return 0.0 if row_buffer.replay else _REST

    def take(self, link: Link, round_: int) -> Update | None:
        return link.inbox.pop(round_)


Scheduler = AsyncScheduler | SyncScheduler
