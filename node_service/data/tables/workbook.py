"""One sheet of an Excel workbook. People type these, so it may have a title and a total."""

import warnings
import zipfile
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
from importlib import import_module
from itertools import chain, islice
from pathlib import Path
from typing import Any

from node_service.data.tables.columns import Unreadable
from node_service.data.tables.delimited import HEAD_ROWS, check_last_row
from node_service.data.tables.dialect import find_header, total_label
from node_service.data.tables.source import Chunk, Hints, TableSource
from protocol.errors import InputError, counted, quoted, require_extra, suggestion
from protocol.job import Data

_ROWS_AT_ONCE = 1_000
# Formulas are looked for in this many rows. Later ones with no value count as missing.
_ROWS_WITH_FORMULAS = 1_100
# A workbook's text is loaded whole, however its rows are read.
_MAX_SHARED_TEXT = 2**28
_UNSAVED = Unreadable("a formula has no saved value: open the workbook and save it again")

# A row's number, its cells, and how many empty rows come just before it.
_Record = tuple[int, list[Any], int]


class Workbook(TableSource):
    unit = "line"

    def __init__(self, path: Path, data: Data, wanted: Sequence[str]) -> None:
        self._path = path
        self._rows = _rows_of(path, data.sheet)
        head = list(islice(self._rows, HEAD_ROWS))
        width = max(map(len, head), default=0)
        texts = [[_text(cell) for cell in row] + [""] * (width - len(row)) for row in head]
        if data.columns is None and not any(map(any, texts)):
            raise InputError(f"{path} is empty: it needs at least a header")
        header = find_header(texts, wanted, data.columns)
        self.names = header.names
        self._line = header.preamble
        self._head = head[header.preamble :]

    def chunks(self, positions: list[int], hints: Callable[[], Hints] | None) -> Iterator[Chunk]:
        with closing(self._rows):
            records = self._without_total(self._records())
            while batch := list(islice(records, _ROWS_AT_ONCE)):
                lines, rows, empty_rows = zip(*batch, strict=True)
                yield Chunk([[row[at] for row in rows] for at in positions], lines, sum(empty_rows))

    def _without_total(self, records: Iterator[_Record]) -> Iterator[_Record]:
        last = next(records, None)
        if last is None:
            return
        for record in records:
            yield last
            last = record
        line, row, _ = last
        if self.refuses_a_total:
            check_last_row(f"{self._path}, line {line}", map(_text, row))
        self.ended_in_a_total = total_label(map(_text, row)) is not None
        if not self.ended_in_a_total:
            yield last

    def _records(self) -> Iterator[_Record]:
        width = len(self.names)
        empty_rows = 0
        for line, row in enumerate(chain(self._head, self._rows), self._line + 1):
            filled = [at for at, cell in enumerate(row) if _text(cell)]
            if not filled and not self.keeps_empty_rows:
                empty_rows += 1
            elif filled and filled[-1] >= width:
                raise InputError(
                    f"{self._path}, line {line}: {counted(filled[-1] + 1, 'value')}, "
                    f"but the header has {width}"
                )
            elif filled != [0] or width == 1 or not _text(row[0]).startswith("#"):
                yield line, row + [None] * (width - len(row)), empty_rows
                empty_rows = 0


def _text(cell: object) -> str:
    return "" if cell is None else " ".join(str(cell).split())


def _rows_of(path: Path, title: str | None) -> Generator[list[Any], None, None]:
    with zipfile.ZipFile(path) as archive:
        parts = {each.filename: each.file_size for each in archive.infolist()}
    if "xl/workbook.xml" not in parts:
        raise InputError(
            f"{path} is a zip archive, but no .xlsx workbook: unpack it, or save as CSV"
        )
    if any(size > _MAX_SHARED_TEXT for name, size in parts.items() if "worksheets/" not in name):
        raise InputError(f"{path} is past the limit of {_MAX_SHARED_TEXT:,} bytes of text")
    require_extra("openpyxl", "excel", f"reading {path}")
    openpyxl = import_module("openpyxl")
    with path.open("rb") as file, path.open("rb") as again:
        with warnings.catch_warnings(action="ignore"):
            values = openpyxl.load_workbook(file, read_only=True, data_only=True)
            formulas = openpyxl.load_workbook(again, read_only=True)
        for sheet in _chosen(values.worksheets, title, path):
            written = formulas[sheet.title]
            written.reset_dimensions()
            written_rows = islice(written.iter_rows(), _ROWS_WITH_FORMULAS)
            for cells in sheet.iter_rows():
                row = [cell.value for cell in cells]
                for at, cell in enumerate(next(written_rows, ())):
                    if cell.data_type == "f" and row[at] is None and cells[at].data_type == "n":
                        row[at] = _UNSAVED
                yield row


def _chosen(sheets: list[Any], title: str | None, path: Path) -> list[Any]:
    """The sheet with that title, or else the only visible one that holds anything, if any."""
    if title is None:
        chosen = [each for each in sheets if each.sheet_state == "visible"]
    elif not (chosen := [each for each in sheets if each.title.casefold() == title.casefold()]):
        hint = suggestion(title, [each.title for each in sheets])
        raise InputError(f"{path} has no sheet {quoted(title)}: {hint}")
    for sheet in chosen:
        sheet.reset_dimensions()  # which some programs write wrongly
    filled = [each for each in chosen if any(c is not None for row in each.values for c in row)]
    if len(filled) > 1:
        names = " and ".join(quoted(each.title) for each in filled[:2])
        raise InputError(f"{path} has the sheets {names}: choose one with data.sheet")
    return filled
