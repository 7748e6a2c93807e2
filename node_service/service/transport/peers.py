"""The sockets between a node and its neighbours."""

from collections.abc import Callable, Mapping
from functools import partial

from node_service.network.link import SILENCE_BEFORE_PINGS
from node_service.network.membership import CONNECTING, SILENT, UP
from node_service.service.transport.connection import Connection, TransportContext
from node_service.service.transport.publisher import Publisher
from protocol.control import DIAL_ONLY
from protocol.errors import InputError, counted, quoted
from protocol.transport import topics
from protocol.transport.addresses import check_node_address
from protocol.transport.descriptors import reserve_descriptors

# A subscriber, the two ends of its monitor, and a TCP connection each way.
_DESCRIPTORS_FOR_A_NEIGHBOUR = 5


class PeerSockets:
    """One subscriber for each neighbour that listens, so the socket says who spoke.

    A dial-only node also sends on its subscribers. Its neighbours read that from their publishers.
    """

    def __init__(
        self,
        transport: TransportContext,
        name: str,
        on_listener: Callable[[bytes], None],
        on_envelopes: Callable[[str, list[bytes]], None],
    ) -> None:
        guarded = transport.supervisor.guarded
        self.publisher = Publisher(
            transport.context, transport.keyring, guarded(on_listener), guarded(self._on_dialled)
        )
        # Where neighbours find this node, or `DIAL_ONLY`.
        self.address = ""
        # Each neighbour's address as last known; empty if it never was.
        self.addresses: dict[str, str] = {}
        self._transport = transport
        self._name = name
        self._on_envelopes = on_envelopes
        self._mailbox = topics.mailbox(name)
        self._connections: dict[str, Connection] = {}
        self._announced: dict[str, str] = {}
        self._is_dialled = False

    def advertise(self, address: str) -> None:
        """Subscriptions carry the address, so every connection is made afresh."""
        self.address = address
        while self._connections:
            self._connections.popitem()[1].close()
        self.listen_to(self.addresses)

    def listen_to(self, addresses: Mapping[str, str]) -> None:
        """A restarted coordinator may not know an address yet, so a known one is kept."""
        if len(addresses) > len(self.addresses):
            reserve_for_neighbours(self._name, addresses)
        known = self.addresses
        self.addresses = {name: each or known.get(name, "") for name, each in addresses.items()}
        self._is_dialled = DIAL_ONLY in self.addresses.values()
        for name, connection in list(self._connections.items()):
            if self.addresses.get(name) != connection.address:
                self._connections.pop(name).close()
        subscriptions = (self._mailbox, topics.announcement(self._name, self.address))
        for name, address in self.addresses.items():
            if address not in ("", DIAL_ONLY) and name not in self._connections:
                receiver = partial(self._on_envelopes, name)
                connection = Connection(self._transport, name, address, receiver, subscriptions)
                self._connections[name] = connection

    def note_announcement(self, topic: bytes) -> bool:
        """Returns whether it is a neighbour's first address, which `tick` will dial."""
        name, address = topics.read_announcement(topic)
        try:
            check_node_address(address)
        except InputError:
            return False
        if name in self.addresses and self.addresses[name] != address:
            self._announced[name] = address
        else:
            self._announced.pop(name, None)
        return self.addresses.get(name) == ""

    def send(self, envelopes: list[tuple[str, bytes]]) -> None:
        if self.address == DIAL_ONLY:
            self._send_upstream(envelopes)
            return
        for neighbour, envelope in envelopes:
            self.publisher.publish(topics.mailbox(neighbour), envelope)
        if self._is_dialled:
            self.publisher.drain_soon()

    def _send_upstream(self, envelopes: list[tuple[str, bytes]]) -> None:
        """A neighbour speaks as soon as it has granted our subscription, so that comes first."""
        for neighbour, envelope in envelopes:
            connection = self._connections.get(neighbour)
            if connection and connection.has_answered:
                connection.send(*topics.upstream_frames(self._name, envelope))

    def _on_dialled(self, name: str, envelopes: list[bytes]) -> None:
        if name in self.addresses:
            self._on_envelopes(name, envelopes)

    def tick(self, now: float, peer_timeout: float) -> None:
        # A neighbour's word on where it listens counts only when the known address fails.
        for name, address in list(self._announced.items()):
            connection = self._connections.get(name)
            quiet_since = now - SILENCE_BEFORE_PINGS * peer_timeout
            if connection is None or connection.trouble() or connection.heard_at < quiet_since:
                del self._announced[name]
                if name in self.addresses:
                    self.listen_to(self.addresses | {name: address})
        for connection in self._connections.values():
            connection.tick(now, patience=peer_timeout / 2)

    def recheck_keys(self) -> None:
        self.publisher.hang_up_on_all()
        for connection in self._connections.values():
            connection.redial()

    def explain(self, neighbour: str, state: str) -> str:
        """The core knows what messages said. Of silence, the socket knows more."""
        if state in (UP, CONNECTING):
            return state
        if self.addresses.get(neighbour) == DIAL_ONLY:
            return self._explain_dialled(neighbour, state)
        if neighbour not in self._connections:
            return "it has not enrolled, so its address is not known"
        unexplained = "it has fallen silent: it is paused or cut off, or has other neighbours"
        return self._connections[neighbour].trouble() or (unexplained if state == SILENT else state)

    def _explain_dialled(self, neighbour: str, state: str) -> str:
        keyring = self._transport.keyring
        if self.address == DIAL_ONLY:
            return "both ends are dial-only, so neither can reach the other"
        if keyring and not keyring.key_of(neighbour):
            return keyring.why_no_key(neighbour)
        if state == SILENT:
            return f"it is dial-only and does not call: it is down, or cannot reach {self.address}"
        return state

    def close(self) -> None:
        self.listen_to({})
        self.publisher.close()


def reserve_for_neighbours(name: str, addresses: Mapping[str, str]) -> None:
    """A dial-only neighbour takes just the connection that it makes."""
    listening = sum(address != DIAL_ONLY for address in addresses.values())
    count = len(addresses) - listening + _DESCRIPTORS_FOR_A_NEIGHBOUR * listening
    reserve_descriptors(count, f"node {quoted(name)}, with {counted(len(addresses), 'neighbour')},")
