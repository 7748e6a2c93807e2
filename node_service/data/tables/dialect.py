"""Works out from a file's first lines how its cells are separated and where its header is."""

import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from math import inf
from typing import TYPE_CHECKING

from node_service.data.tables.numbers import is_number
from protocol.limits import MAX_LINE_LENGTH

if TYPE_CHECKING:
    from _csv import Reader

# In order of preference. A space stands for any run of white space.
DELIMITERS = "\t;,| "
_EXCEL_HINT = re.compile(r'"?sep=.\s*"?\s*', re.IGNORECASE)
_SPACING = re.compile(r"[\s_]+")
_TOTAL = re.compile(r"(grand |sub-?)?totals?:?|sum:?", re.IGNORECASE)

csv.field_size_limit(MAX_LINE_LENGTH)


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    names: tuple[str, ...]
    # How many lines come before the first row of data.
    preamble: int


def simplified(name: str) -> str:
    """A column's name without what varies from site to site: case, spacing and Unicode form."""
    return _SPACING.sub("", unicodedata.normalize("NFKC", name).casefold())


def locate(name: str, names: Sequence[str]) -> list[int]:
    """Where a column is: by its exact name or, failing that, whatever its case and spacing."""
    exact = [at for at, each in enumerate(names) if each == name]
    return exact or [at for at, each in enumerate(names) if simplified(each) == simplified(name)]


def split_lines(lines: Iterable[str], delimiter: str) -> "Reader":
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)


def split_line(line: str, delimiter: str) -> list[str]:
    """No cells, if its quotes are wrong."""
    try:
        return next(split_lines([line], delimiter), [])
    except csv.Error:
        return []


def trimmed(cells: Sequence[str]) -> Sequence[str]:
    """Without the empty cells that spreadsheets leave at the end."""
    end = len(cells)
    while end and not cells[end - 1].strip():
        end -= 1
    return cells[:end]


def has_width(row: Sequence[str], width: int) -> bool:
    """Whether a row has this many cells, give or take empty ones at its end."""
    return len(trimmed(row)) <= width <= len(row)


def is_remark(row: Sequence[str], width: int) -> bool:
    """Of a line that begins with "# ": whether it is a comment, and not a row labelled so."""
    return not (has_width(row, width) and row[0].strip() != "#" and any(map(is_number, row[1:])))


def are_bare(lines: Sequence[str], delimiter: str, width: int) -> bool:
    """Whether every line is a full row, with no quotes and no comments."""
    text = "".join(lines)
    if delimiter == " " or '"' in text or "#" in text:
        return False
    return {line.count(delimiter) for line in lines} == {width - 1}


def reorders(row: Sequence[str], header: Sequence[str]) -> bool:
    """Whether a row is another header, with two or more of the same names, and one moved."""
    if len(row) < len(header) or any(map(is_number, row)):
        return False
    old, new = list(map(simplified, header)), list(map(simplified, row))
    kept = set(old) & set(new) - {""}
    return len(kept) > 1 and any(old.index(name) != new.index(name) for name in kept)


def total_label(cells: Iterable[str]) -> str | None:
    """The cell, if any, that marks a row as a spreadsheet's total."""
    return next(filter(_TOTAL.fullmatch, map(str.strip, cells)), None)


def find_dialect(
    head: Sequence[str], wanted: Iterable[str], names: Sequence[str] | None
) -> Dialect:
    """The likeliest dialect.

    `wanted` are columns that should be there; `names` replace a header.
    """
    keys = {simplified(name) for name in names or wanted}
    hint_lines = int(bool(head and _EXCEL_HINT.fullmatch(head[0])))
    text = "".join(head)
    present = [each for each in DELIMITERS if each in text or (each == " " and "\t" in text)]

    def candidate(delimiter: str) -> _Candidate:
        return _Candidate(dict(_filled_rows(head, delimiter)), delimiter, keys, names, hint_lines)

    tried = {each: candidate(each) for each in present}
    # Those that the text lacks all give one column, which cannot hold two of the names.
    if names is not None or all(each.merit[0] < 2 for each in tried.values()):
        tried |= {each: candidate(each) for each in DELIMITERS if each not in tried}
    in_order = (tried[each] for each in DELIMITERS if each in tried)
    return max(in_order, key=lambda each: each.merit).dialect


def find_header(
    head: Sequence[list[str]], wanted: Iterable[str], names: Sequence[str] | None
) -> Dialect:
    """The same for a worksheet's first rows, which need no delimiter."""
    keys = {simplified(name) for name in names or wanted}
    rows = {number: row for number, row in enumerate(head, 1) if trimmed(row)}
    return _Candidate(rows, "", keys, names, 0).dialect


class _Candidate:
    """The first rows of a file, by their last lines, as one delimiter would have them."""

    def __init__(
        self,
        rows: dict[int, list[str]],
        delimiter: str,
        keys: set[str],
        names: Sequence[str] | None,
        hint_lines: int,
    ) -> None:
        self._keys = keys
        widths = Counter(map(len, rows.values()))
        self._width = max(widths, key=lambda width: (widths[width], width), default=0)
        if names is not None:
            end = self._header_after_all(rows)
            preamble = end or hint_lines
            header = names_in(rows[end]) if end else tuple(names)
            self.dialect = Dialect(delimiter, header, preamble)
            fitting = (has_width(row, len(self.dialect.names)) for row in rows.values())
            self.merit: tuple[float, ...] = (sum(fitting), self._width)
            return
        end = self._header(rows)
        self.dialect = Dialect(delimiter, names_in(rows.get(end, [])), end)
        columns = len(self.dialect.names)
        fitting = (has_width(row, columns) for at, row in rows.items() if at >= end)
        matches = self._likeness(self.dialect.names)[0]
        self.merit = (matches, columns > 1, -self._first_data(rows, end), sum(fitting))

    def _first_data(self, rows: dict[int, list[str]], end: int) -> float:
        """The first line with a wanted number under this header. No later header may hide it."""
        names = names_in(rows.get(end, []))
        wanted = [at for at, name in enumerate(names) if simplified(name) in self._keys]
        full = (line for line, row in rows.items() if line > end and has_width(row, len(names)))
        return next((line for line in full if any(is_number(rows[line][at]) for at in wanted)), inf)

    def _header_after_all(self, rows: dict[int, list[str]]) -> int:
        """A file may carry the header that it was said to lack, or begin with a part of it."""
        for at, (end, row) in enumerate(rows.items()):
            cells = set(map(simplified, row))
            is_part = at == 0 and cells < self._keys and len(cells) == len(row)
            if is_part or cells >= self._keys:
                return end
        return 0

    def _likeness(self, row: Sequence[str]) -> tuple[int, bool]:
        """How much a row looks like the header: the wanted names in it, then being full."""
        names = names_in(row)
        full = len(names) <= self._width < 2 * sum(map(bool, names))
        return len(self._keys.intersection(map(simplified, names))), full

    def _header(self, rows: dict[int, list[str]]) -> int:
        best = 0
        most = (-1, False)
        for end, row in rows.items():
            if (likeness := self._likeness(row)) > most:
                best, most = end, likeness
            # No later row can be more like it, or else it would hide this one's data.
            if likeness[0] == len(self._keys) and (most[1] or self._first_data(rows, end) < inf):
                break
        # A title can mention a column too. Then the header is the row that follows it.
        below = next((end for end in rows if end > best), None)
        if not below or all(name[:1].isdigit() for name in self._keys):
            return best
        matches, is_full = self._likeness(rows[best])
        # A value can look like a name too, as `y` does. But a row with numbers is then data.
        if is_full and any(map(is_number, rows[below])):
            return best
        return below if self._likeness(rows[below])[0] >= max(matches, 1) else best


def _filled_rows(head: Sequence[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Each row that holds anything, under the number of its last line."""
    # NumPy writes its header as a comment.
    lines = ("" if _EXCEL_HINT.fullmatch(line) else line.removeprefix("# ") for line in head)
    reader = split_lines(lines, delimiter)
    while reader.line_num < len(head):
        with suppress(csv.Error):
            row = next(reader)
            if trimmed(row):
                yield reader.line_num, row


def names_in(row: Sequence[str]) -> tuple[str, ...]:
    return tuple(cell.strip() for cell in trimmed(row))
