"""What every source of a feed gives: lines, which its own thread has received."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

from node_service.data.feeds.address import Address
from node_service.data.feeds.saved import Place, SavedSource
from node_service.data.feeds.sources.inbox import Inbox
from node_service.data.ticks import Ticks

_PIECES_AHEAD = 4


@dataclass(frozen=True)
class Lines:
    # Bytes that are not UTF-8 are still in them, for a `CodePage` to recode.
    lines: list[str]
    # The connection that they came by, where each has a header of its own.
    connection: object = None
    # One for each line, or none at all.
    topics: Sequence[str] = ()
    # Whether they were written before the node came to them, at a time that is not known.
    is_backlog: bool = False
    # For a followed file: how far it has been read, with these lines.
    place: Place | None = None


# A file that has types of its own gives ticks outright.
Piece: TypeAlias = Lines | Ticks


class Source(ABC):
    """All its methods are for the event loop, but for what `receipt` returns."""

    inbox: Inbox[Any]
    # Whether a header that it gave before a restart still holds afterwards.
    keeps_headers = True
    # Whether it can be opened again where it was, and so need not stay open while a job changes.
    can_reopen = False
    # What to check if it gives nothing at all.
    advice = ""

    def __init__(self, address: Address) -> None:
        self.address = address
        self.has_ended = False
        self._is_started = False

    @property
    def overflow(self) -> int:
        """Rows that were dropped because they came too fast."""
        return 0

    def start(self, wake: Callable[[], None]) -> None:
        """`wake` is called, from another thread, when there is something to take."""
        self.inbox.wake = wake
        if not self._is_started:
            self._is_started = True
            self._start()

    @abstractmethod
    def _start(self) -> None: ...

    @abstractmethod
    def take(self, until: float) -> Piece:
        """The oldest thing in the inbox, and perhaps more of what came by `until`."""

    def may_give(self, origin: str) -> bool:
        """Whether it gives the lines of that topic, or of that address if it has no topics."""
        return origin == str(self.address)

    def save(self) -> SavedSource:
        """Its state after all that has been taken."""
        return SavedSource()

    def receipt(self) -> Callable[[], None] | None:
        """What to call, from any thread, once a checkpoint holds all that has been taken."""
        return None

    @property
    def awaits_checkpoint(self) -> bool:
        """Whether its sender may be holding back until the next checkpoint."""
        return False

    def faults(self) -> list[str]:
        return []

    def close(self) -> None:
        self.inbox.close()


class ByteStream(Source):
    """A file, a pipe or a connection. A sender that is too fast is slowed."""

    def __init__(self, address: Address) -> None:
        super().__init__(address)
        self.inbox: Inbox[Piece | None] = Inbox(_PIECES_AHEAD)

    @abstractmethod
    def pieces(self) -> Iterator[Piece]:
        """This blocks until there is more."""

    def _start(self) -> None:
        threading.Thread(target=self._read, daemon=True).start()

    def _read(self) -> None:
        try:
            for piece in self.pieces():
                if self.inbox.closed.is_set():
                    return
                self.inbox.put(piece, size=1)
            self.inbox.put(None)
        except Exception as error:
            self.inbox.put(error)

    def take(self, until: float) -> Piece:
        piece = self.inbox.take()
        if piece is None:
            self.has_ended = True
            return Lines([])
        return piece
