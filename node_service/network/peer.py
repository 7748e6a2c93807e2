"""One node's links and rounds, with no sockets and no clock. An engine says what they carry.

A driver hands in what arrives with `receive`, calls `advance`, sends what that returns, and
calls `advance` again when `receive` says so or `deadline` comes. Times are seconds, not negative.
"""

import math
from collections import Counter
from collections.abc import Callable
from typing import Generic, TypeVar

from node_service.network.changes import Change, Subject
from node_service.network.engine import Engine, EngineContext
from node_service.network.fault_injection import FaultyChannel
from node_service.network.link import Identity, LinkEvent
from node_service.network.membership import Membership
from node_service.network.scheduler import AsyncScheduler, SyncScheduler
from protocol.control import Assignment, Progress
from protocol.errors import BadMessageError, listed
from protocol.peer import Update

# Each with its recipient.
Outgoing = list[tuple[str, bytes]]


E = TypeVar("E", bound=Engine)


class Peer(Generic[E]):
    def __init__(
        self,
        me: Identity,
        assignment: Assignment,
        lockstep: bool,
        now: float,
        on_change: Callable[[Change], None],
    ) -> None:
        """`on_change` is told each change of neighbours, parent, members, config or verdict."""
        job = assignment.job
        self.name = me.name
        self.deadline = now
        # It is shown each update before that is sent, with its recipient.
        self.on_send: Callable[[str, Update], None] | None = None
        self._on_change = on_change
        self._dropped: Counter[str] = Counter()
        self._context = EngineContext(
            me.name, me.incarnation, assignment, self._report, self._dropped
        )
        self._lockstep = lockstep
        timeout = job.network.peer_timeout
        self._membership = Membership(me, assignment.neighbours, timeout, self._lockstep, now)
        self._links = self._membership.links
        self._scheduler = SyncScheduler() if self._lockstep else AsyncScheduler()
        is_faulty = job.faults.loss or job.faults.delay
        self._channel = FaultyChannel(job.faults, job.run.seed, me.name) if is_faulty else None
        self._outbox: Outgoing = []
        self._engine: E | None = None
        self._epoch = self._round = 0
        # The links of this epoch, and those of them whose neighbours have not finished.
        self._present = self._awaited = self._membership.present()
        self._scheduler.begin_epoch(self._present)
        self._spoke_at = self._started_at = now
        self._seconds = 0.0
        self._rounds = self._bytes_sent = 0

    def _start(self, engine: E, now: float) -> None:
        """Until this is first called the node only greets, and its neighbours wait."""
        earlier = self._engine
        self._engine = engine
        if earlier:
            self._raise_epoch("it has read its data again", now)
        else:
            self._open_epoch(False, now)

    def reassign(self, assignment: Assignment, now: float) -> None:
        """Take new neighbours, or a new count of nodes, for the same job."""
        recounted = assignment.nodes != self._context.assignment.nodes
        self._context.assignment = assignment
        if self._membership.set_neighbours(assignment.neighbours, now) or recounted:
            self._raise_epoch("the coordinator has changed the graph", now)

    def receive(self, neighbour: str, payload: bytes, now: float) -> bool:
        """Returns whether to `advance` now. If not, the message can wait for the `deadline`."""
        if self._channel is None:
            return self._read(neighbour, payload, now)
        if not self._channel.put(neighbour, payload, now):
            self._dropped["injected"] += 1
        return True

    def retransmit_now(self, neighbour: str, now: float) -> None:
        """The neighbour has just begun to listen, so whatever it missed is due again."""
        self._links[neighbour].retransmit_now(now)

    def heartbeats(self, now: float) -> Outgoing:
        """Empty messages. Another thread may ask for these while `advance` is in a long step."""
        return [(link.name, link.encode(None, now)) for link in list(self._links.values())]

    def advance(self, now: float) -> Outgoing:
        """Do all that is due, but at most one round. Returns the messages to send, and to whom."""
        arrivals, deadline = self._channel.arrivals(now) if self._channel else ((), math.inf)
        for came_at, neighbour, payload in arrivals:
            self._read(neighbour, payload, came_at)
        if silent := self._membership.tick(now):
            self._raise_epoch(f"{listed(silent)} fell silent", now)
        if self._membership.deadline < deadline:
            deadline = self._membership.deadline
        if engine := self._engine:
            due_at = self._next_work(engine, now)
            if due_at == -math.inf:
                self._take_round(engine, now)
                due_at = self._next_work(engine, now)
            if due_at < deadline:
                deadline = due_at
        for link in self._links.values():
            if link.send_at <= now:
                for envelope in link.due_messages(now):
                    self._outbox.append((link.name, envelope))
                    self._bytes_sent += len(envelope)
            if link.send_at < deadline:
                deadline = link.send_at
        self.deadline = deadline if deadline > now else now
        envelopes = self._outbox
        self._outbox = []
        return envelopes

    def allow_for_work(self, began: float, now: float) -> None:
        """The `advance` at `began` has taken until now."""
        if self._spoke_at == began:
            self._scheduler.allow_for_work(now - began)

    def _read(self, neighbour: str, payload: bytes, now: float) -> bool:
        link = self._links.get(neighbour)
        if link is None:
            return False
        try:
            update, event = link.decode(payload, now)
        except BadMessageError as error:
            self._dropped[error.reason] += 1
            link.last_error = error.reason
            return False
        scheduler = self._scheduler
        if event or (update and update.epoch > self._epoch):
            self._on_link_change(neighbour, event, update.epoch if update else 0, now)
        if update and (update.epoch == self._epoch or not self._lockstep):
            scheduler.file(link, update, self._round)
        return not scheduler.missing or now >= scheduler.waits_until or link.send_at <= now

    def _on_link_change(
        self, neighbour: str, event: LinkEvent | None, their_epoch: int, now: float
    ) -> None:
        epoch = max(self._epoch, their_epoch)
        if event is LinkEvent.RETURNED or (event and self._lockstep):
            self._begin_epoch(epoch + 1, True, f"{neighbour} has {event.value}", now)
        elif epoch > self._epoch:
            self._begin_epoch(epoch, self._lockstep, f"{neighbour} is in a later epoch", now)
        if event is LinkEvent.RESTARTED and self._engine:
            self._scheduler.waits_until = -math.inf
            self._engine.on_restart(neighbour)

    def _report(self, subject: Subject, value: str, cause: str) -> None:
        self._on_change(Change(self.name, subject, value, cause))

    def _raise_epoch(self, cause: str, now: float) -> None:
        self._begin_epoch(self._epoch + 1, True, cause, now)

    def _begin_epoch(self, epoch: int, are_members_in_doubt: bool, cause: str, now: float) -> None:
        """The tree is built again. In arrival mode nothing else is disturbed."""
        self._epoch = epoch
        self._present = self._awaited = self._membership.present()
        self._report("neighbours", listed([link.name for link in self._present]) or "none", cause)
        self._report("parent", "none", f"epoch {epoch} has begun")
        if self._lockstep:
            self._round = 0
            for link in self._links.values():
                link.forget_updates()
        else:
            self._round += 1
        self._scheduler.begin_epoch(self._present)
        self._open_epoch(are_members_in_doubt, now)

    def _open_epoch(self, are_members_in_doubt: bool, now: float) -> None:
        if self._engine:
            neighbours = [link.name for link in self._present]
            self._engine.begin_epoch(self._epoch, neighbours, are_members_in_doubt)
            self._broadcast(self._engine, now)

    def _next_work(self, engine: Engine, now: float) -> float:
        """When there is next something to do. Minus infinity means a round, now."""
        chores_at = max(engine.prepare(now), now) if engine.has_feed else math.inf
        # In arrival mode a node that has stopped still serves neighbours that restart.
        if engine.has_stopped and self._lockstep:
            return math.inf
        due_at = self._scheduler.next_round_at(now)
        if due_at is None:
            due_at = engine.due(self._scheduler, self._awaited, self._round, self._spoke_at)
        if due_at <= now:
            return -math.inf
        return chores_at if chores_at < due_at else due_at

    def _take_round(self, engine: Engine, now: float) -> None:
        for link in self._awaited:
            update = self._scheduler.take(link, self._round)
            if update is None:
                continue
            try:
                engine.on_message(link.name, update)
            except BadMessageError as error:
                self._dropped[error.reason] += 1
                link.newest = None  # so that a sound repeat of this round is news
                continue
            if update.final:
                self._awaited = [each for each in self._awaited if each is not link]
        # What a node that has stopped does for its neighbours is not counted as its work.
        is_working = not engine.has_stopped
        if is_working:
            self._seconds = now - self._started_at
        if engine.run_round(self._round + 1, now):
            self._round += 1
            self._rounds += is_working
            self._broadcast(engine, now)
        self._scheduler.after_round(self._awaited, self._spoke_at, engine.waits_only_for_neighbours)

    def _broadcast(self, engine: Engine, now: float) -> None:
        self._spoke_at = now
        idle_grace = engine.idle_grace(self._scheduler) if engine.has_feed else 0.0
        for link in self._present:
            update = engine.build_message(link.name, self._round)
            if self.on_send:
                self.on_send(link.name, update)
            if message := link.send(update, now, idle_grace):
                self._outbox.append((link.name, message))
                self._bytes_sent += len(message)

    @property
    def has_stopped(self) -> bool:
        return self._engine is not None and self._engine.has_stopped

    def links(self) -> dict[str, str]:
        """How the link to each neighbour stands."""
        return self._membership.describe()

    def progress(self) -> Progress:
        return Progress(
            epoch=self._epoch,
            rounds=self._rounds,
            bytes_sent=self._bytes_sent,
            dropped=dict(self._dropped),
            seconds=self._seconds,
            links=self.links(),
        )
