"""One job at one node: the core on the real clock, with its feed and its outputs."""

import asyncio
import math
import time

from msgspec.structs import replace

from node_service.consensus import Node
from node_service.errands import Errands
from node_service.loading import Loaded, load
from node_service.narrator import Narrator
from node_service.neighbourhood import Neighbourhood
from node_service.outputs import Outputs
from node_service.pump import Pump
from node_service.site import Site
from protocol import topics
from protocol.codec import encode
from protocol.control import Assignment, Progress
from protocol.events import Estimate


class Worker:
    def __init__(
        self,
        site: Site,
        assignment: Assignment,
        neighbourhood: Neighbourhood,
        outputs: Outputs | None,
        errands: Errands,
    ) -> None:
        self._loop, self._errands = errands.loop, errands
        self._job, self._neighbourhood, self._outputs = assignment.job, neighbourhood, outputs
        self.node = Node(site.name, assignment, time.time_ns(), self._loop.time())
        self._narrator: Narrator | None = None
        self._pump: Pump | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._closed = False
        # In a thread, so that the node greets its neighbours while it reads.
        errands.in_thread(lambda: load(self._job, site), self._begin)

    def _begin(self, loaded: Loaded) -> None:
        self.node.load(loaded.learner, self._loop.time(), loaded.intake)
        self._narrator = Narrator(self.node, loaded.intake, self._job.output.estimate_interval)
        if loaded.feed and loaded.intake:
            self._pump = Pump(
                loaded.feed, loaded.intake, lambda: self._errands.from_thread(self.advance)
            )
        self.advance()

    def receive(self, neighbour: str, letters: list[bytes]) -> None:
        now = self._loop.time()
        for letter in letters:
            self.node.receive(neighbour, letter, now)
        self.advance()

    def advance(self) -> None:
        if self._closed:
            return
        node = self.node
        if self._pump and not (self._outputs and self._outputs.congested):
            self._pump.top_up()
        self._neighbourhood.send(node.advance(self._loop.time()))
        self._narrate()
        # Most deadlines are overtaken by a letter. An early timer is cheaper than a new one.
        if node.deadline < (self._timer.when() if self._timer else math.inf):
            if self._timer:
                self._timer.cancel()
            self._timer = self._loop.call_at(node.deadline, self._errands.guarded(self._on_timer))

    def _on_timer(self) -> None:
        self._timer = None
        self.advance()

    def _narrate(self) -> None:
        narrator, publisher = self._narrator, self._neighbourhood.publisher
        watched = topics.ESTIMATE in publisher.topics
        if narrator and not (watched or self._outputs):
            narrator.pass_over()
        elif narrator and (events := narrator.events(time.time(), samples=bool(self._outputs))):
            if self._outputs:
                self._outputs.put(events)
            if watched and isinstance(events[-1], Estimate):
                publisher.publish(topics.ESTIMATE, encode(events[-1]))

    def greet_watcher(self) -> None:
        if self._narrator and (estimate := self._narrator.estimate(time.time())):
            self._neighbourhood.publisher.publish(topics.ESTIMATE, encode(estimate))

    def progress(self) -> Progress:
        progress = self.node.progress()
        if self._pump:
            progress = replace(progress, overflow=self._pump.feed.overflow)
        # Whoever waits for the end must find the outputs complete.
        if progress.status != "waiting" and self._outputs and not self._outputs.is_idle():
            progress = replace(progress, status="running", reason="")
        return progress

    def close(self) -> None:
        self._closed = True
        if self._pump:
            self._pump.feed.close()
