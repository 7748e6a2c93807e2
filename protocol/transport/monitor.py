"""Why a connection is not coming up. ZeroMQ retries in silence unless it is monitored."""

from typing import Any

import zmq
from zmq.utils.monitor import recv_monitor_message

NOTHING_ANSWERS = "nothing answers"

_FAILED = zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
_EVENTS = (
    _FAILED | zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_CLOSED
)


class Handshake:
    """Make this before the socket connects."""

    def __init__(self, socket: zmq.Socket[Any], keyed: bool) -> None:
        self._socket = socket
        self._keyed = keyed
        self._monitor = socket.get_monitor_socket(_EVENTS)
        self._latest = 0
        # How often the socket had connected, at the latest call of `trouble`.
        self.successes = 0

    @property
    def is_up(self) -> bool:
        return self._latest == zmq.EVENT_HANDSHAKE_SUCCEEDED

    @property
    def was_refused(self) -> bool:
        return self._latest == zmq.EVENT_HANDSHAKE_FAILED_AUTH

    @property
    def was_broken_off(self) -> bool:
        """As when one end has the wrong key for the other, or only one end has keys."""
        return bool(self._latest & _FAILED)

    def trouble(self, address: str, before: str = "") -> str:
        """What went wrong with the latest attempt, or nothing. Until one has ended, `before`."""
        while self._monitor.poll(0):
            self._latest = recv_monitor_message(self._monitor)["event"]
            self.successes += self.is_up
        if not self._latest and before:
            return before
        if self.is_up:
            return ""
        if self.was_refused:
            return f"{address} refuses our key: it is not on the allow-list there"
        if self.was_broken_off and self._keyed:
            return f"wrong key: {address} does not hold the key we expect, or runs without keys"
        if self.was_broken_off:
            return f"{address} answers but will not talk: it may need --keys"
        return f"{NOTHING_ANSWERS} at {address}: it is down, or the address or a firewall is wrong"

    def close(self) -> None:
        if not self._socket.closed:
            self._socket.disable_monitor()
        self._monitor.close(linger=0)
