"""A source's cells as typed columns. Every reader of rows ends here, whatever the format."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date, time
from decimal import Decimal
from functools import cache, partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from node_service.data.design.categories import (
    OTHER_LEVEL,
    TRUTH_VALUES,
    canonical,
    key_of,
    unknown_level,
)
from node_service.data.design.design import Design
from node_service.data.tables.numbers import CellError, Numbers, is_number
from node_service.data.tables.recoding import recoding_of
from node_service.data.tables.times import AmbiguousDateError, Times
from node_service.data.time_form import TimeForm
from protocol.errors import InputError, quoted
from protocol.job import Data
from protocol.limits import MAX_LEVELS, MAX_MAGNITUDE
from protocol.peer import Array

# Markers of a missing value that could as well be somebody's label.
_PLAUSIBLE_LABELS = ("none", "null")
# After so many numbers other than 0 and 1, a column of a feed can hold no truth value.
_NUMBERS_THAT_SETTLE = 100


class Coded(NamedTuple):
    """A column as its distinct cells, and each row's place among them."""

    cells: list[Any]
    places: np.ndarray


class Unreadable(NamedTuple):
    """A cell that a source could not give."""

    why: str


# An array of numbers, in which NaN is missing; or cells, which are text, typed values or None.
RawColumn: TypeAlias = np.ndarray | list[Any] | Coded


@dataclass(frozen=True)
class Roles:
    """Which of the wanted columns are not plain numbers."""

    categories: Collection[str] = ()
    # For some of those, the only levels that there may be.
    fixed_levels: Mapping[str, Sequence[str]] = field(default_factory=dict)
    time: str | None = None
    # Other columns of times, each with whether it is read as its own clock shows it.
    times: Mapping[str, bool] = field(default_factory=dict)
    # Those of the categories of which it matters only whether a row has a value.
    unread: Collection[str] = ()
    # A column of labels that is read as 1 for those in `data.positive`, and 0 for any other.
    indicator: str | None = None

    @classmethod
    def of(cls, design: Design, time: str | None = None, is_feed: bool = False) -> "Roles":
        """A design that is not plain checks the levels itself, on the rows that it keeps."""
        if design.is_plain:
            return cls((*design.declared, *design.levels), design.levels, time)
        vocabulary, times, unread = design.readings
        modelled = () if is_feed else [name for x in design.model.expressions for name in x.columns]
        fixed = {
            name: each
            for name, each in vocabulary.items()
            if name in unread or name not in modelled
        }
        return cls(tuple(vocabulary), fixed, time, times, unread)


class _Levels:
    """Numbers a category's levels as they come."""

    def __init__(self, fixed: Sequence[str] | None) -> None:
        self.spellings = list(fixed or ())
        self._codes = {key_of(level): code for code, level in enumerate(self.spellings)}
        self._is_fixed = fixed is not None

    def code_of(self, label: str) -> int:
        """Raises `ValueError`, with the complaint, if there can be no such level."""
        code = self._codes.get(key_of(label), self._codes.get(OTHER_LEVEL))
        if code is None and self._is_fixed:
            raise ValueError(unknown_level(self.spellings))
        if code is None:
            if len(self.spellings) == MAX_LEVELS:
                raise ValueError(f"takes this category past the limit of {MAX_LEVELS} levels")
            code = self._codes[key_of(label)] = len(self.spellings)
            self.spellings.append(canonical(label))
        elif not self._is_fixed:
            self.spellings[code] = max(self.spellings[code], canonical(label))
        return code


def coded(column: RawColumn) -> Coded:
    if isinstance(column, Coded):
        return column
    if isinstance(column, np.ndarray):
        cells, places = np.unique(column, return_inverse=True)
        return Coded(cells.tolist(), places)
    numbering: dict[Any, int] = {}
    places = np.array([numbering.setdefault(cell, len(numbering)) for cell in column], int)
    return Coded(list(numbering), places)


class ColumnReader:
    """Converts the wanted columns of one file or feed. A missing value becomes NaN.

    A truth value becomes 0 or 1, a time its seconds, and a level its place in `levels`.
    """

    def __init__(
        self, data: Data, columns: Sequence[str], roles: Roles, *, is_feed: bool = False
    ) -> None:
        self._is_feed = is_feed
        self.numbers = Numbers(data)
        # For each column of labels, a word in it that was taken as missing.
        self.doubtful_markers: dict[str, str] = {}
        self.columns = columns
        self._times = Times(data)
        self._levels = {name: _Levels(roles.fixed_levels.get(name)) for name in roles.categories}
        self._indicator = roles.indicator
        self._levels |= {roles.indicator: _Levels(())} if roles.indicator else {}
        self._times_of = {name: Times(data, is_clock) for name, is_clock in roles.times.items()}
        if roles.time is not None:
            self._times_of[roles.time] = self._times
        self._data = data
        self._unread = roles.unread
        self._recoding_of = cache(partial(recoding_of, data))
        recodings = ((at, self._recoding_of(name)) for at, name in enumerate(columns))
        self._recodings = {at: each for at, each in recodings if each}
        # For each column, how often it has had truth values, and numbers other than 0 and 1.
        self._word_counts = np.zeros(len(columns), int)
        self._number_counts = np.zeros(len(columns), int)
        self._is_counting = True
        # Those whose cells are to be given as they are, and not parsed in bulk as numbers.
        self.wordy = {at for at, name in enumerate(columns) if name in self._levels}
        self.wordy |= {at for at, each in self._recodings.items() if each.is_wordy}
        self.clocks = frozenset(
            at for at, name in enumerate(columns) if roles.times.get(name) and name != roles.time
        )

    @property
    def levels(self) -> dict[str, list[str]]:
        return {name: levels.spellings for name, levels in self._levels.items()}

    @property
    def time_form(self) -> TimeForm | None:
        return self._times.form

    def read_row(self, cells: list[str]) -> Array:
        """A feed's rows mostly come one by one, and are mostly plain numbers."""
        if not self.wordy:
            try:
                return self.note_numbers(self.numbers.parse(cells)[None])[0]  # type: ignore[no-any-return]
            except CellError:
                pass
        return self.read([[cell] for cell in cells], 1)[0]  # type: ignore[no-any-return]

    def read_numbers(self, values: Array) -> Array:
        """Rows that came as numbers, with NaN for what is missing. Raises `CellError`."""
        try:
            return self.note_numbers(self._checked(values.ravel()).reshape(values.shape))
        except CellError as error:
            error.index, error.column = divmod(error.index, values.shape[1])
            raise

    def note_numbers(self, values: Array) -> Array:
        """Take note of rows that were parsed elsewhere, and give them back in the job's units."""
        if self._is_counting:
            self._number_counts += _is_other_number(values).sum(axis=0)
            self._is_counting = bool((self._number_counts < _NUMBERS_THAT_SETTLE).any())
        for at, recoding in self._recodings.items():
            if self.columns[at] not in self._levels:
                values[:, at] = recoding.of_numbers(values[:, at])
        return values

    def read(self, raw: Sequence[RawColumn], count: int) -> Array:
        """`raw` has the wanted columns, each of `count` rows. Raises `CellError`."""
        values: Array = np.empty((count, len(raw)), order="F")
        of_numbers = (each for at, each in enumerate(raw) if self.columns[at] not in self._levels)
        self.numbers.learn_mark(each for each in of_numbers if isinstance(each, list))
        for at, column in enumerate(raw):
            try:
                values[:, at] = self._read_column(at, column)
            except CellError as error:
                error.column = at
                raise
        return self.note_numbers(values)

    def _read_column(self, at: int, column: RawColumn) -> Array:
        name = self.columns[at]
        recoding = self._recodings.get(at)
        column = self._widened(column)
        is_as_written = name in self._levels or (recoding and recoding.is_wordy)
        if not is_as_written and (self._is_feed or not self._word_counts[at]):
            if isinstance(column, np.ndarray):
                return self._checked(column.astype(float))
            if isinstance(column, list) and at not in self.wordy:
                try:
                    return self.numbers.parse(column)
                except (CellError, TypeError):  # some cell is a word, or is not text
                    pass
        cells, places = coded(column)
        try:
            is_category = name in self._levels
            cells = recoding.of_cells(cells) if recoding and not is_category else cells
            converted = self._codes(name, cells) if is_category else self._values(at, cells)
        except CellError as error:
            error.index = int(np.argmax(places == error.index))
            raise
        return np.take(converted, places)

    def _widened(self, column: RawColumn) -> RawColumn:
        """A short float's 0.2 must equal a job's, so it is read as the decimal that it shows."""
        if not (isinstance(column, np.ndarray) and column.dtype in (np.float16, np.float32)):
            return column
        data = self._data
        if data.formula or data.where or data.sites or isinstance(data.missing, dict):
            shown, places = np.unique_inverse(column)
            return shown.astype(str).astype(float).take(places)
        # Masking ledgers hold digests of other jobs' values, so those must stay as they are.
        with np.errstate(over="ignore"):
            markers = np.array(self.numbers.marker_values, column.dtype)
        return np.where(np.isin(column, markers), np.nan, column.astype(float))

    def _checked(self, values: Array) -> Array:
        self.numbers.blank_markers(values)
        is_huge = np.abs(values) > MAX_MAGNITUDE
        if is_huge.any():
            at = int(is_huge.argmax())
            raise CellError(f"{values[at]:g} is past the limit of {MAX_MAGNITUDE:g}", at)
        return values

    def _values(self, at: int, cells: list[Any]) -> Array:
        times = self._times_of.get(self.columns[at])
        if times:
            times.learn_order(cell for cell in cells if isinstance(cell, str))
        values: Array = np.full(len(cells), np.nan)
        texts = [""] * len(cells)
        word_at = None
        for index, cell in enumerate(cells):
            if not isinstance(cell, str):
                values[index] = _typed_value(cell, times, index)
            elif self.numbers.is_missing(cell) or is_number(cell):
                texts[index] = cell
            elif times:
                values[index] = _seconds(times, self.columns[at], cell, index)
                self.wordy.add(at)
            elif cell.strip().casefold() in TRUTH_VALUES:
                values[index] = TRUTH_VALUES[cell.strip().casefold()]
                word_at = index
            else:
                texts[index] = cell
        parsed = self.numbers.parse(texts)
        values = np.where(np.isnan(parsed), self._checked(values), parsed)
        self._check_truth_values(at, cells, values, word_at)
        return values

    def _check_truth_values(
        self, at: int, cells: list[Any], values: Array, word_at: int | None
    ) -> None:
        """Among other numbers, a word such as "no" is a stray one.

        A feed cannot go back, and must not lose every later row for one stray cell of either
        kind. So it takes the words for as long as they outnumber the numbers.
        """
        is_other = _is_other_number(values)
        if word_at is not None:
            allowed = min(self._word_counts[at], _NUMBERS_THAT_SETTLE - 1) if self._is_feed else 0
            self._word_counts[at] += 1
            if is_other.any() or self._number_counts[at] > allowed:
                self.numbers.parse([""] * word_at + [cells[word_at]])
            self.wordy.add(at)
        elif self._word_counts[at] and is_other.any() and not self._is_feed:
            index = int(is_other.argmax())
            raise CellError(
                f"{quoted(str(cells[index]))} is no truth value, as others here are", index
            )

    def _codes(self, name: str, cells: list[Any]) -> Array:
        codes: Array = np.full(len(cells), np.nan)
        positive = set(map(key_of, self._data.positive or ())) if name == self._indicator else ()
        for index, label in enumerate(self._labels(name, cells)):
            if label is not None and positive:
                codes[index] = key_of(label) in positive
            elif label is not None:
                try:
                    codes[index] = self._levels[name].code_of(label)
                except ValueError as error:
                    raise CellError(f"{quoted(label)} {error}", index) from None
        return codes

    def labels(self, name: str, column: RawColumn) -> list[str | None]:
        """A column as text, with None for a missing value."""
        cells, places = coded(self._widened(column))
        try:
            labels = self._labels(name, cells)
        except CellError as error:
            error.index = int(np.argmax(places == error.index))
            raise
        return [labels[place] for place in places.tolist()]

    def instants(self, labels: list[str]) -> list[str]:
        """Labels that are times, in one spelling. Any other stays as it is."""
        self._times.learn_order(labels)
        return [self._instant(label) for label in labels]

    def _instant(self, label: str) -> str:
        try:
            return canonical(label if is_number(label) else self._times.parse(label))
        except (ValueError, AmbiguousDateError):
            return label.strip()

    def _labels(self, name: str, cells: list[Any]) -> list[str | None]:
        if recoding := self._recoding_of(name):
            if recoding.unit and name not in self._unread:
                raise InputError(f"{quoted(name)} holds labels, so map its codes, not its units")
            cells = recoding.of_cells(cells)
        labels: list[str | None] = []
        for index, cell in enumerate(cells):
            if isinstance(cell, Unreadable):
                raise CellError(cell.why, index)
            text = "" if cell is None else str(cell)
            is_missing = self.numbers.is_missing_label(text)
            if is_missing and text.strip().casefold() in _PLAUSIBLE_LABELS:
                self.doubtful_markers.setdefault(name, text.strip())
            labels.append(None if is_missing else text)
        return labels


def _seconds(times: Times, name: str, cell: str, index: int) -> float:
    try:
        return times.parse(cell)
    except ValueError:
        complaint = "is neither a number nor a whole date and time; give a zone as an offset"
        raise CellError(f"{quoted(cell)} {complaint}", index) from None
    except AmbiguousDateError as error:
        error.column = name
        raise


def _is_other_number(values: Array) -> np.ndarray:
    return np.asarray((values != 0) & (values != 1) & ~np.isnan(values))


def _typed_value(cell: object, times: Times | None, index: int) -> float:
    if cell is None:
        return math.nan
    if isinstance(cell, int | float | Decimal):
        return float(cell)
    if isinstance(cell, Unreadable):
        raise CellError(cell.why, index)
    if times and isinstance(cell, date | time):
        return times.convert(cell)
    raise CellError(f"{quoted(str(cell))} is not a number", index)
