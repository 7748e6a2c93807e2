"""Counts of a site's rows, from which it tells whether a sum over them would single some out."""

from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from itertools import compress

import numpy as np

from node_service.linalg import column_norms, column_places, select_columns
from protocol.peer import Array

# A combination sets rows apart if they have this share of its sum of squares.
_APART = 0.999
_ROUNDING = 1e-13


class GroupCounts:
    """Rows with no weight are in no sum, so they are not counted."""

    def __init__(self, columns: Sequence[str], categories: Collection[str], few: int) -> None:
        """A column's values are no longer counted once it has more than `few` different ones."""
        self.columns = columns
        self.categories = categories
        self.rows = 0
        # Of each column.
        self.sums: Array = np.zeros(len(columns))
        # The largest magnitude in each column.
        self.sizes: Array = np.zeros(len(columns))
        # The count of each value, for each category and each column that has few values.
        self.values: dict[str, Counter[float]] = {name: Counter() for name in columns}
        # The count of each label, as it is spelt.
        self.labels: Counter[str] = Counter()
        self.weight = self._squared_weight = 0.0
        self._few = few

    @property
    def effective_rows(self) -> float:
        """Kish's count. It is near 1 if one row outweighs all the others."""
        return self.weight / self._squared_weight * self.weight if self._squared_weight else 0.0

    def move_to(self, columns: Sequence[str]) -> None:
        """Count these columns from now on. One that is new has been zero in every row so far."""
        places = column_places(columns, self.columns)
        self.sums = select_columns(self.sums, places)
        self.sizes = select_columns(self.sizes, places)
        new = {name: +Counter({0.0: self.rows}) for name in compress(columns, places < 0)}
        self.values = {name: self.values[name] for name in columns if name in self.values} | new
        self.columns = columns

    def add(self, values: Array, labels: Iterable[str] = (), weights: Array | None = None) -> None:
        self.rows += len(values)
        self.weight += len(values) if weights is None else float(weights.sum())
        self._squared_weight += len(values) if weights is None else float(weights @ weights)
        self.sums += values.sum(axis=0)
        self.sizes = np.maximum(self.sizes, np.abs(values).max(axis=0, initial=0.0))
        self.labels.update(labels)
        for at, name in enumerate(self.columns):
            # Most columns show in their first rows that they have many values.
            for part in np.split(values[:, at], [4 * self._few]) if name in self.values else ():
                self._count(name, part)

    def _count(self, name: str, column: Array) -> None:
        if (counts := self.values.get(name)) is None:
            return
        distinct, numbers = np.unique_counts(column)
        is_bounded = name not in self.categories
        if not (is_bounded and len(distinct) > self._few):
            counts.update(dict(zip(distinct.tolist(), numbers.tolist(), strict=True)))
        if is_bounded and max(len(distinct), len(counts)) > self._few:
            del self.values[name]

    def fade(self, kept: float) -> None:
        self.weight *= kept
        self._squared_weight *= kept**2

    def column_with_a_small_group(self, least: int) -> str | None:
        """One with a rare level, or with a few rows that differ from all the rest."""
        for name, counts in self.values.items():
            others = self.rows - max(counts.values(), default=0)
            groups = counts.values() if name in self.categories else [others]
            if any(0 < count < least for count in groups):
                return title_of(name)
        return None


def title_of(column: str) -> str:
    """What follows a NUL tells a term's columns apart. It may hold a level, so it is never said."""
    return column.partition("\0")[0]


def sets_few_apart(columns: Array, least: int) -> bool:
    """Whether some combination of the columns and a constant is all but zero outside fewer rows.

    Sums of products with it would be sums over those rows alone. Each such group has a row of high
    leverage, and is looked for among the rows that the hat matrix ties most closely to that one.
    """
    few = least - 1
    if few < 1 or len(columns) <= few:
        return False
    centred = columns - columns.mean(axis=0)
    sizes = column_norms(centred)
    scaled = np.column_stack(
        [np.full(len(columns), len(columns) ** -0.5), centred / np.where(sizes, sizes, 1)]
    )
    basis, strengths, _ = np.linalg.svd(scaled, full_matrices=False)
    basis = basis[:, strengths > _ROUNDING]
    for row in basis[(basis**2).sum(axis=1) >= _APART / few]:
        group = np.argpartition(-np.abs(basis @ row), few)[:few]
        if np.linalg.norm(basis[group], 2) ** 2 >= _APART:
            return True
    return False
