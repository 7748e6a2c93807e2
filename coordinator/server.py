"""The coordinator's one socket."""

import asyncio
import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager

import zmq
import zmq.asyncio

from coordinator.admission import answer_signed
from coordinator.registry import Registry
from protocol import control
from protocol.codec import decode, encode
from protocol.errors import BadMessageError, InputError, quoted
from protocol.job import check_names
from protocol.limits import MAX_MESSAGE_BYTES
from protocol.transport import addresses
from protocol.transport.curve import guarded_context, key_on, sender_of, serve_securely
from protocol.transport.keys import COORDINATOR, OPERATOR, Keyring

log = logging.getLogger("onehop")

_CHORE_INTERVAL = 0.25
_MESSAGES_AT_ONCE = 200
_MAX_SIGNED_BYTES = 2**16


@contextmanager
def listening(registry: Registry, bind: str, keyring: Keyring | None) -> Iterator["Server"]:
    with guarded_context(keyring, admits_guests=True) as context:
        socket = context.socket(zmq.ROUTER)
        socket.maxmsgsize = MAX_MESSAGE_BYTES
        socket.sndhwm = socket.rcvhwm = 16
        serve_securely(socket, keyring)
        yield Server(registry, socket, addresses.bind(socket, bind), keyring)


class Server:
    def __init__(
        self, registry: Registry, socket: addresses.Socket, address: str, keyring: Keyring | None
    ) -> None:
        self.address = address
        self._registry = registry
        self._socket = socket
        self._keyring = keyring
        self._status = b""
        self._status_at = -control.EAGER_REPORT_INTERVAL
        self._dropped = 0
        self._pass_on_keys()

    async def serve(self) -> None:
        """Answer until cancelled."""
        waiting = zmq.asyncio.Socket.from_socket(self._socket)
        chores_at = 0.0
        while True:
            await waiting.poll(int(1000 * _CHORE_INTERVAL))
            # Only with nothing left to read, or a backlog would look like silence.
            if self._answer_some() and (now := time.monotonic()) >= chores_at:
                chores_at = now + _CHORE_INTERVAL
                self._tick(now)
            await asyncio.sleep(0)  # a socket that is always ready would starve the dashboard

    def _answer_some(self) -> bool:
        """Returns whether that was all."""
        for _ in range(_MESSAGES_AT_ONCE):
            try:
                peer, *frames = self._socket.recv_multipart(zmq.DONTWAIT, copy=False)
            except zmq.Again:
                return True
            if reply := self._reply(frames[-1], time.monotonic()):
                self._socket.send_multipart([peer, reply], zmq.DONTWAIT)
        return False

    def _tick(self, now: float) -> None:
        if self._keyring:
            self._keyring.refresh()
        self._pass_on_keys()
        self._registry.repair(now)

    def _pass_on_keys(self) -> None:
        if self._keyring:
            self._registry.set_keys(self._keyring.valid_certificates(), self._keyring.revoked)

    def _reply(self, frame: zmq.Frame, now: float) -> bytes | None:
        keyring = self._keyring
        sender = sender_of(frame, keyring) if keyring else None
        try:
            if keyring and keyring.is_guest(key_on(frame)):
                request = decode(frame.bytes, control.SignedRequest, _MAX_SIGNED_BYTES)
                answer = answer_signed(request, keyring, self._registry, time.time())
                self._pass_on_keys()
                return encode(answer)
            if keyring and sender is None:
                return None  # revoked since it connected
            message = decode(frame.bytes, control.ToCoordinator)
            if isinstance(message, control.Report):
                return self._on_report(message, sender, now)
            if isinstance(message, control.Inquiry):
                return encode(self._registry.briefing(message.name, now, time.time()))
        except (BadMessageError, InputError):
            self._dropped += 1
            if self._dropped.bit_count() == 1:
                log.warning("bad messages dropped so far: %d", self._dropped)
            return None
        # However many ask, the result is put together no faster than it can change.
        if now - self._status_at >= control.EAGER_REPORT_INTERVAL:
            self._status = encode(self._registry.result(now))
            self._status_at = now
        return self._status

    def _on_report(self, report: control.Report, sender: str | None, now: float) -> bytes | None:
        addresses.check_node_address(report.address)
        check_names((report.name,))
        if sender is not None and (sender != report.name or sender in (COORDINATOR, OPERATOR)):
            reason = f"the key of {quoted(sender)} cannot speak for a node {quoted(report.name)}"
            return encode(control.Refusal(reason=reason))
        answer = self._registry.on_message(report, now)
        return None if answer is None else encode(answer)
