"""When a node takes its next round, and on which of its neighbours' updates."""

import math
from collections.abc import Sequence

from node_service.network.link import Link
from protocol.peer import Update

# Between rows, a stream's rounds are this many seconds apart, or it would use a whole core.
_REST = 0.02
# However slow the links, a row waits no longer than this for the neighbours.
_LONGEST_ROW_WAIT = 0.002
# A neighbour that has missed this many rounds in a row is not waited for until it speaks again.
_MOST_MISSED_ROUNDS = 2
# Beyond the round trip, a neighbour gets this many of a node's own rounds, up to so many seconds.
_ROUNDS_ALLOWED = 4
_LONGEST_ALLOWANCE = 0.5


class AsyncScheduler:
    """Go when every neighbour has spoken, or when one has and the others are overdue."""

    def __init__(self) -> None:
        # The neighbours whose next message the next round waits for.
        self.missing: set[str] = set()
        # Before this time, only their messages can make a round due.
        self.waits_until = -math.inf
        self._has_message = False
        self._allowance = 0.0

    def begin_epoch(self, links: Sequence[Link]) -> None:
        self.waits_until = -math.inf

    def file(self, link: Link, update: Update, round_: int) -> None:
        if link.newest is None or update.round > link.newest.round:
            link.inbox = {update.round: update}
            link.newest = update
            self.missing.discard(link.name)
            self._has_message = True

    def after_round(self, links: Sequence[Link], spoke_at: float, is_steady: bool) -> None:
        """`is_steady` says that nothing but a message can make the next round due."""
        self.missing = set()
        self._has_message = False
        self._allowance = 0.0
        patience = math.inf
        for link in links:
            if link.missed_rounds < _MOST_MISSED_ROUNDS:
                self.missing.add(link.name)
                if link.reply_timeout < patience:
                    patience = link.reply_timeout
        self.waits_until = spoke_at + patience if is_steady else -math.inf

    def allow_for_work(self, seconds: float) -> None:
        """This node's last round took so long, and a neighbour's may too.

        A round without that neighbour would do less, for the same cost.
        """
        if self.waits_until > -math.inf:
            self._allowance = min(_ROUNDS_ALLOWED * seconds, _LONGEST_ALLOWANCE)
            self.waits_until += self._allowance

    def next_round_at(self, now: float) -> float | None:
        """The earliest that a round can be due. None if the engine must be asked."""
        if now >= self.waits_until:
            return None
        if self.missing:
            return self.waits_until
        return -math.inf if self._has_message else None

    def due(self, links: Sequence[Link], spoke_at: float) -> float:
        if links and not any(link.inbox for link in links):
            return math.inf
        return self._overdue(links, spoke_at)

    def due_while_streaming(
        self, links: Sequence[Link], spoke_at: float, row_at: float, is_replay: bool, is_open: bool
    ) -> float:
        """A row is news too. So a stalled feed holds up nobody, nor does a stalled neighbour."""
        news_at = spoke_at + _REST if any(link.inbox for link in links) else math.inf
        overdue = self._overdue(links, spoke_at)
        return min(max(news_at, overdue), max(row_at, min(overdue, spoke_at + _LONGEST_ROW_WAIT)))

    def idle_grace(self, is_replay: bool) -> float:
        return _REST

    def _overdue(self, links: Sequence[Link], spoke_at: float) -> float:
        silent = (link for link in links if not link.inbox)
        awaited = (link for link in silent if link.missed_rounds < _MOST_MISSED_ROUNDS)
        patience = max((link.reply_timeout for link in awaited), default=-math.inf)
        return spoke_at + patience + self._allowance

    def take(self, link: Link, round_: int) -> Update | None:
        if not link.inbox:
            link.missed_rounds += 1
            return None
        link.missed_rounds = 0
        return link.inbox.popitem()[1]


class SyncScheduler:
    """Go when every neighbour's update of this round is in. Timing then changes no iterate.

    Its attributes are those of `AsyncScheduler`.
    """

    def __init__(self) -> None:
        self.missing: set[str] = set()
        self.waits_until = -math.inf

    def begin_epoch(self, links: Sequence[Link]) -> None:
        self.after_round(links, 0.0, is_steady=False)

    def file(self, link: Link, update: Update, round_: int) -> None:
        # A neighbour cannot be more than one round ahead, since it waits for this node too.
        # Its last update stands for every round after.
        number = max(update.round, round_) if update.final else update.round
        if round_ <= number <= round_ + 1:
            link.inbox[number] = update
            if link.newest is None or update.round > link.newest.round:
                link.newest = update
            if number == round_:
                self.missing.discard(link.name)

    def after_round(self, links: Sequence[Link], spoke_at: float, is_steady: bool) -> None:
        self.missing = {link.name for link in links if not link.inbox}
        self.waits_until = math.inf if is_steady else -math.inf

    def allow_for_work(self, seconds: float) -> None:
        """It waits for as long as it takes."""

    def next_round_at(self, now: float) -> float | None:
        return math.inf if self.missing else None

    def due(self, links: Sequence[Link], spoke_at: float) -> float:
        """Asked only once they are all in."""
        return -math.inf

    def due_while_streaming(
        self, links: Sequence[Link], spoke_at: float, row_at: float, is_replay: bool, is_open: bool
    ) -> float:
        """A replay's row is waited for, since it is the tick. A live feed's is not."""
        if not is_open:
            return -math.inf
        return row_at if is_replay else min(row_at, spoke_at + _REST)

    def idle_grace(self, is_replay: bool) -> float:
        return 0.0 if is_replay else _REST

    def take(self, link: Link, round_: int) -> Update | None:
        return link.inbox.pop(round_)


Scheduler = AsyncScheduler | SyncScheduler
