"""A feed from an MQTT broker. With a lasting session, it acknowledges what a checkpoint holds."""

import math
import re
import time
from collections import deque
from collections.abc import Callable, Sequence
from functools import partial
from itertools import combinations
from typing import Any

from paho.mqtt.client import Client, MQTTMessage, topic_matches_sub
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from node_service.data.feeds.address import Address
from node_service.data.feeds.mqtt.connection import Connection, check_topic
from node_service.data.feeds.mqtt.session import Session
from node_service.data.feeds.saved import SavedSession, SavedSource
from node_service.data.feeds.sources.messages import Delivery, Message, MessageSource
from protocol.errors import InputError

_CAPACITY = 2**25
# An acknowledgement has surely arrived once its connection has outlived it by this many seconds.
_SETTLING_SECONDS = 45.0
# Some brokers send only a few messages ahead. A pause after this many is taken for that.
_SMALLEST_WINDOW = 10
_PAUSE = 0.02
_EVENT = re.compile(rb'\{"type":"(sample|prediction|estimate|smoothed)","node":')
_SHARED = re.compile(r"\A\$share/[^/]+/")


class _Subscriber(Connection):
    """The part that runs on the connection's thread."""

    def __init__(
        self,
        addresses: Sequence[Address],
        stale_filters: Sequence[str],
        on_message: Callable[[Message, bool], None],
        on_refusal: Callable[[Exception], None],
        lasting_id: str | None,
    ) -> None:
        super().__init__(addresses[0], on_refusal, lasting_id)
        # For each message taken, its count in the session and its delivery.
        self.unacknowledged: deque[tuple[int, Delivery]] = deque()
        # The count of messages that a checkpoint holds.
        self.held = 0
        # The connections at which the broker had no memory of the session.
        self.new_sessions: set[int] = set()
        self.connected_at = self.heard_at = -math.inf
        self._addresses = addresses
        self._stale_filters = stale_filters
        self._deliver = on_message

    def _on_connected(self, client: Client, has_session: bool, properties: Properties) -> None:
        self.connected_at = time.monotonic()
        if not has_session:
            self.new_sessions.add(self.count)
        client.on_message = self._on_message
        client.on_subscribe = self._on_subscribe
        if self._stale_filters:
            client.unsubscribe(list(self._stale_filters))
        client.subscribe([(each.topic, 1) for each in self._addresses])

    def _on_subscribe(
        self, client: Client, _: Any, packet_id: int, answers: list[ReasonCode], extra: Any
    ) -> None:
        for address, answer in zip(self._addresses, answers, strict=False):
            if answer.is_failure:
                cause = str(answer).lower()
                raise InputError(f"{address}: the broker denies this subscription: {cause}")

    def _on_message(self, client: Client, _: Any, message: MQTTMessage) -> None:
        self._packets += 1
        self.heard_at = time.monotonic()
        packet_id = message.mid if message.qos else 0
        delivery = Delivery(self.count, packet_id, bool(message.dup), bool(message.retain))
        # The broker keeps a message with QoS 1 until it is acknowledged, so that one can wait.
        self._deliver(Message(message.topic, bytes(message.payload), delivery), bool(packet_id))

    def _on_turn(self, client: Client) -> None:
        while self.unacknowledged and self.unacknowledged[0][0] <= self.held:
            _, delivery = self.unacknowledged.popleft()
            # One from an earlier connection comes again, and is acknowledged then.
            if delivery.connection == self.count:
                client.ack(delivery.packet_id, 1)


class Subscription(MessageSource):
    """Feeds from one broker share a connection, so that their messages keep their order."""

    advice = "check its topic, and that the broker lets this user read it"

    def __init__(
        self,
        addresses: Sequence[Address],
        saved: SavedSession | None,
        lasting_id: str | None,
        output_topics: Sequence[str],
    ) -> None:
        super().__init__(addresses[0], _CAPACITY)
        _check_filters(addresses)
        self._filters = tuple(each.topic for each in addresses)
        self._patterns = [_SHARED.sub("", each) for each in self._filters]
        self._hears_outputs = any(map(self.may_give, output_topics))
        self._is_lasting = lasting_id is not None
        self._had_session = bool(saved and saved.topics)
        self._session = Session(saved or SavedSession())
        stale = [each for each in (saved.filters if saved else ()) if each not in self._filters]
        self._has_stale_filters = bool(stale)
        self._subscriber = _Subscriber(addresses, stale, self._receive, self.inbox.put, lasting_id)
        self._connection = 0
        # When each checkpoint was written, and the count of messages that it held.
        self._checkpoints: deque[tuple[float, int]] = deque()

    def _start(self) -> None:
        self._subscriber.start()

    @property
    def overflow(self) -> int:
        return super().overflow + self._session.dropped

    def may_give(self, origin: str) -> bool:
        return any(topic_matches_sub(each, origin) for each in self._patterns)

    def _admit(self, message: Message) -> bool:
        delivery = message.delivery
        assert delivery is not None
        session = self._session
        if delivery.connection != self._connection:
            passed = range(self._connection + 1, delivery.connection + 1)
            if not self._subscriber.new_sessions.isdisjoint(passed):
                session.begin_anew()
            self._connection = delivery.connection
        is_new = session.is_new(message, delivery)
        if self._is_lasting and delivery.packet_id:
            self._subscriber.unacknowledged.append((session.taken, delivery))
        if self._hears_outputs and _EVENT.match(message.payload):
            return False
        return is_new and (not self._has_stale_filters or self.may_give(message.topic))

    def save(self) -> SavedSource:
        self._forget_settled_receipts()
        return SavedSource(session=self._session.save(self._filters))

    def _forget_settled_receipts(self) -> None:
        subscriber = self._subscriber
        settled_by = time.monotonic() - _SETTLING_SECONDS
        is_behind = self.inbox.next_at < time.time() - _SETTLING_SECONDS / 2
        if subscriber.trouble or is_behind or not -math.inf < subscriber.connected_at < settled_by:
            return
        taken = None
        while self._checkpoints and self._checkpoints[0][0] < settled_by:
            _, taken = self._checkpoints.popleft()
        if taken is not None:
            self._session.forget_receipts(taken)

    def receipt(self) -> Callable[[], None]:
        return partial(self._acknowledge, self._session.taken)

    def _acknowledge(self, taken: int) -> None:
        if taken > self._subscriber.held:
            self._checkpoints.append((time.monotonic(), taken))
            self._subscriber.held = taken
            self._subscriber.ring()

    @property
    def awaits_checkpoint(self) -> bool:
        subscriber = self._subscriber
        is_paused = time.monotonic() - subscriber.heard_at > _PAUSE
        return is_paused and self._session.taken - subscriber.held >= _SMALLEST_WINDOW

    def faults(self) -> list[str]:
        subscriber = self._subscriber
        faults = []
        if subscriber.trouble:
            faults.append(f"cannot connect to {self.address}: {subscriber.trouble}")
        if self._session.dropped:
            faults.append(
                f"the broker of {self.address} has dropped messages, which are counted in "
                "overflow: raise its max_queued_messages"
            )
        if subscriber.new_sessions - (set() if self._had_session else {1}):
            remedy = "turn on its persistence" if self._is_lasting else "give the node a --state"
            faults.append(
                f"the broker of {self.address} kept no session, so what was sent while the node "
                f"was not connected is lost: {remedy}"
            )
        return faults

    def close(self) -> None:
        super().close()
        self._subscriber.close()


def _check_filters(addresses: Sequence[Address]) -> None:
    for address in addresses:
        check_topic(address, subscribing=True)
    for first, second in combinations(addresses, 2):
        if _overlap(first.topic.split("/"), second.topic.split("/")):
            raise InputError(f"the feeds {first} and {second} overlap, so a row could count twice")


def _overlap(first: list[str], second: list[str]) -> bool:
    """Whether some topic matches both filters."""
    for ours, theirs in zip([*first, None], [*second, None], strict=False):
        if "#" in (ours, theirs):
            return True
        if ours != theirs and (None in (ours, theirs) or "+" not in (ours, theirs)):
            return False
    return True
