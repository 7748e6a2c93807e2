"""The node daemon: the core, driven by ZeroMQ and the real clock."""

import asyncio
import logging
import math
import os
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import zmq

from node_service.consensus import Node
from node_service.site import Site, load
from node_service.sockets import Publisher, Subscriber, Uplink
from protocol import topics
from protocol.codec import decode, encode
from protocol.control import (
    IDLE_REPORT_INTERVAL,
    REPORT_INTERVAL,
    Assignment,
    Progress,
    Refusal,
    Report,
    ToNode,
)
from protocol.errors import BadMessageError, InputError
from protocol.result import node_result, result_from, waiting_result

log = logging.getLogger("onehop")


class Daemon:
    """Takes its assignment from a coordinator's address, or is given it outright."""

    def __init__(
        self, site: Site, source: str | Assignment, bind: str, advertise: str | None = None
    ) -> None:
        self._site, self._source, self._bind, self._advertise = site, source, bind, advertise
        self._incarnation = time.time_ns()
        self._assignment: Assignment | None = None
        self._node: Node | None = None
        self._subscribers: dict[str, Subscriber] = {}
        self._mailboxes: dict[str, bytes] = {}
        self._uplink: Uplink | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._status = ""

    async def run(self) -> None:
        """Serve until cancelled, or until something is wrong with the input."""
        self._loop = asyncio.get_running_loop()
        self._failure: asyncio.Future[None] = self._loop.create_future()
        self._context = zmq.Context()
        try:
            self._publisher = Publisher(self._context, self._bind, self._guarded(self._on_listener))
            self._address = self._advertise or self._publisher.address
            log.info("%s listens at %s", self._site.name, self._address)
            if isinstance(self._source, Assignment):
                self._assign(self._source)
            else:
                self._uplink = Uplink(self._context, self._source, self._guarded(self._on_control))
            await self._keep_house()
        finally:
            if self._timer:
                self._timer.cancel()
            self._context.destroy(linger=0)

    def _guarded(self, callback: Callable[..., None]) -> Callable[..., None]:
        """The event loop would only log a callback's exception. Here it ends `run`."""

        def call(*arguments: Any) -> None:
            try:
                if not self._failure.done():
                    callback(*arguments)
            except Exception as error:
                self._failure.set_exception(error)

        return call

    async def _keep_house(self) -> None:
        reported_at, reported = -math.inf, None
        while not self._failure.done():
            now, progress = self._loop.time(), self._progress()
            news = (progress.status, progress.epoch, progress.rounds)
            if news != reported or now - reported_at >= IDLE_REPORT_INTERVAL:
                if self._report(progress):
                    reported_at, reported = now, news
                self._log(progress)
            self._revive_silent_subscribers(now)
            self._publisher.drain()
            await asyncio.wait([self._failure], timeout=REPORT_INTERVAL)
        await self._failure

    def _progress(self) -> Progress:
        return self._node.progress() if self._node else Progress()

    def _report(self, progress: Progress) -> bool:
        report = Report(
            name=self._site.name,
            incarnation=self._incarnation,
            address=self._address,
            pid=os.getpid(),
            assignment=self._assignment.number if self._assignment else 0,
            progress=progress,
        )
        return self._uplink is None or self._uplink.send(encode(report))

    def _log(self, progress: Progress) -> None:
        if progress.status != self._status:
            self._status = progress.status
            reason = f": {progress.reason}" if progress.reason else ""
            log.info("%s: %s%s", self._site.name, progress.status, reason)

    def _on_control(self, frames: list[bytes]) -> None:
        for frame in frames:
            with suppress(BadMessageError):
                message = decode(frame, ToNode)
                if isinstance(message, Refusal):
                    raise InputError(message.reason)
                self._assign(message)

    def _assign(self, assignment: Assignment) -> None:
        earlier, self._assignment = self._assignment, assignment
        if earlier is None or not earlier.same_part_as(assignment):
            self._start_afresh(assignment)
        for name, address in assignment.neighbours.items():
            known = self._subscribers.get(name)
            if address and not (known and known.address == address):
                self._subscribe(name, address)

    def _start_afresh(self, assignment: Assignment) -> None:
        while self._subscribers:
            self._subscribers.popitem()[1].close()
        self._mailboxes = {name: topics.mailbox(name) for name in assignment.neighbours}
        self._node = node = Node(self._site.name, assignment, time.time_ns(), self._loop.time())

        def begin(outcome: Any) -> None:
            if isinstance(outcome, Exception):
                raise outcome
            learner, skipped = outcome
            node.load(learner, skipped, self._loop.time())
            self._advance()

        def read() -> None:
            outcome: Any
            try:
                outcome = load(assignment.job, self._site)
            except Exception as error:
                outcome = error
            with suppress(RuntimeError):  # the loop has closed
                self._loop.call_soon_threadsafe(self._guarded(begin), outcome)

        # A thread, so that heartbeats go on; a daemonic one, so that it cannot delay an exit.
        threading.Thread(target=read, daemon=True).start()
        self._advance()

    def _subscribe(self, name: str, address: str) -> None:
        if name in self._subscribers:
            self._subscribers[name].close()
        receiver = self._guarded(partial(self._on_letters, name))
        self._subscribers[name] = Subscriber(self._context, address, self._site.name, receiver)

    def _revive_silent_subscribers(self, now: float) -> None:
        """ZeroMQ never reconnects a subscriber that has met an oversized frame."""
        if self._assignment:
            patience = self._assignment.job.network.peer_timeout / 2
            for name, subscriber in list(self._subscribers.items()):
                if now - subscriber.heard_at > patience:
                    self._subscribe(name, subscriber.address)

    def _on_listener(self, topic: bytes) -> None:
        if topic == topics.STATUS:
            progress = self._progress()
            nodes = {self._site.name: node_result(progress, os.getpid())}
            job = self._assignment.job if self._assignment else None
            result = result_from(job, progress, nodes) if job else waiting_result(nodes)
            self._publisher.publish(topics.STATUS, encode(result))
        for name, mailbox in self._mailboxes.items():
            if topic == mailbox and self._node:
                self._node.hurry(name, self._loop.time())
                self._advance()

    def _on_letters(self, neighbour: str, letters: list[bytes]) -> None:
        assert self._node is not None
        now = self._loop.time()
        for letter in letters:
            self._node.receive(neighbour, letter, now)
        self._advance()

    def _on_timer(self) -> None:
        self._timer = None
        self._advance()

    def _advance(self) -> None:
        node = self._node
        assert node is not None
        for neighbour, letter in node.advance(self._loop.time()):
            self._publisher.publish(self._mailboxes[neighbour], letter)
        # Most deadlines are overtaken by a letter. An early timer is cheaper than a new one.
        if node.deadline < (self._timer.when() if self._timer else math.inf):
            if self._timer:
                self._timer.cancel()
            self._timer = self._loop.call_at(node.deadline, self._guarded(self._on_timer))
