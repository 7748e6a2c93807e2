"""One job at one node: the core on the real clock, with its feed and its outputs."""

import asyncio
import logging
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from msgspec.structs import replace

from node_service.checkpoint.format import Checkpoint
from node_service.checkpoint.store import StateFolder
from node_service.config import Site
from node_service.consensus import Node
from node_service.consensus.changes import log_change
from node_service.consensus.link import LONGEST_REPEAT_INTERVAL
from node_service.consensus.membership import CONNECTING, UP
from node_service.feed_reader import FeedReader
from node_service.loading import Loaded, load
from node_service.outputs.events import EventEmitter
from node_service.outputs.sinks import Outputs
from node_service.transport.connection import TransportContext
from node_service.transport.heartbeat import HeartbeatThread
from node_service.transport.lockstep_loop import run_lockstep_loop
from node_service.transport.peers import PeerSockets
from protocol import topics
from protocol.codec import encode
from protocol.control import IDLE_REPORT_INTERVAL, REPORT_INTERVAL, Assignment, Progress
from protocol.errors import InputError, quoted
from protocol.events import Estimate
from protocol.transport.addresses import split_address

log = logging.getLogger("onehop")

# Between lockstep loops, the event loop has this many seconds to itself.
_BREATHER = 0.001


@dataclass(frozen=True)
class RunnerContext:
    """What the daemon lends to a runner."""

    site: Site
    transport: TransportContext
    peer_sockets: PeerSockets
    outputs: Outputs | None
    # Tells the coordinator that the node is alive. It is called during a long step.
    on_beat: Callable[[], None]
    # Called when the node stops or starts again, so that its report need not wait.
    on_news: Callable[[], None]
    # Whether nothing but the daemon runs on the event loop, so that it may be kept waiting.
    owns_loop: bool
    state: StateFolder | None = None


class Runner:
    def __init__(
        self, context: RunnerContext, assignment: Assignment, saved: Checkpoint | None
    ) -> None:
        self._context = context
        self._supervisor = context.transport.supervisor
        self._loop = self._supervisor.loop
        self._outputs = context.outputs
        self._peer_sockets = context.peer_sockets
        self._loaded: Loaded | None = None
        self._emitter: EventEmitter | None = None
        self._feed_reader: FeedReader | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._closed = self._had_stopped = self._loading = self._load_again = False
        self._lockstep_loop_is_due = False
        self._reload_warning = ""
        self._new_core(assignment)
        self._load(saved)

    def _new_core(self, assignment: Assignment) -> None:
        self.assignment = assignment
        self.node = Node(
            self._context.site.name, assignment, time.time_ns(), time.monotonic(), log_change
        )
        heartbeat = assignment.job.network.peer_timeout * LONGEST_REPEAT_INTERVAL
        self._heartbeat_thread = HeartbeatThread(self._beat, min(heartbeat, IDLE_REPORT_INTERVAL))

    def reassign(self, assignment: Assignment) -> None:
        """For a job that learns the same thing. All that has been learnt is kept."""
        if assignment.job == self.assignment.job:
            self.assignment = assignment
            self.node.reassign(assignment, time.monotonic())
        else:
            warm_start = self.node.warm_start()
            self._heartbeat_thread.close()
            self._new_core(assignment)
            if self._loaded:
                self._start(self._loaded._replace(warm_start=warm_start))
        self.advance()

    def reload(self) -> None:
        """Read a batch node's file again."""
        if self._feed_reader:
            log.info("a stream has nothing to read again")
        elif self._loading:
            self._load_again = True
        else:
            self._load(None)

    def _load(self, saved: Checkpoint | None) -> None:
        """In a thread, so that the node keeps talking while it reads."""
        site = self._context.site
        keyring = self._context.transport.keyring

        def read() -> Loaded | InputError:
            try:
                return load(self.assignment.job, site, keyring, saved)
            except InputError as error:
                return error

        self._loading = True
        self._load_again = False
        self._supervisor.in_thread(read, self._on_loaded)

    def _on_loaded(self, loaded: Loaded | InputError) -> None:
        self._loading = False
        self._reload_warning = ""
        if isinstance(loaded, Loaded):
            if loaded.feed and loaded.row_buffer:
                wake = partial(self._supervisor.from_thread, self.advance)
                self._feed_reader = FeedReader(loaded.feed, loaded.row_buffer, wake)
            self._start(loaded)
        elif self._loaded is None:
            raise loaded
        else:
            self._reload_warning = f"node {quoted(self.node.name)} keeps its old data: {loaded}"
        if self._closed:
            self.close()
        elif self._load_again:
            self.reload()

    def _start(self, loaded: Loaded) -> None:
        self._loaded = loaded
        self.node.load(loaded.learner, time.monotonic(), loaded.row_buffer, loaded.warm_start)
        interval = self.assignment.job.output.estimate_interval
        self._emitter = EventEmitter(self.node, loaded.row_buffer, interval)
        self.advance()

    def receive(self, neighbour: str, envelopes: list[bytes]) -> None:
        now = time.monotonic()
        is_due = False
        for envelope in envelopes:
            is_due = self.node.receive(neighbour, envelope, now) or is_due
        if is_due:
            self.advance()
            if (
                self.node.fast_path_ready
                and self._context.owns_loop
                and not self._lockstep_loop_is_due
            ):
                self._lockstep_loop_is_due = True
                self._loop.call_later(_BREATHER, self._supervisor.guarded(self._run_lockstep_loop))

    def _run_lockstep_loop(self) -> None:
        """Until a neighbour is late, or the next report is due."""
        self._lockstep_loop_is_due = False
        peer_sockets = self._peer_sockets
        if self._closed or (subscribers := peer_sockets.subscribers()) is None:
            return
        seconds = min(REPORT_INTERVAL, self.assignment.job.network.peer_timeout / 8)
        publisher = peer_sockets.publisher.socket
        peer_sockets.catch_up(
            run_lockstep_loop(self.node, self._heartbeat_thread, publisher, subscribers, seconds)
        )
        self.advance()

    def advance(self) -> None:
        if self._closed:
            return
        node = self.node
        # A neighbour's next message is often in already, and then needs no turn of the loop.
        for _ in range(2):
            if self._feed_reader and not (self._outputs and self._outputs.congested):
                self._feed_reader.refill()
            self._peer_sockets.send(
                self._heartbeat_thread.while_busy(node.advance, now := time.monotonic())
            )
            if self._feed_reader or self._outputs or self._peer_sockets.publisher.watchers:
                self._emit_events()
            if node.deadline > now:
                break
        if node.has_stopped != self._had_stopped:
            self._had_stopped = node.has_stopped
            self._context.on_news()
        # Most deadlines are overtaken by a message. An early timer is cheaper than a new one.
        if node.deadline < (self._timer.when() if self._timer else math.inf):
            if self._timer:
                self._timer.cancel()
            self._timer = self._loop.call_at(
                node.deadline, self._supervisor.guarded(self._on_timer)
            )

    def _on_timer(self) -> None:
        self._timer = None
        self.advance()

    def _beat(self) -> None:
        self._peer_sockets.send(self.node.heartbeats(time.monotonic()))
        self._context.on_beat()

    def _emit_events(self) -> None:
        emitter = self._emitter
        publisher = self._peer_sockets.publisher
        if emitter and not (publisher.watchers or self._outputs):
            emitter.discard()
        elif emitter and (events := emitter.events(time.time(), samples=bool(self._outputs))):
            if self._outputs:
                self._outputs.put(events)
            if publisher.watchers and (latest := [e for e in events if type(e) is Estimate]):
                publisher.publish(topics.ESTIMATE, encode(latest[-1]))

    def greet_watcher(self) -> None:
        if self._emitter and (estimate := self._emitter.estimate(time.time())):
            self._peer_sockets.publisher.publish(topics.ESTIMATE, encode(estimate))

    def assignment_now(self) -> Assignment:
        """With the neighbours where they were last known to be."""
        return replace(self.assignment, neighbours=self._peer_sockets.addresses)

    def checkpoint(self, earlier: Checkpoint | None) -> Checkpoint:
        """Until the data is loaded, the work in the `earlier` one still stands."""
        assignment = self.assignment_now()
        port = split_address(self._peer_sockets.publisher.address)[1]
        blank = Checkpoint(name=self.node.name, assignment=assignment, port=port)
        if self._loaded is None:
            return replace(earlier or blank, assignment=assignment, port=port)
        return blank.with_work(
            self._loaded.learner, self.node.warm_start(), self._loaded.row_buffer
        )

    def progress(self) -> Progress:
        progress = self.node.progress()
        name = quoted(self.node.name)
        links = {
            other: self._peer_sockets.explain(other, state)
            for other, state in progress.links.items()
        }
        warnings = [
            f"the link from {name} to {quoted(other)} is down: {state}"
            for other, state in links.items()
            if state not in (UP, CONNECTING)
        ]
        progress = replace(
            progress,
            links=links,
            warnings=(*progress.warnings, *warnings, *filter(None, [self._reload_warning])),
            overflow=self._feed_reader.feed.overflow if self._feed_reader else 0,
        )
        # Whoever waits for the end must find the outputs complete.
        if progress.status != "waiting" and self._outputs and not self._outputs.is_idle():
            progress = replace(progress, status="running", reason="")
        return progress

    def close(self) -> None:
        self._closed = True
        self._heartbeat_thread.close()
        if self._feed_reader:
            self._feed_reader.feed.close()
