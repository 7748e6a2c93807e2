"""A feed of lines over TCP. A sender that is too fast is slowed by TCP itself."""

import errno
import selectors
import socket
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, suppress
from threading import Event

from node_service.data.feeds.address import Address
from node_service.data.feeds.sources.base import ByteStream, Lines
from node_service.data.tables.lines import Splitter
from protocol.errors import InputError

_CHUNK = 2**16
_MAX_SENDERS = 32


class Listener(ByteStream):
    keeps_headers = False

    def __init__(self, address: Address) -> None:
        """Binds at once, so that a busy port is an error here and not in the reading thread."""
        super().__init__(address)
        family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
        try:
            place = (address.host.strip("*"), address.port)
            self._server = socket.create_server(place, family=family)
        except OSError as error:
            is_busy = error.errno == errno.EADDRINUSE
            cause = "the port is already in use" if is_busy else error.strerror
            raise InputError(f"cannot listen at {address}: {cause}") from None

    def pieces(self) -> Iterator[Lines]:
        return _serve(self._server, self.inbox.closed)


def _serve(server: socket.socket, stop: Event) -> Iterator[Lines]:
    # In order of when they last spoke.
    senders: dict[socket.socket, Splitter] = {}

    def hang_up(sender: socket.socket) -> Lines:
        selector.unregister(sender)
        sender.close()
        splitter = senders.pop(sender)
        return Lines(splitter.finish(whole=False), splitter)

    with server, selectors.DefaultSelector() as selector, ExitStack() as stack:
        stack.callback(_close_all, senders)
        server.setblocking(False)
        selector.register(server, selectors.EVENT_READ, server)
        while not stop.is_set():
            for key, _ in selector.select(0.2):
                if key.data is server:
                    with suppress(OSError):
                        sender = server.accept()[0]
                        senders[sender] = Splitter()
                        selector.register(sender, selectors.EVENT_READ, sender)
                elif data := _receive(key.data):
                    splitter = senders[key.data] = senders.pop(key.data)
                    yield Lines(splitter.feed(data), splitter)
                else:
                    yield hang_up(key.data)
            # A sensor that lost power never hangs up, and must not keep its successor out.
            if len(senders) > _MAX_SENDERS:
                yield hang_up(next(iter(senders)))


def _close_all(senders: Iterable[socket.socket]) -> None:
    for sender in senders:
        sender.close()


def _receive(sender: socket.socket) -> bytes:
    try:
        return sender.recv(_CHUNK)
    except OSError:
        return b""
