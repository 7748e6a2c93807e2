"""The one socket that a node binds.

ZeroMQ grants a subscription to "the connection last read from", which it takes from a queue that
has an entry for each subscription. It takes one for an ordinary frame too (libzmq 4.3.5). So once
a dial-only neighbour's frame has been read, that queue runs ahead, and a grant could go to someone
else. It stops at the last subscriber. That one is served when nothing is left to read, and any
others are passed over, and ask again.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import zmq

from node_service.service.transport.sockets import DO_NOT_WAIT, EventedSocket, send_frame
from protocol.errors import InputError
from protocol.limits import MAX_MESSAGE_BYTES
from protocol.transport import addresses, topics
from protocol.transport.addresses import Socket
from protocol.transport.curve import sender_of, serve_securely
from protocol.transport.keys import OPERATOR, Keyring


class _Subscriber(NamedTuple):
    descriptor: int | None
    name: str | None


class Publisher:
    """Grants each subscription by hand, so that a link's messages go only to its other end."""

    def __init__(
        self,
        context: zmq.Context[Socket],
        keyring: Keyring | None,
        on_listener: Callable[[bytes], None],
        on_envelopes: Callable[[str, list[bytes]], None],
    ) -> None:
        # Where it listens, or last did. The port is 0 if it never has.
        self.address = "tcp://127.0.0.1:0"
        # How many are subscribed to the plain estimate.
        self.watchers = 0
        self._keyring = keyring
        self._on_listener = on_listener
        self._on_envelopes = on_envelopes
        self._granted: set[bytes] = set()
        self._envelopes: dict[str, list[bytes]] = {}
        self._parts: list[bytes] = []
        self._part_bytes = 0
        self._is_ahead = False
        self._last_subscriber: _Subscriber | None = None
        self._held: list[bytes] = []
        limit = topics.MAX_UPSTREAM_FRAME_BYTES
        self._evented = EventedSocket(context, zmq.XPUB, limit, self._read, self._tell)
        self.socket = self._evented.socket
        self.socket.set(zmq.XPUB_MANUAL, 1)
        serve_securely(self.socket, keyring)
        self._should_listen = False
        self._is_bound = False

    def listen(self, address: str) -> None:
        self.address = addresses.bind(self.socket, address)
        self._should_listen = True
        self._is_bound = True

    def stop_listening(self) -> None:
        self._should_listen = False
        self.hang_up_on_all()

    def publish(self, topic: bytes, payload: bytes) -> None:
        send_frame(self.socket, topic + payload)

    def drain_soon(self) -> None:
        self._evented.drain_soon()

    def hang_up_on_all(self) -> None:
        """Keys are checked only on connecting, and ZeroMQ cannot drop a single connection."""
        if self._is_bound:
            self.socket.unbind(self.address)
            self._is_bound = False

    def tick(self) -> None:
        if self._should_listen and not self._is_bound:
            with suppress(InputError):  # the port is freed in the background
                self.listen(self.address)
        self._evented.drain()

    def close(self) -> None:
        self._evented.close()

    def _read(self, socket: Socket) -> None:
        frame = socket.recv(DO_NOT_WAIT, copy=False)
        content = frame.bytes
        if content.startswith((topics.SUBSCRIBE, topics.CANCEL)):
            self._forget_parts()
            self._read_request(content, _Subscriber(_descriptor_of(frame), self._name_on(frame)))
        else:
            self._is_ahead = True
            self._read_part(frame)

    def _name_on(self, frame: zmq.Frame) -> str | None:
        return sender_of(frame, self._keyring) if self._keyring else None

    def _read_part(self, frame: zmq.Frame) -> None:
        self._part_bytes += len(frame)
        if self._part_bytes <= MAX_MESSAGE_BYTES:
            self._parts.append(frame.bytes)
        if frame.more:
            return
        claimed, envelope = topics.read_upstream(self._parts)
        sender = self._name_on(frame) if self._keyring else claimed
        if sender is not None and self._part_bytes <= MAX_MESSAGE_BYTES:
            self._envelopes.setdefault(sender, []).append(envelope)
        self._forget_parts()

    def _forget_parts(self) -> None:
        self._parts = []
        self._part_bytes = 0

    def _read_request(self, request: bytes, subscriber: _Subscriber) -> None:
        topic = request[1:]
        is_cancel = request.startswith(topics.CANCEL)
        if subscriber != self._last_subscriber:
            self._last_subscriber = subscriber
            self._held.clear()
        if not (is_cancel or self._may_have(subscriber.name, topic)):
            return
        if topic == topics.ESTIMATE:
            self.watchers = max(self.watchers + (-1 if is_cancel else 1), 0)
        if self._is_ahead:
            self._held.append(request)
        else:
            self._grant(request)

    def _may_have(self, name: str | None, topic: bytes) -> bool:
        if self._keyring is None:
            return True
        if name is None:
            return False
        if topic.startswith(topics.ANNOUNCEMENT):
            return topics.read_announcement(topic)[0] == name
        if topic.startswith(topics.REJOIN):
            return name in (OPERATOR, self._keyring.own.name)
        return topic in (topics.STATUS, topics.ESTIMATE, topics.mailbox(name))

    def _grant(self, request: bytes) -> None:
        topic = request[1:]
        if request.startswith(topics.CANCEL):
            self.socket.unsubscribe(topic)
            return
        if not topic.startswith(topics.ANNOUNCEMENT):
            self.socket.subscribe(topic)
        self._granted.add(topic)

    def _tell(self) -> None:
        if self._is_ahead and self._evented.is_empty():
            self._is_ahead = False
            for request in self._held:
                self._grant(request)
            self._held.clear()
        elif self._is_ahead:
            self.drain_soon()
        while self._envelopes:
            self._on_envelopes(*self._envelopes.popitem())
        while self._granted:
            self._on_listener(self._granted.pop())


def _descriptor_of(frame: zmq.Frame) -> int | None:
    """None for the cancellation that ZeroMQ makes up when a connection ends."""
    try:
        return int(frame.get(zmq.SRCFD))
    except zmq.ZMQError:
        return None
