"""Decides what a break in a node's errors is: its own fault, or a change in the world.

    SOUND --its errors break--> IN_DOUBT
    IN_DOUBT --most nodes near it are calm--> APART
    IN_DOUBT --most have broken too, or too few can tell, or the rows fit after all--> SOUND
    APART --its rows fit again, most break just after it, or the operator says so--> SOUND

It moves only between blocks of rows, and says what is to be done with them.
"""

from collections.abc import Callable
from enum import Enum
from typing import Any

import numpy as np

from node_service.learners.adaptive.blame import Blame, Move
from node_service.learners.adaptive.change_test import ChangeTest
from node_service.learners.adaptive.journal import CAME_AT, NUMBER
from node_service.learners.adaptive.poll import (
    MOST_HEARD,
    WINDOWS,
    FeedKind,
    Poll,
    Report,
    level_of,
    value_of,
)
from node_service.learners.adaptive.witnesses import (
    SAME_BREAK,
    Break,
    Testimony,
    Witnesses,
    is_behind,
    median_loss,
)
from protocol.alarms import AlarmKind, Condition
from protocol.errors import quoted
from protocol.notices import NODE
from protocol.peer import Array, Payload

# With fewer nodes, no majority can place a fault.
LEAST_NODES = 3
# A node asks for at most so many rows before it goes by what it has heard.
_PATIENCE = 200
# It waits longer for those that are unheard, or are so many rows behind and catching up.
_PATIENCE_WITH_THE_LATE = 1_000
_LEAD = 32
# A change that reaches the other nodes just after this one may be this much smaller there.
_SMALLER = 0.1
# It returns after so many rows that fit. A relapse within so many rows doubles them, up to a limit.
_ROWS_TO_RETURN = 48
_RELAPSE_ROWS = 1_000
_MOST_ROWS_TO_RETURN = 384
# Meanwhile it asks now and then whether everyone's errors have grown.
_ROWS_BETWEEN_ASKS = 96
# A loss has grown once it is in this ratio, and is slight below so many times the usual one.
_GROWN = 1.5
_SLIGHT = 25.0

_TEXTS: dict[AlarmKind, str] = {
    "quarantine": "the errors of {node} broke from their past at row {row:,} while the other "
    "nodes' did not{why}, so its rows are kept out of the shared model until they fit again, or "
    "until onehop rejoin",
    "unplaced_fault": "the errors of {node} broke from their past at row {row:,}{why}, but the "
    "fault cannot be placed, since too few other nodes can say whether the world has changed",
    "network_change": "the errors of {node} broke from their past at row {row:,}, and so did most "
    "nodes', so the change is learnt",
}


class Order(Enum):
    """What is to be done with the node's rows."""

    NOTHING = "nothing"
    # Share those that are held.
    RELEASE = "release"
    # The same, and have the guard believe a new level, which the others see or the model explains.
    CHANGE = "change"
    EXPLAIN = "explain"
    # Leave out those that are held, and take back those since the break.
    SET_APART = "set apart"
    # Leave out those that are held, since there will be no verdict on them.
    DISCARD = "discard"
    # A quarantine is over: the rows fit as they did, or are to be believed as they now are.
    RETURN = "return"
    REJOIN = "rejoin"


class Quarantine:
    def __init__(self, test: ChangeTest, blame: Callable[[], Blame]) -> None:
        """`blame` says what is most likely to have caused the present break."""
        self.test = test
        self.poll = Poll()
        # The nodes that are in the network now, and the most that have been.
        self._members = self._most_members = 1
        self._move: Move | None = None
        self.is_apart = False
        self.condition: Condition | None = None
        # The last that could not be placed.
        self.unplaced: Condition | None = None
        # The tick from which rows are to be taken back.
        self.spoilt_from = 0
        self._blame = blame
        self._row = 0
        self._feed: FeedKind = "live"
        self._is_replay = False
        # While some node asks, a replay takes no row until the others have caught up with it.
        self.is_ahead = False
        self._witnesses: Witnesses | None = None
        self._broke_at = 0
        # Its latest break, and the rows at which it last took one as real, and last returned.
        self._break = Break(0, 0, 1.0, 1.0)
        self._accepted_at = self.returned_at = 0
        # The latest that most nodes shared.
        self._change: Break | None = None
        self._changed_at = 0
        # In a quarantine, or when one ended: how many of the latest rows had fitted.
        self.fitted_rows = 0
        self._to_return = _ROWS_TO_RETURN
        # In a quarantine: the other nodes' loss when it began and now, and when that was heard.
        self._noise_then = self._noise_now = 1.0
        self._heard_at = 0

    def count_members(self, count: int) -> None:
        self._members, self._most_members = count, max(count, self._most_members)

    @property
    def _has_ended(self) -> bool:
        return self._feed == "ended"

    @property
    def is_in_doubt(self) -> bool:
        return self.test.is_suspicious and not (self._has_ended or self.is_apart)

    @property
    def is_urgent(self) -> bool:
        """Whether a backlog should be taken row by row, so that the verdict comes within a few."""
        return self.test.is_broken and self._feed == "backlog" and self._members > 1

    @property
    def is_troubled(self) -> bool:
        """Whether its errors have lately broken, for a cause that is not known to be real."""
        is_alarmed = self.condition is not None and self.condition.kind != "network_change"
        return is_alarmed or self.test.is_broken

    @property
    def length_of_the_break(self) -> int:
        return self._break.last_row - self._break.first_row + 1

    @property
    def changed_at(self) -> int | None:
        """The earliest tick of a change at most nodes, while that is alarmed."""
        is_alarmed = self.condition is not None and self.condition.kind == "network_change"
        return self._changed_at if is_alarmed else None

    def observe(self, rows: Array, is_wild: np.ndarray, network: Array) -> np.ndarray:
        """`rows` are as in a journal. Returns whether each is to be held for a verdict."""
        if not self.is_apart:
            is_gross = self.test.observe(rows, is_wild, network)
            return is_gross if self._most_members >= LEAST_NODES else np.zeros(len(rows), bool)
        is_bad, is_telling = self.test.measure(
            rows, is_wild, network, self._growth, self._break.loss
        )
        if self._move:  # a column that matters little may be far off, and the errors hardly show it
            regressors = self.test.regressors_of(rows)
            is_hidden = ~self.test.would_show(self._move, regressors, self._growth)
            is_bad |= self._move.still_holds(regressors) & is_hidden
        if is_bad.any():
            is_telling[: np.flatnonzero(is_bad)[-1] + 1] = False
            self.fitted_rows = 0
        self.fitted_rows += int(np.count_nonzero(is_telling))
        if not self._fits().any():
            self.fitted_rows = min(self.fitted_rows, _ROWS_TO_RETURN - 1)
        return np.zeros(len(rows), bool)

    @property
    def _growth(self) -> float:
        return max(self._noise_now / self._noise_then, 1.0)

    def _fits(self) -> np.ndarray:
        """Whether its latest rows fit its reference, and whether they fit the network's model."""
        latest = self.test.latest[-_ROWS_TO_RETURN:]
        losses = latest.mean(axis=0) / self._growth if len(latest) else [np.inf] * 2
        return np.array(list(map(self.test.fits, losses)))

    def decide(self, row: int, feed: FeedKind) -> Order:
        """After each block, and when the neighbours have spoken. `row` is the node's last."""
        was_over = self._has_ended
        self._row, self._feed = row, feed
        reports = self.poll.others()
        self.is_ahead = feed == "replay" and self.poll.is_asked and _has_late(reports, row - _LEAD)
        has_ended = self._has_ended
        self._is_replay |= feed == "replay"
        test = self.test
        if was_over and has_ended:
            return Order.NOTHING
        if self.is_apart:
            return self._decide_apart(reports)
        if self.condition and not (test.is_on_probation or test.is_broken):
            self.condition = None
        if not test.is_suspicious:
            self._witnesses = None
            return Order.RELEASE if has_ended or not test.length else Order.NOTHING
        if self._witnesses is None:
            self._witnesses = Witnesses(self._is_replay, row, self._accepted_at)
            self._broke_at = row
        rows, is_wild = test.rows_of_the_break()
        losses = test.loss_of_the_break, test.baseline.usual
        found = Break(int(rows[0, NUMBER]), row, *losses, test.is_abrupt)
        unheard = max(min(self._members, MOST_HEARD) - 1 - len(reports), 0)
        is_cut_off = self._members < LEAST_NODES <= self._most_members
        is_awaited = unheard or is_cut_off or any(is_behind(x, row - _LEAD) for x in reports)
        patience = _PATIENCE_WITH_THE_LATE if is_awaited else _PATIENCE
        is_last = has_ended or row - self._broke_at >= patience
        tally = self._witnesses.tally(reports, found, is_last)
        if not test.is_broken:
            self._broke_at = row
            return Order.RELEASE if has_ended else Order.NOTHING
        self._break = found
        undecided = tally[Testimony.UNSURE] + unheard
        broken, calm = tally[Testimony.BROKEN] + 1, tally[Testimony.CALM]
        is_explained = test.is_explained
        if is_explained and not is_wild.any():
            return self._accept(None, Order.RELEASE)
        if broken > max(calm + (0 if is_last else undecided), 1):
            self._change, self._changed_at = found, int(rows[0, CAME_AT]) - WINDOWS[0]
            return self._accept("network_change", Order.CHANGE, found.loss)
        if self._goes_on_from_the_change(found):
            self._change = None
            return self._accept(None, Order.RELEASE)
        if is_wild.any():
            blame = self._blame()
            if blame.is_known_to_the_network:
                return self._accept(None, Order.EXPLAIN)
            is_explained &= not (blame.move and test.is_not_followed(blame.move))
        if calm > broken + tally[Testimony.UNSURE] + unheard * (not is_last) and not is_explained:
            return self._set_apart(rows)
        if is_cut_off and not is_last:
            if not is_explained:
                self._raise("unplaced_fault")
            return Order.NOTHING
        if undecided and not is_last:
            needed = found.first_row + WINDOWS[0] - 1
            is_late = bool(unheard) or _has_late(reports, needed)
            self.is_ahead |= is_late and feed == "replay" and row >= needed
            return Order.NOTHING
        if is_explained:  # a wild reading that does the model no harm is left to the guard
            test.drop()
            return Order.RELEASE
        # A change that is still going on needs no second alarm, unless most nodes are over it.
        kind: AlarmKind | None = None if self.condition and not calm else "unplaced_fault"
        is_unheard = has_ended and (is_cut_off or (undecided and not self.condition))
        return self._accept(kind, Order.DISCARD if is_unheard else Order.RELEASE)

    def _goes_on_from_the_change(self, found: Break) -> bool:
        """A change that is gradual, or is in the noise, breaks a sensitive node's errors again."""
        change = self._change
        if change is None or found.first_row - change.last_row > SAME_BREAK:
            return False
        return found.loss < min(_GROWN * change.loss, _SLIGHT * found.usual)

    def _raise(self, kind: AlarmKind) -> None:
        if self.condition and self.condition.kind == kind:
            return
        column, self._move, _ = Blame() if kind == "network_change" else self._blame()
        why = f", most likely through {quoted(column)}" if column else ""
        text = _TEXTS[kind].format(node=NODE, row=self._break.first_row, why=why)
        self.condition = Condition(kind, text, column, self._break.first_row, row=self._row)

    def _accept(self, kind: AlarmKind | None, order: Order, loss: float = 0.0) -> Order:
        if kind:
            self._raise(kind)
        if self.condition and self.condition.kind == "unplaced_fault":
            self.unplaced = self.condition
        self.test.accept(loss)
        self._accepted_at = self._row
        self._witnesses = None
        return order

    def _set_apart(self, rows: Array) -> Order:
        """A drift began before it showed, so as many rows again are taken back."""
        self._raise("quarantine")
        first, last = rows[[0, -1], CAME_AT]
        self.spoilt_from = int(first if self._break.is_abrupt else 2 * first - last)
        is_relapse = self.returned_at and self._row - self.returned_at < _RELAPSE_ROWS
        longer = min(2 * self._to_return, _MOST_ROWS_TO_RETURN)
        self._to_return = longer if is_relapse else _ROWS_TO_RETURN
        self.fitted_rows = 0
        self._noise_then = self._noise_now = median_loss(self.poll.others(), False) or 1.0
        self._heard_at = self._row
        self.is_apart = True
        return Order.SET_APART

    def _decide_apart(self, reports: list[Report]) -> Order:
        if self.fitted_rows >= self._to_return:
            is_as_before = self._fits()[0]
            self._return()
            if self._growth > _GROWN:
                self.test.baseline.rise_to(self._growth * self.test.baseline.usual)
            return Order.RETURN if is_as_before else self._accept(None, Order.RETURN)
        if noise := median_loss(reports, True):
            self._noise_now, self._heard_at = noise, self._row
        own = self._break
        if self._witnesses and self._row - own.last_row <= SAME_BREAK:
            now = own._replace(last_row=self._row)
            alike = (x for x in reports if self._witnesses.has_broken_too(x, now))
            count = sum(value_of(x.break_level) >= _SMALLER * own.loss / own.usual for x in alike)
            if 2 * (count + 1) > min(max(self._members, len(reports) + 1, LEAST_NODES), MOST_HEARD):
                self._return()
                return self._accept("network_change", Order.REJOIN)
        return Order.NOTHING

    def _return(self) -> None:
        self.is_apart = False
        self.condition = self._witnesses = None
        self.returned_at = self._row
        self.test.drop()

    def rejoin(self) -> Order:
        """On the operator's word, its rows as they now are become its past."""
        if not self.is_apart:
            return Order.NOTHING
        self._return()
        self._break = self._break._replace(first_row=0)
        self.test.forget()
        return Order.REJOIN

    def report(self) -> Report:
        test = self.test
        latest: tuple[int, ...] = ()
        if test.is_watching and not (self.is_apart or test.is_outdated):
            means = (test.latest[-each:, 0].mean() for each in WINDOWS if each <= len(test.latest))
            latest = tuple(level_of(each / test.baseline.usual) for each in means)
        first_row, _, loss, usual, _ = self._break
        can_judge = test.baseline.usual and not self.is_apart
        levels = (
            level_of(test.baseline.usual) if can_judge else None,
            latest,
            first_row,
            level_of(loss / usual),
        )
        return Report(self.poll.name, self._row, self._feed, *levels)

    def message(self, report: Callable[[], Report]) -> Payload | None:
        is_due = self.is_apart and self._row - self._heard_at >= _ROWS_BETWEEN_ASKS
        is_asking = self.is_in_doubt or (is_due and not self._has_ended)
        return self.poll.message(report(), is_asking) if is_asking or self.poll.is_asked else None

    def state(self) -> dict[str, Any]:
        return {
            "test": self.test.state(),
            "is_apart": self.is_apart,
            "conditions": [each and list(each) for each in (self.condition, self.unplaced)],
            "break": list(self._break),
            "change": self._change and list(self._change),
            "changed_at": self._changed_at,
            "rows": [self._accepted_at, self.returned_at, self.fitted_rows, self._to_return],
            "members": [self._members, self._most_members],
            "move": self._move and list(self._move),
            "noise": self._noise_then,
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.test.restore(state["test"])
        self.is_apart = state["is_apart"]
        self._members, self._most_members = state["members"]
        self._move = state["move"] and Move(*state["move"])
        self.condition, self.unplaced = (x and Condition(*x) for x in state["conditions"])
        self._break = Break(*state["break"])
        self._change = state["change"] and Break(*state["change"])
        self._changed_at = state["changed_at"]
        self._noise_then = self._noise_now = state["noise"]
        self._accepted_at, self.returned_at, self.fitted_rows, self._to_return = state["rows"]


def _has_late(reports: list[Report], row: int) -> bool:
    return any(each.feed == "replay" and each.row < row for each in reports)
