"""Where the columns are in a feed's CSV lines: by a header, or by the job's order."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

from node_service.data.feeds.payloads.record import epoch_seconds
from node_service.data.feeds.saved import Header
from node_service.data.tables import dialect
from node_service.data.tables.numbers import is_number

_DATE_OR_CLOCK = re.compile(r"\s*\[?(\d{4}[-/]\d\d[-/]\d\d|\d\d?[-/.]\d\d?[-/.]\d\d|\d\d?:\d\d)")


class Layout(NamedTuple):
    delimiter: str
    names: tuple[str, ...]
    # Where each of the job's columns is. None if the lines hold only some of them.
    positions: tuple[int, ...] | None
    # Whether a header gave it.
    is_named: bool = True


def is_time(cell: str) -> bool:
    """Whether a cell is plainly a date, a time of day or a count since 1970."""
    with suppress(ValueError):
        return epoch_seconds(float(cell)) is not None
    return bool(_DATE_OR_CLOCK.match(cell))


def headers_in(line: str) -> Iterator[Header]:
    """The line as a header, under each delimiter in turn."""
    for delimiter in dialect.DELIMITERS:
        names = dialect.names_in(dialect.split_line(line.removeprefix("# "), delimiter))
        # With one column, no delimiter was seen. A tab is one that cannot split a number.
        yield Header(delimiter if len(names) > 1 else "\t", names)


class Layouts:
    def __init__(self, columns: Sequence[str], assumed: Sequence[str], time: str | None) -> None:
        """`assumed` are the columns of lines that come with no header."""
        self._columns = columns
        self._keys = [dialect.simplified(name) for name in columns]
        self._assumed = tuple(assumed)
        self._time = time

    def of_header(self, header: Header) -> Layout:
        found = [dialect.locate(name, header.names) for name in self._columns]
        is_whole = all(len(each) == 1 for each in found)
        return Layout(*header, tuple(each[0] for each in found) if is_whole else None)

    def named_in(self, line: str) -> Layout | None:
        """If this line is a header that names every column."""
        text = dialect.simplified(line.replace('""', '"'))
        if not all(key in text for key in self._keys):
            return None
        layouts = map(self.of_header, headers_in(line))
        return next((layout for layout in layouts if layout.positions is not None), None)

    def assumed_for(self, line: str) -> Layout | None:
        """If this line is a row in the assumed order. A time stamp may come first or last."""
        for delimiter in dialect.DELIMITERS:
            row = dialect.split_line(line, delimiter)
            names = self._names_of(row) if any(map(is_number, row)) else None
            if names:
                layout = self.of_header(Header(delimiter if len(names) > 1 else "\t", names))
                if layout.positions is not None:
                    return layout._replace(is_named=False)
        return None

    def _names_of(self, row: list[str]) -> tuple[str, ...] | None:
        names = self._assumed
        if dialect.has_width(row, len(names)):
            has_moved = names[-1] == self._time and is_time(row[0]) and not is_time(row[-1])
            return (names[-1], *names[:-1]) if has_moved else names
        if dialect.has_width(row, len(names) + 1):
            if is_time(row[0]):
                return ("", *names)
            if is_time(dialect.trimmed(row)[-1]):
                return (*names, "")
        return None
