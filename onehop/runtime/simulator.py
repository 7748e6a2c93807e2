"""The same nodes on a virtual clock, in one process: for tests, Monte Carlo runs and big graphs."""

import heapq
import itertools
import math
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from typing import NamedTuple

from msgspec.structs import replace

from coordinator.topology import Topology
from node_service.data.feeds.address import Address
from node_service.data.feeds.feed import Feed
from node_service.data.ticks import Ticks
from node_service.network.changes import Change, log_change
from node_service.service.alarms import Alarms
from node_service.service.core import Core
from node_service.service.loading import load
from node_service.service.outputs.events import EventEmitter
from node_service.service.outputs.sinks import Outputs
from node_service.service.site import Site
from node_service.solve.learner import Learner
from node_service.solve.row_buffer import RowBuffer
from onehop.jobs.plan import Plan
from onehop.runtime.restarts import RestartSchedule
from onehop.runtime.termination import RunMonitor, timed_out
from protocol.errors import InputError
from protocol.events import Event
from protocol.job import Job
from protocol.result import Result, network_result, node_result

# Virtual seconds for a message to cross a link, and for a node to be free again after it acts.
LATENCY = 0.0005
PACE = 0.0001
LOOK_INTERVAL = 0.05
_ALARM_INTERVAL = 0.25


class _SimulatedNodeIO(NamedTuple):
    row_buffer: RowBuffer | None
    feed: Iterator[Ticks]
    emitter: EventEmitter
    listener: Callable[[list[Event]], None] | None
    alarms: Alarms
    # The `feed`, if it can tell how its sensors fare.
    watched: Feed | None


class Simulator:
    """Nodes exchange the very bytes that daemons would, and the job's faults apply to them."""

    def __init__(self, job: Job, topology: Topology, pace: Mapping[str, float] = {}) -> None:
        self.job = job
        self.topology = topology
        self.now = 0.0
        self.nodes: dict[str, Core] = {}
        # Pairs (sender, recipient) between which nothing gets through.
        self.severed: set[tuple[str, str]] = set()
        self.on_change: Callable[[Change], None] = log_change
        # For each node, how `faults.restart_every` starts it again.
        self.restarters: dict[str, Callable[[], None]] = {}
        self._schedule = RestartSchedule(job)
        self._starts: Counter[str] = Counter()
        self._pace = pace
        self._node_io: dict[str, _SimulatedNodeIO] = {}
        self._stopped: set[str] = set()
        self._count = itertools.count(1)
        # Time, order, node, and then a message's sender and bytes, or nothing for a wake-up.
        self._events: list[tuple[float, int, str, tuple[str, bytes] | None]] = []
        self._wake_at: dict[str, float] = {}
        self._free_at: dict[str, float] = {}
        self._check_at = 0.0

    def start(
        self,
        name: str,
        learner: Learner,
        row_buffer: RowBuffer | None = None,
        feed: Iterable[Ticks] = (),
        listener: Callable[[list[Event]], None] | None = None,
    ) -> None:
        """Start a node, or start it again with no memory. A `feed` ends when it runs out."""
        assignment = self.topology.assignment(self.job, self.topology.neighbours[name], {})
        node = Core(name, assignment, next(self._count), self.now, self.on_change)
        self.nodes[name] = node
        self._starts[name] += 1
        node.load(learner, self.now, row_buffer)
        emitter = EventEmitter(node, row_buffer, self.job.output.estimate_interval)
        watched = feed if isinstance(feed, Feed) else None
        self._node_io[name] = _SimulatedNodeIO(
            row_buffer, iter(feed), emitter, listener, Alarms(name), watched
        )
        self._stopped.discard(name)
        self._wake_at[name] = math.inf
        self._free_at[name] = self.now
        self.wake(name, self.now)

    def stop(self, name: str) -> None:
        del self.nodes[name]
        self._stopped.add(name)

    def run_for(self, seconds: float) -> None:
        end = self.now + seconds
        while self._schedule.next_at <= end:
            self._run_until(self._schedule.next_at)
            name = self._schedule.pop()
            if name in self.nodes:
                self.restarters[name]()
        self._run_until(end)
        self._check_all_alarms()

    def _run_until(self, end: float) -> None:
        events = self._events
        while events and events[0][0] <= end:
            now, _, name, envelope = heapq.heappop(events)
            self.now = now
            if now > self._check_at:
                self._check_all_alarms()
            node = self.nodes.get(name)
            if node is None:
                continue
            if envelope is not None:
                sender, payload = envelope
                if node.receive(sender, payload, now):
                    self.wake(name, now)
            elif now == self._wake_at[name]:
                self._advance(node)
        self.now = end

    def _advance(self, node: Core) -> None:
        name = node.name
        self._wake_at[name] = math.inf
        self._free_at[name] = done = self.now + self._pace.get(name, PACE)
        row_buffer, feed, emitter, listener, alarms, _ = self._node_io[name]
        while row_buffer and row_buffer.needs_rows:
            ticks = next(feed, None)
            row_buffer.put(ticks)
            if ticks is not None and not len(ticks):  # the feed has stalled
                break
        for recipient, payload in node.advance(self.now):
            if (name, recipient) not in self.severed:
                self.transmit(name, recipient, payload, done + LATENCY)
        if listener:
            listener(emitter.events(self.now))
        elif row_buffer:
            emitter.discard()
        if row_buffer and alarms.is_behind(row_buffer.learner):
            self._check_alarms(node)
        self.wake(name, node.deadline)

    def _check_all_alarms(self) -> None:
        self._check_at = self.now + _ALARM_INTERVAL
        for node in self.nodes.values():
            self._check_alarms(node)

    def _check_alarms(self, node: Core) -> None:
        row_buffer, _, _, listener, alarms, feed = self._node_io[node.name]
        learner = row_buffer.learner if row_buffer else None
        if (lines := alarms.check(node, learner, feed, self.now, is_loaded=True)) and listener:
            listener(lines)

    def transmit(self, sender: str, recipient: str, payload: bytes, arrival: float) -> None:
        heapq.heappush(self._events, (arrival, next(self._count), recipient, (sender, payload)))

    def wake(self, name: str, at: float) -> None:
        if at < self._free_at[name]:
            at = self._free_at[name]
        if at < self._wake_at[name]:
            self._wake_at[name] = at
            heapq.heappush(self._events, (at, next(self._count), name, None))

    def result(self) -> Result:
        present = {
            name: replace(node.progress(), alarms=self._node_io[name].alarms.active)
            for name, node in self.nodes.items()
        }
        nodes = {
            name: node_result(
                present.get(name), None, name in self._stopped, max(self._starts[name] - 1, 0)
            )
            for name in self.topology.neighbours
        }
        return network_result(self.job, list(present.values()), nodes)

    def finish(self, watch: Callable[[Result], None] | None = None) -> Result:
        """Run until `onehop run` would end. `run.timeout` still counts real seconds."""
        monitor = RunMonitor(self.job, self.now)
        began = time.monotonic()
        while True:
            self.run_for(LOOK_INTERVAL)
            result = self.result()
            if watch:
                watch(result)
            final = monitor.call(result, self.now)
            if final := final or timed_out(self.job, result, time.monotonic() - began):
                return final


def simulate(plan: Plan, watch: Callable[[Result], None] | None = None) -> Result:
    simulator = Simulator(plan.job, plan.topology)
    with ExitStack() as stack:
        for site in plan.sites:
            if site.source.scheme != "file":
                raise InputError(f"--simulate replays files, and cannot read {site.source}")
            listener = stack.enter_context(_writing(site.outputs)) if site.outputs else None
            simulator.restarters[site.name] = partial(_start, simulator, site, listener)
            simulator.restarters[site.name]()
        return simulator.finish(watch)


def _start(
    simulator: Simulator, site: Site, listener: Callable[[list[Event]], None] | None
) -> None:
    loaded = load(simulator.job, site)
    simulator.start(site.name, loaded.learner, loaded.row_buffer, loaded.feed or (), listener)


@contextmanager
def _writing(addresses: Sequence[Address]) -> Iterator[Callable[[list[Event]], None]]:
    errors: list[Exception] = []

    def write(events: list[Event]) -> None:
        if outputs.congested:
            outputs.flush(math.inf)
        if errors:
            raise errors[0]
        outputs.put(events)

    with closing(Outputs(addresses, errors.append)) as outputs:
        yield write
        outputs.flush(math.inf)
        write([])
