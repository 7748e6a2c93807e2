"""The way back from rows that should not have been learnt: an older copy, and the rows since.

Rows cannot be subtracted from a factor, since a wild one leaves no digits of the others.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from node_service.data.design.design import Batch
from node_service.learners.adaptive.forecaster import Forecaster
from protocol.peer import Array

# A row is as `BlockMaker.rows_of` takes it, and then has these stamps: the number of its device,
# the node's own seconds when it came, the ticks at which it was shared and at which it came, the
# number of the row at which it was predicted, and its own.
STAMPS = 6
DEVICE, SECONDS, SHARED_AT, CAME_AT, MADE_AT, NUMBER = range(-STAMPS, 0)
# It has between so many rows and twice as many, and more while some are in doubt.
_KEPT = 256


class Moment(NamedTuple):
    """The ticks and the seconds by which rows have faded."""

    clock: int
    seconds: float


class _Copy(NamedTuple):
    at: Moment
    shared: dict[str, Any]


class Journal:
    """That of one horizon."""

    def __init__(
        self, forecaster: Forecaster, rows_of: Callable[[Array], Batch], half_life: float | None
    ) -> None:
        self._shared = forecaster.shared
        self._own = forecaster.own
        self._rows_of = rows_of
        self._half_life = half_life
        self._blank = self._shared.state()
        self._begin(_Copy(Moment(0, 0.0), self._blank))

    def _begin(self, copy: _Copy, rows: Array | None = None) -> None:
        self._older = copy
        self._blocks = [] if rows is None or not len(rows) else [rows]
        self._count = sum(map(len, self._blocks))
        # The copy that is to replace it, with the number of rows before that.
        self._newer: tuple[_Copy, int] | None = None

    @property
    def rows(self) -> Array:
        if len(self._blocks) > 1:
            self._blocks = [np.concatenate(self._blocks)]
        return self._blocks[0] if self._blocks else np.zeros((0, STAMPS))

    @property
    def has_all(self) -> bool:
        return not self._older.shared["rows"]

    def reaches(self, tick: int) -> bool:
        """Whether it has every row that came since."""
        return self.has_all or self._older.at.clock < tick

    def lesson(self, rows: Array, now: Moment) -> tuple[Batch, np.ndarray]:
        """With their ages in ticks. Those that have waited have faded with the seconds too."""
        batch = self._rows_of(rows[:, :-STAMPS])
        if self._half_life and len(rows) and rows[0, SECONDS] < now.seconds:
            kept = 0.5 ** ((now.seconds - rows[:, SECONDS]) / self._half_life)
            weights = kept if batch.weights is None else kept * batch.weights
            batch = Batch(batch.features, batch.target, weights, offsets=batch.offsets)
        return batch, (now.clock - rows[:, CAME_AT]).astype(int)

    def note(self, rows: Array, now: Moment, least: Callable[[], float]) -> None:
        """The shared stores have just learnt them. It forgets none until it has the `least`."""
        if len(rows):
            self._blocks.append(rows)
            self._count += len(rows)
        if self._count - (self._newer[1] if self._newer else 0) < _KEPT or self._count < least():
            return
        if self._newer:
            self._begin(self._newer[0], self.rows[self._newer[1] :])
        self._newer = _Copy(now, self._shared.state()), self._count

    def take_back(self, is_spoilt: np.ndarray, now: Moment) -> None:
        """From the shared stores, which are otherwise as they were."""
        self._begin(self._older, self.rows[~is_spoilt])
        then, state = self._older
        self._shared.go_back(state, now.seconds - then.seconds)
        self._shared.learn_again(*self._lessons(now))

    def take_back_older(self) -> None:
        """At the next `take_back`, the rows that it no longer has go too."""
        self._older = self._older._replace(shared=self._blank)

    def begin_own_again(self, now: Moment) -> None:
        """The node's own models are left with the rows that it has shared."""
        then, state = self._older
        self._own.forget()
        self._own.restore(None, state["stores"])
        self._own.elapse(now.seconds - then.seconds)
        self._own.learn(*self._lessons(now))

    def _lessons(self, now: Moment) -> tuple[Batch, np.ndarray, int]:
        rows = self.rows[np.argsort(self.rows[:, CAME_AT], kind="stable")]
        elapsed = now.clock - self._older.at.clock
        if len(rows):
            return *self.lesson(rows, now), elapsed
        width = len(self._shared.stores[0].qr.mean()) - 1
        return Batch(np.zeros((0, width)), np.zeros(0)), np.zeros(0, int), elapsed

    def state(self) -> dict[str, Any]:
        copies = [(self._older, 0), *filter(None, [self._newer])]
        return {
            "copies": [each.shared | {"at": [*each.at, before]} for each, before in copies],
            "table": self.rows.tolist(),
        }

    def restore(self, state: dict[str, Any] | None, now: Moment) -> None:
        """With no `state`, it begins from the stores as they are. With no copy, from nothing."""
        if state is None:
            self._begin(_Copy(now, self._shared.state()))
            return
        copies = [(_Copy(Moment(*x["at"][:2]), x), int(x["at"][2])) for x in state["copies"]]
        self._begin(copies[0][0] if copies else self._older, np.array(state["table"], float))
        self._newer = copies[1] if len(copies) > 1 else None
