"""What a learner must add to learn from a feed."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from node_service.data.counts import RowCounts
from node_service.data.ticks import Ticks
from node_service.solve.history import ThinnedHistory
from protocol.limits import MAX_MAGNITUDE
from protocol.peer import Array

_ERROR_MEMORY = 0.99


@dataclass(frozen=True)
class Forecasts:
    """What the model said of some samples before it learnt from them."""

    # Each sample's row in the feed, from 1. Rows with gaps are numbered too.
    rows: list[int]
    target: Array
    # None until the network has a model.
    prediction: Array | None
    # Whether these samples held a wild reading, and so were not learnt.
    set_aside: bool = False
    # For a tracker: each error over the standard deviation that the filter expected of it.
    innovations: Array | None = None


class TrackedState(NamedTuple):
    """A tracker's state at one tick."""

    row: int
    at: float
    estimate: Array
    covariance: Array | None
    smoothed: bool = False


class Stream(ABC):
    """A learner of either kind may be this too."""

    parameters: tuple[str, ...]
    counts: RowCounts
    # The most rows that one round takes in, when they have queued up.
    rows_per_round: int
    # The number of the last row taken in.
    last_row = 0
    # The mean squared error of the latest hundred or so forecasts.
    recent_error: float | None = None

    # What a tracked state's entries are called, if not the `parameters`.
    state_names: tuple[str, ...] = ()
    # Whether it holds as many rows as it will, until it has used some.
    is_full = False

    _errors_seen = 0.0

    @property
    def problem(self) -> str:
        """Why it cannot go on, if it cannot."""
        return ""

    @cached_property
    def news(self) -> list[Forecasts | TrackedState]:
        """What it has to tell the node's outputs. The driver empties this."""
        return []

    @cached_property
    def errors(self) -> ThinnedHistory[float]:
        """How `recent_error` has gone."""
        return ThinnedHistory()

    def _tell(self, forecasts: Forecasts) -> None:
        self.news.append(forecasts)
        if forecasts.prediction is not None and len(forecasts.rows) and not forecasts.set_aside:
            self._note_errors(forecasts.target - forecasts.prediction, forecasts.rows[-1])

    def _note_errors(self, errors: Array, row: int) -> None:
        count = len(errors)
        errors = np.minimum(np.abs(errors), MAX_MAGNITUDE)
        self._errors_seen = self._errors_seen * _ERROR_MEMORY**count + count
        share = count / self._errors_seen
        latest = float(errors @ errors) / count
        self.recent_error = (1 - share) * (self.recent_error or 0.0) + share * latest
        self.errors.note(row, self.recent_error)

    @abstractmethod
    def observe(self, ticks: Ticks, model: Array | None) -> None:
        """Forecast with `model`, then take the rows into every cost made so far."""

    def expect(self, now: float, replay: bool, more: bool) -> None:  # noqa: B027
        """Told before each round: the time, the kind of feed, and whether more rows may come."""

    @abstractmethod
    def state(self) -> dict[str, Any]:
        """All that cannot be read again, as plain lists and numbers. This is a stored format."""

    @abstractmethod
    def restore(self, state: dict[str, Any]) -> None: ...

    def stamp(self, at: float) -> float | str:
        """A tracked state's time, as this node's feed would write it."""
        return at

    def elapse(self, seconds: float) -> None:  # noqa: B027
        """Time has passed, with or without rows."""
