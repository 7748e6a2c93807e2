"""Feeds that have an end: a file that is replayed, or a pipe."""

import os
import re
from collections.abc import Iterator
from pathlib import Path

from node_service.data.feeds.address import Address
from node_service.data.feeds.payloads.assembly import Assembler
from node_service.data.feeds.payloads.detection import names_its_fields
from node_service.data.feeds.sources.base import ByteStream, Lines, Piece
from node_service.data.feeds.sources.typed_file import replay_table
from node_service.data.tables.dialect import total_label
from node_service.data.tables.lines import BROKEN, RecordJoiner, Splitter
from node_service.data.tables.table import signature_of
from node_service.data.tables.text import open_bytes

CHUNK = 2**14


class Replay(ByteStream):
    can_reopen = True

    def __init__(self, address: Address, assembler: Assembler) -> None:
        super().__init__(address)
        self._pieces = self._read_file(assembler)

    def pieces(self) -> Iterator[Piece]:
        """Each call goes on from where the last one's iteration stopped."""
        return self._pieces

    def _read_file(self, assembler: Assembler) -> Iterator[Piece]:
        path = self.address.path
        if signature_of(path) is None:
            yield from replay_text(path)
        else:
            yield from replay_table(path, assembler.schema, assembler.complain)


def replay_text(path: Path) -> Iterator[Lines]:
    splitter = Splitter()
    joiner = RecordJoiner()
    held = list[str]()
    with open_bytes(path) as file:
        while chunk := file.read1(CHUNK):
            # The last line is held back, in case it is a total and no observation.
            lines = held + joiner.feed(splitter.feed(chunk))
            held = lines[-1:]
            yield Lines(lines[:-1])
    lines = held + joiner.feed(splitter.finish(whole=True), final=True)
    lines = [line for line in lines if line.strip()]
    is_in_a_table = lines and not names_its_fields(lines[-1])
    if is_in_a_table and total_label(re.split(r'[,;|\t"]', lines[-1])):
        lines[-1] = BROKEN
    yield Lines(lines)


class StandardInput(ByteStream):
    keeps_headers = False

    def pieces(self) -> Iterator[Lines]:
        splitter = Splitter()
        # Not through sys.stdin, whose lock a blocked thread would hold while Python exits.
        with os.fdopen(os.dup(self.address.descriptor), "rb", buffering=0) as file:
            while data := file.read(CHUNK):
                yield Lines(splitter.feed(data))
        yield Lines(splitter.finish(whole=True))
