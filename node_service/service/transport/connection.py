"""A connection that a node makes, and makes again whenever it falls silent.

ZeroMQ does not reconnect after an oversized frame or a refused key, and cannot tell a quiet
peer from one that has vanished or moved. A new socket mends all of these.
"""

import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass

import zmq

from node_service.service.supervisor import Supervisor
from node_service.service.transport.sockets import DO_NOT_WAIT, EventedSocket
from protocol.errors import InputError
from protocol.limits import MAX_MESSAGE_BYTES
from protocol.transport import addresses
from protocol.transport.addresses import Socket
from protocol.transport.curve import dial_securely
from protocol.transport.keys import Keyring
from protocol.transport.monitor import Handshake
from protocol.transport.topics import SUBSCRIBE

# After a refusal or a failure to dial. A neighbour may learn of our key just after we learn of it.
_RETRY_SECONDS = 1.0


@dataclass(frozen=True)
class TransportContext:
    """What all of a node's connections share."""

    context: zmq.Context[Socket]
    keyring: Keyring | None
    supervisor: Supervisor


@dataclass
class _Line:
    evented: EventedSocket
    handshake: Handshake
    numeric: str
    # The handshake's count of successes when the latest message came.
    heard_on: int | None = None


class Connection:
    """A subscriber if it is given `topics`, and otherwise a dealer.

    Messages come on the first topic, which is cut off before the `receiver` gets them.
    """

    def __init__(
        self,
        transport: TransportContext,
        peer: str,
        address: str,
        receiver: Callable[[list[bytes]], None],
        topics: Sequence[bytes] = (),
    ) -> None:
        self.address = address
        # When the latest message came, or else when this was made.
        self.heard_at = time.monotonic()
        self._transport = transport
        self._peer = peer
        self._topics = topics
        self._topic_length = len(topics[0]) if topics else 0
        self._receiver = transport.supervisor.guarded(receiver)
        self._frames: list[bytes] = []
        self._line: _Line | None = None
        self._trouble = ""
        # The sockets in a row on which nothing was heard.
        self._failures = 0
        self._resolving = self._closed = False
        self.redial()

    def trouble(self) -> str:
        """Why there is no connection, or nothing if there is one."""
        if self._line:
            self._trouble = self._line.handshake.trouble(self.address, self._trouble)
        return self._trouble

    def reached_at(self) -> str | None:
        """While it is connected, the address with its host as a number."""
        self.trouble()
        return self._line.numeric if self._line and self._line.handshake.is_up else None

    def tick(self, now: float, patience: float) -> None:
        """Dial again after `patience` seconds of silence."""
        self.trouble()
        line = self._line
        if line is None or line.handshake.was_refused:
            patience = min(patience, _RETRY_SECONDS)
        if now - max(self.heard_at, self._dialled_at) > patience:
            self.redial()
        elif line and line.handshake.is_up and line.heard_on != line.handshake.successes:
            # A busy publisher may pass over a subscription: see `Publisher`.
            self._subscribe(line.evented)

    def redial(self) -> None:
        self._dialled_at = time.monotonic()
        if self._line and self._line.heard_on is None:
            self._failures += 1
        self._hang_up()
        if addresses.is_numeric(self.address):
            self._connect(self.address)
        elif not self._resolving:
            self._resolving = True
            self._transport.supervisor.in_thread(self._resolve, self._connect)

    def _resolve(self) -> str | InputError:
        try:
            return addresses.choose(self.address, self._failures)
        except InputError as error:
            return error

    def _connect(self, numeric: str | InputError) -> None:
        self._resolving = False
        self._dialled_at = time.monotonic()
        if self._closed or isinstance(numeric, InputError):
            self._trouble = str(numeric)
            return
        keyring = self._transport.keyring
        if keyring and not keyring.key_of(self._peer):
            self._trouble = keyring.why_no_key(self._peer)
            return
        try:
            self._line = self._open(numeric)
        except zmq.ZMQError as error:
            self._trouble = f"cannot open a socket to {self.address}: {error.strerror}"

    def _open(self, numeric: str) -> _Line:
        context = self._transport.context
        keyring = self._transport.keyring
        kind = zmq.XSUB if self._topics else zmq.DEALER
        evented = EventedSocket(context, kind, MAX_MESSAGE_BYTES, self._read, self._deliver)
        with ExitStack() as on_failure:
            on_failure.callback(evented.close)
            handshake = Handshake(evented.socket, keyed=keyring is not None)
            on_failure.callback(handshake.close)
            dial_securely(evented.socket, keyring, self._peer)
            # A report that cannot go now is better dropped than queued.
            evented.socket.immediate = not self._topics
            self._subscribe(evented)
            addresses.connect(evented.socket, numeric)
            on_failure.pop_all()
        return _Line(evented, handshake, numeric)

    def _subscribe(self, evented: EventedSocket) -> None:
        for topic in self._topics:
            evented.socket.send(SUBSCRIBE + topic)
        evented.drain_soon()

    def _read(self, socket: Socket) -> None:
        self._frames.append(socket.recv(DO_NOT_WAIT)[self._topic_length :])

    def _deliver(self) -> None:
        frames = self._frames
        self._frames = []
        self.heard_at = time.monotonic()
        if self._line:
            self._line.heard_on = self._line.handshake.successes
        self._receiver(frames)

    @property
    def has_answered(self) -> bool:
        """Whether anything has come on the present socket."""
        return self._line is not None and self._line.heard_on is not None

    def send(self, *frames: bytes) -> bool:
        """Never blocks. Returns whether the message went."""
        if self._line is None:
            return False
        try:
            self._line.evented.socket.send_multipart(frames, zmq.DONTWAIT)
        except zmq.Again:
            return False
        finally:
            self._line.evented.drain_soon()
        return True

    def _hang_up(self) -> None:
        if line := self._line:
            self._line = None
            line.handshake.close()
            line.evented.close()

    def close(self) -> None:
        self._closed = True
        self._hang_up()
