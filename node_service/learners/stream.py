"""What a learner must add to learn from a feed."""

import zlib
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from node_service.learners.base import Detail, Learner
from protocol.messages import Array, Frame, Moments


@dataclass(frozen=True)
class Ticks:
    """Consecutive records of a feed: the features, the target, and a weight if there is one."""

    # NaN where a value is missing or unreadable.
    values: Array
    # Records that were not rows at all. They are counted, but no time passes for them.
    broken: np.ndarray[Any, np.dtype[np.bool_]]
    # How many records of the same file or connection came before them.
    start: int = 0

    def __len__(self) -> int:
        return len(self.broken)

    def part(self, begin: int, end: int) -> "Ticks":
        return Ticks(self.values[begin:end], self.broken[begin:end], self.start + begin)


class Position(NamedTuple):
    """How far into a file: its records so far, and a digest by which to know the file again."""

    records: int = 0
    digest: int = 0

    def after(self, ticks: Ticks) -> "Position":
        earlier = self.digest if ticks.start else 0
        return Position(ticks.start + len(ticks), zlib.crc32(ticks.values.tobytes(), earlier))


@dataclass(frozen=True)
class Forecasts:
    """What the model said of some samples before it learnt from them."""

    # Each sample's row in the feed, from 1. Rows with gaps are numbered too.
    rows: list[int]
    target: Array
    # None until the network has a model.
    prediction: Array | None


class StreamLearner(Learner):
    # The most rows that one round takes in, when they have queued up.
    rows_per_round: int
    # The number of the last row taken in.
    last_row = 0
    # Why this learner cannot go on, if it cannot.
    problem = ""
    # The mean squared error of the latest hundred or so forecasts.
    recent_error: float | None = None

    @abstractmethod
    def observe(self, ticks: Ticks, model: Array | None) -> Forecasts:
        """Forecast with `model`, then take the rows into every cost made so far."""

    @abstractmethod
    def live_frame(self, pooled: Moments, detail: Detail) -> Frame:
        """As `frame`, for data that is still changing."""

    @abstractmethod
    def save(self) -> dict[str, Any]:
        """All that cannot be read again, as plain lists and numbers. This is a stored format."""

    @abstractmethod
    def restore(self, saved: dict[str, Any]) -> None: ...

    def elapse(self, seconds: float) -> None:
        """Time has passed, with or without rows."""
