"""Turns what a node has just done into events."""

from node_service.consensus import Intake, Node
from protocol.events import Estimate, Event, Sample

# With no new sample, a moving estimate is told this many seconds apart.
_BETWEEN_SAMPLES = 0.1


class Narrator:
    def __init__(self, node: Node, intake: Intake | None, interval: float) -> None:
        """Estimates are at least `interval` seconds apart, but for a change of status."""
        self._node, self._intake, self._interval = node, intake, interval
        self._told: Estimate | None = None

    def pass_over(self) -> None:
        """Nobody is listening."""
        if self._intake:
            self._intake.forecasts.clear()

    @property
    def _row(self) -> int:
        return self._intake.learner.last_row if self._intake else 0

    def events(self, time: float, samples: bool = True) -> list[Event]:
        events: list[Event] = [*self._samples(time)] if samples else []
        self.pass_over()
        if estimate := self._estimate_if_due(time):
            events.append(estimate)
        return events

    def _samples(self, time: float) -> list[Sample]:
        samples = []
        for each in self._intake.forecasts if self._intake else ():
            guesses = (
                [None] * len(each.rows) if each.prediction is None else each.prediction.tolist()
            )
            for row, target, guess in zip(each.rows, each.target.tolist(), guesses, strict=True):
                residual = None if guess is None else target - guess
                samples.append(Sample(self._node.name, time, row, target, guess, residual))
        return samples

    def _estimate_if_due(self, time: float) -> Estimate | None:
        told = self._told
        if told and told.status == self._node.status:
            pause = max(self._interval, _BETWEEN_SAMPLES * (told.row == self._row))
            if 0 <= time - told.time < pause:
                return None
        latest = self.estimate(time)
        if latest is None or (
            told
            and (told.status, told.row, told.estimate)
            == (latest.status, latest.row, latest.estimate)
        ):
            return None
        self._told = latest
        return latest

    def estimate(self, time: float) -> Estimate | None:
        node = self._node
        if (shown := node.presentation()) is None:
            return None
        error = self._intake.learner.recent_error if self._intake else None
        return Estimate(
            node.name,
            time,
            node.status,
            self._row,
            error,
            shown.parameters,
            shown.estimate.tolist(),
        )
