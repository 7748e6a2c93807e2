"""One source, with the readers that know its headers."""

from collections.abc import Mapping
from weakref import WeakKeyDictionary

from msgspec.structs import replace

from node_service.data.feeds.payloads.assembly import Assembler
from node_service.data.feeds.payloads.join import Arrival
from node_service.data.feeds.payloads.reader import PayloadReader
from node_service.data.feeds.saved import Header, SavedSource
from node_service.data.feeds.sources.base import Lines, Source
from node_service.data.feeds.sources.follow import FollowedFile
from node_service.data.ticks import Ticks


class Channel:
    def __init__(self, source: Source, assembler: Assembler, headers: Mapping[str, Header]) -> None:
        """`headers` are those that the source gave earlier, by topic."""
        self.source = source
        self.lines = 0
        self._assembler = assembler
        self.reader = self._new_reader(headers)
        self._by_connection: WeakKeyDictionary[object, PayloadReader] = WeakKeyDictionary()
        if isinstance(source, FollowedFile) and not (headers or assembler.schema.data.columns):
            self.reader.adopt(_header_of_a_rotated_copy(source, assembler))

    def for_job(self, assembler: Assembler) -> "Channel":
        """The same open source, read for another job's columns."""
        channel = Channel(self.source, assembler, self.reader.headers)
        channel.lines = self.lines
        for connection, reader in self._by_connection.items():
            channel._by_connection[connection] = channel._new_reader(reader.headers)
        return channel

    def _new_reader(self, headers: Mapping[str, Header]) -> PayloadReader:
        is_file = self.source.address.scheme in ("file", "follow")
        reader = PayloadReader(self._assembler, is_file)
        reader.adopt(headers)
        return reader

    def read(self, lines: Lines, arrival: Arrival) -> Ticks:
        self.lines += len(lines.lines)
        reader = self.reader
        if lines.connection is not None:
            if lines.connection not in self._by_connection:
                self._by_connection[lines.connection] = self._new_reader({})
            reader = self._by_connection[lines.connection]
        return reader.read(lines.lines, lines.topics, arrival)

    def save(self) -> SavedSource:
        headers = self.reader.headers if self.source.keeps_headers else {}
        return replace(self.source.save(), headers=headers)


def _header_of_a_rotated_copy(follower: FollowedFile, assembler: Assembler) -> dict[str, Header]:
    """A writer gives the header once, so rotation may have taken it from the live file."""
    for lines in follower.earlier_beginnings():
        reader = PayloadReader(Assembler(assembler.schema, is_quiet=True), is_file=True)
        reader.read(lines)
        if reader.headers:
            return reader.headers
    return {}
