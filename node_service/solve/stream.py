"""What a learner must add to learn from a feed."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from node_service.data.counts import RowCounts
from node_service.data.ticks import Note, Ticks
from node_service.solve.history import ThinnedHistory
from protocol.alarms import Condition
from protocol.limits import MAX_MAGNITUDE
from protocol.peer import Array, Payload

# Those of the latest errors in their mean, the oldest first.
_WEIGHTS = 0.99 ** np.arange(250)[::-1]


@dataclass(frozen=True)
class Forecasts:
    """What the model said of some rows before it learnt from them."""

    # Each one's row in the feed, from 1. Rows with gaps are numbered too.
    rows: list[int]
    # None for predictions whose targets are not known.
    target: Array | None
    # None or NaN until the network has a model.
    prediction: Array | None
    # Whether they held a wild reading, and so were not learnt: all of them, or each.
    set_aside: bool | np.ndarray = False
    # For a tracker: each error over the standard deviation that the filter expected of it.
    innovations: Array | None = None
    # The lower and the upper ends, which are NaN where there are none.
    interval: tuple[Array, Array] | None = None
    notes: Sequence[Note] = ()
    # For forecasts: the horizon, the row at which each was made, and the length of its steps.
    ahead: tuple[int, Array, Array] | None = None
    # Whether a quarantine kept them out of the shared model: all of them, or each.
    quarantined: bool | np.ndarray = False


class Errors(NamedTuple):
    """Mean squared errors over the latest hundred or so predictions."""

    mse: float | None = None
    # Had the node learnt alone, and had it forecast no change.
    mse_alone: float | None = None
    mse_persistence: float | None = None


class RecentError:
    """A fading mean of squares. It has only the later half, so a young model's errors soon go."""

    def __init__(self) -> None:
        self._squares: Array = np.zeros(0)

    @property
    def value(self) -> float | None:
        latest = self._squares[len(self._squares) // 2 :]
        weights = _WEIGHTS[len(_WEIGHTS) - len(latest) :]
        return float(weights @ latest / weights.sum()) if len(latest) else None

    def note(self, errors: Array) -> None:
        squares = np.minimum(np.abs(errors), MAX_MAGNITUDE) ** 2
        self._squares = np.concatenate([self._squares, squares])[-2 * len(_WEIGHTS) :]

    def state(self) -> list[float]:
        return list(self._squares.tolist())

    def restore(self, state: list[float]) -> None:
        self._squares = np.array(state, float)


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
    # Whether it holds rows to be predicted until `on_settled` is called.
    awaits_model = False
    # Whether it finds a stuck sensor by itself, so that its feed need not look for one.
    finds_stuck_sensors = False

    # What a tracked state's entries are called, if not the `parameters`.
    state_names: tuple[str, ...] = ()
    # Whether it holds as many rows as it will, until it has used some.
    is_full = False
    # Whether rows were left waiting when it was last given some.
    has_backlog = False

    @property
    def is_ahead(self) -> bool:
        """Whether its replay should wait for the other nodes' to catch up."""
        return False

    @property
    def has_enough_rows(self) -> bool:
        """Whether the network has, for a model that is worth waiting for."""
        return True

    @property
    def rows_waiting(self) -> int:
        return 0

    def on_settled(self, model: Array | None) -> None:  # noqa: B027
        """The nodes have agreed on a model for the first time, or the job has ended."""

    def conditions(self) -> Sequence[Condition]:
        """The causes of alarms that hold now. This is quick, and they outlast a restart."""
        return ()

    def rejoin(self) -> bool:
        """End a quarantine, on the operator's word. Returns whether there was one."""
        return False

    def message(self) -> Payload | None:
        """What it has to tell its neighbours now, beside the solver's messages."""
        return None

    def on_message(self, neighbour: str, payload: Payload | None) -> None:  # noqa: B027
        """That neighbour's latest. Raises `BadMessageError` if it is malformed."""

    def relink(self, name: str, neighbours: Sequence[str]) -> None:  # noqa: B027
        """Its node has that name, and now has these neighbours."""

    def rows_at_once(self, is_replay: bool) -> int:
        return self.rows_per_round

    @property
    def problem(self) -> str:
        """Why it cannot go on, if it cannot."""
        return ""

    @cached_property
    def news(self) -> list[list[Forecasts] | TrackedState]:
        """What it has to tell the node's outputs, a block at a time. The driver empties this."""
        return []

    @cached_property
    def errors(self) -> ThinnedHistory[float]:
        """How its `mse` has gone."""
        return ThinnedHistory()

    @cached_property
    def _error(self) -> RecentError:
        return RecentError()

    def recent_errors(self) -> Errors:
        return Errors(self._error.value)

    def _tell(self, forecasts: Forecasts) -> None:
        self.news.append([forecasts])
        assert forecasts.target is not None
        if forecasts.prediction is not None and len(forecasts.rows) and not forecasts.set_aside:
            self._error.note(forecasts.target - forecasts.prediction)
            self.errors.note(forecasts.rows[-1], self._error.value or 0.0)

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
