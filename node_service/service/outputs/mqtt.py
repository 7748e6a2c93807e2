"""An output to an MQTT broker. One that is slow slows the feed. One that is down does not."""

import threading
import time
from collections import deque
from collections.abc import Callable
from typing import Any

from paho.mqtt.client import Client
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from node_service.data.feeds.address import Address
from node_service.data.feeds.mqtt.connection import Connection, check_topic
from protocol.errors import InputError

_MOST_KEPT = 10_000
_MOST_IN_FLIGHT = 256
# For a broker that states no limit of its own.
_USUAL_IN_FLIGHT = 20
# How long the end of a job waits for a broker that is down.
_DELIVERY_SECONDS = 10.0


class BrokerSink(Connection):
    def __init__(self, address: Address, on_refusal: Callable[[Exception], None]) -> None:
        check_topic(address, subscribing=False)
        super().__init__(address, on_refusal, None)
        self._changed = threading.Condition()
        self._unsent: deque[bytes] = deque()
        # By packet id.
        self._in_flight: dict[int, bytes] = {}
        self._window = _USUAL_IN_FLIGHT
        self._has_dropped = False
        self._written_at = 0.0
        self.start()

    def write(self, lines: list[bytes]) -> None:
        """Returns once the broker has them, or is found to be down."""
        with self._changed:
            self._unsent.extend(lines)
            self.ring()
            self._changed.wait_for(lambda: self.trouble or self._is_delivered())
            while len(self._unsent) > _MOST_KEPT:
                self._unsent.pop()
                self._has_dropped = True
        self._written_at = time.monotonic()

    def _is_delivered(self) -> bool:
        return not (self._unsent or self._in_flight)

    def is_idle(self) -> bool:
        is_given_up = self.trouble and time.monotonic() - self._written_at > _DELIVERY_SECONDS
        with self._changed:
            return self._is_delivered() or bool(is_given_up)

    def faults(self) -> list[str]:
        faults = []
        if self.trouble:
            faults.append(f"output is not reaching {self.address}: {self.trouble}")
        if self._has_dropped:
            faults.append(
                f"while {self.address} was down, all but {_MOST_KEPT:,} lines were dropped"
            )
        return faults

    def _on_connected(self, client: Client, has_session: bool, properties: Properties) -> None:
        client.on_publish = self._on_publish
        self._window = min(getattr(properties, "ReceiveMaximum", _USUAL_IN_FLIGHT), _MOST_IN_FLIGHT)
        with self._changed:
            self._unsent.extendleft(reversed(self._in_flight.values()))
            self._in_flight.clear()

    def _on_turn(self, client: Client) -> None:
        with self._changed:
            while self._unsent and len(self._in_flight) < self._window:
                line = self._unsent.popleft()
                self._in_flight[client.publish(self.address.topic, line, qos=1).mid] = line

    def _on_publish(
        self, client: Client, _: Any, packet_id: int, answer: ReasonCode, extra: Any
    ) -> None:
        self._packets += 1
        if answer.is_failure:
            cause = str(answer).lower()
            raise InputError(f"{self.address}: the broker denies output to this topic: {cause}")
        with self._changed:
            del self._in_flight[packet_id]
            if self._is_delivered():
                self._changed.notify()

    def _on_trouble(self, cause: str) -> None:
        with self._changed:
            super()._on_trouble(cause)
            self._changed.notify()
