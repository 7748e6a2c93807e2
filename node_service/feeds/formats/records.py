"""Lines of a feed, as CSV or JSON objects, turned into ticks. No line is ever an error."""

import csv
import itertools
import json
import logging
import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from node_service.feeds.formats.columns import ColumnReader, RawColumn, Roles
from node_service.feeds.formats.dialect import (
    DELIMITERS,
    are_bare,
    has_width,
    is_remark,
    locate,
    names_in,
    simplified,
    split_line,
    split_lines,
)
from node_service.feeds.formats.lines import BROKEN
from node_service.feeds.formats.numbers import CellError, is_number
from node_service.feeds.formats.text import CodePage
from node_service.ticks import Ticks
from protocol.job import Data
from protocol.peer import Array

log = logging.getLogger("onehop")

Cells = list[str]

_complaints = itertools.count(1)
_NO_HEADER = "no header has named the columns, and the job has no data.columns"
_NO_ROW = "it is neither a row that fits the columns nor a JSON object"
_UNUSUAL_STARTS = {"", "#", "{", BROKEN, *DELIMITERS} - {" "}
_MANY_LINES = 16
_NUMBERS = re.compile(r"[-+.\deE,;|\s]+")


class Records:
    """Reads one session: a file, a connection or a subscription."""

    def __init__(
        self,
        data: Data,
        columns: Sequence[str],
        is_file: bool = False,
        keeps_empty_rows: bool = False,
        roles: Roles | None = None,
    ) -> None:
        """A file must name its columns. Elsewhere a header is optional.

        A row of empty cells that is kept is a tick with no data, once another row follows it.
        """
        self._keeps_empty_rows = keeps_empty_rows
        self._empty_rows = 0
        self._columns = columns
        self._passed_over = 0
        self._reader = ColumnReader(data, columns, roles or Roles(), is_feed=True)
        self._numbers = self._reader.numbers
        self._code_page = CodePage(data.code_page)
        self._assumed = data.columns or (None if is_file else tuple(columns))
        self._delimiter: str | None = None
        self._positions: list[int] = []
        self._width = self._count = 0
        self._in_preamble = self._assumed is None

    def carry_on_from(self, earlier: "Records") -> None:
        """A file that takes over from another need not repeat the header."""
        self._delimiter = earlier._delimiter
        self._positions = earlier._positions
        self._width = earlier._width
        self._in_preamble = earlier._in_preamble

    def read(self, lines: Sequence[str]) -> Ticks:
        lines = list(map(self._code_page.recode, lines))
        values, broken = self._read_quickly(lines) or self._read_carefully(lines)
        self._count += len(broken)
        passed_over = 0
        if broken:
            passed_over = self._passed_over
            self._passed_over = 0
        start = self._count - len(broken)
        return Ticks(values, np.array(broken, bool), start, passed_over, self._reader.time_form)

    def _read_quickly(self, lines: Sequence[str]) -> tuple[Array, list[bool]] | None:
        """All at once, if every line is a plain row."""
        delimiter = self._delimiter
        sound = [False] * len(lines)
        if (
            self._empty_rows
            or delimiter is None
            or not lines
            or any(line[:1] in _UNUSUAL_STARTS for line in lines)
        ):
            return None
        is_plain = len(lines) >= _MANY_LINES and not self._reader.wordy
        if is_plain and are_bare(lines, delimiter, self._width):
            values = self._numbers.parse_plain(lines, delimiter, self._positions)
            if values is not None:
                return self._reader.note_numbers(values), sound
        with suppress(csv.Error, CellError):
            rows = list(split_lines(lines, delimiter))
            if len(rows) == len(lines) and set(map(len, rows)) == {self._width}:
                if len(rows) == 1:
                    return self._reader.read_row([rows[0][at] for at in self._positions])[
                        None
                    ], sound
                columns: list[RawColumn] = [[row[at] for row in rows] for at in self._positions]
                return self._reader.read(columns, len(rows)), sound
        return None

    def _read_carefully(self, lines: Sequence[str]) -> tuple[Array, list[bool]]:
        values = np.full((self._empty_rows + len(lines), len(self._columns)), np.nan)
        broken: list[bool] = []
        for line in lines:
            cells = self._cells(line.strip("\ufeff \x1a"))
            if cells is None:
                continue
            if self._keeps_empty_rows:
                broken += [False] * self._empty_rows
            else:
                self._passed_over += self._empty_rows
            self._empty_rows = 0
            try:
                if cells:
                    values[len(broken)] = self._reader.read_row(cells)
            except CellError as error:
                if self._adopt_header(line):
                    continue
                complain(str(error))
            if not cells:
                complain(_NO_HEADER if self._in_preamble else _NO_ROW)
            broken.append(not cells)
        return values[: len(broken)], broken

    def _cells(self, line: str) -> Cells | None:
        """The wanted cells. Empty for a broken line, and None for one that is no record."""
        if line.startswith("{"):
            return self._json_cells(line)
        if BROKEN in line:
            return []
        if not line.strip(DELIMITERS):
            self._empty_rows += bool(line and self._delimiter)
            return None
        if self._delimiter is None and self._adopt_header(line):
            return None
        if line.startswith("# ") and is_remark(
            split_line(line, self._delimiter or " "), self._width
        ):
            return None
        if self._in_preamble:
            # A title is no record. Numbers before any header are, and cannot be placed.
            return [] if _NUMBERS.fullmatch(line) else None
        if self._delimiter is None and not self._adopt_assumed(line):
            return []
        row = split_line(line, self._delimiter or ",")
        if has_width(row, self._width):
            return [row[at] for at in self._positions]
        return None if self._adopt_header(line) else []

    def _json_cells(self, line: str) -> Cells:
        try:
            record = json.loads(line, parse_float=str, parse_int=str, parse_constant=str)
        except (ValueError, RecursionError):
            return []
        names = list(record)
        found = [
            [name] if name in record else [names[at] for at in locate(name, names)]
            for name in self._columns
        ]
        if not any(found):
            return []
        self._in_preamble = False
        values = (record[keys[0]] if len(keys) == 1 else None for keys in found)
        return [str(value) if isinstance(value, str | bool) else "" for value in values]

    def _adopt_header(self, line: str) -> bool:
        """A line that names every wanted column sets the layout from there on."""
        if not all(
            simplified(name) in simplified(line.replace('""', '"')) for name in self._columns
        ):
            return False
        for delimiter in DELIMITERS:
            names = names_in(split_line(line.removeprefix("# "), delimiter))
            if self._adopt(delimiter, names):
                return True
        return False

    def _adopt_assumed(self, line: str) -> bool:
        names = self._assumed or ()
        for delimiter in DELIMITERS:
            row = split_line(line, delimiter)
            fits = has_width(row, len(names))
            if fits and any(map(is_number, row)) and self._adopt(delimiter, names):
                return True
        return False

    def _adopt(self, delimiter: str, names: Sequence[str]) -> bool:
        found = [locate(name, names) for name in self._columns]
        if any(len(each) != 1 for each in found):
            return False
        # With one column, no delimiter was seen. A tab is one that cannot split a number.
        self._delimiter = delimiter if len(names) > 1 else "\t"
        self._positions = [each[0] for each in found]
        self._width = len(names)
        self._in_preamble = False
        return True


def complain(reason: str) -> None:
    """Ever more rarely, so that a feed of junk cannot fill the log."""
    count = next(_complaints)
    if count.bit_count() == 1:
        log.warning("skipped a line of the feed (%d so far): %s", count, reason)
