"""One job at one node: the core on the real clock, with its feed and its outputs."""

import asyncio
import logging
import time
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum
from functools import partial

from msgspec.structs import replace

from node_service.data.feeds.feed import Feed
from node_service.network.changes import log_change
from node_service.network.link import LONGEST_REPEAT_INTERVAL
from node_service.network.membership import CONNECTING, UP
from node_service.privacy.audit import Audit
from node_service.privacy.ledger import Ledger
from node_service.service.alarms import Alarms
from node_service.service.checkpoint.format import Checkpoint
from node_service.service.checkpoint.store import StateFolder
from node_service.service.core import Core
from node_service.service.loading import Loaded
from node_service.service.outputs.events import EventEmitter
from node_service.service.outputs.sinks import Outputs
from node_service.service.resuming import Earlier, resume
from node_service.service.site import Site
from node_service.service.supervisor import Timer
from node_service.service.transport.connection import TransportContext
from node_service.service.transport.heartbeat import HeartbeatThread
from node_service.service.transport.peers import PeerSockets
from node_service.solve.row_buffer import RowBuffer
from protocol.codec import encode
from protocol.control import IDLE_REPORT_INTERVAL, Assignment, Progress
from protocol.errors import InputError, quoted
from protocol.events import Estimate, Event
from protocol.notices import NODE, Notice, fault
from protocol.transport import topics
from protocol.transport.addresses import split_address

log = logging.getLogger("onehop")

# Lines that give no row must not keep the event loop for long either.
_PIECES_AT_ONCE = 8


@dataclass(frozen=True)
class RunnerContext:
    """What the daemon lends to a runner."""

    site: Site
    transport: TransportContext
    peer_sockets: PeerSockets
    outputs: Outputs | None
    # Tells the coordinator that the node is alive. It is called during a long step.
    on_beat: Callable[[], None]
    # Called when the node stops, starts again or changes an alarm, so its report need not wait.
    on_news: Callable[[], None]
    ledger: Ledger
    state: StateFolder | None = None
    audit: Audit | None = None
    # Is given the lines about rows, if any, after each piece of work on a feed.
    on_rows: Callable[[list[Event]], None] | None = None


class State(Enum):
    """What a runner is doing with its site's data."""

    # Reading it for a job that the core has not begun.
    LOADING = "loading"
    RUNNING = "running"
    # Reading it again, while the core goes on with the old.
    RELOADING = "reloading"
    CLOSED = "closed"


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
        # Until the data is loaded, the work in this still stands.
        self._earlier = Earlier(saved)
        # What has been asked for while the data is being read: another job, or to read it again.
        self._next_assignment: Assignment | None = None
        self._is_reload_wanted = False
        self._timer = Timer(self._supervisor, self.advance)
        self._refill_handle: asyncio.Handle | None = None
        self._had_stopped = False
        self.alarms = Alarms(context.site.name, saved.alarms if saved else None)
        self._new_core(assignment)
        self._load()

    @property
    def feed(self) -> Feed | None:
        return self._loaded.feed if self._loaded else None

    def _new_core(self, assignment: Assignment) -> None:
        self.assignment = assignment
        name = self._context.site.name
        self.node = Core(name, assignment, time.time_ns(), time.monotonic(), log_change)
        if self._context.audit:
            self.node.on_send = self._context.audit.note_update
        heartbeat = assignment.job.network.peer_timeout * LONGEST_REPEAT_INTERVAL
        self._heartbeat_thread = HeartbeatThread(self._beat, min(heartbeat, IDLE_REPORT_INTERVAL))

    def reassign(self, assignment: Assignment) -> None:
        """What has been learnt is kept, as far as it has a meaning in the new job."""
        self._next_assignment = None
        if not self.assignment.job.learns_as(assignment.job):
            self._change_job(assignment)
        elif assignment.job == self.assignment.job:
            self.assignment = assignment
            self.node.reassign(assignment, time.monotonic())
        else:
            warm_start = self.node.warm_start()
            self._heartbeat_thread.close()
            self._new_core(assignment)
            if self._loaded:
                self._start(self._loaded._replace(warm_start=warm_start))
        self.advance()

    def _change_job(self, assignment: Assignment) -> None:
        if self._state is not State.RUNNING:
            self._next_assignment = assignment
            return
        channels = self.feed.hand_over() if self.feed else self._earlier.channels
        self._earlier = Earlier(self._work(), channels)
        self._loaded = self._emitter = None
        self._heartbeat_thread.close()
        self._new_core(assignment)
        self._load()

    def reload(self) -> None:
        """Read a batch node's file again."""
        if self.feed:
            log.info("a stream has nothing to read again")
        elif self._state is State.RUNNING:
            self._load()
        else:
            self._is_reload_wanted = True

    def rejoin(self) -> bool:
        """End a quarantine. Returns whether there was one."""
        row_buffer = self._loaded and self._loaded.row_buffer
        if self._state is State.CLOSED or not (row_buffer and row_buffer.learner.rejoin()):
            return False
        self.check_alarms()
        self.advance()
        return True

    def _load(self) -> None:
        """In a thread, so that the node keeps talking while it reads."""
        context = self._context
        job = self.assignment.job

        def read() -> Loaded | InputError:
            try:
                keyring = context.transport.keyring
                return resume(
                    job, context.site, keyring, context.state, context.ledger, self._earlier
                )
            except InputError as error:
                return error

        self._state = State.RELOADING if self._loaded else State.LOADING
        self._is_reload_wanted = False
        self._supervisor.in_thread(read, self._on_loaded)

    def _on_loaded(self, loaded: Loaded | InputError) -> None:
        if self._state is State.CLOSED:
            if isinstance(loaded, Loaded) and loaded.feed:
                loaded.feed.close()
            return
        self._state = State.RUNNING
        if isinstance(loaded, Loaded):
            if not loaded.learner.refusal:
                self._earlier = Earlier()
            if loaded.feed:
                loaded.feed.start(partial(self._supervisor.from_thread, self.advance))
            self._start(loaded)
        elif self._loaded:
            self._loaded.learner.notices.set(self._reload_notice(loaded))
        elif self._next_assignment:
            self._heartbeat_thread.close()
            self._new_core(self._next_assignment)
            self._next_assignment = None
            self._is_reload_wanted = True
        else:
            raise loaded
        if self._next_assignment:
            self.reassign(self._next_assignment)
        elif self._is_reload_wanted:
            self.reload()

    def _reload_notice(self, error: InputError) -> Notice:
        """The complaint may quote a cell, which must not leave a private site."""
        why = str(error)
        if self._context.site.policy or self.assignment.job.privacy.masked:
            log.warning("%s", why)
            why = "its own log says why"
        return fault("reload", f"{NODE} keeps its old data: {why}")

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

    def advance(self) -> None:
        if self._state is State.CLOSED:
            return
        node = self.node
        feed = row_buffer = None
        if self._loaded:
            _, _, feed, row_buffer = self._loaded
        # A neighbour's next message is often in already, and then needs no turn of the loop.
        for _ in range(2):
            if feed and row_buffer:
                self._refill(feed, row_buffer)
            now = time.monotonic()
            envelopes = self._heartbeat_thread.while_busy(node.advance, now)
            self._peer_sockets.send(envelopes)
            node.allow_for_work(now, time.monotonic())
            if feed or self._outputs or self._peer_sockets.publisher.watchers:
                self._emit_events()
            if row_buffer and self.alarms.is_behind(row_buffer.learner):
                self.check_alarms()
            if node.deadline > now:
                break
        if feed and row_buffer and self._may_refill(feed, row_buffer) and not self._refill_handle:
            again = self._supervisor.guarded(self._advance_again)
            self._refill_handle = self._loop.call_soon(again)
        if node.has_stopped != self._had_stopped:
            self._had_stopped = node.has_stopped
            self._context.on_news()
        self._timer.set(node.deadline)

    def _advance_again(self) -> None:
        self._refill_handle = None
        self.advance()

    def _may_refill(self, feed: Feed, row_buffer: RowBuffer) -> bool:
        """No faster than rows are learnt, and their output is written."""
        is_congested = self._outputs and self._outputs.congested
        return feed.has_more and row_buffer.needs_rows and not is_congested

    def _refill(self, feed: Feed, row_buffer: RowBuffer) -> None:
        for _ in range(_PIECES_AT_ONCE):
            if not self._may_refill(feed, row_buffer):
                break
            row_buffer.put(feed.take())
            if feed.has_ended:
                row_buffer.put(None)

    def _beat(self) -> None:
        self._peer_sockets.send(self.node.heartbeats(time.monotonic()))
        self._context.on_beat()

    def _emit_events(self) -> None:
        emitter = self._emitter
        publisher = self._peer_sockets.publisher
        on_rows = self._context.on_rows
        if emitter is None:
            return
        events = []
        if publisher.watchers or self._outputs:
            events = emitter.events(time.time(), samples=bool(self._outputs or on_rows))
        elif on_rows:
            events = emitter.news(time.time())
        emitter.discard()
        if on_rows:
            on_rows(events)
        if self._outputs and events:
            self._outputs.put(events)
            self._audit("outputs", "samples and estimates")
        if publisher.watchers and (latest := [e for e in events if type(e) is Estimate]):
            publisher.publish(topics.ESTIMATE, encode(latest[-1]))
            self._audit("watchers", "estimate")

    def check_alarms(self) -> None:
        if self._state is State.CLOSED:
            return
        loaded = self._loaded
        learner = loaded.row_buffer.learner if loaded and loaded.row_buffer else None
        is_loaded = loaded is not None and not loaded.learner.refusal
        if lines := self.alarms.check(self.node, learner, self.feed, time.time(), is_loaded):
            self._context.on_news()
            if self._outputs:
                self._outputs.put(lines)
                self._audit("outputs", "alarms")

    def backlog(self, lines_sent: int) -> int:
        """How many of so many lines, or of the rows from them, it has yet to predict."""
        feed, row_buffer = self.feed, self._loaded and self._loaded.row_buffer
        if not (feed and row_buffer):
            return lines_sent
        waiting = sum(map(len, row_buffer.waiting())) + row_buffer.learner.rows_waiting
        return lines_sent - feed.lines + waiting

    def greet_watcher(self) -> None:
        if self._emitter and (estimate := self._emitter.estimate(time.time())):
            self._peer_sockets.publisher.publish(topics.ESTIMATE, encode(estimate))
            self._audit("watchers", "estimate")

    def _audit(self, recipient: str, kind: str) -> None:
        if self._context.audit:
            self._context.audit.note(recipient, kind)

    def assignment_now(self) -> Assignment:
        """With the neighbours where they were last known to be."""
        return replace(self.assignment, neighbours=self._peer_sockets.addresses)

    def checkpoint(self) -> Checkpoint:
        return replace(self._work(), alarms=self.alarms.save())

    def _work(self) -> Checkpoint:
        assignment = self.assignment_now()
        port = split_address(self._peer_sockets.publisher.address)[1]
        mapping = self._context.site.mapping
        blank = Checkpoint(name=self.node.name, assignment=assignment, port=port, mapping=mapping)
        if self._loaded is None or self._loaded.learner.refusal:
            earlier = self._earlier.checkpoint or blank
            if not earlier.assignment.job.learns_as(assignment.job):
                return earlier
            return replace(earlier, assignment=assignment, port=port)
        learner, _, feed, row_buffer = self._loaded
        saved_feed = feed.save(row_buffer.waiting()) if feed and row_buffer else None
        return blank.with_work(learner, self.node.warm_start(), row_buffer, saved_feed)

    def progress(self) -> Progress:
        progress = self.node.progress()
        name = quoted(self.node.name)
        explain = self._peer_sockets.explain
        links = {other: explain(other, state) for other, state in progress.links.items()}
        notices = [
            fault(f"link {other}", f"the link from {name} to {quoted(other)} is down: {state}")
            for other, state in links.items()
            if state not in (UP, CONNECTING)
        ]
        notices += self._outputs.notices() if self._outputs else ()
        alarms = self.alarms.active
        progress = replace(
            progress, links=links, notices=(*progress.notices, *notices), alarms=alarms
        )
        if feed := self.feed:
            state, age, _ = feed.health()
            if state == "live" and any(each.kind == "stuck" for each in alarms):
                state = "stuck"
            progress = replace(progress, overflow=feed.overflow, feed_state=state, row_age=age)
        # Whoever waits for the end must find the outputs complete.
        if progress.status != "waiting" and self._outputs and not self._outputs.is_idle():
            progress = replace(progress, status="running", reason="")
        return progress

    def give_up_waiting(self) -> None:
        """The node is stopping with no checkpoint, so rows that await a model get their lines."""
        row_buffer = self._loaded and self._loaded.row_buffer
        if row_buffer and row_buffer.learner.rows_waiting:
            row_buffer.learner.on_settled(None)
            self._emit_events()

    def close(self) -> None:
        self._state = State.CLOSED
        self._heartbeat_thread.close()
        if self.feed:
            self.feed.close()
