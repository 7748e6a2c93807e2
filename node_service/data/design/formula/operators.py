"""Arithmetic, comparisons and logic. A truth value is 0 or 1, or NaN where it is not known."""

import math
from collections.abc import Callable
from datetime import datetime
from functools import reduce

import numpy as np

from node_service.data.design.categories import key_of, number_of
from node_service.data.design.dates import date_of, seconds_of
from node_service.data.design.formula.expression import (
    Cell,
    Constants,
    Function,
    Labels,
    Reading,
    Value,
    as_labels,
    as_numbers,
    is_missing,
)
from protocol.errors import InputError
from protocol.peer import Array

OF_ONE: dict[str, Callable[..., Array]] = {
    **{name: getattr(np, name) for name in ("log", "log2", "log10", "log1p", "exp", "expm1")},
    **{name: getattr(np, name) for name in ("sqrt", "cbrt", "square", "abs", "sign", "negative")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "arcsin", "arccos", "arctan")},
    **{name: getattr(np, name) for name in ("tanh", "radians", "deg2rad", "floor", "ceil")},
    "logit": lambda x: np.log(x) - np.log1p(-x),
    "expit": lambda x: (1 + np.tanh(x / 2)) / 2,
}
OF_TWO: dict[str, Callable[..., Array]] = {
    **{name: getattr(np, name) for name in ("minimum", "maximum", "power", "hypot", "arctan2")},
    **{"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "**": np.power},
    **{"//": np.floor_divide, "%": np.mod},
}
_ARITHMETIC = OF_ONE | OF_TWO
ORDERS = {"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal}


def _unless_missing(result: np.ndarray, *operands: Value) -> Array:
    return np.where(reduce(np.logical_or, map(is_missing, operands)), np.nan, result)


class Arithmetic(Function, frozen=True):
    name: str

    def apply(self, operands: list[Value], constants: Constants) -> Value:
        numbers = list(map(as_numbers, operands))
        return _unless_missing(_ARITHMETIC[self.name](*numbers), *numbers)


class Number(Function, frozen=True):
    """Its operand as a number, though that be a truth value or a category's code."""

    def apply(self, operands: list[Value], constants: Constants) -> Value:
        return as_numbers(operands[0])


class Round(Function, frozen=True):
    decimals: int = 0

    def check(self) -> None:
        if abs(self.decimals) > 100:
            raise InputError("decimals must be between -100 and 100")

    def apply(self, operands: list[Value], constants: Constants) -> Value:
        return np.round(as_numbers(operands[0]), self.decimals)


class Clip(Function, frozen=True):
    lower: float | None = None
    upper: float | None = None

    def apply(self, operands: list[Value], constants: Constants) -> Value:
        lower = -math.inf if self.lower is None else self.lower
        return as_numbers(operands[0]).clip(lower, self.upper)


class Choose(Function, frozen=True):
    arity = (3, 3)

    def apply(self, operands: list[Value], constants: Constants) -> Value:
        condition, if_true, if_false = map(as_numbers, operands)
        return _unless_missing(np.where(condition != 0, if_true, if_false), condition)


class _Truth(Function, frozen=True):
    gives = "truth"


class Order(_Truth, frozen=True):
    name: str
    # How to read the columns, if one side was written as a date.
    of: Reading = "number"

    def reading(self) -> Reading:
        return self.of

    def apply(self, operands: list[Value], constants: Constants) -> Value:
        numbers = list(map(as_numbers, operands))
        return _unless_missing(ORDERS[self.name](*numbers), *numbers)


class Equal(_Truth, frozen=True):
    """Of two columns or expressions. `Among` compares one with constants."""

    def reading(self) -> Reading:
        return "any"

    def apply(self, operands: list[Value], constants: Constants) -> Value:
        if not any(isinstance(each, Labels) for each in operands):
            return _unless_missing(np.equal(*map(as_numbers, operands)), *operands)
        numbers: dict[str, int] = {}
        first, second = (
            labels.lookup(
                [numbers.setdefault(key_of(each), len(numbers)) for each in labels.levels]
            )
            for labels in map(as_labels, operands)
        )
        return _unless_missing(first == second, *operands)


class Among(_Truth, frozen=True):
    cells: tuple[Cell, ...]

    def _dates(self) -> list[datetime]:
        """Its cells, if they all are dates."""
        dates = list(filter(None, map(date_of, self.cells)))
        return dates if len(dates) == len(self.cells) else []

    def reading(self) -> Reading:
        for date in self._dates()[:1]:
            return "instant" if date.tzinfo else "clock"
        return "text" if any(isinstance(cell, str) for cell in self.cells) else "any"

    def words(self) -> tuple[Cell, ...]:
        return self.cells

    def apply(self, operands: list[Value], constants: Constants) -> Value:
        (value,) = operands
        if not isinstance(value, Labels):
            wanted = list(map(seconds_of, self._dates())) or list(map(number_of, self.cells))
            return _unless_missing(np.isin(value, wanted), value)
        keys = set(map(key_of, self.cells))
        numbers = {cell for cell in self.cells if not isinstance(cell, str)}
        levels = value.levels
        return value.lookup([key_of(each) in keys or number_of(each) in numbers for each in levels])


class Not(_Truth, frozen=True):
    def apply(self, operands: list[Value], constants: Constants) -> Value:
        numbers = as_numbers(operands[0])
        return _unless_missing(numbers == 0, numbers)


class Connective(_Truth, frozen=True):
    """As in SQL, one side may decide it though the other is not known."""

    # The value that decides it: true for `or`, and false for `and`.
    decisive: bool

    def apply(self, operands: list[Value], constants: Constants) -> Value:
        sides = np.array(list(map(as_numbers, operands)))
        is_decided = (((sides != 0) == self.decisive) & ~np.isnan(sides)).any(axis=0)
        otherwise = _unless_missing(np.array(not self.decisive), *sides)
        return np.where(is_decided, float(self.decisive), otherwise)


class Complete(_Truth, frozen=True):
    arity = (1, 2_000)

    def reading(self) -> Reading:
        return "presence"

    def apply(self, operands: list[Value], constants: Constants) -> Value:
        numbers = (each.codes if isinstance(each, Labels) else each for each in operands)
        return np.asarray(np.all(list(map(np.isfinite, numbers)), axis=0), float)


class Lacking(Complete, frozen=True):
    arity = (1, 1)

    def apply(self, operands: list[Value], constants: Constants) -> Value:
        return 1 - as_numbers(super().apply(operands, constants))
