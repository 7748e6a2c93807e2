"""What kind of value each column of a table holds, judged from its first rows."""

import re
from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field
from datetime import date, datetime, time
from decimal import Decimal
from enum import Enum
from typing import Any

import numpy as np

from node_service.data.design.categories import TRUTH_VALUES
from node_service.data.tables.columns import Coded, RawColumn, Unreadable, coded
from node_service.data.tables.numbers import Numbers, are_plain, is_number
from node_service.data.tables.recoding import recoding_of
from node_service.data.tables.table import Table

# A column with text and no number in this many rows is a column of text.
_ROWS_TO_TELL_TEXT = 1_000
_FEWEST_IN_A_SERIES = 10
_TIME = re.compile(r"\s*(\d{4}[-/]\d\d?[-/]\d|\d\d?[-/.]\d\d?[-/.]\d\d|\d\d?:\d\d)")
_NAME_OF_AN_ID = re.compile(
    r"(?i:(^|[\W_])(id|no|nr|index|key|row|record|mrn))$|[a-z]I[dD]$|^Unnamed"
)


class Kind(Enum):
    NUMBER = "numbers"
    TRUTH = "truth values"
    TEXT = "text"
    TIME = "dates or times"
    EMPTY = "nothing"
    OTHER = "other data"


@dataclass
class Profile:
    name: str
    # Whether it only labels the rows, as a data frame's index does.
    is_index: bool = False
    kinds: set[Kind] = field(default_factory=set)
    # Its first values that are not missing, or one that shows it to be a measurement.
    sample: list[Any] = field(default_factory=list)

    @property
    def kind(self) -> Kind:
        """One number makes a column numeric. A stray word among numbers is an error later."""
        order = (Kind.NUMBER, Kind.OTHER, Kind.TEXT, Kind.TIME, Kind.TRUTH)
        return next((kind for kind in order if kind in self.kinds), Kind.EMPTY)

    def is_mostly_text(self) -> bool:
        """By rows and by distinct values, so that a number in it is only one more level."""
        if Kind.TEXT not in self.kinds:
            return False
        words = [cell for cell in self.sample if isinstance(cell, str) and not is_number(cell)]
        is_most_rows = len(words) > len(self.sample) / 2
        return is_most_rows and len(set(words)) > len(set(self.sample)) / 2

    def looks_like(self) -> str | None:
        """What a numeric column seems to be, if not a measurement."""
        try:
            numbers = np.array(self.sample, float)
        except (TypeError, ValueError):
            return None
        if not len(numbers) or not np.isfinite(numbers).all() or (numbers % 1).any():
            return None
        if all(_is_compact_date(number) for number in np.unique(numbers)):
            return "a date"
        is_series = len(numbers) >= _FEWEST_IN_A_SERIES and (np.diff(numbers) == 1).all()
        is_named_so = _NAME_OF_AN_ID.search(self.name) and numbers.max() > 1 and self.name != "NO"
        return "a record number" if is_series or is_named_so else None


def _is_compact_date(number: float) -> bool:
    with suppress(ValueError):
        is_recent = 19_000_101 <= number < 21_000_000
        return is_recent and bool(datetime.strptime(f"{number:.0f}", "%Y%m%d"))
    return False


def profile_of(table: Table, names: Sequence[str] | None = None) -> list[Profile]:
    """Of those columns, or else of all that have a name. This uses up the table."""
    if names is None:
        named = ((at, name) for at, name in enumerate(table.names) if name)
        profiles = {at: Profile(name, name in table.source.index_names) for at, name in named}
    else:
        profiles = {table.position(name): Profile(name) for name in names}
    recodings = {at: recoding_of(table.data, profile.name) for at, profile in profiles.items()}
    for at, profile in profiles.items():
        if not table.source.is_readable(at):
            profile.kinds.add(Kind.OTHER)
        elif fraction := table.source.known_fraction(at):
            profile.kinds.add(Kind.NUMBER)
            profile.sample.append(fraction)
    positions = [at for at, profile in profiles.items() if not profile.kinds]
    numbers = Numbers(table.data)
    rows = 0
    with closing(table.chunks(positions)) as chunks:
        for chunk in chunks:
            for at, column in zip(positions, chunk.columns, strict=True):
                if recoding := recodings[at]:
                    cells, places = coded(column)
                    column = Coded(recoding.of_cells(cells), places)
                _look_at(profiles[at], column, rows, numbers)
            rows += len(chunk.lines)
            is_enough = rows >= _ROWS_TO_TELL_TEXT
            kinds = (each.kinds for each in profiles.values())
            if all(Kind.NUMBER in each or (is_enough and each) for each in kinds):
                break
    return list(profiles.values())


def _look_at(profile: Profile, column: RawColumn, rows_before: int, numbers: Numbers) -> None:
    if Kind.NUMBER in profile.kinds:
        return
    if not profile.kinds and (plain := _plain_numbers(column, numbers)):
        profile.kinds.add(Kind.NUMBER)
        profile.sample += plain[:_ROWS_TO_TELL_TEXT]
        return
    if isinstance(column, Coded):
        column = [column.cells[place] for place in column.places.tolist()]
    elif isinstance(column, np.ndarray):
        column = column.tolist()
    kinds: dict[Any, Kind] = {}
    for row, cell in enumerate(column, rows_before):
        if profile.kinds and row >= _ROWS_TO_TELL_TEXT:
            break
        if cell not in kinds:
            kinds[cell] = _kind_of(cell, numbers)
        if kinds[cell] is not Kind.EMPTY:
            profile.kinds.add(kinds[cell])
            profile.sample.append(cell)


def _plain_numbers(column: RawColumn, numbers: Numbers) -> list[Any]:
    """Its values, if they are all numbers and none needs a closer look."""
    if numbers.has_markers or isinstance(column, Coded):
        return []
    if isinstance(column, np.ndarray):
        return list(column[~np.isnan(column)].tolist())
    missing = set(numbers.missing_words)
    cells = [cell for cell in column if cell not in missing]
    return cells if are_plain(cells) else []


def _kind_of(cell: object, numbers: Numbers) -> Kind:
    if cell is None or numbers.is_missing(str(cell)):
        return Kind.EMPTY
    if isinstance(cell, bool) or str(cell).strip().casefold() in TRUTH_VALUES:
        return Kind.TRUTH
    if isinstance(cell, int | float | Decimal | Unreadable) or is_number(str(cell)):
        return Kind.NUMBER
    if isinstance(cell, date | time) or _TIME.match(str(cell)):
        return Kind.TIME
    return Kind.TEXT if isinstance(cell, str) else Kind.OTHER
