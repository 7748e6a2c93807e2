"""The lines of one file, connection or subscription, turned into ticks. None is ever an error."""

import csv
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from operator import itemgetter

import numpy as np

from node_service.data.feeds.payloads.assembly import NO_ROW, Assembler, Row
from node_service.data.feeds.payloads.detection import bare_value, records_in, topic_and_payload
from node_service.data.feeds.payloads.join import Arrival
from node_service.data.feeds.payloads.layouts import Layout, Layouts, headers_in
from node_service.data.feeds.payloads.record import EARLIEST_DATE, Origin, PayloadError, Record
from node_service.data.feeds.saved import Header
from node_service.data.notes import Annotations, Annotator
from node_service.data.tables import dialect
from node_service.data.tables.columns import ColumnReader, RawColumn
from node_service.data.tables.conversion import convert_rows
from node_service.data.tables.numbers import CellError, is_number
from node_service.data.tables.recoding import site_name
from node_service.data.tables.text import CodePage
from node_service.data.ticks import Note, Ticks
from protocol.errors import counted
from protocol.limits import MAX_TOPICS
from protocol.peer import Array

_NO_HEADER = "no header has named the columns, and the job has no data.columns"
_UNUSUAL_STARTS = {"", "#", "{", "[", "\0", *dialect.DELIMITERS} - {" "}
_first_character = itemgetter(slice(1))
_MANY_LINES = 16
_NUMBERS = re.compile(r"[-+.\deE,;|\s]+")
_ONE_FEED = Arrival()


class PayloadReader:
    def __init__(self, assembler: Assembler, is_file: bool = False) -> None:
        """A file must name its columns. Elsewhere a header is optional."""
        schema = assembler.schema
        self._assembler = assembler
        self._schema = schema
        self._form = schema.data.format or "auto"
        self._reader = ColumnReader(schema.data, schema.columns, schema.roles, is_feed=True)
        self._code_page = CodePage(schema.data.code_page)
        names = schema.site_names
        assumed = schema.data.columns or (None if is_file else names)
        annotations = schema.annotations or Annotations()
        time = schema.roles.time or annotations.time
        time = time and site_name(schema.data, time)
        self._finder = Layouts(names, assumed or names, time)
        self._annotator = Annotator(annotations, schema.data)
        self._noted = list(map(schema.fields.index, annotations.columns))
        # A header may lack what a prediction does not need.
        needed = [names[at] for at in schema.needed] or names[:1]
        self._least_header = Layouts(needed, (), None) if schema.annotations else None
        self._has_assumed_order = assumed is not None
        self._in_preamble = assumed is None
        # By topic. Lines that have no topic are under "".
        self._layouts: dict[str, Layout] = {}
        # Rows of empty cells wait for another row, since those at a file's end are no rows.
        self._empty_rows = self._passed_over = 0
        self._count = 0
        self._has_named_values = False

    @property
    def headers(self) -> dict[str, Header]:
        layouts = self._layouts.items()
        return {key: Header(each.delimiter, each.names) for key, each in layouts if each.is_named}

    def uses(self, topic: str) -> bool:
        """Whether a topic has given any of the job's columns."""
        return topic in self._layouts or tuple(topic.split("/")) in self._assembler.used_topics

    def adopt(self, headers: Mapping[str, Header]) -> None:
        """Those from before a restart, or from the file that this one takes over from."""
        for topic, header in headers.items():
            self._layouts[topic] = self._finder.of_header(header)
            self._in_preamble = False

    def read(
        self, lines: Sequence[str], topics: Sequence[str] = (), arrival: Arrival = _ONE_FEED
    ) -> Ticks:
        """`topics` has one for each line, or none at all."""
        if not all(map(str.isascii, lines)):
            lines = list(map(self._code_page.recode, lines))
        values = self._read_quickly(lines, topics)
        if values is None:
            rows = self._read_carefully(lines, topics, arrival)
            width = len(self._schema.columns)
            cells = [row.cells[:width] for row in rows]
            values = convert_rows(self._reader, cells, self._assembler.complain)
            broken = np.array([not row.cells for row in rows], bool)
        else:
            rows = [
                Row([], topic=topic) for topic in topics or [""] * len(lines) * bool(arrival.feed)
            ]
            broken = np.zeros(len(values), bool)
        if not len(values):
            return Ticks(values, broken, self._count)
        notes = self._notes(rows, arrival.feed) if self._schema.annotations else ()
        form = self._reader.time_form
        ticks = Ticks(values, broken, self._count, self._passed_over, form, notes=notes)
        self._count += ticks.records
        self._passed_over = 0
        return ticks

    def _notes(self, rows: list[Row], feed: int) -> Sequence[Note]:
        known: list[Note] = []
        if feed or any(row[1:] != NO_ROW[1:] for row in rows):
            known = [_note_of(row, feed) for row in rows]
        cells = [[row.cells[at] if row.cells else None for at in self._noted] for row in rows]
        return self._annotator.notes(cells, known)

    def _read_quickly(self, lines: Sequence[str], topics: Sequence[str]) -> Array | None:
        """All at once, if every line is a plain row of one layout."""
        layouts = set(map(self._layouts.get, set(topics) or [""]))
        layout = layouts.pop() if len(layouts) == 1 else None
        if layout is None or layout.positions is None or self._empty_rows or not lines:
            return None
        if self._noted:
            return None
        if not _UNUSUAL_STARTS.isdisjoint(map(_first_character, lines)):
            return None
        if topics and len(layout.names) == 1 and not layout.is_named:
            return None
        width = len(layout.names)
        positions = list(layout.positions)
        is_plain = len(lines) >= _MANY_LINES and not self._reader.wordy
        if is_plain and dialect.are_bare(lines, layout.delimiter, width):
            values = self._reader.numbers.parse_plain(lines, layout.delimiter, positions)
            if values is not None:
                return self._reader.note_numbers(values)
        with suppress(csv.Error, CellError):
            rows = list(dialect.split_lines(lines, layout.delimiter))
            if len(rows) == len(lines) and set(map(len, rows)) == {width}:
                if len(rows) == 1:
                    return self._reader.read_row([rows[0][at] for at in positions])[None]
                columns: list[RawColumn] = [[row[at] for row in rows] for at in positions]
                return self._reader.read(columns, len(rows))
        return None

    def _read_carefully(
        self, lines: Sequence[str], topics: Sequence[str], arrival: Arrival
    ) -> list[Row]:
        """A line that is no row gives no cells."""
        rows: list[Row] = []
        for line, topic in zip(lines, topics or [""] * len(lines), strict=True):
            try:
                found = self._rows_in(line.strip("\ufeff \x1a"), topic, arrival)
            except PayloadError as error:
                self._assembler.complain(str(error))
                found = [NO_ROW]
            if found and self._empty_rows:
                if self._schema.keeps_empty_rows:
                    rows += [Row([None] * len(self._schema.fields))] * self._empty_rows
                else:
                    self._passed_over += self._empty_rows
                self._empty_rows = 0
            rows += [row._replace(topic=topic) for row in found] if topic else found
        return rows

    def _rows_in(self, line: str, topic: str, arrival: Arrival) -> list[Row]:
        if "\0" in line:
            raise PayloadError("it is too long, or cut short, or not text")
        layout = self._layouts.get(topic)
        if not line.strip(dialect.DELIMITERS):
            self._empty_rows += bool(line and layout)
            return []
        inner = None if topic or layout else topic_and_payload(line)
        if inner and not self._is_title_or_header(line, inner[1]):
            return [row._replace(topic=inner[0]) for row in self._rows_in(*inner[::-1], arrival)]
        origin = tuple(topic.split("/")) if topic else ()
        records = records_in(line, self._form)
        if records is not None:
            rows = self._assembler.rows(records, origin, arrival)
            self._in_preamble = self._in_preamble and not any(row.cells for row in rows)
            return rows
        if topic and not (layout and layout.is_named):
            value = bare_value(line, self._form, self._schema.data.decimal == ",")
            if value is not None and self._is_a_bare_value(line, origin):
                return self._assembler.rows([Record((), ((),), [value])], origin, arrival)
        return self._csv_rows(line, topic, origin, arrival)

    def _is_title_or_header(self, line: str, payload: str) -> bool:
        """Such as "I/O log", which only looks like a topic and a payload."""
        is_title = self._in_preamble and not any(each.isdigit() for each in payload)
        is_word = len(payload.split()) == 1
        is_header = not payload.startswith(("{", "[")) and "=" not in payload and not is_word
        return (is_title and not is_word) or (is_header and bool(self._finder.named_in(line)))

    def _is_a_bare_value(self, text: str, origin: Origin) -> bool:
        """If not, it is a header, or the whole row of a job that has one column."""
        if self._assembler.names_a_column(origin, ((),)):
            if not self._has_named_values and self._count and len(self._schema.fields) == 1:
                self._assembler.warn("values from other topics came before the target's own topic")
            self._has_named_values = True
            return True
        if len(self._schema.fields) == 1 and not self._has_named_values:
            return False
        return is_number(text) or not self._header_in(text, origin)

    def _csv_rows(self, line: str, topic: str, origin: Origin, arrival: Arrival) -> list[Row]:
        layout = self._layouts.get(topic)
        is_numeric = _NUMBERS.fullmatch(line)
        if layout is None or not is_numeric:
            header = self._finder.named_in(line)
            may_be_partial = topic or self._schema.has_several_feeds
            if not header and may_be_partial and not (layout and layout.positions is not None):
                header = self._header_in(line, origin)
            if not header and self._least_header:
                header = self._partial_header(line, self._least_header)
            if header:
                self._set_layout(topic, header)
                return []
        if line.startswith("# "):
            cells = dialect.split_line(line, layout.delimiter if layout else " ")
            if dialect.is_remark(cells, len(layout.names) if layout else 0):
                return []
        if layout is None and not topic and not self._has_assumed_order:
            self._assembler.note_line(line)
            # A title is no record. Numbers before any header are, and cannot be placed.
            if self._in_preamble and not is_numeric:
                return []
            raise PayloadError(_NO_HEADER)
        layout = layout or self._assume_layout(line, topic)
        row = dialect.split_line(line, layout.delimiter)
        if not is_numeric and dialect.reorders(row, layout.names):
            header = self._finder.of_header(Header(layout.delimiter, dialect.names_in(row)))
            self._set_layout(topic, header)
            return []
        if not dialect.has_width(row, len(layout.names)):
            raise PayloadError(f"it does not have {counted(len(layout.names), 'cell')}")
        if layout.positions is not None:
            return [Row([row[at] for at in layout.positions])]
        return self._assembler.rows([Record((), tuple(zip(layout.names)), row)], origin, arrival)

    def _partial_header(self, line: str, least: Layouts) -> Layout | None:
        found = least.named_in(line)
        if found is None or any(map(is_number, found.names)):
            return None
        return self._finder.of_header(Header(found.delimiter, found.names))

    def _assume_layout(self, line: str, topic: str) -> Layout:
        layout = self._finder.assumed_for(line)
        if layout is None:
            self._assembler.note_line(line)
            raise PayloadError("it has no header, and its cells are not the job's columns")
        self._set_layout(topic, layout)
        return layout

    def _header_in(self, line: str, origin: Origin) -> Layout | None:
        """One that names some of the columns. Other topics or feeds may have the rest."""
        for header in sorted(headers_in(line), key=lambda header: len(header.names) == 1):
            is_text = header.names and not any(map(is_number, header.names))
            if is_text and self._assembler.names_a_column(origin, tuple(zip(header.names))):
                return self._finder.of_header(header)
        return None

    def _set_layout(self, topic: str, layout: Layout) -> None:
        if topic not in self._layouts and len(self._layouts) == MAX_TOPICS:
            raise PayloadError(f"its topic is past the limit of {MAX_TOPICS:,} that send CSV")
        self._layouts[topic] = layout
        self._in_preamble = False


def _note_of(row: Row, feed: int) -> Note:
    device = "/".join(row.origin)
    series = " ".join(filter(None, [f"{feed}:" if feed else "", row.topic, device]))
    time = row.time if row.time and row.time >= EARLIEST_DATE else None
    return Note(row.topic, device, series, time, time, kind=row.kind)
