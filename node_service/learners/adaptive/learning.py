"""Takes the rows that have been predicted to a node's stores, and takes back the spoilt ones.

rows -> the node's own models
     -> the quarantine, which may hold some -> a policy, which holds all -> the shared stores
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from node_service.data.ticks import Ticks
from node_service.learners.adaptive.blame import Blame, is_foreseen, likely_column, move_of
from node_service.learners.adaptive.blocks import BlockMaker
from node_service.learners.adaptive.change_test import ChangeTest
from node_service.learners.adaptive.forecaster import Block, Forecaster, Outcome
from node_service.learners.adaptive.holding import HeldRows
from node_service.learners.adaptive.journal import (
    CAME_AT,
    DEVICE,
    MADE_AT,
    NUMBER,
    SECONDS,
    SHARED_AT,
    STAMPS,
    Journal,
    Moment,
)
from node_service.learners.adaptive.own_fit import OwnLeastSquares
from node_service.learners.adaptive.poll import FeedKind
from node_service.learners.adaptive.quarantine import Order, Quarantine
from node_service.learners.adaptive.screen import Hindsight
from node_service.learners.adaptive.stuck import SpoiltRows
from node_service.privacy.policy import RefusalError
from node_service.solve.learner import Setup
from protocol.notices import NODE, Notice, fault
from protocol.peer import Array
from protocol.result import NO_PAST

_BESIDE_A_WILD_ROW = "been learnt with a wild reading that could not be taken back alone"
# While a sensor may yet prove stuck, a journal grows to so many rows.
_LONGEST_STUCK_RUN = 4_096


class Learning:
    def __init__(
        self,
        setup: Setup,
        maker: BlockMaker,
        forecasters: Sequence[Forecaster],
        reference: OwnLeastSquares | None,
        half_life: float | None,
    ) -> None:
        """With no `reference`, there is no quarantine."""
        self._counts = setup.counts
        self._notices = setup.notices
        self._maker = maker
        self._forecasters = forecasters
        self._journals = [Journal(each, maker.rows_of, half_life) for each in forecasters]
        self.seconds = 0.0
        self.feed: FeedKind = "live"
        self.quarantine = None
        if reference:
            first = forecasters[0]
            test = ChangeTest(reference, first.family, maker.rows_of, first.shared.width)
            self.quarantine = Quarantine(test, self._blame)
        # For each horizon, the blocks that await the quarantine's verdict.
        self._doubted: list[list[Array]] = [[] for _ in forecasters]
        self.held: HeldRows | None = None
        self.refusal = ""
        # Rises whenever rows have been shared or taken back.
        self.version = 0
        if policy := setup.policy:
            if len(forecasters) > 1 and policy.min_new_rows > 1:
                raise policy.refusal("min_new_rows", "the job has several horizons")
            shared = forecasters[0].shared
            count, forgetting = len(shared.parameters), shared.stores[0].forgetting
            self.held = HeldRows(policy, count, setup.design, forgetting)
            maker.screen.end_reviews()  # unlearning one row would show it
            setup.notices.watch(self.held.notices)
        setup.notices.watch(self.notices)
        self._carry_out(Order.NOTHING)

    @property
    def is_apart(self) -> bool:
        return self.quarantine is not None and self.quarantine.is_apart

    @property
    def _now(self) -> Moment:
        return Moment(self._maker.clock, self.seconds)

    def take(self, ticks: Ticks, block: Block, outcomes: Sequence[Outcome]) -> None:
        tables = [self._table(ticks, block, x.places, x.rows.features, x.made_at) for x in outcomes]
        for forecaster, outcome in zip(self._forecasters, outcomes, strict=True):
            ages = block.elapsed - block.clock[outcome.places]
            forecaster.own.learn(outcome.rows, ages, block.elapsed)
        if self.quarantine:
            tables = self._admitted(self.quarantine, ticks, block, tables)
        self._share(tables, block.elapsed)
        for spoilt in self._maker.screen.stuck.take_spoilt():
            self._take_back_stuck(spoilt)
        if self.quarantine and (tick := self.quarantine.changed_at) is not None:
            self._maker.screen.note_a_change_at_most_nodes(tick)
        if self._maker.screen.is_reviewing and not self.is_apart:
            rows = np.column_stack([ticks.values, block.numbers])[block.has_target & ~block.is_wild]
            for found in self._maker.screen.review(rows[~np.isnan(rows.sum(axis=1))]):
                self._take_back_wild(found)
        self.decide()

    def _table(
        self, ticks: Ticks, block: Block, places: np.ndarray, regressors: Array, made_at: Array
    ) -> Array:
        assert block.senders is not None
        stamps = np.empty((len(places), STAMPS))
        stamps[:, DEVICE] = block.senders[places]
        stamps[:, SECONDS:CAME_AT] = self.seconds, self._maker.clock
        stamps[:, CAME_AT] = self._maker.clock - block.elapsed + block.clock[places]
        stamps[:, MADE_AT], stamps[:, NUMBER] = made_at, block.numbers[places]
        return self._maker.values_of(ticks, places, regressors, stamps)

    def _admitted(
        self, quarantine: Quarantine, ticks: Ticks, block: Block, tables: list[Array]
    ) -> list[Array]:
        """Those of each horizon's rows that are to be shared now."""
        first = self._forecasters[0]
        rows, is_wild = tables[0], np.zeros(len(tables[0]), bool)
        if block.is_wild.any():
            is_whole = block.has_target & ~np.isnan(ticks.values.sum(axis=1))
            (wild,) = (block.is_wild & is_whole & ~block.is_stuck).nonzero()
            # A forecast's regressors are an earlier row's, so its errors are not known.
            regressors = block.rows.features[wild] + (np.nan if first.horizon else 0.0)
            others = self._table(ticks, block, wild, regressors, block.numbers[wild] * 1.0)
            order = np.argsort(np.append(rows[:, CAME_AT], others[:, CAME_AT]))
            rows, is_wild = np.concatenate([rows, others])[order], order >= len(rows)
        is_gross = quarantine.observe(rows, is_wild, first.network_model) if len(rows) else is_wild
        if quarantine.is_apart:
            self._counts.quarantined += _count(tables)
            return [each[:0] for each in tables]
        if first.horizon and quarantine.returned_at:
            # Those that were made long before its return had the faulty readings as regressors.
            sound_from = quarantine.returned_at - quarantine.fitted_rows
            kept = [each[each[:, MADE_AT] > sound_from] for each in tables]
            self._counts.quarantined += _count(tables) - _count(kept)
            tables = kept
        if len(gross := rows[is_gross & ~is_wild, CAME_AT]):
            for at, table in enumerate(tables):
                is_doubted = np.isin(table[:, CAME_AT], gross)
                self._doubted[at].append(table[is_doubted])
                tables[at] = table[~is_doubted]
        return tables

    def _share(self, tables: list[Array], elapsed: int) -> None:
        """Rows that a policy holds only age those that are shared."""
        now = self._now
        if self.held:
            tables = [self._released(self.held, tables[0]), *(each[:0] for each in tables[1:])]
        for forecaster, journal, rows in zip(
            self._forecasters, self._journals, tables, strict=True
        ):
            rows[:, SHARED_AT] = now.clock
            forecaster.shared.learn(*journal.lesson(rows, now), elapsed)
            journal.note(rows, now, self._rows_to_keep)
        if count := _count(tables):
            self._counts.rows += count
            self.version += 1

    def _rows_to_keep(self) -> float:
        if self.quarantine and self.quarantine.is_in_doubt:
            return np.inf
        return _LONGEST_STUCK_RUN if self._maker.screen.stuck.is_in_doubt else 0

    def _released(self, held: HeldRows, rows: Array) -> Array:
        values = rows[:, :-STAMPS]
        weights = self._maker.rows_of(values).weights
        weights = np.ones(len(rows)) if weights is None else weights
        try:
            released = held.put(np.column_stack([values, weights, rows[:, CAME_AT]]))
        except RefusalError as error:
            self.refusal, released = str(error), None
        return rows[:0] if released is None else self._stamped(released)

    def _stamped(self, held: Array) -> Array:
        """From rows as a policy holds them, which have no numbers."""
        stamps = np.empty((len(held), STAMPS))
        stamps[:, :CAME_AT], stamps[:, CAME_AT] = (0, self.seconds, self._maker.clock), held[:, -1]
        stamps[:, MADE_AT:] = self._maker.last_row
        return np.hstack([held[:, :-2], stamps])[np.argsort(held[:, -1], kind="stable")]

    def decide(self) -> None:
        if self.quarantine:
            row = self._maker.last_row
            self._carry_out(self.quarantine.decide(row, self.feed))

    def rejoin(self) -> bool:
        is_stuck = self._maker.screen.stuck.believe()
        order = self.quarantine.rejoin() if self.quarantine else Order.NOTHING
        self._carry_out(order)
        return is_stuck or order is not Order.NOTHING

    def _carry_out(self, order: Order) -> None:
        quarantine, screen = self.quarantine, self._maker.screen
        if quarantine is None:
            return
        screen.stuck.may_rest, screen.is_paused = not quarantine.is_troubled, quarantine.is_apart
        if order is Order.NOTHING:
            return
        if order is Order.SET_APART:
            self._counts.quarantined += self._take_back_since(quarantine.spoilt_from)
            self._begin_own_from_the_break(quarantine)
            quarantine.test.drop()
        elif order in (Order.RETURN, Order.REJOIN):
            self._begin_own_again()
        if order is Order.EXPLAIN:
            screen.believe_new_level("explained")
        elif order is Order.CHANGE:  # a column that goes far only now is no part of it
            screen.believe_new_level("shared", quarantine.length_of_the_break)
        elif order is Order.REJOIN:
            screen.believe_new_level("shared" if quarantine.condition else "vouched")
        if any(self._doubted):
            doubted = self._take_doubted()
            if order in (Order.SET_APART, Order.DISCARD):
                self._counts.quarantined += _count(doubted)
            else:
                self._share(doubted, 0)

    def _take_doubted(self) -> list[Array]:
        doubted = [np.concatenate(each) for each in self._doubted]
        self._doubted = [[] for _ in doubted]
        return doubted

    def _take_back_stuck(self, spoilt: SpoiltRows) -> None:
        if not all(each.reaches(spoilt.first) for each in self._journals):
            text = f"{NODE} found a stuck sensor too late to unlearn all its rows"
            self._notices.set(fault("stuck rows", f"{text}, so some are still in the model"))
        self._counts.set_aside += self._take_back_since(*spoilt)
        if not self.is_apart:
            self._begin_own_again()

    def _take_back_since(self, tick: int, until: float = np.inf, device: int | None = None) -> int:
        """Returns how many. Under a policy, rows go back only in the lots that they came in."""

        def are_spoilt(rows: Array) -> np.ndarray:
            is_in_time = (rows[:, CAME_AT] >= tick) & (rows[:, CAME_AT] <= until)
            return np.asarray(is_in_time & (device is None or rows[:, DEVICE] == device))

        count = self.held.drop_since(tick) if self.held else 0
        if any(self._doubted):
            doubted = self._take_doubted()
            self._doubted = [[each[~are_spoilt(each)]] for each in doubted]
            count += _count(doubted) - _count([each[0] for each in self._doubted])
        tables = (each.rows for each in self._journals)
        spoilt = [x[:, SHARED_AT] >= tick if self.held else are_spoilt(x) for x in tables]
        return count + len(self._take_back(spoilt))

    def _take_back(self, are_spoilt: list[np.ndarray], is_forced: bool = False) -> set[float]:
        """Returns the numbers of the rows that have gone, or under a policy their ticks."""
        stamp = CAME_AT if self.held else NUMBER
        before = {x for each in self._journals for x in each.rows[:, stamp].tolist()}
        for journal, is_spoilt in zip(self._journals, are_spoilt, strict=True):
            if is_forced or is_spoilt.any():
                journal.take_back(is_spoilt, self._now)
                self.version += 1
        gone = before - {x for each in self._journals for x in each.rows[:, stamp].tolist()}
        self._counts.rows -= len(gone)
        return gone

    def _begin_own_again(self) -> None:
        for journal in self._journals:
            journal.begin_own_again(self._now)

    def _begin_own_from_the_break(self, quarantine: Quarantine) -> None:
        """If they then fit as well as before, the sensor has a new calibration."""
        rows, is_wild = quarantine.test.rows_of_the_break()
        rows, is_wild = rows[len(rows) // 2 :], is_wild[len(rows) // 2 :]
        own = self._forecasters[0].own
        own.forget()
        own.learn(*self._journals[0].lesson(rows[~is_wild], self._now), 0)

    def _take_back_wild(self, found: Hindsight) -> None:
        """Those that have proved to be wild, and those that had them as lags."""
        wild = found.rows[found.wild_cells.any(axis=1), -1]
        lags = self._maker.spoilt_lags(*found)

        def is_spoilt(regressors: Array, numbers: Array) -> np.ndarray:
            spoilt = [np.isin(regressors[:, at], values) for at, values in lags.items()]
            return np.asarray(np.any([np.isin(numbers, wild), *spoilt], axis=0))

        def are_spoilt(rows: Array) -> np.ndarray:
            if self.held or not len(rows):
                return np.ones(len(rows), bool)
            regressors = self._maker.rows_of(rows[:, :-STAMPS]).features
            is_wild = np.isin(rows[:, NUMBER], wild)
            return np.asarray(is_spoilt(regressors, rows[:, MADE_AT]) | is_wild)

        self._carry_out(Order.RELEASE)
        first = self._journals[0]
        is_too_old = not (first.has_all or wild.min() >= first.rows[:, MADE_AT].min(initial=np.inf))
        is_total = is_too_old or self.held is not None
        for forecaster, journal in zip(self._forecasters, self._journals, strict=True):
            forecaster.begin_again(is_spoilt)
            if is_total:
                journal.take_back_older()
        gone = self._take_back([are_spoilt(each.rows) for each in self._journals], is_total)
        self._begin_own_again()
        if self.quarantine:
            self.quarantine.test.forget()
        count = len(gone) + (self.held.drop_since(0) if self.held else 0)
        if is_total:
            older = self._counts.rows - _count([each.rows for each in self._journals])
            self._counts.rows -= older
            count += older
            text = f"{NODE} had learnt a wild reading, and has dropped the rows that went with it"
            self._notices.set(fault("dropped rows", text))
        set_aside = min(len(wild), count) if is_total else len(gone.intersection(wild.tolist()))
        self._counts.set_aside += set_aside
        self._counts.skip(count - set_aside, _BESIDE_A_WILD_ROW if is_total else NO_PAST)

    def _blame(self) -> Blame:
        assert self.quarantine is not None
        rows, is_wild = self.quarantine.test.rows_of_the_break()
        column = self._maker.screen.last_blamed if is_wild.any() else None
        earlier = self._journals[0].rows
        earlier = earlier[earlier[:, CAME_AT] < rows[0, CAME_AT]]
        is_whole = ~np.isnan(rows.sum(axis=1))
        rows, losses = rows[is_whole], self.quarantine.test.network_losses[is_whole]
        if not (len(earlier) and len(rows)):
            return Blame(column)
        batches = (self._maker.rows_of(each[:, :-STAMPS]) for each in (earlier, rows))
        sound, spoilt = (np.c_[x.features, x.target] for x in batches)
        at = likely_column(sound, spoilt)
        if at is None:
            return Blame(column)
        is_regressor = at < sound.shape[1] - 1
        move = move_of(sound, spoilt, at) if is_regressor else None
        is_known = self._forecasters[0].family.is_linear
        is_known = is_known and is_foreseen(sound[:, -1], spoilt[:, -1], losses)
        return Blame(column or self._maker.sources[at], move, is_known)

    def notices(self) -> Iterator[Notice]:
        quarantine = self.quarantine
        if quarantine is None:
            return
        if quarantine.is_apart and quarantine.condition:
            yield fault("quarantine", quarantine.condition.text)
        elif self._counts.quarantined:
            text = f"some rows of {NODE} broke from its past, and are not in the model"
            yield Notice("quarantine", f"{text}: they are counted in quarantined")
        if quarantine.unplaced:
            text = f"{quarantine.unplaced.text}: a fault that lasts is learnt"
            yield fault("unplaced fault", text)
        if any(len(rows) for blocks in self._doubted for rows in blocks):
            text = f"{NODE} holds back a few rows with large errors, until it knows their cause"
            yield Notice("doubted rows", text)

    def state(self) -> dict[str, Any]:
        doubted = ([row for rows in each for row in rows.tolist()] for each in self._doubted)
        return {
            "seconds": self.seconds,
            "journals": [each.state() for each in self._journals],
            "doubted": list(doubted),
            "quarantine": self.quarantine and self.quarantine.state(),
            "holding": self.held.state() if self.held else [],
        }

    def restore(self, state: dict[str, Any]) -> None:
        """The job may no longer have a quarantine, or the site a policy."""
        self.seconds = float(state["seconds"])
        for journal, each in zip(self._journals, state["journals"], strict=True):
            journal.restore(each, self._now)
        if self.held:
            self._maker.screen.end_reviews()
        if self.quarantine and state["quarantine"]:
            self.quarantine.restore(state["quarantine"])
        self._carry_out(Order.NOTHING)
        if state["holding"]:
            self._share(self._in_turn([self._stamped(np.array(state["holding"], float))]), 0)
        if any(state["doubted"]):
            doubted = self._in_turn([np.array(each, float) for each in state["doubted"]])
            self._doubted = [[each] for each in doubted]
            if not (self.quarantine and state["quarantine"]):
                self._share(self._take_doubted(), 0)

    def _in_turn(self, tables: list[Array]) -> list[Array]:
        """One for each horizon, with all its columns even if it has no row."""
        width = max(each.shape[-1] for each in tables)
        tables = [*tables, *[np.zeros(0)] * (len(self._forecasters) - len(tables))]
        return [each.reshape(-1, width) for each in tables]


def _count(tables: Sequence[Array]) -> int:
    """Of the rows that some horizon has."""
    if len(tables) == 1:
        return len(tables[0])
    return len({tick for each in tables for tick in each[:, CAME_AT].tolist()})
