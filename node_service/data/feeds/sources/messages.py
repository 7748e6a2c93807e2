"""What feeds of messages share. They cannot slow their sender, so they queue much."""

from collections.abc import Iterable
from typing import NamedTuple

from node_service.data.feeds.address import Address
from node_service.data.feeds.payloads.detection import parts_of_message
from node_service.data.feeds.sources.base import Lines, Source
from node_service.data.feeds.sources.inbox import Inbox
from node_service.data.tables.lines import BROKEN
from node_service.data.tables.text import UTF_8
from protocol.limits import MAX_LINE_LENGTH, MAX_ORIGIN_LENGTH

_OVERHEAD = 256  # bytes that Python spends on each message held
_MESSAGES_AT_ONCE = 512
_BYTES_AT_ONCE = 2**16


class Delivery(NamedTuple):
    """How an MQTT broker sent a message."""

    # The count of connections made until then.
    connection: int
    # Zero for a message with QoS 0, which is never acknowledged.
    packet_id: int
    is_repeat: bool
    is_retained: bool


class Message(NamedTuple):
    topic: str
    payload: bytes
    delivery: Delivery | None = None


class MessageSource(Source):
    def __init__(self, address: Address, capacity: int) -> None:
        """`capacity` is in bytes."""
        super().__init__(address)
        self.inbox: Inbox[Message] = Inbox(capacity)
        self._overflow = 0

    @property
    def overflow(self) -> int:
        return self._overflow

    def _receive(self, message: Message, may_wait: bool = False) -> None:
        """Unless it `may_wait` for room, what does not fit is dropped and counted."""
        if len(message.payload) > MAX_LINE_LENGTH or len(message.topic) > MAX_ORIGIN_LENGTH:
            topic = message.topic[:MAX_ORIGIN_LENGTH]
            message = Message(topic, BROKEN.encode(), message.delivery)
        if self.inbox.is_full and not may_wait:
            self._overflow += message.payload.strip().count(b"\n") + 1
        else:
            self.inbox.put(message, len(message.topic) + len(message.payload) + _OVERHEAD)

    def take(self, until: float) -> Lines:
        messages = [self.inbox.take()]
        size = 0
        while len(messages) < _MESSAGES_AT_ONCE and self.inbox.next_at <= until:
            size += len(messages[-1].payload)
            if size > _BYTES_AT_ONCE:
                break
            messages.append(self.inbox.take())
        return _lines_of(filter(self._admit, messages))

    def _admit(self, message: Message) -> bool:
        """Whether a message is to be read."""
        return True


def _lines_of(messages: Iterable[Message]) -> Lines:
    lines: list[str] = []
    topics: list[str] = []
    for message in messages:
        text = message.payload.decode(*UTF_8)
        parts = [text] if text == BROKEN else parts_of_message(text)
        lines += parts
        topics += [message.topic] * len(parts)
    return Lines(lines, topics=topics)
