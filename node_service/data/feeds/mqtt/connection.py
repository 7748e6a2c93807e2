"""A connection to an MQTT broker, for a feed or an output. It reconnects by itself.

It speaks MQTT 5, in which a broker says what it refuses, and falls back to 3.1.1. The client is
used from one thread only, so nothing meant for one connection can go out on the next.
"""

import logging
import os
import selectors
import socket
import ssl
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from paho.mqtt.client import Client, ConnectFlags
from paho.mqtt.enums import CallbackAPIVersion, MQTTErrorCode, MQTTProtocolVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from node_service.data.feeds.address import Address
from node_service.data.feeds.mqtt.tls import tls_context, tls_refusal
from node_service.data.tables.text import read_text
from protocol.errors import InputError

log = logging.getLogger("onehop")

# The messages that a broker may send ahead of their acknowledgements. It is under half of the
# packet ids, so that no id can be in use twice among those that a session remembers.
RECEIVE_MAXIMUM = 30_000
_SESSION_SECONDS = 30 * 86_400
_KEEPALIVE = 15
_SHORTEST_PAUSE = 0.25
_LONGEST_PAUSE = 4.0
_CLOSING_SECONDS = 1.0
_PACKETS_AT_ONCE = 256
# MQTT's reason codes.
_UNSUPPORTED_VERSION = 132
_REFUSED_FOR_GOOD = (133, 134, 135, 138, 140)  # the client id, the credentials, or a ban
_REFUSED = "it has refused this node"
_NO_ANSWER = "it hangs up with no answer"


def check_topic(address: Address, subscribing: bool) -> None:
    levels = address.topic.split("/")
    wild = [level for level in levels if "+" in level or "#" in level]
    well_placed = set(wild) <= {"+", "#"} and "#" not in levels[:-1]
    if wild and not (subscribing and well_placed):
        raise InputError(f"{address}: + and # cannot be used like this in a topic")


class Connection(ABC):
    """Subclasses do their work in `_on_connected` and `_on_turn`, on the connection's thread."""

    def __init__(
        self, address: Address, on_refusal: Callable[[Exception], None], lasting_id: str | None
    ) -> None:
        """With a `lasting_id`, the broker keeps the session while the node is away."""
        self.address = address
        # The connections made so far.
        self.count = 0
        # Why the last attempt failed, or the last connection ended. Empty while it works.
        self.trouble = ""
        self._on_refusal = on_refusal
        self._lasting_id = lasting_id
        self._password = _password(address)
        self._tls = tls_context(address)
        self._versions = [MQTTProtocolVersion.MQTTv5, MQTTProtocolVersion.MQTTv311]
        self._answer: ReasonCode | None = None
        # Subclasses count the packets that they handle, so that a burst is read in one turn.
        self._packets = 0
        self._closing = threading.Event()
        self._bell, self._ringer = socket.socketpair()
        self._ringer.setblocking(False)
        self._thread = threading.Thread(target=self._run, daemon=True)

    @abstractmethod
    def _on_connected(self, client: Client, has_session: bool, properties: Properties) -> None: ...

    @abstractmethod
    def _on_turn(self, client: Client) -> None:
        """Send what is due."""

    def _on_trouble(self, cause: str) -> None:
        self.trouble = cause

    def start(self) -> None:
        self._thread.start()

    def ring(self) -> None:
        """Have `_on_turn` called soon. Any thread may ask."""
        with suppress(OSError):
            self._ringer.send(b".")

    def close(self) -> None:
        """What is due is still sent."""
        self._closing.set()
        self.ring()
        if self._thread.is_alive() and self.count and not self.trouble:
            self._thread.join(_CLOSING_SECONDS)

    def _run(self) -> None:
        pause = _SHORTEST_PAUSE
        with self._bell, self._ringer:
            try:
                while not self._closing.is_set():
                    earlier = self.count
                    cause = self._connect_once()
                    pause = _SHORTEST_PAUSE if self.count > earlier else 2 * pause
                    if not self._closing.is_set():
                        self._on_trouble(cause)
                    self._closing.wait(pause := min(pause, _LONGEST_PAUSE))
            except Exception as error:
                self._on_refusal(error)
                self._on_trouble(_REFUSED)

    def _connect_once(self) -> str:
        """Returns why the attempt failed, or the connection ended."""
        for version in self._versions:
            self._answer = None
            try:
                self._serve(self._connected_client(version))
            except ssl.SSLCertVerificationError as error:
                return self._final(f"certificate verify failed: {error.verify_message}")
            except (ssl.SSLError, ConnectionResetError, BrokenPipeError):
                pass
            except (OSError, UnicodeError) as error:
                return (getattr(error, "strerror", None) or str(error)).lower()
            answer = self._last_answer()
            if answer is not None and answer.value != _UNSUPPORTED_VERSION:
                break
            if answer is None and (refusal := tls_refusal(self.address, self._tls)):
                return self._final(refusal)
        if answer is None:
            return _NO_ANSWER + (": if that port has no TLS, use mqtt://" if self._tls else "")
        if not answer.is_failure:
            return "the connection was lost"
        cause = str(answer).lower()
        return self._final(cause) if answer.value in _REFUSED_FOR_GOOD else cause

    def _last_answer(self) -> ReasonCode | None:
        return self._answer

    def _final(self, cause: str) -> str:
        """What is wrong from the start is the user's to mend. Later, anything may pass."""
        if not self.count:
            raise InputError(f"cannot connect to {self.address}: {cause}")
        return cause

    def _connected_client(self, version: MQTTProtocolVersion) -> Client:
        is_v5 = version == MQTTProtocolVersion.MQTTv5
        is_clean = self._lasting_id is None
        client = Client(
            CallbackAPIVersion.VERSION2,
            self.address.client_id or self._lasting_id or "",
            None if is_v5 else is_clean,
            protocol=version,
            reconnect_on_failure=False,
            manual_ack=not is_clean,
        )
        client.max_inflight_messages_set(0)
        client.on_connect = self._on_connect
        if self.address.user:
            client.username_pw_set(self.address.user, self._password)
        if self._tls:
            client.tls_set_context(self._tls)
        options: dict[str, Any] = {}
        if is_v5:
            properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
            properties.ReceiveMaximum = RECEIVE_MAXIMUM
            properties.SessionExpiryInterval = 0 if is_clean else _SESSION_SECONDS
            options = {"clean_start": is_clean, "properties": properties}
        client.connect(self.address.host, self.address.port, _KEEPALIVE, **options)
        return client

    def _on_connect(
        self,
        client: Client,
        _: Any,
        flags: ConnectFlags,
        answer: ReasonCode,
        properties: Properties | None,
    ) -> None:
        self._answer = answer
        if answer.is_failure:
            return
        assert properties is not None
        self._versions = [client.protocol]
        self.count += 1
        self.trouble = ""
        log.info("connected to %s", self.address)
        self._on_connected(client, flags.session_present, properties)

    def _serve(self, client: Client) -> None:
        """Until the connection ends."""
        link = client.socket()
        if not isinstance(link, socket.socket):
            return
        with link, selectors.PollSelector() as selector:
            link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            selector.register(self._bell, selectors.EVENT_READ)
            selector.register(link, selectors.EVENT_READ)
            while self._read(client):
                is_last_turn = self._closing.is_set()
                if client.is_connected():
                    self._on_turn(client)
                if is_last_turn:
                    client.disconnect()
                if is_last_turn or client.loop_write() or client.loop_misc() or not client.socket():
                    return
                writing = selectors.EVENT_WRITE if client.want_write() else 0
                selector.modify(link, selectors.EVENT_READ | writing)
                is_buffered = isinstance(link, ssl.SSLSocket) and link.pending()
                for key, _ in selector.select(0 if is_buffered else 1):
                    if key.fileobj is self._bell:
                        self._bell.recv(4096)

    def _read(self, client: Client) -> bool:
        """Returns whether the connection still stands."""
        for _ in range(_PACKETS_AT_ONCE):
            handled = self._packets
            if client.loop_read() != MQTTErrorCode.MQTT_ERR_SUCCESS:
                return False
            if self._packets == handled:
                break
        return True


def _password(address: Address) -> str | None:
    if "password_file" in address.files:
        return read_text(address.files["password_file"], 2**16).rstrip("\n")
    return address.password or os.environ.get("ONEHOP_MQTT_PASSWORD")
