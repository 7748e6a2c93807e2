"""Centring and scaling, polynomials and B-splines, as patsy and R define them."""

import math
from typing import Annotated

import numpy as np
from msgspec import Meta

from node_service.data.design.formula import pooled
from node_service.data.design.formula.expression import (
    Constants,
    Function,
    Search,
    Value,
    as_numbers,
)
from node_service.network.totals import Totals
from protocol.errors import InputError
from protocol.peer import Array, Finite
from protocol.settings import Positive

MAX_DEGREE = 10
MAX_SPLINES = 50


class _FromMoments(Function, frozen=True):
    def _length(self) -> int:
        """That of the state of `pooled.polynomials` which it needs."""
        raise NotImplementedError

    def sums(self, rows: Array, state: Constants) -> Totals:
        return pooled.recurrence_sums(rows, state)

    def search(self, state: Constants, totals: Totals) -> Search:
        return pooled.recurrence(state, totals, self._length())


class Center(_FromMoments, frozen=True):
    mean: Finite | None = None

    def lacks(self) -> str:
        return "the mean, as in center(x, 50)" if self.mean is None else ""

    def _length(self) -> int:
        return 2

    def apply(self, operands: list[Value], constants: Constants) -> Value:
        return as_numbers(operands[0]) - (constants[1] if self.mean is None else self.mean)


class Standardize(_FromMoments, frozen=True):
    mean: Finite | None = None
    sd: Positive | None = None
    ddof: Annotated[int, Meta(ge=0, le=1)] = 0

    def check(self) -> None:
        if (self.mean is None) != (self.sd is None):
            raise InputError("give both mean and sd, or neither")

    def lacks(self) -> str:
        return "" if self.sd else "the mean and deviation, as in standardize(x, 50, 10)"

    def _length(self) -> int:
        return 3

    def apply(self, operands: list[Value], constants: Constants) -> Value:
        if self.mean is not None and self.sd:
            return (as_numbers(operands[0]) - self.mean) / self.sd
        count, mean, deviation = constants
        return (as_numbers(operands[0]) - mean) / deviation * math.sqrt(1 - self.ddof / count)


class Poly(_FromMoments, frozen=True):
    """Unless they are `raw` powers, the columns are orthonormal over all the rows."""

    gives = "columns"

    degree: Annotated[int, Meta(ge=1, le=MAX_DEGREE)] = 1
    raw: bool = False

    def lacks(self) -> str:
        return "" if self.raw else "raw=True"

    def _length(self) -> int:
        return 1 + 2 * self.degree

    def suffixes(self) -> list[str]:
        return [str(power + 1) for power in range(self.degree)]

    def apply(self, operands: list[Value], constants: Constants) -> Value:
        numbers = as_numbers(operands[0])
        if self.raw:
            return np.asarray(np.power.outer(numbers, np.arange(1.0, self.degree + 1)))
        return np.column_stack(pooled.polynomials(numbers, constants)[1:]) / math.sqrt(constants[0])


class Splines(Function, frozen=True):
    """With `df`, the knots are evenly spaced quantiles. It is undefined outside the bounds."""

    gives = "columns"

    df: Annotated[int, Meta(ge=1, le=MAX_SPLINES)] | None = None
    knots: Annotated[tuple[Finite, ...], Meta(max_length=MAX_SPLINES)] | None = None
    degree: Annotated[int, Meta(ge=0, le=MAX_DEGREE)] = 3
    include_intercept: bool = False
    lower_bound: Finite | None = None
    upper_bound: Finite | None = None

    @property
    def _fewest(self) -> int:
        """The columns that it has with no inner knot."""
        return self.degree + self.include_intercept

    @property
    def _inner(self) -> int:
        return (self.df or 0) - self._fewest if self.knots is None else len(self.knots)

    def check(self) -> None:
        if self.df is None and self.knots is None:
            raise InputError("give df or knots")
        if self._inner < 0 or not self._inner + self._fewest:
            raise InputError(f"df must be at least {max(self._fewest, 1)} for this degree")
        if self.df not in (None, self._inner + self._fewest):
            raise InputError(f"these knots give df={self._inner + self._fewest}")
        if not self.lacks():
            self._ordered(())

    def lacks(self) -> str:
        has_knots = self.knots is not None or not self._inner
        is_whole = has_knots and None not in (self.lower_bound, self.upper_bound)
        return "" if is_whole else "knots, lower_bound and upper_bound"

    def shows_values(self) -> bool:
        return True

    def suffixes(self) -> list[str]:
        return list(map(str, range(self._inner + self._fewest)))

    def _ordered(self, quantiles: Constants) -> list[float]:
        """The bounds with the knots between them. `quantiles` stand in for those not given."""
        lower = quantiles[0] if self.lower_bound is None else self.lower_bound
        upper = quantiles[-1] if self.upper_bound is None else self.upper_bound
        knots = [lower, *sorted(quantiles[1:-1] if self.knots is None else self.knots), upper]
        if knots != sorted(knots) or lower == upper:
            raise InputError(f"its knots must lie between its bounds, {lower:g} and {upper:g}")
        return knots

    def sums(self, rows: Array, state: Constants) -> Totals:
        return pooled.rank_sums(rows, state)

    def search(self, state: Constants, totals: Totals) -> Search:
        shares = np.linspace(0, 1, self._inner + 2 if self.knots is None else 2)
        found = pooled.quantiles(state, totals, shares.tolist())
        return Search(tuple(self._ordered(found.state)), True) if found.is_finished else found

    def apply(self, operands: list[Value], constants: Constants) -> Value:
        from scipy.interpolate import BSpline

        numbers = as_numbers(operands[0])
        ordered = self._ordered(constants)
        knots = np.pad(ordered, self.degree, mode="edge")
        coefficients = np.eye(len(knots) - self.degree - 1)
        columns = BSpline(knots, coefficients, self.degree, extrapolate=False)(numbers)
        # Where a knot is at the upper bound, SciPy gives zeros there, and not the limit.
        columns[numbers == ordered[-1]] = coefficients[np.sum(knots < ordered[-1]) - 1]
        return np.asarray(columns[:, not self.include_intercept :], float)
