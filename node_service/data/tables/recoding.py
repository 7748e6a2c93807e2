"""What one column has of its own: its markers of a missing value, and a site's mapping."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from node_service.data.design.categories import key_of, number_of
from node_service.data.design.columns import within_limits
from node_service.data.design.dates import date_of, seconds_of
from node_service.data.design.formula.expression import Expression, Frame, as_numbers
from node_service.data.design.formula.parser import parse_expression
from node_service.data.tables.dialect import locate
from protocol.errors import InputError, listed, naming, quoted
from protocol.job import EVERY_COLUMN, Data, SiteMapping
from protocol.notices import NODE, Notice
from protocol.peer import Array


class Recoding(NamedTuple):
    # By `key_of` a cell, what stands in its place. None is missing.
    cells: dict[str, str | float | None]
    # The numbers that stand for a missing value.
    markers: list[float]
    unit: Expression | None
    # Whether it needs cells as they are written, and not as numbers.
    is_wordy: bool

    def of_cells(self, cells: list[Any]) -> list[Any]:
        return [
            self.cells.get(key_of(cell), cell) if isinstance(cell, str | int | float) else cell
            for cell in cells
        ]

    def of_numbers(self, values: Array) -> Array:
        """A marker counts in the site's units, and in the job's."""
        values = np.where(np.isin(values, self.markers), np.nan, values)
        if self.unit is None:
            return values
        frame = Frame(dict.fromkeys(self.unit.columns, values), len(values))
        values = within_limits(as_numbers(self.unit.evaluate(frame)))
        return np.where(np.isin(values, self.markers), np.nan, values)


def _entry(table: dict[str, Any], name: str) -> Any:
    keys = list(table)
    return next((table[keys[at]] for at in locate(name, keys)), None)


def recoding_of(data: Data, name: str) -> Recoding | None:
    """None for a column that has nothing of its own."""
    if not (data.sites or isinstance(data.missing, dict)):
        return None
    by_column = {key: each for key, each in data.markers.items() if key != EVERY_COLUMN}
    markers = _entry(by_column, name) or ()
    codes = _entry(data.mapping.codes, name) or {}
    unit = _entry(data.mapping.units, name)
    if not (markers or codes or unit):
        return None
    recoded = {key_of(old): new for old, new in codes.items()}
    missing = set(map(key_of, markers)).difference(recoded)
    cells: dict[str, str | float | None] = dict.fromkeys(missing)
    # A marker counts among the job's codes too.
    cells |= {old: None if key_of(new) in missing else new for old, new in recoded.items()}
    numbers = [number_of(each) for each in markers if key_of(each).lstrip("-")[:1].isdecimal()]
    is_wordy = bool(codes) or len(numbers) < len(markers) or bool(np.isnan(numbers).any())
    # However the file spells a date.
    numbers += map(seconds_of, filter(None, map(date_of, markers)))
    return Recoding(cells, numbers, unit and parse_expression(unit), is_wordy)


def site_name(data: Data, name: str) -> str:
    """What the site's own file or feed calls one of the job's columns."""
    return _entry(data.mapping.names, name) or name


def job_names(data: Data, names: Sequence[str]) -> tuple[str, ...]:
    """The site's columns as the job knows them. One whose name goes to another has none."""
    renamed = list(names)
    for name in data.mapping.names:
        for at in locate(name, names):
            renamed[at] = ""
    for name, own in data.mapping.names.items():
        for at in locate(own, names):
            renamed[at] = name
    return tuple(renamed)


def check_mapping(mapping: SiteMapping) -> None:
    owns = list(mapping.names.values())
    for own in owns:
        if not own or len(locate(own, owns)) > 1:
            raise InputError(f"names: {quoted(own)} must be the site's name for just one column")
    for name, text in mapping.units.items():
        with naming(f"units of {quoted(name)}"):
            unit = parse_expression(text)
            spellings = [name, *filter(None, [_entry(mapping.names, name)])]
            if not unit.columns or not all(locate(each, spellings) for each in unit.columns):
                raise InputError(f"it must be an expression in {quoted(name)} and no other column")
            is_plain = all(use in ("number", "any", "presence") for _, use in unit.readings())
            if unit.gives not in ("number", "truth") or any(unit.pooled_calls()) or not is_plain:
                raise InputError("it must be arithmetic on one number")
    for name, codes in mapping.codes.items():
        if len(set(map(key_of, codes))) < len(codes):
            raise InputError(f"codes of {quoted(name)}: two of them are spellings of one label")


def unused_names(mapping: SiteMapping, columns: Sequence[str]) -> list[str]:
    names = {*mapping.names, *mapping.units, *mapping.codes}
    return sorted(name for name in names if not locate(name, columns))


def unused_key_notices(data: Data, columns: Sequence[str]) -> Iterator[Notice]:
    """A misspelt name would otherwise leave a column as it is, with no word."""
    marked = [name for name in data.markers if name != EVERY_COLUMN and not locate(name, columns)]
    for key, what, unused in (
        ("unused markers", "data.missing", marked),
        ("unused mapping", f"the mapping of {NODE}", unused_names(data.mapping, columns)),
    ):
        if unused:
            names = listed(list(map(quoted, unused)))
            yield Notice(key, f"{what} names {names}, which the job does not use")
