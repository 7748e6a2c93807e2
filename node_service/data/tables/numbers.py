"""Cells as numbers. What could be read in two ways is refused, never guessed."""

import math
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from protocol.errors import quoted
from protocol.job import EVERY_COLUMN, Data
from protocol.limits import MAX_MAGNITUDE
from protocol.peer import Array

_MISSING = ("", "NA", "N/A", "#N/A", "#NA", "<NA>", "NaN", "NULL", "None", "\\N", "?", ".", "-")
_DASHES = ("--", "\N{EN DASH}", "\N{EM DASH}")
_SPACES = " '\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{RIGHT SINGLE QUOTATION MARK}"
_OTHER_MARK = {".": ",", ",": "."}
# For each decimal mark, a number whose thousands are set apart.
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{other}{_SPACES}])\d{{3}}(\1\d{{3}})*([{mark}]\d*)?")
    for mark, other in _OTHER_MARK.items()
}
# Most cells are like this, and need no closer look to tell that they are numbers.
_PLAIN = re.compile(r"-?[0-9]{1,30}(\.[0-9]*)?")
_NOT_A_NUMBER = (
    "is not a number; if it means none, add it to data.missing, "
    "and if the column is a category, list it in data.categorical"
)


class CellError(ValueError):
    """Why a cell is not a number. `index` is its place among the cells given."""

    def __init__(self, complaint: str, index: int) -> None:
        super().__init__(complaint)
        self.index = index
        # Which of several columns it is in.
        self.column = 0


class Numbers:
    """Reads the cells of one file. A missing value becomes NaN."""

    def __init__(self, data: Data) -> None:
        markers = data.markers.get(EVERY_COLUMN, ())
        words = [*_MISSING, *_DASHES, *(each for each in markers if isinstance(each, str))]
        kept = {word.strip().casefold() for word in data.not_missing or ()}
        words = [word for word in words if word.strip().casefold() not in kept]
        # The spellings of a missing value that need no further look.
        self.missing_words = words
        self._as_nan = dict.fromkeys(words, "nan")
        self._missing_words = {word.strip().casefold() for word in words}
        readings = (_readings(str(each)) for each in markers)
        self.marker_values = [value for each in readings for value in each.values()]
        self.has_markers = bool(self.marker_values)
        self._mark = None if data.decimal == "auto" else str(data.decimal)
        self._settled = self._mark is not None

    def is_missing(self, cell: str) -> bool:
        return cell.strip().casefold() in self._missing_words

    @property
    def decimal_mark(self) -> str | None:
        """None until the job, or some cell, has settled it."""
        return self._mark

    def is_missing_label(self, cell: str) -> bool:
        if self.is_missing(cell):
            return True
        values = _readings(cell).values() if self.has_markers else ()
        return any(each in self.marker_values for each in values)

    def learn_mark(self, columns: Iterable[list[Any]]) -> None:
        """From any of these columns, so that one can settle what another leaves open."""
        for column in columns:
            if self._mark is not None:
                return
            texts = (cell for cell in column if isinstance(cell, str))
            self._learn_mark([cell for cell in texts if "." in cell or "," in cell], default=None)

    def parse(self, cells: list[str]) -> Array:
        joined = "".join(cells)
        values = None
        has_point = "." in joined
        if not (has_point and self._mark == ",") and "_" not in joined:
            with suppress(ValueError):
                plain = map(self._as_nan.get, cells, cells)
                values = np.fromiter(map(float, plain), float, len(cells))
                if self._mark is None and has_point:
                    self._learn_mark(cells, default=".")
        if values is None:
            values = self._parse_carefully(cells)
        self.blank_markers(values)
        huge = np.flatnonzero(np.abs(values) > MAX_MAGNITUDE)
        if len(huge):
            raise _error(cells, int(huge[0]), f"is past the limit of {MAX_MAGNITUDE:g}")
        return values

    def parse_plain(
        self, lines: Sequence[str], delimiter: str, positions: list[int]
    ) -> Array | None:
        """Unquoted lines at twice the speed, or None if any cell needs `parse`."""
        if not lines[0].strip() or (self._mark != "." and "." in "".join(lines)):
            return None
        try:
            values = np.loadtxt(
                lines, delimiter=delimiter, usecols=positions, comments=None, ndmin=2
            )
        except ValueError:
            return None
        self.blank_markers(values)
        is_sound = len(values) == len(lines) and not (np.abs(values) > MAX_MAGNITUDE).any()
        return values if is_sound else None

    def blank_markers(self, values: Array) -> None:
        if self.has_markers:
            values[np.isin(values, self.marker_values)] = np.nan

    def _learn_mark(self, cells: list[str], default: str | None) -> None:
        """Take the decimal mark from the first cell that can be read only one way."""
        readings = (_readings(cell) for cell in cells if not self.is_missing(cell))
        self._mark = next((next(iter(each)) for each in readings if len(each) == 1), None)
        pointed = (cell for cell in cells if "." in cell)
        if self._mark is None and not all(map(self.is_missing, pointed)):
            self._mark = default

    def _parse_carefully(self, cells: list[str]) -> Array:
        if self._mark is None:
            self._learn_mark(cells, default=None if "," in "".join(cells) else ".")
        values = np.full(len(cells), np.nan)
        for index, cell in enumerate(cells):
            if self.is_missing(cell):
                continue
            readings = _readings(cell)
            if not readings:
                raise _error(cells, index, _NOT_A_NUMBER)
            if self._mark is None and len(set(readings.values())) > 1:
                raise _error(cells, index, 'can be read two ways: set data.decimal to "." or ","')
            mark = self._mark or next(iter(readings))
            if mark not in readings:
                whose = "data.decimal is" if self._settled else "other numbers here have"
                raise _error(cells, index, f"does not fit: {whose} the decimal mark {mark!r}")
            values[index] = readings[mark]
        return values


def are_plain(cells: Iterable[Any]) -> bool:
    """Whether each is text that is a number at a glance."""
    try:
        return all(map(_PLAIN.fullmatch, cells))
    except TypeError:
        return False


def is_number(cell: str) -> bool:
    if _PLAIN.fullmatch(cell):
        return True
    return any(map(math.isfinite, _readings(cell).values()))


def _readings(cell: str) -> dict[str, float]:
    """The cell's value under each decimal mark that makes it a number."""
    text = cell.strip().replace("\N{MINUS SIGN}", "-")
    readings = {}
    for mark, other in _OTHER_MARK.items():
        grouped = _GROUPED[mark].fullmatch(text)
        digits = text.replace(grouped[1], "") if grouped else text
        if other not in digits and "_" not in digits:
            with suppress(ValueError):
                readings[mark] = float(digits.replace(mark, "."))
    return readings


def _error(cells: list[str], index: int, complaint: str) -> CellError:
    return CellError(f"{quoted(cells[index])} {complaint}", index)
