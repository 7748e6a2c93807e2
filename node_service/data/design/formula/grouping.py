"""The functions that make categories: `C`, `merge` and `cut`."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Annotated

import numpy as np
from msgspec import Meta

from node_service.data.design.categories import canonical, in_order, key_of
from node_service.data.design.formula import pooled
from node_service.data.design.formula.expression import (
    Cell,
    Constants,
    Function,
    Labels,
    Reading,
    Search,
    Value,
    as_labels,
    as_numbers,
)
from node_service.network.totals import Totals
from protocol.errors import InputError
from protocol.limits import MAX_LEVELS
from protocol.peer import Array

Bins = Annotated[int, Meta(ge=2, le=MAX_LEVELS)]
Edges = Annotated[tuple[float, ...], Meta(min_length=2, max_length=MAX_LEVELS + 1)]


class Category(Function, frozen=True):
    gives = "labels"

    reference: Cell | None = None
    listed: tuple[Cell, ...] | None = None

    def check(self) -> None:
        if self.listed is not None and len(set(map(key_of, self.listed))) < max(
            len(self.listed), 1
        ):
            raise InputError("levels must list each level once")

    def reading(self) -> Reading:
        return "text"

    def words(self) -> tuple[Cell, ...]:
        return self.listed or ()

    def levels(self, constants: Constants, of_operand: Sequence[str] | None) -> list[str] | None:
        levels = self.listed or of_operand
        return None if levels is None else list(map(canonical, levels))

    def apply(self, operands: list[Value], constants: Constants) -> Value:
        return as_labels(operands[0])


class Merge(Function, frozen=True):
    """Each group of levels becomes one, with the group's name. Other levels stay as they are."""

    gives = "labels"

    groups: dict[str, tuple[Cell, ...]]

    def check(self) -> None:
        keys = [key_of(cell) for cell in self.words()]
        if not keys or len(set(keys)) < len(keys):
            raise InputError("give lists of levels, with no level in two")

    def reading(self) -> Reading:
        return "text"

    def words(self) -> tuple[Cell, ...]:
        return tuple(cell for cells in self.groups.values() for cell in cells)

    def _renamed(self, levels: Sequence[str]) -> list[str]:
        names = {key_of(cell): name for name, cells in self.groups.items() for cell in cells}
        return [canonical(names.get(key_of(level), level)) for level in levels]

    def levels(self, constants: Constants, of_operand: Sequence[str] | None) -> list[str] | None:
        return None if of_operand is None else list(in_order(self._renamed(of_operand)))

    def apply(self, operands: list[Value], constants: Constants) -> Value:
        labels = as_labels(operands[0])
        renamed = self._renamed(labels.levels)
        levels = in_order(renamed)
        places = {key_of(level): at for at, level in enumerate(levels)}
        return Labels(labels.lookup([places[key_of(each)] for each in renamed]), levels)


class Cut(Function, frozen=True):
    """As `pandas.cut`. A number of bins divides the pooled range evenly."""

    gives = "labels"

    bins: Bins | Edges
    right: bool = True
    labels: tuple[Cell, ...] | None = None
    include_lowest: bool = False

    def check(self) -> None:
        count = self.bins if isinstance(self.bins, int) else len(self.bins) - 1
        if not (isinstance(self.bins, int) or all(a < b for a, b in pairwise(self.bins))):
            raise InputError("each edge must be above the one before")
        if self.labels is not None and not count == len(self.labels) == len({*self._keys()}):
            raise InputError(f"labels must be {count} different names, one for each bin")

    def _keys(self) -> list[str]:
        return list(map(key_of, self.labels or ()))

    def _edges(self, constants: Constants) -> Constants:
        return constants if isinstance(self.bins, int) else self.bins

    def levels(self, constants: Constants, of_operand: Sequence[str] | None) -> list[str] | None:
        if self.labels:
            return list(map(canonical, self.labels))
        edges = self._edges(constants)
        digits = next(n for n in range(6, 18) if len({f"{at:.{n}g}" for at in edges}) == len(edges))
        opening, closing = "(]" if self.right else "[)"
        names = [f"{opening}{a:.{digits}g}, {b:.{digits}g}{closing}" for a, b in pairwise(edges)]
        if names and self.include_lowest:
            names[0] = f"[{names[0][1:]}"
        return names or None

    def apply(self, operands: list[Value], constants: Constants) -> Value:
        numbers = as_numbers(operands[0])
        edges = self._edges(constants)
        places = np.searchsorted(edges, numbers, "left" if self.right else "right") - 1
        places[(numbers == edges[0]) & self.include_lowest] = 0
        is_inside = (places >= 0) & (places < len(edges) - 1)
        return Labels(np.where(is_inside, places, np.nan), self.levels(constants, None) or [])

    def lacks(self) -> str:
        return "the edges, as in cut(x, [0, 18, 65, inf])" if isinstance(self.bins, int) else ""

    def shows_values(self) -> bool:
        return True

    def sums(self, rows: Array, state: Constants) -> Totals:
        return pooled.rank_sums(rows, state)

    def search(self, state: Constants, totals: Totals) -> Search:
        found = pooled.quantiles(state, totals, (0.0, 1.0))
        if not found.is_finished:
            return found
        assert isinstance(self.bins, int)
        low, high = found.state
        edges = np.linspace(low, high, self.bins + 1)
        # So that the open end takes in its extreme row.
        edges[0 if self.right else -1] += (high - low) * (-0.001 if self.right else 0.001)
        if not (np.diff(edges) > 0).all():
            raise InputError("its values do not vary")
        return Search(tuple(edges.tolist()), is_finished=True)
