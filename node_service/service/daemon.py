"""The node daemon: it gets its assignment, sets a runner to it, and keeps house."""

import asyncio
import logging
import os
import time
from collections.abc import Callable
from contextlib import ExitStack, closing

from msgspec.structs import replace

from node_service.learners.jobs import as_live
from node_service.privacy.audit import Audit
from node_service.privacy.ledger import Ledger
from node_service.service.checkpoint.store import StateFolder
from node_service.service.checkpoint_writer import CheckpointWriter
from node_service.service.outputs.sinks import Outputs
from node_service.service.runner import Runner, RunnerContext
from node_service.service.site import Site
from node_service.service.supervisor import Supervisor
from node_service.service.transport.connection import TransportContext
from node_service.service.transport.coordinator_client import CoordinatorClient
from node_service.service.transport.listening import Listening
from node_service.service.transport.peers import PeerSockets
from protocol import control
from protocol.alarms import ENDED_BY_REJOINING
from protocol.codec import encode
from protocol.events import Event
from protocol.job import Job
from protocol.notices import texts
from protocol.result import Result, node_result, result_from, waiting_result
from protocol.transport import topics
from protocol.transport.addresses import is_wildcard, split_address
from protocol.transport.curve import guarded_context
from protocol.transport.keys import Keyring

log = logging.getLogger("onehop")

_REPORTS_A_SECOND = 120
_FIRST_PAUSE = 0.005


class Daemon:
    """`assignment_source` is a coordinator's address, or an assignment outright.

    With no `listening`, the node is dial-only.
    """

    def __init__(
        self,
        site: Site,
        assignment_source: str | control.Assignment,
        listening: Listening | None,
        on_rows: Callable[[list[Event]], None] | None = None,
    ) -> None:
        self._on_rows = on_rows
        self._site = site
        self._assignment_source = assignment_source
        self._listening = listening
        self._incarnation = time.time_ns()
        self._began = time.monotonic()
        self._keyring = Keyring(site.keys, site.name) if site.keys else None
        self._runner: Runner | None = None
        self._coordinator_client: CoordinatorClient | None = None
        self._outputs: Outputs | None = None
        self._audit: Audit | None = None
        self._checkpoint_writer: CheckpointWriter | None = None
        self._news: asyncio.Future[None] | None = None
        self._logged: set[str] = set()

    async def run(self) -> None:
        """Serve until cancelled, or until something is wrong with the input."""
        self._supervisor = supervisor = Supervisor()
        with ExitStack() as stack:
            self._open(stack)
            saved = self._checkpoint_writer.saved if self._checkpoint_writer else None
            if isinstance(self._assignment_source, control.Assignment):
                self._assign(self._assignment_source)
            else:
                self._coordinator_client = CoordinatorClient(
                    self._context.transport, self._assignment_source, self._assign
                )
                stack.callback(self._coordinator_client.close)
                if saved:
                    self._assign(saved.assignment)
                else:
                    self._set_listening(None)
            try:
                while not supervisor.failure.done():
                    self._news = supervisor.loop.create_future()
                    pause = self._tick(time.monotonic())
                    awaited = [supervisor.failure, self._news]
                    await asyncio.wait(awaited, timeout=pause, return_when=asyncio.FIRST_COMPLETED)
                await supervisor.failure
            except asyncio.CancelledError:
                # Only on a clean stop: after an error, the last checkpoint is the one to trust.
                if self._checkpoint_writer and self._runner:
                    self._checkpoint_writer.finish(self._runner)
                    self._log(self._progress())
                elif self._runner:
                    self._runner.give_up_waiting()
                raise

    def _open(self, stack: ExitStack) -> None:
        site = self._site
        supervisor = self._supervisor
        if site.audit:
            self._audit = Audit(site.audit)
            stack.callback(self._audit.flush)
        if site.outputs:
            self._outputs = stack.enter_context(closing(Outputs(site.outputs, supervisor.fail)))
        if site.state:
            checkpoint_writer = CheckpointWriter(StateFolder(site.state, site.name), self._outputs)
            self._checkpoint_writer = stack.enter_context(closing(checkpoint_writer))
        context = stack.enter_context(guarded_context(self._keyring))
        transport = TransportContext(context, self._keyring, supervisor)
        self._peer_sockets = PeerSockets(
            transport, site.name, self._on_listener, self._on_envelopes
        )
        stack.callback(self._peer_sockets.close)
        state = self._checkpoint_writer.folder if self._checkpoint_writer else None
        secret = self._keyring.own.secret.encode() if self._keyring else b""
        self._context = RunnerContext(
            site,
            transport,
            self._peer_sockets,
            self._outputs,
            self._on_beat,
            self._on_news,
            Ledger(secret, state.read_ledger(), state.write_ledger) if state else Ledger(secret),
            state,
            self._audit,
            self._on_rows,
        )
        stack.callback(self._dismiss_runner)

    def _set_listening(self, assignment: control.Assignment | None) -> None:
        """The job may make a node dial-only, and a later job may undo that."""
        peer_sockets = self._peer_sockets
        if self._listening is None or (assignment and assignment.dial_only):
            peer_sockets.publisher.stop_listening()
            self._advertise(control.DIAL_ONLY)
        elif peer_sockets.address in ("", control.DIAL_ONLY):
            saved = self._checkpoint_writer.saved if self._checkpoint_writer else None
            port = saved.port if saved else 0
            self._advertise(self._listening.start(peer_sockets.publisher, port))
            self._follow_route()

    def _follow_route(self) -> None:
        client = self._coordinator_client
        listening = self._listening
        if not (client and listening and listening.follows_route):
            return
        if (numeric := client.reached_at()) and self._peer_sockets.address != control.DIAL_ONLY:
            port = split_address(self._peer_sockets.publisher.address)[1]
            if address := listening.by_route(str(self._assignment_source), numeric, port):
                self._advertise(address)

    def _has_address(self) -> bool:
        address = self._peer_sockets.address
        return address == control.DIAL_ONLY or not is_wildcard(address)

    def _advertise(self, address: str) -> None:
        if address == self._peer_sockets.address:
            return
        self._peer_sockets.advertise(address)
        if address == control.DIAL_ONLY:
            log.info("%s is dial-only, and listens on no port", self._site.name)
        elif self._has_address():
            log.info("%s listens at %s", self._site.name, address)

    def _assign(self, assignment: control.Assignment) -> None:
        if self._site.is_live:
            assignment = replace(assignment, job=as_live(assignment.job))
        if self._keyring:
            self._keyring.offer(assignment.certificates)
        self._set_listening(assignment)
        self._peer_sockets.listen_to(assignment.neighbours)
        if self._runner:
            self._runner.reassign(assignment)
        else:
            saved = self._checkpoint_writer.saved if self._checkpoint_writer else None
            self._runner = Runner(self._context, assignment, saved)

    def _dismiss_runner(self) -> None:
        if self._runner:
            self._runner.close()

    def reload(self) -> None:
        if self._runner:
            self._runner.reload()

    def rejoin(self) -> bool:
        """End a quarantine. Returns whether there was one."""
        had_one = self._runner is not None and self._runner.rejoin()
        outcome = "its rows are learnt again" if had_one else "it has no quarantine to end"
        log.info("%s was told to rejoin: %s", self._site.name, outcome)
        return had_one

    def _answer_rejoin(self, runner: Runner, topic: bytes) -> None:
        is_named = any(
            alarm.kind in ENDED_BY_REJOINING and topic == topics.rejoin(alarm.time)
            for alarm in runner.alarms.active
        )
        is_over = not is_named or self.rejoin()
        if self._audit:
            self._audit.note("watchers", "rejoin")
        self._peer_sockets.publisher.publish(topic, encode(control.Rejoined(is_over=is_over)))

    @property
    def job(self) -> Job | None:
        return self._runner.assignment.job if self._runner else None

    def backlog(self, lines_sent: int) -> int:
        """How many of the lines that its feed has been sent are yet to be predicted."""
        return self._runner.backlog(lines_sent) if self._runner else lines_sent

    def _on_news(self) -> None:
        if self._news and not self._news.done():
            self._news.set_result(None)

    def _tick(self, now: float) -> float:
        """Returns the seconds until it is due again."""
        runner = self._runner
        if self._keyring and self._keyring.refresh(runner.assignment.revoked if runner else ()):
            log.info("a key was withdrawn, so every connection is made afresh")
            self._peer_sockets.recheck_keys()
            if self._coordinator_client:
                self._coordinator_client.recheck_keys()
        self._peer_sockets.publisher.tick()
        if runner:
            self._peer_sockets.tick(now, runner.assignment.job.network.peer_timeout)
            runner.advance()
            runner.check_alarms()
        progress = self._progress()
        if self._coordinator_client:
            self._follow_route()
            if self._has_address():
                if self._audit:
                    self._audit.note("coordinator", "report")
                self._coordinator_client.report(self._report(progress), now)
            self._coordinator_client.tick(now)
        if runner and self._checkpoint_writer:
            self._checkpoint_writer.tick(runner, progress, now)
        if self._audit:
            self._audit.tick()
        self._log(progress)
        if runner is None:  # a report is lost until the connection is made, which is mostly soon
            return min(max(now - self._began, _FIRST_PAUSE), control.EAGER_REPORT_INTERVAL)
        if progress.status not in ("waiting", "running"):
            return control.IDLE_REPORT_INTERVAL
        # A large network's nodes report less often, to spare the coordinator.
        crowd = runner.assignment.nodes / _REPORTS_A_SECOND
        usual = (
            control.REPORT_INTERVAL
            if progress.status == "running"
            else control.EAGER_REPORT_INTERVAL
        )
        return min(max(usual, crowd), control.IDLE_REPORT_INTERVAL)

    def result(self) -> Result:
        """As this node sees it."""
        if self._runner:
            self._runner.check_alarms()
        progress = self._progress()
        nodes = {self._site.name: node_result(progress, os.getpid())}
        return result_from(self.job, progress, nodes) if self.job else waiting_result(nodes)

    def _progress(self) -> control.Progress:
        progress = self._runner.progress() if self._runner else control.Progress()
        of_disk = self._checkpoint_writer.folder.notices() if self._checkpoint_writer else []
        notices = tuple(each.at(self._site.name) for each in (*progress.notices, *of_disk))
        return replace(progress, notices=notices, warnings=tuple(texts(notices)))

    def _report(self, progress: control.Progress) -> control.Report:
        held = self._runner.assignment if self._runner else None
        return control.Report(
            name=self._site.name,
            incarnation=self._incarnation,
            address=self._peer_sockets.address,
            pid=os.getpid(),
            assignment=held.number if held else 0,
            progress=progress,
            topology_digest=held.topology_digest if held else 0,
            neighbours=tuple(held.neighbours) if held else (),
        )

    def _log(self, progress: control.Progress) -> None:
        """Each change of status, and each warning when it first appears."""
        status = ": ".join(filter(None, [self._site.name, progress.status, progress.reason]))
        lines = [status, *progress.warnings]
        for line in lines:
            if line not in self._logged:
                log.info("%s", line)
        self._logged = set(lines)

    def _on_beat(self) -> None:
        if self._coordinator_client:
            self._coordinator_client.repeat()

    def _on_envelopes(self, neighbour: str, envelopes: list[bytes]) -> None:
        if self._runner:
            self._runner.receive(neighbour, envelopes)

    def _on_listener(self, topic: bytes) -> None:
        runner = self._runner
        if topic == topics.STATUS:
            if self._audit:
                self._audit.note("watchers", "status")
            self._peer_sockets.publisher.publish(topics.STATUS, encode(self.result()))
        elif topic.startswith(topics.ANNOUNCEMENT):
            if self._peer_sockets.note_announcement(topic):
                self._on_news()
        elif runner and topic.startswith(topics.REJOIN):
            self._answer_rejoin(runner, topic)
        elif runner and topic == topics.ESTIMATE:
            runner.greet_watcher()
        elif runner:
            for name in runner.assignment.neighbours:
                if topic == topics.mailbox(name):
                    runner.node.retransmit_now(name, time.monotonic())
                    runner.advance()
