"""Delimited text. Arrow's compiled parser takes each block that is plain, and `csv` any other.

So a fault is always found by the careful parser, which knows its line.
"""

import csv
import io
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing
from itertools import chain
from pathlib import Path

from node_service.data.tables.columns import RawColumn
from node_service.data.tables.dialect import (
    find_dialect,
    has_width,
    is_remark,
    locate,
    names_in,
    reorders,
    simplified,
    split_line,
    split_lines,
    total_label,
    trimmed,
)
from node_service.data.tables.lines import RecordJoiner, read_records
from node_service.data.tables.numbers import is_number
from node_service.data.tables.source import Chunk, Hints, TableSource
from node_service.data.tables.text import CodePage, read_blocks
from protocol.errors import InputError, counted, quoted
from protocol.job import Data

HEAD_ROWS = 100
_HEAD_CHARACTERS = 2**18
# Past this much text, the compiled parser saves more than it costs to load.
LARGE_FILE_BYTES = 2**18
# The position of a column that a replay's later header does not name.
_LACKING = -1


def _lines_of(text: str) -> list[str]:
    return list(io.StringIO(text, newline="\n"))


class DelimitedText(TableSource):
    """Can be read once, so a pipe will do for a file."""

    unit = "line"

    def __init__(self, path: Path, data: Data, wanted: Sequence[str], width_from: str) -> None:
        self._path = path
        self._code_page = CodePage(data.code_page)
        self._wanted = wanted
        self._blocks = self._read_blocks()
        lines: list[str] = []
        length = 0
        for block in self._blocks:
            lines += _lines_of(block)
            length += len(block)
            if len(lines) >= HEAD_ROWS or (length > _HEAD_CHARACTERS and len(lines) > 2):
                break
        if data.columns is None and not any(line.strip() for line in lines):
            raise InputError(f"{path} is empty: it needs at least a header")
        dialect = find_dialect(lines[:HEAD_ROWS], wanted, data.columns)
        self.names = dialect.names
        self._delimiter = dialect.delimiter
        self._first = "".join(lines[dialect.preamble :])
        self._width_from = width_from or ("data.columns has" if data.columns else "the header has")
        # The number of the last line read, and the last row with its line.
        self._line = dialect.preamble
        self._last: tuple[int, Sequence[str]] = (0, ())
        self._empty_rows = 0
        self.is_code_page_guessed = self._code_page.is_guessed

    def _read_blocks(self) -> Generator[str, None, None]:
        return read_blocks(self._path, self._code_page)

    def chunks(self, positions: list[int], hints: Callable[[], Hints] | None) -> Iterator[Chunk]:
        # The size of a pipe or of compressed text shows only as it is read.
        stored = self._path.stat().st_size if self._path.is_file() else 0
        read = 0
        with closing(self._blocks):
            for block in chain([self._first], self._blocks):
                # The first block settles the decimal mark, so it is always parsed carefully.
                is_bulk = read and max(stored, read + len(block)) > LARGE_FILE_BYTES
                read += len(block)
                chunk = hints and is_bulk and self._parse_in_bulk(block, positions, hints())
                chunk = chunk or self._parse_carefully(block, positions)
                self.is_code_page_guessed = self._code_page.is_guessed
                if len(chunk.lines):
                    yield chunk
        check_last_row(f"{self._path}, line {self._last[0]}", self._last[1])

    def _parse_in_bulk(self, block: str, positions: list[int], hints: Hints) -> Chunk | None:
        from node_service.data.tables.arrow import parse_plain_block

        if self._empty_rows or not positions or _LACKING in positions:
            return None
        parsed = parse_plain_block(block, self._delimiter, len(self.names), positions, hints)
        if parsed is None:
            return None
        columns, count = parsed
        lines = range(self._line + 1, self._line + count + 1)
        self._line += count
        last_line = block[block.rfind("\n", 0, -1) + 1 :]
        self._last = self._line, split_line(last_line, self._delimiter)
        return Chunk(columns, lines)

    def _parse_carefully(self, block: str, positions: list[int]) -> Chunk:
        lines = _lines_of(block)
        start = self._line
        end = start + len(lines)

        def with_more() -> Iterator[str]:
            """A quoted cell may run on into the next block, which is then read too."""
            nonlocal end
            yield from lines
            for more in map(_lines_of, self._blocks):
                end += len(more)
                yield from more

        rows = []
        numbers = []
        empty_rows = 0
        for row in self._split(with_more()) if lines else ():
            if self._is_record(row) or (self.keeps_empty_rows and self._empty_rows):
                rows.append(row)
                numbers.append(self._line)
                self._last = self._line, row
                empty_rows += 0 if self.keeps_empty_rows else self._empty_rows
                self._empty_rows = 0
            if self._line == end:
                break
        return Chunk([[row[at] for row in rows] for at in positions], numbers, empty_rows)

    def _split(self, lines: Iterable[str]) -> Iterator[list[str]]:
        before = self._line
        reader = split_lines(lines, self._delimiter)
        try:
            for row in reader:
                self._line = before + reader.line_num
                yield row
        except csv.Error:
            raise InputError(
                f"{self._path}, line {self._line + 1}: a quote is not closed properly"
            ) from None

    def _is_record(self, row: list[str]) -> bool:
        """False for an empty row or a comment. A full row may well begin with `#N/A` or `#12`."""
        width = len(self.names)
        if len(row) == width and row[0] and row[0][0] not in "# ":
            return True
        cells = trimmed(row)
        if not cells and len(row) >= width:
            self._empty_rows += 1
        if not cells or cells == ["\x1a"] or self._is_comment(row):
            return False
        if not has_width(row, width):
            count = len(row) if len(row) < width else len(cells)
            raise InputError(
                f"{self._path}, line {self._line}: {counted(count, 'value')}, "
                f"but {self._width_from} {width}"
            )
        return True

    def _is_comment(self, row: list[str]) -> bool:
        first = row[0].strip()
        if not first.startswith("#"):
            return False
        if len(row) < len(self.names):
            return True
        return (first == "#" or first[1] == " ") and is_remark(row, len(self.names))


class ReplayedText(DelimitedText):
    """The same for a stream, which must outlive a bad line, and a logger that starts again."""

    def _read_blocks(self) -> Generator[str, None, None]:
        for records in read_records(self._path, LARGE_FILE_BYTES):
            yield self._code_page.recode("".join(f"{record}\n" for record in records))

    def _parse_carefully(self, block: str, positions: list[int]) -> Chunk:
        rows: list[list[str]] = []
        broken = []
        empty_rows = 0
        for line in RecordJoiner().feed(block.split("\n")[:-1], final=True):
            row = split_line(line, self._delimiter)
            if not any(map(is_number, row)) and self._follow_header(line, row, positions):
                continue
            try:
                is_broken = "\0" in line or bool(line.strip() and not row)
                if not (is_broken or self._is_record(row)):
                    continue
            except InputError:
                is_broken = True
            # Rows of empty cells wait for another row, since those at the file's end are no ticks.
            if self.keeps_empty_rows:
                rows += [[""] * len(positions)] * self._empty_rows
            else:
                empty_rows += self._empty_rows
            self._empty_rows = 0
            if is_broken:
                broken.append(len(rows))
            rows.append(["" if is_broken or at == _LACKING else row[at] for at in positions])
        columns: list[RawColumn] = [list(cells) for cells in zip(*rows, strict=True)]
        return Chunk(columns, range(len(rows)), empty_rows, broken)

    def _follow_header(self, line: str, row: list[str], positions: list[int]) -> bool:
        """If the line is a header, it changes the `positions` to suit, in place."""
        dialect = None
        if all(simplified(name) in simplified(line) for name in self._wanted):
            dialect = find_dialect([line.lstrip("\ufeff")], self._wanted, None)
        if dialect and all(len(locate(name, dialect.names)) == 1 for name in self._wanted):
            self.names, self._delimiter = dialect.names, dialect.delimiter
        elif reorders(row, self.names):
            self.names = names_in(row)
        else:
            return False
        found = (locate(name, self.names) for name in self._wanted)
        positions[:] = [each[0] if len(each) == 1 else _LACKING for each in found]
        return True


def check_last_row(where: str, cells: Iterable[str]) -> None:
    if total := total_label(cells):
        raise InputError(
            f"{where}: the last row is labelled {quoted(total)}, "
            "so it seems to be no observation: remove it"
        )
