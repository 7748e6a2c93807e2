"""What a checkpoint holds of a node's live feeds. This is a stored format."""

from typing import NamedTuple

import msgspec

from node_service.data.ticks import Note, Position
from node_service.data.time_form import TimeForm


class Header(NamedTuple):
    delimiter: str
    names: tuple[str, ...]


class Reading(NamedTuple):
    """A column's latest value, when it arrived, and its own time if it gave one."""

    cell: int | float | str | None
    at: float
    time: float | None


class SavedSender(msgspec.Struct, frozen=True, omit_defaults=True):
    feed: int
    origin: tuple[str, ...]
    latest: dict[int, Reading]
    together: list[int]
    labels: tuple[tuple[int, str], ...] = ()


class Place(NamedTuple):
    """How far into a followed file, in terms that outlast its renaming and compression."""

    # The bytes read, and their CRC-32.
    offset: int = 0
    digest: int = 0
    # The file's modification time when it was read, in nanoseconds.
    modified: int = 0
    inode: int = 0
    # Whether it was read to its end, after another file had taken its name.
    is_finished: bool = False


class SavedSession(msgspec.Struct, frozen=True):
    """Enough of an MQTT session to know a message that comes again, or one that never came."""

    filters: tuple[str, ...] = ()
    # For each message whose acknowledgement may not have arrived: its packet id and a digest.
    receipts: list[int] = []
    # Digests of the topics heard, whose retained messages are no longer news.
    topics: list[int] = []
    # The latest packet id, and how many came in sequence. That is None if ids are used again.
    last_id: int = 0
    in_sequence: int | None = 0
    # Messages that the broker dropped.
    dropped: int = 0


class SavedSource(msgspec.Struct, frozen=True):
    # By topic. Lines that have no topic are under "".
    headers: dict[str, Header] = {}
    place: Place | None = None
    session: SavedSession | None = None


class SavedFeed(msgspec.Struct, frozen=True):
    # By address, with no password.
    sources: dict[str, SavedSource]
    senders: list[SavedSender] = []
    # Rows that were read and not yet learnt. A gap is None, and a line that was no row is empty.
    waiting: list[list[float | None]] = []
    time_form: TimeForm | None = None
    # Seconds since 1970.
    last_row_at: float | None = None
    # The latest waits between rows, in seconds.
    waits: list[float] = []
    # The rows that `data.where` has left out.
    filtered: int = 0
    # Those of the waiting rows, if any has one.
    notes: list[Note] = []
    # How far into a file of history, while it has more rows, and whether it has ended.
    history: Position | None = None
    has_read_history: bool = False
