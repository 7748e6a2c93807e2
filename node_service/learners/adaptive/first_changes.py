"""Judges the first reading of a column that had been constant, once there are others like it.

After a night of zeros a column has no scale, so the guard must let any reading in.
"""

from typing import Any

import numpy as np

from node_service.learners.adaptive.fences import LEAST_ROWS
from protocol.peer import Array

# It is judged when the column has been away from its constant in so many rows.
_REVIEWS = (8, 16)
# It is wild if it, and a few like it, are so many times as far out as all the others.
_GAP = 30.0


class FirstChanges:
    def __init__(self, guarded: np.ndarray, is_watched: np.ndarray) -> None:
        """`guarded` are the places of the columns in a row, with the target's last."""
        self._guarded = guarded
        self._is_watched = np.asarray(is_watched.all(axis=0))
        self._rows = 0
        # NaN for a column that has been judged, or that has varied from the start.
        self._constants: Array = np.zeros(len(guarded))
        self._before: Array = np.zeros(len(guarded))
        # By column: the row before its first change, and then those in which it was away.
        self._away: dict[int, list[list[float]]] = {}
        self.is_over = False

    def review(self, rows: Array) -> list[tuple[Array, np.ndarray]]:
        """For each that proves wild: some rows, and which of their guarded cells are."""
        values = rows[:, self._guarded]
        if len(rows) and not self._rows:
            self._constants = values[0].copy()
        found = []
        is_away = np.abs(values - self._constants) > 0
        for column in np.flatnonzero(is_away.any(axis=0)).tolist():
            (away,) = is_away[:, column].nonzero()
            if column not in self._away:
                if self._constants[column] and self._rows + away[0] < LEAST_ROWS:
                    self._constants[column] = np.nan
                    continue
                before = values[away[0] - 1] if away[0] else self._before
                self._away[column] = [before.tolist()]
            found += self._note(column, rows[away[: _REVIEWS[-1]]])
        self._rows += len(rows)
        self._before = values[-1] if len(rows) else self._before
        self.is_over = bool(np.isnan(self._constants).all())
        return found

    def _note(self, column: int, rows: Array) -> list[tuple[Array, np.ndarray]]:
        earlier = len(self._away[column]) - 1
        self._away[column] += rows.tolist()
        before, *away = self._away[column]
        if not any(earlier < each <= len(away) for each in _REVIEWS):
            return []
        distances = np.abs(np.array(away)[:, self._guarded] - before)
        is_wild = np.zeros(distances.shape, bool)
        for at in {column, len(before) - 1}:
            is_far = _GAP**0.5 * distances[:, at] > distances[0, at]
            others = distances[~is_far, at]
            if self._is_watched[at] and 2 * np.count_nonzero(others) > len(distances):
                is_wild[:, at] = is_far & (distances[0, at] > _GAP * others.max())
        if is_wild.any() or len(away) >= _REVIEWS[-1]:
            self._constants[column] = np.nan
            del self._away[column]
        return [(np.array(away), is_wild)] if is_wild.any() else []

    def state(self) -> list[Any]:
        away = [[column, list(rows)] for column, rows in self._away.items()]
        return [self._rows, self._constants.tolist(), self._before.tolist(), away]

    def restore(self, state: list[Any]) -> None:
        self._rows = int(state[0])
        self._constants, self._before = np.array(state[1:3], float)
        self._away = {int(column): list(rows) for column, rows in state[3]}
