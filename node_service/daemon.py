"""The node daemon: it gets its assignment, sets a worker to it, and reports."""

import asyncio
import logging
import math
import os
import time
from contextlib import ExitStack, suppress

import zmq

from node_service.errands import Errands
from node_service.neighbourhood import Neighbourhood
from node_service.outputs import Outputs
from node_service.site import Site
from node_service.sockets import Uplink
from node_service.worker import Worker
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

_FLUSH_SECONDS = 0.5


class Daemon:
    """Takes its assignment from a coordinator's address, or is given it outright."""

    def __init__(
        self, site: Site, source: str | Assignment, bind: str, advertise: str | None = None
    ) -> None:
        self._site, self._source, self._bind, self._advertise = site, source, bind, advertise
        self._incarnation = time.time_ns()
        self._assignment: Assignment | None = None
        self._worker: Worker | None = None
        self._uplink: Uplink | None = None
        self._outputs: Outputs | None = None
        self._status = ""

    async def run(self) -> None:
        """Serve until cancelled, or until something is wrong with the input."""
        self._errands = errands = Errands()
        context = zmq.Context()
        with ExitStack() as stack:
            stack.callback(context.destroy, linger=0)
            if self._site.outputs:
                self._outputs = Outputs(self._site.outputs, errands.fail)
                stack.callback(self._outputs.close)
                stack.callback(self._outputs.flush, _FLUSH_SECONDS)
            stack.callback(self._dismiss_worker)
            self._neighbourhood = Neighbourhood(
                context, errands, self._site.name, self._bind, self._on_letters, self._on_listener
            )
            self._address = self._advertise or self._neighbourhood.publisher.address
            log.info("%s listens at %s", self._site.name, self._address)
            if isinstance(self._source, Assignment):
                self._assign(self._source)
            else:
                self._uplink = Uplink(context, self._source, errands.guarded(self._on_control))
            await self._keep_house()

    async def _keep_house(self) -> None:
        reported_at, reported = -math.inf, None
        while not self._errands.failure.done():
            now, progress = self._errands.loop.time(), self._progress()
            news = (progress.status, progress.epoch, progress.rounds)
            if news != reported or now - reported_at >= IDLE_REPORT_INTERVAL:
                if self._report(progress):
                    reported_at, reported = now, news
                self._log(progress)
            if self._assignment and self._worker:
                self._neighbourhood.renew_silent(
                    now - self._assignment.job.network.peer_timeout / 2
                )
                self._worker.advance()
            self._neighbourhood.publisher.drain()
            await asyncio.wait([self._errands.failure], timeout=REPORT_INTERVAL)
        await self._errands.failure

    def _progress(self) -> Progress:
        return self._worker.progress() if self._worker else Progress()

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
            self._dismiss_worker()
            self._worker = Worker(
                self._site, assignment, self._neighbourhood, self._outputs, self._errands
            )
        self._neighbourhood.listen_to(assignment.neighbours)

    def _dismiss_worker(self) -> None:
        if self._worker:
            self._worker.close()

    def _on_letters(self, neighbour: str, letters: list[bytes]) -> None:
        if self._worker:
            self._worker.receive(neighbour, letters)

    def _on_listener(self, topic: bytes) -> None:
        worker, assignment = self._worker, self._assignment
        if topic == topics.STATUS:
            progress = self._progress()
            nodes = {self._site.name: node_result(progress, os.getpid())}
            result = (
                result_from(assignment.job, progress, nodes)
                if assignment
                else waiting_result(nodes)
            )
            self._neighbourhood.publisher.publish(topics.STATUS, encode(result))
        elif worker and topic == topics.ESTIMATE:
            worker.greet_watcher()
        elif worker and assignment:
            for name in assignment.neighbours:
                if topic == topics.mailbox(name):
                    worker.node.hurry(name, self._errands.loop.time())
                    worker.advance()
