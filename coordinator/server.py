"""The coordinator's one socket."""

import logging
import time
from types import TracebackType
from typing import Self

import msgspec
import zmq
import zmq.asyncio

from coordinator.roster import Roster
from protocol import addresses
from protocol.codec import decode, encode
from protocol.control import REPORT_INTERVAL, Report, ToCoordinator
from protocol.errors import BadMessageError, InputError
from protocol.limits import MAX_REPORT_BYTES

log = logging.getLogger("onehop")


class Server:
    def __init__(self, roster: Roster, bind: str) -> None:
        self._roster, self._bind = roster, bind
        self._status, self._status_at = b"", -REPORT_INTERVAL
        self.dropped = 0

    def __enter__(self) -> Self:
        self._context = zmq.asyncio.Context()
        self._socket = self._context.socket(zmq.ROUTER)
        self._socket.maxmsgsize = MAX_REPORT_BYTES
        self._socket.sndhwm = self._socket.rcvhwm = 16
        try:
            self.address = addresses.bind(self._socket, self._bind)
        except InputError:
            self._context.destroy(linger=0)
            raise
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        trace: TracebackType | None,
    ) -> None:
        self._context.destroy(linger=0)

    async def serve(self) -> None:
        """Answer until cancelled."""
        while True:
            peer, *frames = await self._socket.recv_multipart()
            try:
                reply = self._reply(decode(frames[-1], ToCoordinator), time.monotonic())
            except (BadMessageError, InputError):
                self.dropped += 1
                if self.dropped.bit_count() == 1:
                    log.warning("bad messages dropped so far: %d", self.dropped)
                continue
            if reply:
                await self._socket.send_multipart([peer, reply])

    def _reply(self, message: ToCoordinator, now: float) -> bytes | None:
        if isinstance(message, Report):
            addresses.check_reachable(message.address)
            if not self._roster.has_enrolled(message.name):
                log.info("%r enrols from %s", message.name, message.address)
            answer: msgspec.Struct | None = self._roster.hear(message, now)
            return None if answer is None else encode(answer)
        # However many ask, the result is put together no faster than it can change.
        if now - self._status_at >= REPORT_INTERVAL:
            self._status, self._status_at = encode(self._roster.result(now)), now
        return self._status
