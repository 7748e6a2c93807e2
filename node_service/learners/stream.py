"""What a learner must add to learn from a feed."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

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
    # The file that they come from, if any, and how many of its records came before them.
    origin: str = ""
    start: int = 0

    def __len__(self) -> int:
        return len(self.broken)

    def part(self, begin: int, end: int) -> "Ticks":
        return Ticks(
            self.values[begin:end], self.broken[begin:end], self.origin, self.start + begin
        )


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

    def elapse(self, seconds: float) -> None:
        """Time has passed, with or without rows."""
