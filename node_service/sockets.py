"""A node's ZeroMQ sockets, woken by their descriptors.

Draining on a wake-up is about twice as fast as awaiting each message. The descriptor is
edge-triggered, so a socket must be read until it is empty, and again after any send.
"""

import asyncio
from collections.abc import Callable

import zmq

from protocol import addresses, topics
from protocol.addresses import Socket
from protocol.limits import MAX_MESSAGE_BYTES, MAX_REPORT_BYTES

# Only the newest letters matter, so a stalled peer may not make a long queue.
_QUEUE_LENGTH = 64
_FRAMES_PER_WAKE = 256
_MAX_TOPIC_BYTES = 4096
_EVENTS, _READABLE = int(zmq.EVENTS), int(zmq.POLLIN)

Receiver = Callable[[list[bytes]], None]


class Watched:
    """A socket that hands what arrives to `receiver`."""

    def __init__(
        self, context: zmq.Context[Socket], kind: int, limit: int, receiver: Receiver
    ) -> None:
        self.socket = socket = context.socket(kind)
        socket.linger, socket.maxmsgsize = 0, limit
        socket.sndhwm = socket.rcvhwm = _QUEUE_LENGTH
        socket.reconnect_ivl, socket.reconnect_ivl_max = 20, 500
        self._receiver = receiver
        self._loop = asyncio.get_running_loop()
        self._descriptor = socket.fileno()
        self._loop.add_reader(self._descriptor, self.drain)
        self._loop.call_soon(self.drain)

    def drain(self) -> None:
        socket = self.socket
        if socket.closed:
            return
        frames = []
        while int(socket.get(_EVENTS)) & _READABLE:
            frames.append(socket.recv())
            if len(frames) == _FRAMES_PER_WAKE:
                self._loop.call_soon(self.drain)
                break
        if frames:
            self._receiver(frames)

    def close(self) -> None:
        self._loop.remove_reader(self._descriptor)
        self.socket.close()


class Publisher(Watched):
    """The one socket that a node binds. `on_listener` is told each topic that gets a subscriber."""

    def __init__(
        self, context: zmq.Context[Socket], address: str, on_listener: Callable[[bytes], None]
    ) -> None:
        def subscriptions(frames: list[bytes]) -> None:
            for frame in frames:
                # ZeroMQ passes on every subscription, but only the last unsubscription.
                (self.topics.add if frame.startswith(b"\x01") else self.topics.discard)(frame[1:])
            for topic in self.topics & {frame[1:] for frame in frames}:
                on_listener(topic)

        self.topics: set[bytes] = set()
        super().__init__(context, zmq.XPUB, _MAX_TOPIC_BYTES, subscriptions)
        self.socket.set(zmq.XPUB_VERBOSE, 1)
        self.address = addresses.bind(self.socket, address)

    def publish(self, topic: bytes, payload: bytes) -> None:
        self.socket.send(topic + payload)


class Subscriber(Watched):
    """Listens to one neighbour, so the socket says who spoke."""

    def __init__(
        self, context: zmq.Context[Socket], address: str, recipient: str, receiver: Receiver
    ) -> None:
        topic = topics.mailbox(recipient)

        def without_topic(frames: list[bytes]) -> None:
            self.heard_at = self._loop.time()
            receiver([frame[len(topic) :] for frame in frames])

        super().__init__(context, zmq.SUB, MAX_MESSAGE_BYTES, without_topic)
        self.address, self.heard_at = address, self._loop.time()
        self.socket.subscribe(topic)
        addresses.connect(self.socket, address)


class Uplink(Watched):
    """The line to the coordinator. It never blocks: a report that cannot go now is dropped."""

    def __init__(self, context: zmq.Context[Socket], address: str, receiver: Receiver) -> None:
        super().__init__(context, zmq.DEALER, 4 * MAX_REPORT_BYTES, receiver)
        self.socket.immediate = True
        addresses.connect(self.socket, address)

    def send(self, payload: bytes) -> bool:
        try:
            self.socket.send(payload, zmq.DONTWAIT)
        except zmq.Again:
            return False
        finally:
            self._loop.call_soon(self.drain)
        return True
