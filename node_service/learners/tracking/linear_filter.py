"""The Kalman filter and fixed-lag smoother over a network, for any linear model.

By default each tick's measurements are pooled exactly: see `pooling.py`. With `rounds`, the nodes
average by ADMM instead: see `window.py`.
"""

import math
from abc import abstractmethod
from collections import deque
from collections.abc import Iterator
from typing import Annotated, NamedTuple

import numpy as np
from msgspec import Meta

from node_service.learners.numerics.matrix_settings import square_root
from node_service.learners.tracking.base import Tracker
from node_service.learners.tracking.gaussian import Gaussian, Transition
from node_service.learners.tracking.innovations import Measurements, Screening, resolution
from node_service.learners.tracking.pooling import pool
from node_service.learners.tracking.tick_buffer import Tick
from node_service.learners.tracking.tick_sync import FreeRunning
from node_service.learners.tracking.window import WindowEntry, average, smoothed
from node_service.linalg import column_norms
from node_service.network.communicator import Communicator, Steps
from node_service.solve.learner import Setup
from node_service.solve.stream import Forecasts, TrackedState
from protocol.errors import InputError
from protocol.limits import MAX_MAGNITUDE, MAX_MESSAGE_BYTES
from protocol.notices import NODE, Notice, fault
from protocol.peer import Array

_NUMBERS_PER_BATCH = 2**16
# To find a target again, the covariance grows this many times more than its miss calls for.
_GENEROSITY = 100.0
# Information cannot be infinite. So with `rounds`, an exact measurement is given a deviation of
# this share of its forecast's.
_NEARLY_EXACT = 1e-4
# An exact measurement that the updated state misses by this many times its resolution is not met.
_UNMET = 1e3


LINEAR_ADJUSTABLE = {"lag", "rounds", "measurement_noise"}


class _Step(NamedTuple):
    """A tick that has been filtered, and is yet to be taken."""

    tick: Tick
    own: Measurements
    screening: Screening
    expected: Gaussian
    entry: WindowEntry


class LinearTracker(Tracker):
    class Settings(Tracker.Settings, frozen=True):
        # Each state is told again, smoothed, this many ticks later.
        lag: Annotated[int, Meta(ge=0, le=1_000)] = 0
        # ADMM rounds for each tick. None pools each tick exactly.
        rounds: Annotated[int, Meta(ge=1, le=10_000)] | None = None

    _belief: Gaussian
    # Whether any node's measurements may have no noise.
    _has_exact = False

    def __init__(self, settings: Settings, setup: Setup) -> None:
        super().__init__(settings, setup)
        self._lag = settings.lag
        self._rounds = settings.rounds or 0
        self._window: deque[WindowEntry] = deque()
        self._smoothed: list[TrackedState] = []
        self._has_unmet_constraint = False

    def _start_from(self, belief: Gaussian) -> None:
        self._belief = self._base = belief
        self._window.clear()
        each = (len(belief.mean) + 1) ** 2
        self._batch = min(max(_NUMBERS_PER_BATCH // each, 1), Tracker._batch)
        if self._rounds and 8 * each * (self._lag + 2) > MAX_MESSAGE_BYTES:
            raise InputError("learner.lag is too long for so large a state with learner.rounds")

    @abstractmethod
    def _move(self, step: int, periods: float) -> Transition:
        """From the tick that is number `step`, counting from zero, to the next."""

    @abstractmethod
    def _measurements(self, tick: Tick) -> Measurements: ...

    def _snapshot(self, held: WindowEntry, belief: Gaussian) -> TrackedState:
        return TrackedState(held.row, held.at, belief.mean, belief.covariance)

    def _follow(self, comm: Communicator) -> Steps[None]:
        if not self._rounds or self._tick_buffer.timed:
            return (yield from super()._follow(comm))
        schedule = FreeRunning(self._tick_buffer, comm, self._timing.patience)
        # For ticks that may be past the end: the state before each, and what would be told.
        befores: dict[float, Array] = {}
        untold: list[TrackedState] = []
        going = True
        while going:
            ticks = [] if comm.step_limit_reached else (yield from schedule.next())
            if going := bool(ticks):
                befores[ticks[0].at] = self._packed()
                yield from self._track(ticks, comm)
            else:
                self._pause()
            last = schedule.confirmed
            news = [*untold, *self.news]
            untold = [each for each in news if isinstance(each, TrackedState) and each.at > last]
            self.news[:] = [e for e in news if not isinstance(e, TrackedState) or e.at <= last]
            befores = {at: state for at, state in befores.items() if at > last}
        if befores:
            self._adopt(befores[min(befores)])

    def _track(self, ticks: list[Tick], comm: Communicator) -> Steps[None]:
        measurements = [self._measurements(tick) for tick in ticks]
        start = 0
        count = len(ticks)
        while start < len(ticks):
            if self._rounds:
                yield from self._take_averaged(ticks[start], measurements[start], comm)
                start += 1
            else:
                part = slice(start, start + count)
                taken = yield from self._take_pooled(ticks[part], measurements[part], comm)
                start += taken
                count = 2 * taken

    def _take_pooled(
        self, ticks: list[Tick], measurements: list[Measurements], comm: Communicator
    ) -> Steps[int]:
        """Returns how many of the ticks it took.

        Only the first can be screened before they are pooled. So they are taken as far as the
        next at which any node's gate would have acted.
        """
        step = self._forecast(ticks[0], measurements[0], [])
        offered = [step.own.only(~step.screening.is_set_aside), *measurements[1:]]
        asked = step.screening.inflation
        pooled, inflation = yield from pool(offered, asked, self._has_exact, comm)
        steps: list[_Step] = []
        for tick, own, equations in zip(ticks, measurements, pooled, strict=True):
            if steps:
                step = self._forecast(tick, own, steps)
                if self._test.is_gating and step.screening.is_wild.any():
                    break
            elif inflation:
                _inflate(step.entry, inflation)
            step.entry.filtered = equations.update(step.entry.filtered)
            steps.append(step)
            if _has_overflowed(step.entry.filtered):
                break
        count = len(steps)
        if self._test.is_gating and len(ticks) > 1:
            count = -int((yield from comm.max(-count)))
        for step, equations in zip(steps[:count], pooled, strict=False):
            comm.steps += 1
            self._commit(step, equations.whitened_design(step.expected.mean), comm)
        return count

    def _take_averaged(self, tick: Tick, own: Measurements, comm: Communicator) -> Steps[None]:
        step = self._forecast(tick, own, [])
        if step.screening.inflation:
            _inflate(step.entry, step.screening.inflation)
        whitened = _nearly_exact(own.only(~step.screening.is_set_aside), step.entry.filtered)
        window = [*self._window, step.entry]
        information = yield from average(self._base, window, whitened, self._rounds, comm)
        self._commit(step, square_root(information).T, comm)

    def _forecast(self, tick: Tick, own: Measurements, earlier: list[_Step]) -> _Step:
        """`earlier` has the steps that come between the present state and this tick."""
        belief = earlier[-1].entry.filtered if earlier else self._belief
        before = self._ticks + len(earlier)
        periods = self._interval(tick, earlier[-1].tick if earlier else None)
        move = self._move(before - 1, periods) if before else None
        expected = belief.moved(move) if move else belief
        entry = WindowEntry(tick.at, self.last_row, move, expected)
        return _Step(tick, own, self._test.screen(own, expected), expected, entry)

    def _commit(self, step: _Step, accepted: Array, comm: Communicator) -> None:
        """`accepted` is as `InnovationTest.record` takes it."""
        entry = step.entry
        if _has_overflowed(entry.filtered):
            raise InputError(
                f"the state overflowed at tick {self._ticks + 1:,}: learner.transition makes it "
                "grow in a direction that the measurements do not hold"
            )
        self._belief = entry.filtered
        self._test.record(step.own, step.screening, accepted)
        if self._has_exact and not self._rounds:
            self._check_constraints(step.own.only(step.own.is_exact & ~step.screening.is_set_aside))
        self._pass(step.tick, measured=step.own.numbers)
        entry.row = self.last_row
        self._tell_forecasts(step)
        self._announce(self._snapshot(entry, entry.filtered), comm)
        self._window.append(entry)
        if len(self._window) > self._lag:
            if self._lag:
                self.news.append(self._smooth(1)[0])
            self._base = self._window.popleft().filtered

    def _check_constraints(self, exact: Measurements) -> None:
        mean = self._belief.mean
        misfits = np.abs(exact.whitened[:, -1] - exact.whitened[:, :-1] @ mean)
        largest = np.full(len(mean), np.abs(mean).max())
        if (misfits > _UNMET * resolution(exact.whitened, largest)).any():
            self._has_unmet_constraint = True

    def _tell_forecasts(self, step: _Step) -> None:
        screening = step.screening
        for is_set_aside in sorted(set(screening.is_set_aside.tolist())):
            chosen = screening.is_set_aside == is_set_aside
            own = step.own.only(chosen)
            measured, expected = own.equations[:, -1], own.equations[:, :-1] @ step.expected.mean
            innovations = screening.normalised[chosen]
            said = Forecasts(own.numbers, measured, expected, is_set_aside, innovations)
            # The first forecast is only the prior, and would swamp the recent error.
            if is_set_aside or step.entry.move is None:
                self.news.append([said])
            else:
                self._tell(said)

    def _smooth(self, count: int) -> list[TrackedState]:
        """The oldest `count` ticks of the window, in the light of all of it."""
        window = list(self._window)
        pairs = zip(window[:count], smoothed(window), strict=False)
        return [self._snapshot(*pair)._replace(smoothed=True) for pair in pairs]

    def _of_its_rows(self) -> Iterator[Notice]:
        yield from super()._of_its_rows()
        if self._has_unmet_constraint:
            yield fault(
                "contradiction",
                f"{NODE} has measurements with no noise that contradict others, or the model, and "
                "so are not met: raise learner.measurement_noise",
            )

    def _pause(self) -> None:
        if self._window:
            self._smoothed = self._smooth(len(self._window))
            self.news.extend(self._smoothed)
            self._start_from(self._belief)

    def _finish(self, comm: Communicator) -> Steps[tuple[Notice, ...]]:
        if not self._rounds:
            return ()
        own = self._belief
        means = (yield from comm.sum(np.vstack([own.mean, own.covariance]))) / comm.members
        self._start_from(Gaussian(means[0], square_root(means[1:])))
        text = (
            f"with learner.rounds = {self._rounds}, this is the mean of the nodes' own "
            "filters, and only near the pooled one"
        )
        return (Notice("rounds", text),)

    def _pack(self) -> Array:
        return np.vstack(self._belief).ravel()

    def _unpack(self, state: Array) -> None:
        rows = state.reshape(-1, len(self._belief.mean))
        self._start_from(Gaussian(rows[0], rows[1:]))


def _has_overflowed(belief: Gaussian) -> bool:
    return not all(np.abs(each).max() < MAX_MAGNITUDE for each in belief)


def _inflate(entry: WindowEntry, inflation: float) -> None:
    """As more process noise on the way to this tick, so that the smoother knows of it."""
    added = math.sqrt(_GENEROSITY * inflation) * entry.filtered.root
    entry.filtered = entry.filtered.moved(Transition(np.eye(len(added)), added))
    if entry.move:
        entry.move = Transition(entry.move.transition, np.hstack([entry.move.noise_root, added]))


def _nearly_exact(own: Measurements, expected: Gaussian) -> Array:
    """Whitened equations that all have some noise."""
    if not own.is_exact.any():
        return own.whitened
    spreads = column_norms((own.whitened[:, :-1] @ expected.root).T)
    floor = np.maximum(_NEARLY_EXACT * spreads, resolution(own.whitened, expected.mean))
    return np.asarray(own.whitened / np.where(own.is_exact, floor, 1.0)[:, None])
