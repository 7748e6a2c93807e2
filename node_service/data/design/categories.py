"""Labels and levels: which spellings are one, their order, and the columns that levels become."""

import math
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from unicodedata import normalize

import numpy as np

from protocol.errors import InputError, listed, quoted, suggestion
from protocol.job import Data
from protocol.limits import MAX_LEVELS, MAX_PARAMETERS
from protocol.peer import Array, Column


def canonical(label: str | float) -> str:
    """One spelling for `1`, `1.0` and `+1`, and for an accent however it is stored."""
    text = normalize("NFC", str(label).strip())
    with suppress(ValueError):
        if text.lstrip("+-").isdecimal():  # a long code has more digits than a float
            return str(int(text))
        number = float(text.replace(",", "."))
        if "_" not in text and math.isfinite(number):
            return str(int(number)) if number.is_integer() else repr(number)
    return text


def key_of(label: str | float) -> str:
    """The same for labels that differ only in case or in the space around them."""
    return canonical(label).casefold()


def distinct(labels: Iterable[str]) -> tuple[str, ...]:
    """One spelling of each, whatever order they came in. Lower case is preferred."""
    spellings: dict[str, str] = {}
    for label in labels:
        key = key_of(label)
        spellings[key] = max(label, spellings.get(key, label))
    return tuple(spellings.values())


def in_order(labels: Iterable[str]) -> tuple[str, ...]:
    """As numbers if they all are, which is the order of scikit-learn and statsmodels."""
    spellings = distinct(labels)
    try:
        return tuple(sorted(spellings, key=float))
    except ValueError:
        return tuple(sorted(spellings))


def column_key(column: Column) -> tuple[str, str | None]:
    return column.feature, None if column.level is None else key_of(column.level)


def column_name(column: Column) -> str:
    return column.feature if column.level is None else f"{column.feature}[{column.level}]"


def levels_in(columns: Iterable[Column]) -> dict[str, tuple[str, ...]]:
    found: dict[str, list[str]] = {}
    for column in columns:
        if column.level is not None:
            found.setdefault(column.feature, []).append(column.level)
    return {feature: in_order(levels) for feature, levels in found.items()}


def listed_levels(data: Data) -> dict[str, tuple[str, ...]]:
    """The levels that the job itself gives."""
    return {name: in_order(map(canonical, each)) for name, each in (data.levels or {}).items()}


def all_columns(features: Sequence[str], levels: Mapping[str, Sequence[str]]) -> tuple[Column, ...]:
    """A column for each plain feature, and one for every level of each category."""
    columns: list[Column] = []
    for feature in features:
        if len(levels.get(feature, ())) > MAX_LEVELS:
            raise InputError(
                f"the category {quoted(feature)} is past the limit of {MAX_LEVELS} levels"
            )
        columns += [Column(feature, level) for level in levels.get(feature, [None])]
    if len(columns) > MAX_PARAMETERS:
        raise InputError(f"the categories take this model past {MAX_PARAMETERS:,} parameters")
    return tuple(columns)


def without_references(columns: Sequence[Column], data: Data) -> tuple[Column, ...]:
    """As in statsmodels: with no intercept, the first category keeps all its levels."""
    references = set()
    for place, (feature, levels) in enumerate(levels_in(columns).items()):
        reference = (data.reference or {}).get(feature, levels[0])
        if key_of(reference) not in map(key_of, levels):
            raise InputError(
                f"data.reference: {quoted(feature)} has no level {quoted(canonical(reference))}: "
                f"{suggestion(canonical(reference), levels)}"
            )
        if data.intercept or place:
            references.add((feature, key_of(reference)))
    return tuple(column for column in columns if column_key(column) not in references)


def places_of(wanted: Sequence[Column], held: Sequence[Column]) -> np.ndarray:
    """Where each wanted column is among those held. It is -1 for one that is not."""
    places = {column_key(column): at for at, column in enumerate(held)}
    return np.array([places.get(column_key(column), -1) for column in wanted], int)


def select_columns(matrix: Array, places: np.ndarray) -> Array:
    """Along the last axis. A place of -1 gives zeros."""
    padding = np.zeros((*matrix.shape[:-1], 1))
    return np.concatenate([matrix, padding], axis=-1)[..., places]


def indicators(
    values: Array,
    features: Sequence[str],
    levels: Mapping[str, Sequence[str]],
    columns: Sequence[Column],
) -> Array:
    """The design for rows in which a category's value is its place in `levels`. NaN stays NaN."""
    codes = {
        name: {key_of(level): at for at, level in enumerate(each)} for name, each in levels.items()
    }
    places = {name: at for at, name in enumerate(features)}
    design = values[:, [places[column.feature] for column in columns]]
    for at, column in enumerate(columns):
        if column.level is not None:
            is_level = design[:, at] == codes[column.feature].get(key_of(column.level), -1)
            design[:, at] = np.where(np.isnan(design[:, at]), np.nan, is_level)
    return design


class FixedCoding:
    """Turns rows into the design, for categories whose levels are known beforehand.

    Attributes:
        names: The design's columns.
    """

    def __init__(self, data: Data, levels: Mapping[str, Sequence[str]]) -> None:
        self.levels = levels
        self._features = data.features or ()
        self._columns = without_references(all_columns(self._features, levels), data)
        self.names = tuple(map(column_name, self._columns))

    def expand(self, values: Array) -> Array:
        """`values` begin with the features. Any further columns are kept as they are."""
        if not self.levels:
            return values
        count = len(self._features)
        design = indicators(values[:, :count], self._features, self.levels, self._columns)
        return np.hstack([design, values[:, count:]])


def unknown_level(levels: Sequence[str]) -> str:
    return f"is not one of the known levels: {listed([quoted(level) for level in levels])}"
