"""A feed from a ZeroMQ publisher. The topic is a frame of its own, or starts the line."""

import re
import threading
from collections.abc import Iterator

import zmq

from node_service.data.feeds.address import Address
from node_service.data.feeds.sources.messages import Message, MessageSource
from node_service.data.tables.numbers import is_number
from protocol.errors import InputError, quoted
from protocol.limits import MAX_MESSAGE_BYTES
from protocol.transport.addresses import Socket, check_reachable, connect
from protocol.transport.curve import dial_securely
from protocol.transport.keys import Keyring

_CAPACITY = 2**22
_RETRY_INTERVAL = 0.1
# What may follow the feed's topic in the name of one below it: `room1/a` or `room1.a`.
_SUBTOPIC = re.compile(rb"[/.:][^\s{\[,;|]*+")
_NAME = re.compile(rb"[^\s{\[,;|]*+")
_GOES_ON_WITH_A_NAME = re.compile(rb"[\w\x80-\xff-]|[.:]\d")
_HOLDS_VALUES = re.compile(rb"[\s{\[,;|]")


class Subscriber(MessageSource):
    def __init__(self, address: Address, keyring: Keyring | None) -> None:
        super().__init__(address, _CAPACITY)
        check_reachable(address.endpoint)
        if address.publisher and not (keyring and keyring.key_of(address.publisher)):
            raise InputError(f"{address}: --keys must hold a key for {quoted(address.publisher)}")
        self._keyring = keyring if address.publisher else None
        self._topic = address.topic.encode()
        # The first topic that was passed over for only beginning like the feed's.
        self._near_miss = ""
        self._has_matched = False

    def faults(self) -> list[str]:
        if self._has_matched or not self._near_miss:
            return []
        return [
            f"{self.address} has had only other topics that begin like its own, such as "
            f"{quoted(self._near_miss)}: to read all that begin so, end the topic with *"
        ]

    def _start(self) -> None:
        threading.Thread(target=self._drain, daemon=True).start()

    def _drain(self) -> None:
        publisher = self.address.publisher or ""
        with zmq.Context() as context:
            # A new socket each time, since after an oversized frame or a refusal ZeroMQ gives up.
            while not self.inbox.closed.is_set():
                with context.socket(zmq.SUB) as socket:
                    socket.linger = 0
                    socket.maxmsgsize = MAX_MESSAGE_BYTES
                    socket.subscribe(self._topic.removesuffix(b"*"))
                    if dial_securely(socket, self._keyring, publisher):
                        for frames in self._until_hung_up(socket):
                            if self._keyring and not self._keyring.key_of(publisher):
                                break
                            self._on_frames(frames)
                self.inbox.closed.wait(_RETRY_INTERVAL)

    def _until_hung_up(self, socket: Socket) -> Iterator[list[bytes]]:
        with socket.get_monitor_socket(zmq.EVENT_DISCONNECTED) as hang_ups:
            connect(socket, self.address.endpoint)
            while not self.inbox.closed.is_set() and (socket.poll(200) or not hang_ups.poll(0)):
                while socket.poll(0):
                    yield socket.recv_multipart()

    def _on_frames(self, frames: list[bytes]) -> None:
        first, *payloads = frames
        end = topic_length(self._topic, first, bool(payloads))
        if end is None:
            self._near_miss = self._near_miss or _name_at(first, 0).decode(errors="replace")
            return
        self._has_matched = True
        topic = first[:end].decode(errors="replace").strip()
        if rest := first[end:].lstrip(b" \t,;|:"):
            payloads.insert(0, rest)
        for payload in payloads:
            self._receive(Message(topic, payload))


def topic_length(wanted: bytes, first: bytes, has_more_frames: bool) -> int | None:
    """How much of a message's `first` frame is its topic. None if that is another topic.

    ZeroMQ itself matches by prefix, so that `room1` would get `room10` too.
    """
    if not wanted:
        is_topic = not (_HOLDS_VALUES.search(first) or is_number(first.decode(errors="replace")))
        return len(first) if has_more_frames and is_topic else 0
    prefix = wanted.removesuffix(b"*")
    if prefix != wanted or prefix.endswith((b"/", b".")):
        return len(prefix) + len(_name_at(first, len(prefix)))
    if not prefix[-1:].isalnum() and prefix[-1:].isascii():
        return len(prefix)
    if _GOES_ON_WITH_A_NAME.match(first, len(prefix)):
        # In `room1:21.5` the colon ends the topic.
        is_value = first[len(prefix) :].startswith(b":") and not has_more_frames
        return len(prefix) if is_value else None
    below = _SUBTOPIC.match(first, len(prefix))
    return below.end() if below and len(below[0]) > 1 else len(prefix)


def _name_at(frame: bytes, start: int) -> bytes:
    found = _NAME.match(frame, start)
    return found[0] if found else b""
