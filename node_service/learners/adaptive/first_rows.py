"""The rows that a node learnt before it had a history to judge them by."""

from typing import Any

import numpy as np

from node_service.data.counts import RowCounts
from node_service.learners.adaptive.blocks import BlockMaker
from node_service.learners.adaptive.forecaster import Forecaster
from protocol.peer import Array
from protocol.result import NO_PAST

# A node whose rows always have a gap has none to judge, and so stops keeping them.
_MOST_KEPT = 2_000


class FirstRows:
    """Each is as `BlockMaker.rows_of` takes it, then its tick, and the two rows that made it."""

    def __init__(self, maker: BlockMaker, forecasters: list[Forecaster], counts: RowCounts) -> None:
        self._maker = maker
        self._forecasters = forecasters
        self._counts = counts
        self._kept: list[list[list[float]]] = [[] for _ in forecasters]

    def note(self, horizon_number: int, rows: Array) -> None:
        self._kept[horizon_number] += rows.tolist()

    def review(self, sound: Array) -> None:
        """`sound` are whole rows that seemed so, each with its number last."""
        screen = self._maker.screen
        if found := screen.review(sound):
            self._learn_again(*found)
        if len(self._kept[0]) > _MOST_KEPT:
            screen.end_reviews()
        if not screen.is_reviewing:
            self._kept = [[] for _ in self._forecasters]

    def _learn_again(self, first: Array, wild_cells: np.ndarray) -> None:
        """Without those that have proved to be wild, and those that had them as lags."""
        wild = first[wild_cells.any(axis=1), -1]
        lags = self._maker.spoilt_lags(first, wild_cells)

        def is_spoilt(regressors: Array, numbers: Array) -> np.ndarray:
            spoilt = [np.isin(regressors[:, at], values) for at, values in lags.items()]
            return np.asarray(np.any([np.isin(numbers, wild), *spoilt], axis=0))

        before = self._numbers()
        for at, forecaster in enumerate(self._forecasters):
            forecaster.begin_again(is_spoilt)
            if not self._kept[at]:
                continue
            kept = np.array(self._kept[at])
            regressors = self._maker.rows_of(kept[:, :-3]).features
            kept = kept[~(is_spoilt(regressors, kept[:, -2]) | np.isin(kept[:, -1], wild))]
            ages = (self._maker.clock - kept[:, -3]).astype(int)
            forecaster.learn(self._maker.rows_of(kept[:, :-3]), ages, self._maker.clock)
            self._kept[at] = kept.tolist()
        dropped = before - self._numbers()
        set_aside = len(dropped.intersection(wild.tolist()))
        self._counts.rows -= set_aside
        self._counts.set_aside += set_aside
        self._counts.reject(len(dropped) - set_aside, NO_PAST)

    def _numbers(self) -> set[float]:
        return {row[-1] for rows in self._kept for row in rows}

    def state(self) -> list[Any]:
        return [list(rows) for rows in self._kept]

    def restore(self, state: list[Any]) -> None:
        self._kept = [list(rows) for rows in state]
