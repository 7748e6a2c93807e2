"""A table in any format, read by column name, a block at a time."""

import io
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from node_service.data.tables.columns import ColumnReader, RawColumn, Roles, coded
from node_service.data.tables.conversion import convert_rows
from node_service.data.tables.delimited import DelimitedText, ReplayedText
from node_service.data.tables.dialect import locate
from node_service.data.tables.numbers import CellError, Numbers, is_number
from node_service.data.tables.recoding import job_names, site_name
from node_service.data.tables.source import Chunk, Hints, TableSource
from node_service.data.tables.text import EXCEL, NUMPY, PARQUET, is_signed
from node_service.data.tables.times import AmbiguousDateError
from protocol.errors import InputError, RowError, counted, quoted, suggestion
from protocol.job import Data
from protocol.peer import Array

_FORMATS = {PARQUET: "Parquet", EXCEL: "an Excel workbook", NUMPY: "a NumPy array"}
_NO_ROLES = Roles()


@dataclass(frozen=True)
class Block:
    # NaN where a value is missing.
    values: Array
    # The line of the file on which each row ends, or its row if the file has no lines.
    lines: Sequence[int]
    # The column asked for as text, with None where it is missing.
    labels: list[str | None] | None = None
    # Rows of empty cells that were passed over.
    empty_rows: int = 0
    # In a replay, the places of lines that are no rows.
    broken: Sequence[int] = ()
    # For each row, its cells in the columns that were asked for as they are.
    cells: Sequence[Sequence[Any]] = ()


def signature_of(path: Path) -> bytes | None:
    """Which typed format the file is in. None means text."""
    try:
        if path.is_dir():
            return PARQUET
        with path.open("rb") if path.is_file() else io.BytesIO() as file:
            start = file.read(8)
    except OSError:
        return None
    return next((each for each in _FORMATS if is_signed(start, each)), None)


class Table:
    """Can be read once.

    Attributes:
        reader: Once `blocks` has begun, what it has learnt of the columns.
    """

    def __init__(
        self,
        path: Path,
        data: Data,
        wanted: Sequence[str],
        width_from: str = "",
        source: TableSource | None = None,
        complain: Callable[[str, str], None] | None = None,
    ) -> None:
        """Open the file at `path`, unless a `source` is given.

        Args:
            path: The file, or the name by which messages call the `source`.
            data: How the file is written.
            wanted: Columns known to be there. They help to find the header.
            width_from: Tells the user, in a message, what set the number of columns.
            source: Columns that are already at hand.
            complain: Makes it a replay, in which a row that cannot be read is a gap and no
                error. It is given the cause, and a detail that may quote a cell.
        """
        self.path = path
        self.data = data
        self._complain = complain
        self._signature = None if source else signature_of(path)
        with self._naming_the_format():
            self.source = source or self._open([site_name(data, x) for x in wanted], width_from)
        self.names = job_names(data, self.source.names)
        self.source.refuses_a_total = complain is None

    def _open(self, wanted: Sequence[str], width_from: str) -> TableSource:
        if self._signature == PARQUET:
            from node_service.data.tables.arrow import Parquet

            return Parquet(self.path)
        if self._signature == EXCEL:
            from node_service.data.tables.workbook import Workbook

            return Workbook(self.path, self.data, wanted)
        if self._signature == NUMPY:
            from node_service.data.tables.arrays import read_npy

            return read_npy(self.path, self.data)
        kind = ReplayedText if self._complain else DelimitedText
        return kind(self.path, self.data, wanted, width_from)

    @contextmanager
    def _naming_the_format(self) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except Exception as error:  # each library has many kinds of its own
            if self._signature is None:
                raise
            kind = _FORMATS[self._signature]
            raise InputError(
                f"{self.path} cannot be read as {kind}: {quoted(str(error))}"
            ) from None

    def has(self, name: str) -> bool:
        return bool(locate(name, self.names))

    def position(self, name: str) -> int:
        found = locate(name, self.names)
        if len(found) > 1:
            raise InputError(f"{self.path} has more than one column {quoted(name)}")
        if not found:
            name = site_name(self.data, name)
            hint = suggestion(name, self.source.names)
            numbers = Numbers(self.data)
            if all(is_number(each) or numbers.is_missing(each) for each in self.source.names):
                hint = "if the file has no header, name its columns in data.columns"
            elif self.source.is_code_page_guessed and not name.isascii():
                hint = f"{hint} (it is not Unicode, and may need data.code_page)"
            raise InputError(f"{self.path} has no column {quoted(name)}: {hint}")
        if not self.source.is_readable(found[0]):
            raise InputError(f"{self.path}, column {quoted(name)}: it holds no numbers or labels")
        return found[0]

    def chunks(
        self, positions: list[int], hints: Callable[[], Hints] | None = None
    ) -> Generator[Chunk, None, None]:
        with self._naming_the_format():
            yield from self.source.chunks(positions, hints)

    def blocks(
        self,
        columns: Sequence[str],
        label: str | None = None,
        roles: Roles = _NO_ROLES,
        verbatim: Sequence[str] = (),
    ) -> Iterator[Block]:
        """The cells of the `verbatim` columns are given as they are."""
        names = [*columns, *(name for name in verbatim if name not in columns)]
        as_they_are = list(map(names.index, verbatim))
        names += [label] if label is not None else []
        self.reader = reader = ColumnReader(self.data, columns, roles, is_feed=bool(self._complain))
        numbers = reader.numbers

        def hints() -> Hints:
            wordy = frozenset([*reader.wordy, *as_they_are, *range(len(columns), len(names))])
            return Hints(wordy, numbers.decimal_mark, numbers.missing_words, reader.clocks)

        positions = [self.position(name) for name in names]
        for raw, lines, empty_rows, broken in self.chunks(positions, hints):
            is_label = False
            try:
                values = self._values(raw[: len(columns)], len(lines), len(broken))
                is_label = True
                labels = None if label is None else reader.labels(label, raw[-1])
            except CellError as error:
                name = names[-1 if is_label else error.column]
                raise InputError(
                    f"{self.place(lines[error.index])}, column {quoted(name)}: {error}"
                ) from None
            except AmbiguousDateError as error:
                raise InputError(f"{self.path}, column {quoted(error.column)}: {error}") from None
            cells = list(zip(*(_cells_of(raw[at]) for at in as_they_are), strict=True))
            yield Block(values, lines, labels, empty_rows, broken, cells)
        if self.source.ended_in_a_total:
            blank = [[None] * len(verbatim)] if verbatim else []
            yield Block(np.full((1, len(columns)), np.nan), [0], broken=[0], cells=blank)

    def _values(self, raw: list[RawColumn], count: int, broken: int) -> Array:
        if self._complain is None:
            return self.reader.read(raw, count)
        for _ in range(broken):
            self._complain(f"it does not have {counted(len(self.source.names), 'cell')}", "")
        try:
            return self.reader.read(raw, count)
        except CellError:
            cells = map(_cells_of, raw)
            return convert_rows(self.reader, list(zip(*cells, strict=True)), self._complain)

    def place(self, line: int) -> str:
        return f"{self.path}, {self.source.unit} {line}"

    @contextmanager
    def blaming(self, lines: Sequence[int] = (), kept: np.ndarray | None = None) -> Iterator[None]:
        """Names the file in any bad input, and a bad row's line. The rows may be some `kept`."""
        try:
            yield
        except RowError as error:
            line = lines[error.row if kept is None else kept[error.row]]
            raise InputError(f"{self.place(line)}: {error}") from None
        except InputError as error:
            raise InputError(f"{self.path}: {error}") from None


def _cells_of(column: RawColumn) -> list[Any]:
    if isinstance(column, list):
        return column
    cells, places = coded(column)
    return [cells[at] for at in places]
