"""What a batch site's rows would give away, by its policy's rules or by those of masking."""

from collections import Counter

import numpy as np

from node_service.data.design.categories import canonical, key_of
from node_service.data.design.classes import class_of
from node_service.data.design.design import Batch, Design, Levels
from node_service.linalg import column_places, select_columns
from node_service.network.totals import Totals
from node_service.privacy.group_counts import GroupCounts, sets_few_apart, title_of
from node_service.privacy.policy import Policy, RefusalError
from protocol.errors import quoted
from protocol.job import Data
from protocol.limits import MAX_MASKED_LEVEL_BYTES, MIN_MASKED_GROUP
from protocol.notices import NODE, Notice
from protocol.peer import Array

# The key of each notice that a node's messages give rows away. A lone node does not show it.
EXPOSURE = "exposure"
# The moments and one gradient give away so few rows whole.
_FEW_ROWS = 3
# Between these, a column's squares keep all their digits in fixed point.
_LEAST_SIZE = 1e-25
_GREATEST_SIZE = 1e25


class Disclosure:
    """Counts a site's rows as they are read.

    With no formula it counts the features as they were read, with a category as one column of
    codes. A formula can set apart any rows, so it counts that design's columns, with every level.
    """

    def __init__(
        self, data: Data, design: Design, has_classes: bool, policy: Policy | None
    ) -> None:
        self._data = data
        self._design = design
        self._has_classes = has_classes
        self._policy = policy
        self._columns = self._columns_of(design)
        # The rows that `data.where` has left out.
        self.filtered = 0
        # Of those columns and any numeric target.
        self.counts = self._new_counts()
        self._by_fold: dict[str, GroupCounts] = {}
        # For a formula under a policy: blocks of rows, with the columns that each had.
        self._blocks: list[tuple[list[str], Array]] = []

    def _new_counts(self) -> GroupCounts:
        few = max(MIN_MASKED_GROUP, self._policy.min_group_rows if self._policy else 0)
        categories = () if self._design.formula else self._data.categories
        return GroupCounts(self._columns, categories, few)

    def _columns_of(self, design: Design) -> list[str]:
        target = [] if self._has_classes or design.target is None else [design.target]
        if not design.formula:
            return [*design.features, *target]
        columns = [f"{each.term}\0{each.key}" for each in design.in_full().columns]
        return [*columns, *(each.text for each in design.formula.offsets[:1]), *target]

    def agree_on(self, needs: Totals) -> None:
        """From the pooled needs, take the columns that every site will have."""
        if self._design.formula:
            self._follow(self._design.fitted(self._design.pooled_levels(needs), self._data))

    def _follow(self, design: Design) -> None:
        if design.formula and (columns := self._columns_of(design)) != self._columns:
            self._columns = columns
            for counts in (self.counts, *self._by_fold.values()):
                counts.move_to(columns)
        self._design = design

    def add(self, values: Array, codes: Levels, batch: Batch) -> None:
        """`values` are the batch's rows as they were read."""
        self._follow(batch.design or self._design)
        if self._design.formula:
            features = self._design.in_full().transform(values, codes).features
            others = (each for each in (batch.offsets, batch.target) if each is not None)
            values = np.column_stack([features, *others])
        values = values[:, : len(self._columns)]
        kept = slice(None) if batch.weights is None else np.flatnonzero(batch.weights)
        self._count(self.counts, values, batch, kept)
        if self._policy and self._design.formula:
            self._blocks.append((self._columns, values[kept]))
        for fold, places in batch.folds.items() if self._policy else ():
            self._count(self._by_fold.setdefault(fold, self._new_counts()), values, batch, places)

    def _count(
        self, counts: GroupCounts, values: Array, batch: Batch, kept: np.ndarray | slice
    ) -> None:
        labels = batch.labels if self._has_classes else []
        if labels and not isinstance(kept, slice):
            labels = [labels[at] for at in kept.tolist()]
        counts.add(values[kept], labels, None if batch.weights is None else batch.weights[kept])

    def _classes(self, counts: GroupCounts) -> list[int]:
        classes: Counter[str] = Counter()
        for label, count in counts.labels.items():
            classes[key_of(class_of(label, self._data.positive))] += count
        return list(classes.values())

    def check_policy(self, parameters: int) -> None:
        """`parameters` counts one for a category with unlisted levels. Raises `RefusalError`."""
        if self._policy is None:
            return
        classes = self._classes(self.counts)
        unlisted = set(self.counts.categories).difference(self._data.levels or ())
        parameters += sum(len(self.counts.values[name]) - 2 for name in unlisted)
        if self._design.formula:
            parameters = self._design.width() + self._data.intercept
        parameters *= max(len(classes) - 1, 1)
        self._policy.check_rows(self.counts, classes, parameters)
        if self._blocks and sets_few_apart(self._rows(), self._policy.min_group_rows):
            raise self._policy.refusal(
                "min_group_rows", "the formula's terms set a smaller group apart"
            )
        # Beside the same job with no filter, this one's sums would give those few rows away.
        if self.counts.rows and 0 < self.filtered < self._policy.min_group_rows:
            raise self._policy.refusal("min_group_rows", "data.where leaves out a smaller group")
        for counts in self._by_fold.values():
            self._policy.check_rows(counts, self._classes(counts), parameters, "one of its folds")

    def _rows(self) -> Array:
        blocks = [
            select_columns(values, column_places(self._columns, columns))
            for columns, values in self._blocks
        ]
        return np.vstack(blocks)

    def check_maskable(self, levels: Levels) -> None:
        """Raises `RefusalError` if a masked sum could not hold these rows."""
        names = [quoted(title_of(each)) for each in self._columns]
        sizes = zip(names, self.counts.sizes, strict=True)
        for name, size in (*sizes, ("the weights", self.counts.weight)):
            if size and not _LEAST_SIZE < size < _GREATEST_SIZE:
                raise RefusalError(f"the size of {name} is outside masking's fixed-point range")
        labels = [canonical(label) for label in self.counts.labels]
        for name, texts in {**levels, str(self._data.target): labels}.items():
            if any(len(text.encode()) > MAX_MASKED_LEVEL_BYTES for text in texts):
                raise RefusalError(
                    f"a level of {quoted(name)} is past the limit of {MAX_MASKED_LEVEL_BYTES} bytes"
                )

    def sides(self, means: Array) -> Array:
        """How many rows are at or below each column's pooled mean, and how many above.

        A column with many values here singles nobody out, and counts as enough on both sides.
        """
        sides = np.zeros((2, len(means)))
        for at, name in enumerate(self._columns):
            counts = self.counts.values.get(name)
            if counts is None or name in self.counts.categories:
                sides[:, at] = MIN_MASKED_GROUP
                continue
            for value, count in counts.items():
                sides[int(value > means[at]), at] += count
        return sides

    def exposure(self, has_products: bool, is_maskable: bool) -> list[Notice]:
        """For plain sums of the columns, and maybe of their products. It names no column."""
        if not self.counts.rows:
            return []
        if self.counts.rows <= _FEW_ROWS:
            what = "has so few rows that its neighbours can work them out"
        elif has_products and self.counts.column_with_a_small_group(2):
            what = "has a row that stands alone in some column, so its neighbours can work it out"
        else:
            return []
        remedy = "masking or a --policy" if is_maskable else "a --policy"
        return [Notice(EXPOSURE, f"{NODE} {what}: to prevent that, use {remedy}")]
