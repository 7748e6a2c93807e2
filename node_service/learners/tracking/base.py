"""What the trackers share: the nodes take the same ticks in the same order, and hold one state."""

from abc import abstractmethod
from collections import Counter, deque
from collections.abc import Callable, Collection, Iterator
from dataclasses import astuple
from typing import Annotated, Any

import numpy as np
from msgspec import Meta

from node_service.data.ticks import Ticks
from node_service.data.time_form import TimeForm
from node_service.learners.spec import Input, LearnerSettings, Predictor, Sends, Spec
from node_service.learners.tracking.clock import NEVER
from node_service.learners.tracking.innovations import InnovationCounts, InnovationTest
from node_service.learners.tracking.tick_buffer import Tick, TickBuffer
from node_service.learners.tracking.tick_sync import aligned
from node_service.network.communicator import Communicator, Steps
from node_service.network.totals import ArgMax
from node_service.solve.learner import Program, Setup
from node_service.solve.messages import Verdict, out_of_steps
from node_service.solve.stream import Stream, TrackedState
from protocol.errors import InputError, quoted
from protocol.job import Data
from protocol.notices import NODE, Notice, fault
from protocol.peer import Array
from protocol.result import NO_VALUE, Result
from protocol.settings import Scale

# A result shows this many ticks of the state's first few entries.
_TRACK_LENGTH = 100
_TRACK_WIDTH = 4
# Causes of a skipped row.
_LATE = "a time whose tick had passed"
_NO_TIME = "no time"
_NO_MEASUREMENT = "no measurement"
_UNUSABLE = "values that the model cannot use"


class Tracker(Program, Stream):
    class Settings(LearnerSettings, frozen=True):
        # A column of numbers or times, each of which is one tick. With none, a row is a tick.
        time: str | None = None
        # The span of that column that the model's dynamics describe.
        period: Scale = 1.0
        # Seconds that a tick waits for a silent live feed. Its rows for that tick are then late.
        patience: Annotated[float, Meta(ge=0.01, le=86_400)] = 1.0
        # Sets wild rows aside. A number is the deviations that make one wild or, below 1, the
        # probability that a sound row passes.
        gate: bool | Annotated[float, Meta(ge=0.5, le=1e9)] = False
        # A node's gate may take its wild rows for a manoeuvre at this many of its ticks in a row.
        reacquire_after: Annotated[int, Meta(ge=2, le=10_000)] = 5

        def check(self, data: Data) -> None:
            if self.time is not None and self.time in (data.target, *(data.features or ())):
                raise InputError(f"learner.time: {quoted(self.time)} is also a feature or target")

        def time_column(self) -> str | None:
            return self.time

        def extra_columns(self) -> tuple[str, ...]:
            return () if self.time is None else (self.time,)

    figure = "the state's total variance"
    rows_per_round = 512
    # The most ticks that are pooled at once, when they have queued up.
    _batch = 256

    def __init__(self, settings: Settings, setup: Setup) -> None:
        super().__init__(setup)
        data = setup.data
        policy = setup.policy
        if policy and max(policy.min_new_rows, policy.min_rows, policy.min_group_rows) > 1:
            raise policy.refusal("min_new_rows", "a tracker needs all three least counts to be 1")
        self.notices.watch(self._of_its_rows)
        self._timing = settings
        named = (*(data.features or ()), data.target, *settings.extra_columns())
        self._columns = [name for name in named if name is not None and name != settings.time]
        is_timed = settings.time is not None
        self._tick_buffer = TickBuffer(len(self._columns), is_timed, settings.period)
        self._test = InnovationTest(settings.gate, settings.reacquire_after)
        self._time_form: TimeForm | None = None
        self._measured = 0
        self._ticks = 0
        self._recent: deque[TrackedState] = deque(maxlen=_TRACK_LENGTH)

    @abstractmethod
    def _track(self, ticks: list[Tick], comm: Communicator) -> Steps[None]:
        """Move the state through these ticks. Call `_pass` along with each change of it."""

    @abstractmethod
    def _pack(self) -> Array:
        """The state, for a checkpoint or a node that has been away. This is a stored format."""

    @abstractmethod
    def _unpack(self, state: Array) -> None: ...

    def _pause(self) -> None:
        """The ticks have ended, or the membership has changed."""

    def _finish(self, comm: Communicator) -> Steps[tuple[Notice, ...]]:
        """Make the nodes end alike."""
        yield from ()
        return ()

    def run(self, comm: Communicator) -> Steps[Verdict]:
        self._pause()
        yield from self._catch_up(comm)
        yield from self._follow(comm)
        self._pause()
        # After an earlier epoch, the rows may have been used by nodes that have since restarted.
        is_used = int(self.counts.rows or (comm.has_history and self._ticks))
        if not (yield from comm.max(is_used)):
            raise InputError("no node has a usable row: each lacks a value, or was set aside")
        notices = yield from self._finish(comm)
        if comm.step_limit_reached:
            return out_of_steps(comm.run)
        sums = yield from comm.sum(np.array(astuple(self._test.counts), float))
        count, squares, wild_rows, reacquisitions = sums.tolist()
        counts = InnovationCounts(int(count), squares, int(wild_rows), int(reacquisitions))
        return Verdict("converged", notices=notices, details={"innovations": counts.shown()})

    def _follow(self, comm: Communicator) -> Steps[None]:
        has_shared_form = not self._tick_buffer.timed
        while not comm.step_limit_reached:
            most = min(self._batch, (comm.run.max_steps or NEVER) - comm.steps)
            ticks = yield from aligned(self._tick_buffer, comm, self._timing.patience, int(most))
            self._recount()
            if not has_shared_form:
                yield from self._share_time_form(comm)
                has_shared_form = True
            if not ticks:
                return
            yield from self._track(ticks, comm)

    def _share_time_form(self, comm: Communicator) -> Steps[None]:
        """A node that has had no row yet writes times as another does."""
        forms = yield from comm.gather(self._time_form)
        for form in filter(None, forms):
            self._time_form = self._time_form or TimeForm(*form)

    def _catch_up(self, comm: Communicator) -> Steps[None]:
        """All take the state of the node that has come furthest."""
        self._adopt((yield from comm.merge(ArgMax(self._packed(), self._tick_buffer.passed))))

    def _packed(self) -> Array:
        return np.concatenate([[self._tick_buffer.passed, self._ticks], self._pack()])

    def _adopt(self, packed: Array) -> None:
        missed = self._tick_buffer.pass_to(float(packed[0]))
        self._tick_buffer.late += missed
        self._recount()
        self._ticks = int(packed[1])
        self._unpack(packed[2:])

    def _interval(self, tick: Tick, before: Tick | None = None) -> float:
        """The periods since the tick `before`, or else since the last one taken."""
        if not self._tick_buffer.timed:
            return 1
        since = before.at if before else self._tick_buffer.passed
        return (tick.at - since) / self._timing.period

    def _pass(self, tick: Tick, measured: Collection[int]) -> None:
        """`measured` has the numbers of the rows that held a measurement, wild or not."""
        measured = set(measured)
        for number, values in zip(tick.numbers, tick.values, strict=True):
            if number not in measured:
                self.counts.skip(1, self._why_unused(values))
        passed = self._tick_buffer.pass_to(tick.at)
        self._tick_buffer.late += passed - len(tick.numbers)
        self._measured += len(measured)
        self._recount()
        self._ticks += 1
        self.last_row = tick.numbers[-1] if tick.numbers else self.last_row

    def _why_unused(self, values: Array) -> str:
        gaps = np.isnan(values)
        if gaps[-1]:
            return _NO_MEASUREMENT
        return NO_VALUE + quoted(self._columns[gaps.argmax()]) if gaps.any() else _UNUSABLE

    def _recount(self) -> None:
        """Brings the public counts up to date with those of the buffer and the gate."""
        tick_buffer = self._tick_buffer
        self.counts.rows = self._measured - self._test.set_aside
        self.counts.set_aside = self._test.set_aside + tick_buffer.clock.strays
        for cause, count in ((_LATE, tick_buffer.late), (_NO_TIME, tick_buffer.timeless)):
            self.counts.skip(count - self.counts.skipped_by[cause], cause)

    def stamp(self, at: float) -> float | str:
        shown = self._tick_buffer.clock.stamp(at)
        return self._time_form.written(shown) if self._time_form else shown

    def _announce(self, state: TrackedState, comm: Communicator) -> None:
        self.news.append(state)
        self._recent.append(state._replace(covariance=None))
        if state.covariance is not None:
            comm.note(state.covariance.trace())

    def _details(self) -> dict[str, Any]:
        at = self._tick_buffer.passed
        taken = (each for each in self._recent if each.at <= at)
        track = [[self.stamp(each.at), *each.estimate[:_TRACK_WIDTH].tolist()] for each in taken]
        return {"at": self.stamp(at), "ticks": self._ticks, "track": track}

    def _own_details(self) -> dict[str, Any]:
        return {"innovations": self._test.counts.shown()}

    def _of_its_rows(self) -> Iterator[Notice]:
        clock = self._tick_buffer.clock
        if self._tick_buffer.late:
            yield fault("late rows", f"{NODE} skipped rows that came after their tick had passed")
        if clock.strays:
            text = (
                f"{NODE} set aside rows whose time is far ahead of the others' ({clock.strays:,})"
            )
            yield fault("stray times", text)
        if clock.offsets:
            yield fault(
                "clock",
                f"the clock of {NODE} jumped, and its rows were taken to follow on: "
                f"{clock.offsets[-1][1]:,.10g} is now added to its times",
            )
        if complaint := self._test.complaint():
            yield fault("wild readings", complaint)

    def observe(self, ticks: Ticks, model: Array | None) -> None:
        self._time_form = ticks.time_form or self._time_form
        self._tick_buffer.put(ticks)
        self._recount()
        self.is_full = self._tick_buffer.is_full

    def expect(self, now: float, replay: bool, more: bool) -> None:
        self._tick_buffer.expect(now, replay, more)
        self._recount()
        self.is_full = self._tick_buffer.is_full

    def state(self) -> dict[str, Any]:
        return {
            "counts": [self.counts.rows, self.counts.skipped, self.last_row],
            "backlog": self._tick_buffer.state(),
            "state": self._packed().tolist(),
            "skipped_by": dict(self.counts.skipped_by),
            "innovations": self._test.state(),
            "time_form": self._time_form and list(self._time_form),
        }

    def restore(self, state: dict[str, Any]) -> None:
        """Version 0.1 saved only the counts, the backlog and the state."""
        self.counts.rows, self.counts.skipped, self.last_row = map(int, state["counts"])
        self._tick_buffer.restore(state["backlog"])
        self.counts.skipped_by = Counter(state.get("skipped_by", {_LATE: self._tick_buffer.late}))
        if "innovations" in state:
            self._test.restore(state["innovations"])
        self._measured = self.counts.rows + self._test.set_aside
        if state.get("time_form"):
            self._time_form = TimeForm(*state["time_form"])
        self._adopt(np.array(state["state"], float))


def tracker_spec(
    tracker: type[Tracker], adjustable: set[str], predictor: Callable[[Result], Predictor] | None
) -> Spec:
    return Spec(
        tracker.Settings,
        tracker,
        Sends.ROWS,
        input=Input(is_feed=True, keeps_gaps=True),
        predictor=predictor,
        adjustable=frozenset({"period", "patience", "gate", "reacquire_after", *adjustable}),
    )
