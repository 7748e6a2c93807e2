"""The same nodes on a virtual clock, in one process: for tests, Monte Carlo runs and big graphs."""

import heapq
import itertools
import math
import time
from collections.abc import Callable, Mapping

from coordinator.topology import Topology
from node_service.consensus import Node
from node_service.learners.base import Learner
from node_service.site import load
from onehop.endings import Referee, timed_out
from onehop.plan import Plan
from protocol.job import Job
from protocol.result import Result, network_result, node_result

# Virtual seconds for a letter to cross a link, and for a node to be free again after it acts.
LATENCY = 0.0005
PACE = 0.0001
_LOOK_INTERVAL = 0.05


class Simulator:
    """Nodes exchange the very bytes that daemons would, and the job's faults apply to them."""

    def __init__(self, job: Job, topology: Topology, pace: Mapping[str, float] = {}) -> None:
        self.job, self.topology = job, topology
        self.now = 0.0
        self.nodes: dict[str, Node] = {}
        # Pairs (sender, recipient) between which nothing gets through.
        self.severed: set[tuple[str, str]] = set()
        self._pace = pace
        self._stopped: set[str] = set()
        self._count = itertools.count(1)
        # Time, order, node, and then a letter's sender and bytes, or nothing for a wake-up.
        self._events: list[tuple[float, int, str, tuple[str, bytes] | None]] = []
        self._wake_at: dict[str, float] = {}
        self._free_at: dict[str, float] = {}

    def start(self, name: str, learner: Learner, skipped: int = 0) -> None:
        """Start a node, or start it again with no memory."""
        assignment = self.topology.assignment(self.job, name, {})
        self.nodes[name] = Node(name, assignment, next(self._count), self.now)
        self.nodes[name].load(learner, skipped, self.now)
        self._stopped.discard(name)
        self._wake_at[name], self._free_at[name] = math.inf, self.now
        self._wake(name, self.now)

    def stop(self, name: str) -> None:
        del self.nodes[name]
        self._stopped.add(name)

    def run_for(self, seconds: float) -> None:
        end = self.now + seconds
        while self._events and self._events[0][0] <= end:
            self.now, _, name, letter = heapq.heappop(self._events)
            if (node := self.nodes.get(name)) is None:
                continue
            if letter is not None:
                node.receive(*letter, self.now)
                self._wake(name, self.now)
            elif self.now == self._wake_at[name]:
                self._act(node)
        self.now = end

    def _act(self, node: Node) -> None:
        name = node.name
        self._wake_at[name] = math.inf
        self._free_at[name] = done = self.now + self._pace.get(name, PACE)
        for recipient, payload in node.advance(self.now):
            if (name, recipient) not in self.severed:
                event = (done + LATENCY, next(self._count), recipient, (name, payload))
                heapq.heappush(self._events, event)
        self._wake(name, node.deadline)

    def _wake(self, name: str, at: float) -> None:
        at = max(at, self._free_at[name])
        if at < self._wake_at[name]:
            self._wake_at[name] = at
            heapq.heappush(self._events, (at, next(self._count), name, None))

    def result(self) -> Result:
        present = {name: node.progress() for name, node in self.nodes.items()}
        nodes = {
            name: node_result(present.get(name), None, name in self._stopped)
            for name in self.topology.neighbours
        }
        return network_result(self.job, list(present.values()), nodes)

    def finish(self, watch: Callable[[Result], None] | None = None) -> Result:
        """Run until `onehop run` would end. `run.timeout` still counts real seconds."""
        referee, began = Referee(self.job, self.now), time.monotonic()
        while True:
            self.run_for(_LOOK_INTERVAL)
            result = self.result()
            if watch:
                watch(result)
            final = referee.call(result, self.now)
            if final := final or timed_out(self.job, result, time.monotonic() - began):
                return final


def simulate(plan: Plan, watch: Callable[[Result], None] | None = None) -> Result:
    simulator = Simulator(plan.job, plan.topology)
    for site in plan.sites:
        simulator.start(site.name, *load(plan.job, site))
    return simulator.finish(watch)
