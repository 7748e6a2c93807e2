"""Turns what a node has just done into events."""

from operator import attrgetter

from node_service.service.core import Core
from node_service.service.outputs.rows import row_events
from node_service.solve.row_buffer import RowBuffer
from node_service.solve.stream import Errors, TrackedState
from protocol.events import Estimate, Event, Smoothed

# With no new sample, a moving estimate is told this many seconds apart.
_BETWEEN_SAMPLES = 0.1
_news_in = attrgetter("status", "row", "estimate", "local", "blend")


class EventEmitter:
    def __init__(self, node: Core, row_buffer: RowBuffer | None, interval: float) -> None:
        """Estimates are at least `interval` seconds apart, but for a change of status."""
        self._node = node
        self._row_buffer = row_buffer
        self._interval = interval
        self._told: Estimate | None = None

    def discard(self) -> None:
        """Nobody is listening."""
        if self._row_buffer:
            self._row_buffer.learner.news.clear()

    @property
    def _row(self) -> int:
        return self._row_buffer.learner.last_row if self._row_buffer else 0

    def news(self, time: float, samples: bool = True) -> list[Event]:
        """All that the learner has to tell."""
        events: list[Event] = []
        for each in self._row_buffer.learner.news if self._row_buffer else ():
            if isinstance(each, list):
                events += row_events(each, self._node.name, time) if samples else ()
            elif each.smoothed or not self._interval:
                events.append(self._tracked(each, time))
        self.discard()
        return events

    def events(self, time: float, samples: bool = True) -> list[Event]:
        events = self.news(time, samples)
        if estimate := self._estimate_if_due(time):
            events.append(estimate)
        return events

    def _tracked(self, state: TrackedState, time: float) -> Estimate:
        assert self._row_buffer is not None
        learner = self._row_buffer.learner
        event = (Smoothed if state.smoothed else Estimate)(
            self._node.name,
            time,
            "running",
            state.row,
            learner.recent_errors().mse,
            learner.state_names or learner.parameters,
            state.estimate.tolist(),
            learner.stamp(state.at),
            None if state.covariance is None else state.covariance.tolist(),
        )
        self._told = self._told if state.smoothed else event
        return event

    def _estimate_if_due(self, time: float) -> Estimate | None:
        told = self._told
        if told and told.status == self._node.status:
            if told.at is not None and not self._interval:  # each tick tells its own
                return None
            pause = max(self._interval, _BETWEEN_SAMPLES * (told.row == self._row))
            if 0 <= time - told.time < pause:
                return None
        latest = self.estimate(time)
        if latest is None or (told and _news_in(told) == _news_in(latest)):
            return None
        self._told = latest
        return latest

    def estimate(self, time: float) -> Estimate | None:
        shown = self._node.model_output()
        if shown is None:
            return None
        errors = self._row_buffer.learner.recent_errors() if self._row_buffer else Errors()
        return Estimate(
            self._node.name,
            time,
            self._node.status,
            self._row,
            errors.mse,
            shown.parameters,
            shown.estimate.tolist(),
            shown.details.get("at"),
            shown.details.get("covariance"),
            shown.own.get("local"),
            shown.own.get("blend"),
            errors.mse_alone,
            errors.mse_persistence,
        )
