"""A node's line to the coordinator: reports go up, and assignments come down."""

import logging
import math
from collections.abc import Callable
from contextlib import suppress

from node_service.service.transport.connection import Connection, TransportContext
from protocol.codec import decode, encode
from protocol.control import IDLE_REPORT_INTERVAL, Assignment, Refusal, Report, ToNode
from protocol.errors import BadMessageError, InputError
from protocol.transport.keys import COORDINATOR

log = logging.getLogger("onehop")

# The coordinator acknowledges every second or so.
_SILENCE_SECONDS = 4.0


class CoordinatorClient:
    def __init__(
        self, transport: TransportContext, address: str, on_assignment: Callable[[Assignment], None]
    ) -> None:
        self._on_assignment = on_assignment
        self._connection = Connection(transport, COORDINATOR, address, self._read)
        self._latest = b""
        self._news = object()
        self._sent_at = -math.inf
        self._logged = ""

    def reached_at(self) -> str | None:
        """While it is connected, the coordinator's address with its host as a number."""
        return self._connection.reached_at()

    def report(self, report: Report, now: float) -> None:
        """Sends it if it is news, or if nothing has been sent for a while."""
        progress = report.progress
        news = (report.assignment, progress.status, progress.epoch, progress.rounds)
        if news != self._news or now - self._sent_at >= 0.9 * IDLE_REPORT_INTERVAL:
            self._latest = encode(report)
            if self._connection.send(self._latest):
                self._news = news
                self._sent_at = now

    def tick(self, now: float) -> None:
        if self._connection.heard_at < now - _SILENCE_SECONDS:
            trouble = self._connection.trouble()
            if trouble and trouble != self._logged:
                log.warning("no word from the coordinator, and still trying: %s", trouble)
            self._logged = trouble
        self._connection.tick(now, _SILENCE_SECONDS)

    def repeat(self) -> None:
        self._connection.send(self._latest)

    def recheck_keys(self) -> None:
        self._connection.redial()

    def _read(self, frames: list[bytes]) -> None:
        for frame in frames:
            with suppress(BadMessageError):
                message = decode(frame, ToNode)
                if isinstance(message, Refusal):
                    raise InputError(message.reason)
                if isinstance(message, Assignment):
                    self._on_assignment(message)

    def close(self) -> None:
        self._connection.close()
