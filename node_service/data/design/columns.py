"""The columns of a design matrix: which there are, what they are called, and their values."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from node_service.data.design.categories import key_of
from node_service.data.design.formula.expression import Expression, Frame, as_numbers
from node_service.data.design.formula.terms import Coding, Term, name_of
from protocol.errors import InputError, quoted
from protocol.limits import MAX_LEVELS, MAX_MAGNITUDE, MAX_PARAMETERS
from protocol.peer import Array

Levels: TypeAlias = Mapping[str, Sequence[str]]


class Piece(NamedTuple):
    """A factor's own values, one of its several columns, or the indicator of one of its levels."""

    factor: str
    level: str | None = None

    @property
    def name(self) -> str:
        return self.factor if self.level is None else f"{self.factor}[{self.level}]"

    @property
    def key(self) -> str:
        return self.factor if self.level is None else f"{self.factor}\0{key_of(self.level)}"


class Column(NamedTuple):
    """A product of pieces, one from each of some of a term's factors."""

    term: str
    pieces: tuple[Piece, ...]

    @property
    def name(self) -> str:
        return ":".join(piece.name for piece in self.pieces)

    @property
    def key(self) -> str:
        """The same at every node, however it spells a level."""
        return "\0\0".join(piece.key for piece in self.pieces)


def columns_of(
    coded: Sequence[tuple[Term, Coding]], levels: Levels, references: Mapping[str, str]
) -> tuple[Column, ...]:
    """A category that has no reference yet keeps every level."""
    for factor, each in levels.items():
        if len(each) > MAX_LEVELS:
            raise InputError(
                f"the category {quoted(factor)} is past the limit of {MAX_LEVELS} levels"
            )
    columns = []
    count = 0
    for term, coding in coded:
        used = (each for each in term if each.text in coding or each.text not in levels)
        choices = [_pieces_of(each, levels) for each in used]
        count += math.prod(map(len, choices))
        if count > MAX_PARAMETERS:
            what = "categories" if levels else "terms"
            raise InputError(f"the {what} take this model past {MAX_PARAMETERS:,} parameters")
        reduced = (name for name, is_full in coding.items() if not is_full and name in references)
        left_out = {Piece(name, references[name]).key for name in reduced}
        choices = [[each for each in pieces if each.key not in left_out] for pieces in choices]
        # The first factor changes fastest.
        columns += [Column(name_of(term), each[::-1]) for each in itertools.product(*choices[::-1])]
    return tuple(columns)


def _pieces_of(factor: Expression, levels: Levels) -> list[Piece]:
    suffixes = levels.get(factor.text) or (factor.function.suffixes() if factor.function else ())
    return [Piece(factor.text, each) for each in suffixes] or [Piece(factor.text)]


def values_of_pieces(factor: Expression, levels: Levels, frame: Frame) -> dict[str, Array]:
    """By key. They are NaN where the factor is undefined, or has none of its levels."""
    pieces = _pieces_of(factor, levels)
    if factor.text in levels:
        places = places_among(levels[factor.text], factor, frame)
        unknown = np.where(places >= 0, 0.0, np.nan)
        return {piece.key: (places == at) + unknown for at, piece in enumerate(pieces)}
    numbers = within_limits(as_numbers(factor.evaluate(frame))).reshape(frame.rows, len(pieces))
    return {piece.key: numbers[:, at] for at, piece in enumerate(pieces)}


def places_among(levels: Sequence[str], factor: Expression, frame: Frame) -> Array:
    """Of each row's label. It is -1 for any other label, and NaN for none."""
    places = {key_of(level): at for at, level in enumerate(levels)}
    labels = factor.labels(frame)
    return labels.lookup([places.get(key_of(each), -1) for each in labels.levels])


def within_limits(numbers: Array) -> Array:
    return np.where(np.abs(numbers) <= MAX_MAGNITUDE, numbers, np.nan)
