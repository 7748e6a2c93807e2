"""Feeds that have an end: a file that is replayed, or a pipe."""

import dataclasses
import os
from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np
from msgspec import UNSET

from node_service.data.feeds.address import Address
from node_service.data.feeds.payloads.assembly import Assembler
from node_service.data.feeds.payloads.detection import names_its_fields
from node_service.data.feeds.schema import Schema
from node_service.data.feeds.sources.base import ByteStream, Lines, Piece
from node_service.data.notes import Annotations, Annotator
from node_service.data.tables.lines import Splitter, read_records
from node_service.data.tables.table import Table, signature_of
from node_service.data.tables.text import CodePage, open_bytes
from node_service.data.ticks import Ticks
from node_service.linalg import column_places
from protocol.errors import InputError
from protocol.job import Data

CHUNK = 2**14
_SCANNED_AT_ONCE = 2**20
# A slow output holds a feed back only between pieces, so they must be short.
_ROWS_IN_A_PIECE = 2**11


def is_table(source: Address, data: Data) -> bool:
    """Whether this is a file that can be looked at beforehand, and holds no payloads."""
    if source.scheme != "file" or source.path.is_fifo():
        return False
    if signature_of(source.path):
        return True
    if data.format not in (UNSET, "auto"):
        return data.format == "csv"
    lines = (line for records in read_records(source.path, CHUNK) for line in records)
    return not names_its_fields(CodePage(data.code_page).recode(next(filter(str.strip, lines), "")))


def open_replayed(
    source: Address, schema: Schema, complain: Callable[[str, str], None] = lambda *_: None
) -> tuple[Table, list[str]]:
    """The table, and those of the columns that it has. It may lack the target of a prediction."""
    table = Table(source.path, schema.data, schema.fields, complain=complain)
    lacking = [name for name in schema.optional if not table.has(name)]
    if schema.data.target not in lacking or not schema.needed:
        lacking = []
    fields = [name for name in schema.fields if name not in lacking]
    if lacking:
        table = Table(source.path, schema.data, fields, complain=complain)
    for name in fields:
        table.position(name)
    return table, [name for name in schema.columns if name not in lacking]


def _has_json_lines(source: Address) -> bool:
    """Under a CSV header, as when a logger was changed. Only the payloads' reader takes both."""
    with suppress(InputError), open_bytes(source.path) as file:
        while block := file.read(_SCANNED_AT_ONCE) + file.peek(4)[:4]:
            if b"\n{" in block.replace(b"\0", b""):
                return True
    return False


class Replay(ByteStream):
    can_reopen = True

    def __init__(self, address: Address, assembler: Assembler) -> None:
        super().__init__(address)
        self._pieces = self._read_file(assembler)

    def pieces(self) -> Iterator[Piece]:
        """Each call goes on from where the last one's iteration stopped."""
        return self._pieces

    def _read_file(self, assembler: Assembler) -> Iterator[Piece]:
        schema = assembler.schema
        if not is_table(self.address, schema.data) or _has_json_lines(self.address):
            yield from map(Lines, read_records(self.address.path, CHUNK, names_its_fields))
            return
        table, columns = open_replayed(self.address, schema, assembler.complain)
        table.source.keeps_empty_rows = schema.keeps_empty_rows
        annotations = schema.annotations or Annotations()
        annotator = Annotator(annotations, schema.data)
        places = column_places(schema.columns, columns)
        start = 0
        for block in table.blocks(columns, None, schema.roles, annotations.columns):
            broken = np.zeros(len(block.values), bool)
            broken[list(block.broken)] = True
            values = block.values
            if len(columns) < len(places):
                values = np.where(places < 0, np.nan, values[:, places])
            about = table.reader.time_form, (), annotator.notes(block.cells)
            ticks = Ticks(np.ascontiguousarray(values), broken, start, 0, *about)
            for at in range(0, len(ticks), _ROWS_IN_A_PIECE):
                piece = ticks.part(at, at + _ROWS_IN_A_PIECE)
                yield dataclasses.replace(piece, empty_rows=0 if at else block.empty_rows)
            start += len(ticks)


class StandardInput(ByteStream):
    keeps_headers = False

    def pieces(self) -> Iterator[Lines]:
        splitter = Splitter()
        # Not through sys.stdin, whose lock a blocked thread would hold while Python exits.
        with os.fdopen(os.dup(self.address.descriptor), "rb", buffering=0) as file:
            while data := file.read(CHUNK):
                yield Lines(splitter.feed(data))
        yield Lines(splitter.finish(whole=True))
