"""From a feed's ticks to the blocks that forecasters take, with an account of every row."""

import dataclasses
from itertools import compress
from typing import Any

import numpy as np

from node_service.data.design.design import Batch, Design
from node_service.data.ticks import Ticks
from node_service.learners.adaptive.forecaster import Block
from node_service.learners.adaptive.lags import Lag
from node_service.learners.adaptive.past import Past
from node_service.learners.adaptive.screen import Screen, screened_columns
from node_service.learners.adaptive.settings import FilterSettings
from node_service.learners.glm.family import Likelihood
from node_service.solve.learner import Setup
from protocol.errors import quoted
from protocol.notices import NODE, fault
from protocol.peer import Array
from protocol.result import NO_PAST, NO_VALUE, OUT_OF_ORDER, UNREADABLE

_IMPOSSIBLE = "a target that the model cannot have"


class BlockMaker:
    def __init__(
        self, settings: FilterSettings, setup: Setup, lags: tuple[Lag, ...], family: Likelihood
    ) -> None:
        self._design = design = setup.design
        self._setup = setup
        self._family = family
        self._width = len(design.columns)
        self._lags = lags
        # The column that each regressor is of, and then the target.
        self.sources = [*_sources(design), *(lag.column for lag in lags), design.target_name]
        columns, guarded = screened_columns(design)
        self.screen = Screen(setup.job.data, columns, guarded, settings.guard, family.is_classifier)
        self._target_as_read = guarded[-1]
        self.past = None
        if lags or settings.horizon:
            self.past = Past(lags, [*design.names, design.target_name], settings)
            setup.notices.watch(self.past.notices)
        setup.notices.watch(self.screen.notices)
        offsets = (each.text for each in design.model.offsets[:1])
        others = filter(None, [design.target_name, settings.column, *offsets])
        inputs = [*(column.term for column in design.columns), *others]
        unlisted = ", or a level that data.levels does not list" if setup.job.data.levels else ""
        self._gap_causes = [*(NO_VALUE + quoted(name) for name in inputs), UNREADABLE + unlisted]
        # The number of the last row, the queries since, and the ticks by which rows have faded.
        self.last_row = self.queries = self.clock = 0

    def block(self, ticks: Ticks) -> Block:
        is_query = ticks.is_query
        is_tick = ~(ticks.broken | is_query)
        values = self._possible(ticks.values)
        is_whole = ~np.isnan(values.sum(axis=1))
        clock = is_tick.cumsum()
        stuck_cells, devices = self.screen.stuck_cells(
            values, is_whole & ~is_query, self.clock + clock, ticks.notes
        )
        wild_cells = self.screen.wild_cells(values, is_whole, stuck_cells)
        rows = self._design.split(values)
        assert rows.target is not None
        has_target = ~np.isnan(rows.target)
        if rows.weights is not None:
            has_target &= values[:, self._width + 1] >= self._design.least_weight
        placed = None
        if self.past:
            placed = self.past.advance(self._signals(values, wild_cells), ticks.notes)
            rows = dataclasses.replace(rows, features=np.hstack([rows.features, placed.lagged]))
        known = rows.features.sum(axis=1) + (0.0 if rows.offsets is None else rows.offsets)
        has_regressors = ~(np.isnan(known) | ticks.broken)
        if placed:
            has_regressors &= placed.places >= 0
        elapsed = int(clock[-1])
        self.clock += elapsed
        numbers = self._numbers(ticks, clock)
        faults = np.asarray(wild_cells.any(axis=1)), np.asarray(stuck_cells.any(axis=1))
        return Block(
            rows, numbers, clock, elapsed, has_regressors, has_target, *faults, placed, devices
        )

    def _possible(self, values: Array) -> Array:
        """A target that cannot be, such as a negative count, becomes a gap."""
        target = values[:, self._width]
        is_possible = self._family.is_possible(target)
        if is_possible.all() or (is_possible := is_possible | np.isnan(target)).all():
            return values
        advice = ": for other labels, give data.positive" if self._family.is_classifier else ""
        text = f"{NODE} skips some rows, since {self._family.complaint}{advice}"
        self._setup.notices.set(fault("impossible target", text))
        values = values.copy()
        values[~is_possible, self._width] = np.nan
        return values

    def _signals(self, values: Array, wild_cells: np.ndarray) -> Array:
        """The features and the target. A wild reading is a gap in the lags."""
        signals = values[:, : self._width + 1].copy()
        if wild_cells.any():
            is_target_wild = wild_cells[:, self._target_as_read]
            signals[is_target_wild, -1] = np.nan
            signals[wild_cells.sum(axis=1) > is_target_wild, :-1] = np.nan
        return signals

    def _numbers(self, ticks: Ticks, clock: np.ndarray) -> np.ndarray:
        """A query keeps its number unless a target is then joined to it, and takes that over."""
        if not self.queries and all(note.kind != "query" for note in ticks.notes):
            self.last_row += int(clock[-1])
            return np.asarray(self.last_row - clock[-1] + clock)
        numbers = np.zeros(len(ticks), int)
        for at in np.flatnonzero(~ticks.broken).tolist():
            kind = ticks.notes[at].kind if ticks.notes else "whole"
            if kind == "query":
                self.queries += 1
            else:
                self.last_row += 1 + (self.queries if kind == "whole" else 0)
                self.queries = max(self.queries - 1, 0) if kind == "unanswered" else 0
            numbers[at] = self.last_row + (self.queries if kind == "query" else 0)
        return numbers

    def rows_of(self, values: Array) -> Batch:
        """`values` are as the design has expanded them, and then the lags."""
        rows = self._design.split(values)
        features = rows.features
        if self._lags:
            features = np.hstack([features, values[:, -len(self._lags) :]])
        if self._family.is_linear and rows.offsets is not None and rows.target is not None:
            return Batch(features, rows.target - rows.offsets, rows.weights)
        return Batch(features, rows.target, rows.weights, offsets=rows.offsets)

    def values_of(self, ticks: Ticks, places: np.ndarray, regressors: Array, last: Array) -> Array:
        """Those ticks as `rows_of` takes them, with the regressors that they were predicted by.

        The `last` columns follow.
        """
        features, lags = regressors[:, : self._width], regressors[:, self._width :]
        return np.concatenate([features, ticks.values[places, self._width :], lags, last], axis=1)

    def count_unused(self, ticks: Ticks, block: Block, is_used: np.ndarray) -> None:
        """A row `is_used` if it is learnt or set aside."""
        is_skipped = ~(is_used | ticks.broken | ticks.is_query)
        if not is_skipped.any():
            return
        counts = self._setup.counts
        has_gap = np.isnan(ticks.values).any(axis=1)
        self.count_gaps(ticks, is_skipped & has_gap)
        counts.skip(int(np.count_nonzero(is_skipped & has_gap)))
        assert block.rows.target is not None
        others = is_skipped & ~has_gap
        causes = {_IMPOSSIBLE: np.isnan(block.rows.target), "": ~block.has_target}
        if block.placed:
            causes |= {OUT_OF_ORDER: block.placed.places < 0, NO_PAST: others}
        for cause, is_its in causes.items():
            if count := int(np.count_nonzero(others & is_its)):
                counts.skip(count, cause)
            others = others & ~is_its

    def count_gaps(self, ticks: Ticks, is_skipped: np.ndarray) -> None:
        """A row with several gaps is charged to the column that has most in these ticks."""
        gaps = np.isnan(ticks.values[is_skipped])
        known = list(compress(ticks.causes, is_skipped)) or [""] * len(gaps)
        # A feed blanks the whole of a row that it cannot read.
        is_blank = gaps.all(axis=1)
        blamed = np.where(is_blank, -1, (gaps * gaps.sum(axis=0)).argmax(axis=1))
        self._setup.counts.skipped_by.update(
            cause or self._gap_causes[at] for cause, at in zip(known, blamed, strict=True)
        )

    def spoilt_lags(self, values: Array, wild_cells: np.ndarray) -> dict[int, Array]:
        """For rows that have proved wild: by each lag's place among the regressors, its values."""
        signals = self._signals(values, wild_cells)
        names = [*self._design.names, self._design.target_name]
        spoilt = {name: values[np.isnan(signals[:, at]), at] for at, name in enumerate(names)}
        for name, wild in spoilt.items() if self.past else ():
            assert self.past is not None
            self.past.blank(name, wild)
        return {self._width + at: spoilt[lag.column] for at, lag in enumerate(self._lags)}

    def state(self) -> dict[str, Any]:
        return {
            "numbers": [self.last_row, self.queries, self.clock],
            "screen": self.screen.state(),
            "past": self.past.state() if self.past else [],
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.last_row, self.queries, self.clock = map(int, state["numbers"])
        self.screen.restore(state["screen"])
        if self.past:
            self.past.restore(state["past"])


def _sources(design: Design) -> list[str]:
    """The table's column that each of the design's is made from, or its name if there are more."""
    inputs = {factor.text: factor.columns for factor in design.model.factors}
    read = ({x for piece in each.pieces for x in inputs[piece.factor]} for each in design.columns)
    return [x.pop() if len(x) == 1 else name for x, name in zip(read, design.names, strict=True)]
