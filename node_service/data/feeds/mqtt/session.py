"""Tells a broker's new messages from those that it sends again, and counts those that it drops.

Source: MQTT 5.0, sections 3.3.1 (DUP and RETAIN) and 4.4 (delivery retry).
"""

import zlib

from node_service.data.feeds.mqtt.connection import RECEIVE_MAXIMUM
from node_service.data.feeds.saved import SavedSession
from node_service.data.feeds.sources.messages import Delivery, Message
from protocol.limits import MAX_TOPICS

_PACKET_IDS = 65_535
# After so many packet ids in sequence, one that is passed over counts as a dropped message.
_EVIDENCE_OF_SEQUENCE = 16


class Session:
    """What a node remembers of a subscription."""

    def __init__(self, saved: SavedSession) -> None:
        # The messages with QoS 1 that have been looked at.
        self.taken = 0
        # The messages that the broker numbered and never sent.
        self.dropped = saved.dropped
        # Each with the value that `taken` had at its last coming. The oldest is first.
        self._receipts = dict.fromkeys(saved.receipts, 0)
        self._topics = set(saved.topics)
        self._last_id = saved.last_id
        self._in_sequence = saved.in_sequence
        self._connection = 0

    def save(self, filters: tuple[str, ...]) -> SavedSession:
        return SavedSession(
            filters,
            list(self._receipts)[-RECEIVE_MAXIMUM:],
            list(self._topics),
            self._last_id,
            self._in_sequence,
            self.dropped,
        )

    def begin_anew(self) -> None:
        """The broker has no memory of the session, so its packet ids start again."""
        self._receipts.clear()
        self._last_id = 0

    def forget_receipts(self, taken: int) -> None:
        """The broker has surely had the acknowledgements of the first `taken` messages."""
        self._receipts = {key: at for key, at in self._receipts.items() if at > taken}

    def is_new(self, message: Message, delivery: Delivery) -> bool:
        topic = zlib.crc32(message.topic.encode())
        if delivery.packet_id:
            if self._has_come_before(delivery, zlib.crc32(message.payload, topic)):
                return False
            self._check_sequence(delivery)
        is_first = topic not in self._topics and len(self._topics) < MAX_TOPICS
        if is_first:
            self._topics.add(topic)
        return is_first or not delivery.is_retained

    def _has_come_before(self, delivery: Delivery, digest: int) -> bool:
        """Two readings may be equal, but then they differ in their packet ids."""
        self.taken += 1
        receipt = delivery.packet_id << 32 | digest
        earlier = self._receipts.pop(receipt, None)
        self._receipts[receipt] = self.taken
        if len(self._receipts) > 2 * RECEIVE_MAXIMUM:
            self.forget_receipts(self.taken - RECEIVE_MAXIMUM)
        if earlier is None or not delivery.is_repeat:
            return False
        return self.taken - earlier <= RECEIVE_MAXIMUM

    def _check_sequence(self, delivery: Delivery) -> None:
        """Mosquitto numbers a message before it finds that its queue is full."""
        skipped = (delivery.packet_id - self._last_id - 1) % _PACKET_IDS
        is_first = delivery.connection != self._connection
        # A broker that has crashed goes back to the ids that it last saved.
        is_fresh_start = not self._last_id or (is_first and skipped > RECEIVE_MAXIMUM)
        self._connection = delivery.connection
        self._last_id = delivery.packet_id
        if self._in_sequence is None or is_fresh_start:
            return
        if not skipped:
            self._in_sequence += 1
        elif delivery.packet_id == 1:  # this broker takes the lowest id that is free
            self._in_sequence = None
        elif self._in_sequence >= _EVIDENCE_OF_SEQUENCE:
            self.dropped += skipped
        else:
            self._in_sequence = 0
