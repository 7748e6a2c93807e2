"""The sockets between a node and its neighbours, and anyone who watches it."""

from collections.abc import Callable, Mapping
from functools import partial

import zmq

from node_service.errands import Errands
from node_service.sockets import Publisher, Subscriber
from protocol import topics
from protocol.addresses import Socket


class Neighbourhood:
    def __init__(
        self,
        context: zmq.Context[Socket],
        errands: Errands,
        name: str,
        bind: str,
        on_letters: Callable[[str, list[bytes]], None],
        on_listener: Callable[[bytes], None],
    ) -> None:
        self.publisher = Publisher(context, bind, errands.guarded(on_listener))
        self._context, self._name = context, name
        self._on_letters = errands.guarded(on_letters)
        self._subscribers: dict[str, Subscriber] = {}

    def listen_to(self, addresses: Mapping[str, str]) -> None:
        for name, subscriber in list(self._subscribers.items()):
            if addresses.get(name) != subscriber.address:
                self._subscribers.pop(name).close()
        for name, address in addresses.items():
            if address and name not in self._subscribers:
                self._subscribe(name, address)

    def send(self, letters: list[tuple[str, bytes]]) -> None:
        for neighbour, letter in letters:
            self.publisher.publish(topics.mailbox(neighbour), letter)

    def renew_silent(self, since: float) -> None:
        """ZeroMQ never reconnects a subscriber that has met an oversized frame."""
        for name, subscriber in list(self._subscribers.items()):
            if subscriber.heard_at < since:
                subscriber.close()
                self._subscribe(name, subscriber.address)

    def _subscribe(self, name: str, address: str) -> None:
        receiver = partial(self._on_letters, name)
        self._subscribers[name] = Subscriber(self._context, address, self._name, receiver)
