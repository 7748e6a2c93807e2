"""Holds a stream's rows back until the site's policy lets their sums out together."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from node_service.data.design.design import Design
from node_service.privacy.group_counts import GroupCounts, sets_few_apart
from node_service.privacy.policy import Policy, RefusalError
from protocol.notices import NODE, Notice, fault
from protocol.peer import Array

MOST_HELD = 20_000
# So many times the fewest rows that a release may have.
_LONG_WAIT = 5


class HeldRows:
    """Each row is its values, its weight, and the tick at which it came."""

    def __init__(self, policy: Policy, parameters: int, design: Design, forgetting: float) -> None:
        """A row's values are as the `design` has expanded them."""
        self.least = max(policy.min_new_rows, policy.least_rows(parameters))
        self._policy = policy
        self._guarded = len(design.columns) + 1
        # Those of a formula: its columns, its target and any offset.
        self._computed = list(range(self._guarded)) if design.formula else []
        self._computed += [self._guarded + (design.weight is not None)] * bool(design.model.offsets)
        self._forgetting = forgetting
        # However many rows there are, their effective number stays below the memory.
        memory = (1 + forgetting) / (1 - forgetting) if forgetting < 1 else np.inf
        if self.least > 1 and memory < 2 * self.least:
            raise policy.refusal("min_new_rows", "learner.forgetting leaves too few with weight")
        self._begin()

    def _begin(self) -> None:
        self._blocks: list[Array] = []
        self._last_number = 0.0
        columns = list(map(str, range(self._guarded)))
        self._counts = GroupCounts(columns, (), self._policy.min_group_rows)

    def _add(self, block: Array) -> None:
        self._blocks.append(block)
        weights, numbers = block[:, -2:].T
        last = max(float(numbers.max()), self._last_number)
        self._counts.fade(self._forgetting ** (last - self._last_number))
        self._last_number = last
        weights = weights * self._forgetting ** (last - numbers)
        self._counts.add(block[weights > 0, : self._guarded], weights=weights)

    def put(self, block: Array) -> Array | None:
        """Returns all the rows so far, if they may now be learnt."""
        if not len(block):
            return None
        self._add(block)
        counts = self._counts
        has_small_group = counts.column_with_a_small_group(self._policy.min_group_rows)
        if counts.effective_rows * (1 + 1e-9) >= self.least and not has_small_group:
            rows = np.vstack(self._blocks)
            self._blocks = [rows]
            columns = rows[rows[:, -2] > 0][:, self._computed]
            if not (self._computed and sets_few_apart(columns, self._policy.min_group_rows)):
                self._begin()
                return rows
        if counts.rows > MOST_HELD:
            raise RefusalError(f"its policy has let none of its last {MOST_HELD:,} rows out")
        return None

    def drop_since(self, tick: int) -> int:
        """Returns how many. The others wait as before."""
        rows = np.vstack(self._blocks) if self._blocks else np.zeros((0, 1))
        kept = rows[rows[:, -1] < tick]
        self._begin()
        if len(kept):
            self._add(kept)
        return len(rows) - len(kept)

    def notices(self) -> Iterator[Notice]:
        if self._counts.rows > _LONG_WAIT * max(self.least, self._policy.min_group_rows):
            yield fault(
                "held rows",
                f"by its policy, {NODE} is holding back many rows, which are neither in the model "
                "nor counted: some column sets too few of them apart, or their weight is small",
            )
        elif self.least > 1:
            yield Notice(
                "held rows",
                f"by its policy, {NODE} learns at least {self.least} rows at a time, so its latest "
                "may be neither in the model nor counted",
            )

    def state(self) -> list[Any]:
        return [row for block in self._blocks for row in block.tolist()]
