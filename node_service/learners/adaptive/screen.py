"""Decides which of a feed's rows are set aside: by `data.range`, as stuck, and by the guard."""

from collections.abc import Iterator, Sequence
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from node_service.data.design.design import Design
from node_service.data.ticks import Note
from node_service.learners.adaptive.first_changes import FirstChanges
from node_service.learners.adaptive.guard import LASTING_ROWS, Guard
from node_service.learners.adaptive.levels import Reason
from node_service.learners.adaptive.stuck import StuckSensors
from protocol.errors import listed, quoted
from protocol.job import Data
from protocol.notices import NODE, Notice, fault
from protocol.peer import Array

# The first rows had no history to be judged by. They are judged again at these counts.
_REVIEWS = (8, 32)
_WHY_BELIEVED = {
    "explained": "the rest of its rows explain it",
    "shared": "most nodes have seen a change too",
    "vouched": "the operator has vouched for it",
    "lasted": f"it has lasted {LASTING_ROWS} rows, though nothing explains it",
}


class Hindsight(NamedTuple):
    """Rows that seemed sound, each with its number last, and which of their cells are wild."""

    rows: Array
    wild_cells: np.ndarray


class Screen:
    def __init__(
        self,
        data: Data,
        columns: Sequence[str],
        guarded: list[int],
        has_guard: bool,
        has_classes: bool,
    ) -> None:
        """`guarded` are the places among the `columns` of the features, and then of the target."""
        self._columns = columns
        self._guarded = np.array(guarded)
        ranges = [(data.range or {}).get(name, (None, None)) for name in columns]
        # NaN where there is no limit, since nothing compares as beyond that.
        self._limits: Array = np.array(ranges, float).T
        self._has_limits = bool(data.range)
        # Where the user has given a limit, it replaces the guard's.
        self._is_watched = np.isnan(self._limits[:, guarded])
        self._is_watched[:, -1] &= not has_classes
        self._guard = Guard(self._is_watched) if has_guard else None
        # The rows learnt so far, until their last review.
        self._first: list[list[float]] | None = [] if has_guard else None
        self._reviewed = 0
        # The columns for which rows have been set aside.
        self._out_of_range: set[str] = set()
        self._wild: set[str] = set()
        self._stuck: set[str] = set()
        # Those that came to rest as most nodes' errors broke.
        self._stopped: set[str] = set()
        self.last_blamed: str | None = None
        self._first_changes = FirstChanges(self._guarded, self._is_watched) if has_guard else None
        self.stuck = StuckSensors([columns[at] for at in guarded], has_guard)
        # In a quarantine the guard knows only fault codes, and its history stays as it was.
        self.is_paused = False

    def stuck_cells(
        self, values: Array, is_usable: np.ndarray, ticks: np.ndarray, notes: Sequence[Note]
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each cell, whether it must not be learnt for that cause. Then each row's device."""
        cells = values.take(self._guarded, axis=1)
        is_absurd = self._guard.has_suspect(cells) if self._guard else np.zeros(len(cells), bool)
        if self._has_limits:
            is_absurd |= self._is_outside(values).any(axis=1)
        found, devices = self.stuck.judge(cells, is_usable, is_absurd, ticks, notes)
        is_stuck = np.zeros(values.shape, bool)
        if found.any():
            is_stuck[:, self._guarded] = found
            self._blame(self._stuck, is_stuck)
        return is_stuck, devices

    def _is_outside(self, values: Array) -> np.ndarray:
        return np.asarray((values < self._limits[0]) | (values > self._limits[1]))

    def note_a_change_at_most_nodes(self, tick: int) -> None:
        """A column that came to rest with it may have failed everywhere, or be truly at rest."""
        self._stopped |= self.stuck.resting_since(tick)

    def believe_new_level(self, reason: Reason, rows: int | None = None) -> None:
        """In the columns that were wild within so many `rows`, or else in any."""
        if self._guard:
            self._guard.vouch(reason, rows)

    def wild_cells(self, values: Array, is_whole: np.ndarray, is_stuck: np.ndarray) -> np.ndarray:
        """For each cell, whether it must not be learnt. A row with a gap has only the fences."""
        is_wild = is_stuck.copy()
        if self._has_limits:
            is_outside = self._is_outside(values)
            self._blame(self._out_of_range, is_outside[is_whole])
            is_wild |= is_outside
        if self._guard is None:
            return is_wild
        is_judged = is_whole & ~is_wild.any(axis=1)
        judge = self._guard.is_fault_code if self.is_paused else self._guard.judge
        found = judge(values[is_judged].take(self._guarded, axis=1))
        if np.count_nonzero(found):
            is_wild[is_judged] = self._note_wild(found)
        if not is_whole.all():
            cells = np.ix_(~is_whole, self._guarded)
            is_wild[cells] |= self._guard.is_suspect(values[cells])
        return is_wild

    def _note_wild(self, found: np.ndarray) -> np.ndarray:
        """Returns it in all the columns, and not only the guarded ones."""
        is_wild = np.zeros((len(found), len(self._columns)), bool)
        is_wild[:, self._guarded] = found
        self._blame(self._wild, is_wild)
        return is_wild

    def _blame(self, names: set[str], is_wild: np.ndarray) -> None:
        blamed = [self._columns[at] for at in np.nonzero(is_wild)[1].tolist()]
        names.update(blamed)
        self.last_blamed = blamed[-1] if blamed else self.last_blamed

    @property
    def is_reviewing(self) -> bool:
        return self._first is not None or self._first_changes is not None

    def end_reviews(self) -> None:
        self._first = None

    def review(self, learnt: Array) -> list[Hindsight]:
        """Note rows that seemed sound, with their numbers last. Earlier ones may prove wild."""
        found = list(filter(None, [self._review_first_rows(learnt)]))
        if self._first_changes and self._guard:
            for rows, is_wild in self._first_changes.review(learnt):
                for column in np.flatnonzero(is_wild.any(axis=0)).tolist():
                    self._guard.forget(column, rows[is_wild[:, column], self._guarded[column]])
                found.append(Hindsight(rows, self._note_wild(is_wild)))
            if self._first_changes.is_over:
                self._first_changes = None
        return found

    def _review_first_rows(self, learnt: Array) -> Hindsight | None:
        if self._first is None:
            return None
        self._first += learnt.tolist()
        count = len(self._first)
        if not any(self._reviewed < each <= count for each in _REVIEWS):
            return None
        self._reviewed = count
        first = np.array(self._first)
        guard = Guard(self._is_watched)
        is_wild = guard.in_hindsight(first[:, self._guarded])
        if count >= _REVIEWS[-1]:
            self._first = None
        if not is_wild.any():
            return None
        self._guard = guard
        if self._first is not None:
            self._first = first[~is_wild.any(axis=1)].tolist()
        return Hindsight(first, self._note_wild(is_wild))

    def notices(self) -> Iterator[Notice]:
        """They name columns and no values, since they leave the node."""
        advice = ": if such readings are real, give data.range, or set learner.guard = false"
        advice = "" if self.is_paused else advice
        for key, columns, why in (
            ("out of range", self._out_of_range, "outside data.range"),
            ("wild readings", self._wild, f"absurd beside its own history{advice}"),
            ("stuck", self._stuck, "stuck at one value"),
        ):
            if columns:
                names = listed(list(map(quoted, sorted(columns))), 6)
                yield fault(key, f"{NODE} has set aside rows whose {names} was {why}")
        if self._stopped:
            names = listed(list(map(quoted, sorted(self._stopped))), 6)
            yield fault(
                "stopped",
                f"{NODE} has learnt rows whose {names} stopped at 0 or 1 just as most nodes' "
                "errors broke: if that is no real reading, give data.range",
            )
        if self.stuck.condition:
            yield fault("stuck", self.stuck.condition.text)
        for at, reason in self._guard.believed.items() if self._guard else ():
            name = quoted(self._columns[self._guarded[at]])
            text = f"{NODE} has learnt a new level of {name}, since {_WHY_BELIEVED[reason]}"
            yield Notice(f"new level {at}", text, "fault" if reason == "lasted" else "advice")

    def state(self) -> dict[str, Any]:
        return {
            "guard": self._guard and self._guard.state(),
            "first": self._first and list(self._first),
            "out_of_range": sorted(self._out_of_range),
            "wild": sorted(self._wild),
            "stuck": sorted(self._stuck),
            "stopped": sorted(self._stopped),
            "first_changes": self._first_changes and self._first_changes.state(),
            "repeats": self.stuck.state(),
        }

    def restore(self, state: dict[str, Any]) -> None:
        """`state` is empty for a checkpoint that was written with no screen."""
        if self._guard and state.get("guard"):
            self._guard.restore(state["guard"])
        self._first = state.get("first") if self._guard else None
        self._out_of_range = set(state.get("out_of_range", ()))
        self._wild = set(state.get("wild", ()))
        self._stuck = set(state.get("stuck", ()))
        self._stopped = set(state.get("stopped", ()))
        if self._first_changes and state.get("first_changes"):
            self._first_changes.restore(state["first_changes"])
        elif state.get("guard"):
            self._first_changes = None
        if state.get("repeats"):
            self.stuck.restore(state["repeats"])


def screened_columns(design: Design) -> tuple[list[str], list[int]]:
    """The names of a feed's columns once it is expanded, and the places of those to be guarded.

    A formula could hide a wild reading, as a logarithm does, so its inputs are guarded in place of
    its terms. The indicators of its categories are guarded too, since one may explain a jump.
    """
    width = len(design.columns)
    others = [*filter(None, [design.weight]), *(each.text for each in design.model.offsets[:1])]
    names = [*design.names, design.target_name, *others]
    if not design.formula:
        return names, list(range(width + 1))
    inputs = {name: len(names) + at for at, name in enumerate(design.numeric_inputs)}
    target = inputs.pop(str(design.target), width)
    labels = {
        x.text for x in design.model.factors if set(x.columns) <= {*design.readings.vocabulary}
    }
    is_indicator = (all(x.factor in labels for x in column.pieces) for column in design.columns)
    indicators = list(compress(range(width), is_indicator))
    # So that a limit is applied, and a column named, only once.
    names[:width] = [name if at in indicators else "" for at, name in enumerate(design.names)]
    return [*names, *design.numeric_inputs], [*indicators, *inputs.values(), target]
