"""Holds a stream's rows back until the site's policy lets their sums out together."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from node_service.privacy.group_counts import GroupCounts
from node_service.privacy.policy import Policy, RefusalError
from protocol.notices import NODE, Notice
from protocol.peer import Array

MOST_HELD = 20_000


class HeldRows:
    """Each row is its values, its weight, its number in the feed, and its forecast's error."""

    def __init__(self, policy: Policy, parameters: int, guarded: int, forgetting: float) -> None:
        """The first `guarded` values of a row are the features and the target."""
        self.least = max(policy.min_new_rows, policy.least_rows(parameters))
        self._policy = policy
        self._guarded = guarded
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

    def put(self, block: Array) -> Array | None:
        """Returns all the rows so far, if they may now be learnt."""
        if not len(block):
            return None
        self._blocks.append(block)
        weights, numbers, _ = block[:, -3:].T
        counts = self._counts
        counts.fade(self._forgetting ** (numbers[-1] - self._last_number))
        self._last_number = numbers[-1]
        weights = weights * self._forgetting ** (numbers[-1] - numbers)
        counts.add(block[weights > 0, : self._guarded], weights=weights)
        has_small_group = counts.column_with_a_small_group(self._policy.min_group_rows)
        if counts.effective_rows * (1 + 1e-9) >= self.least and not has_small_group:
            rows = np.vstack(self._blocks)
            self._begin()
            return rows
        if counts.rows > MOST_HELD:
            raise RefusalError(f"its policy has let none of its last {MOST_HELD:,} rows out")
        return None

    def notices(self) -> Iterator[Notice]:
        if self.least > 1:
            yield Notice(
                "held rows",
                f"by its policy, {NODE} learns at least {self.least} rows at a time, so its latest "
                "may be neither in the model nor counted",
            )

    def state(self) -> list[Any]:
        return [row for block in self._blocks for row in block.tolist()]
