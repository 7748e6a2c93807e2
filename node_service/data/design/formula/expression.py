"""A tree of allowed functions over a table's columns. Nothing else can be computed."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Literal, NamedTuple, TypeAlias

import numpy as np

from node_service.data.design.categories import canonical, number_of
from node_service.network.totals import Totals
from protocol.peer import Array
from protocol.settings import Section

Cell: TypeAlias = float | str
Constants: TypeAlias = tuple[float, ...]
# How a function wants a column read. A clock is a time as it is written, whatever its zone.
Reading: TypeAlias = Literal["number", "text", "clock", "instant", "any", "presence"]
TRUTH_LEVELS = ("False", "True")


class Labels(NamedTuple):
    """Each row's place among the `levels`, or NaN."""

    codes: Array
    levels: Sequence[str]

    def lookup(self, by_level: Sequence[float]) -> Array:
        """For each row, the number that its level has there."""
        places = np.where(np.isnan(self.codes), -1, self.codes).astype(int)
        return np.take(np.array([*by_level, np.nan], float), places)


# Numbers have a row for each row of data, and maybe several columns. NaN is undefined.
Value: TypeAlias = Array | Labels


def as_numbers(value: Value) -> Array:
    return value.lookup(list(map(number_of, value.levels))) if isinstance(value, Labels) else value


def as_labels(value: Value) -> Labels:
    if isinstance(value, Labels):
        return value
    distinct = np.unique(value[np.isfinite(value)])
    codes = np.where(np.isfinite(value), np.searchsorted(distinct, value), np.nan)
    return Labels(codes, list(map(canonical, distinct.tolist())))


def is_missing(value: Value) -> np.ndarray:
    numbers = value.codes if isinstance(value, Labels) else value
    return np.asarray(np.isnan(numbers if numbers.ndim == 1 else numbers.sum(axis=1)))


class Search(NamedTuple):
    """How far the nodes have come in finding a function's constants."""

    state: Constants
    is_finished: bool = False


class Function(Section, frozen=True):
    """Its fields are its options, which a formula gives after its operands."""

    # The fewest and the most operands.
    arity: ClassVar[tuple[int, int]] = (1, 1)
    gives: ClassVar[Literal["number", "truth", "labels", "columns"]] = "number"

    def apply(self, operands: list[Value], constants: Constants) -> Value:
        raise NotImplementedError

    def check(self) -> None:
        """Raises `InputError` if its options do not go together."""

    def reading(self) -> Reading:
        return "number"

    def words(self) -> tuple[Cell, ...]:
        """The levels of its operand that it names."""
        return ()

    def levels(self, constants: Constants, of_operand: Sequence[str] | None) -> list[str] | None:
        """All the values that it can give, in order, if they are few and known."""
        return list(TRUTH_LEVELS) if self.gives == "truth" else None

    def suffixes(self) -> Sequence[str]:
        """If it gives several columns, what tells them apart."""
        return ()

    # The rest is for a function that has constants, such as knots, to find from all the rows.

    def lacks(self) -> str:
        """What the job would have to give in place of those. Empty if it needs none."""
        return ""

    def shows_values(self) -> bool:
        """Whether the search for them shows the values of single rows."""
        return False

    def sums(self, rows: Array, state: Constants) -> Totals:
        """One node's part in the next step of that search, which begins with no state."""
        raise NotImplementedError

    def search(self, state: Constants, totals: Totals) -> Search:
        """Raises `InputError` if the pooled rows cannot give them."""
        raise NotImplementedError


@dataclass(frozen=True)
class Expression:
    """A call of a function, or else a column or a constant."""

    # As a formula would have it, with regular spacing.
    text: str
    function: Function | None = None
    operands: tuple["Expression", ...] = ()
    column: str | None = None
    constant: Cell | None = None
    depth: int = 0
    # The calls that evaluating it makes.
    size: int = 0

    @classmethod
    def of_column(cls, name: str) -> "Expression":
        return cls(name, column=name)

    @property
    def gives(self) -> str:
        return self.function.gives if self.function else "number"

    def walk(self) -> Iterator["Expression"]:
        yield self
        for operand in self.operands:
            yield from operand.walk()

    @cached_property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(each.column for each in self.walk() if each.column is not None))

    def pooled_calls(self) -> Iterator["Expression"]:
        """Those that need constants from all the rows."""
        return (each for each in self.walk() if each.function and each.function.lacks())

    def is_known(self, constants: Mapping[str, Constants]) -> bool:
        return all(each.text in constants for each in self.pooled_calls())

    def evaluate(self, frame: "Frame") -> Value:
        if self.column is not None:
            return frame.columns[self.column]
        if isinstance(self.constant, str):
            return Labels(np.zeros(frame.rows), [self.constant])
        if self.function is None:
            return np.full(frame.rows, self.constant, float)
        is_text = self.function.reading() == "text"
        operands = [
            each.labels(frame) if is_text and each.gives == "truth" else each.evaluate(frame)
            for each in self.operands
        ]
        with np.errstate(all="ignore"):
            return self.function.apply(operands, frame.constants.get(self.text, ()))

    def labels(self, frame: "Frame") -> Labels:
        value = self.evaluate(frame)
        return (
            Labels(as_numbers(value), TRUTH_LEVELS) if self.gives == "truth" else as_labels(value)
        )

    def levels(
        self, listed: Mapping[str, Sequence[str]], constants: Mapping[str, Constants]
    ) -> Sequence[str] | None:
        """All the values that it can have, if they follow from the columns' `listed` levels."""
        if self.function is None:
            return listed.get(self.column or "")
        of_operand = self.operands[0].levels(listed, constants)
        return self.function.levels(constants.get(self.text, ()), of_operand)

    def readings(self, wanted: Reading = "number") -> Iterator[tuple[str, Reading]]:
        """Each use of a column, with how it must be read for that."""
        if self.column is not None:
            yield self.column, wanted
        elif self.function:
            own = wanted if wanted in ("clock", "instant") else self.function.reading()
            for operand in self.operands:
                yield from operand.readings(own)


class Frame(NamedTuple):
    """A block of rows, and the constants of each call that has some, by its text."""

    columns: Mapping[str, Value]
    rows: int
    constants: Mapping[str, Constants] = {}
