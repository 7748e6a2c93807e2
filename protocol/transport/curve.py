"""CURVE on ZeroMQ sockets. Without a keyring, each of these leaves a socket open."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import zmq
from zmq.auth.thread import ThreadAuthenticator

from protocol.limits import MAX_NODES
from protocol.transport.key_files import Key
from protocol.transport.keys import Keyring

# A connection is three sockets with its monitor, and those it replaces take a moment to close.
_MAX_SOCKETS = 12 * MAX_NODES


class Credentials(NamedTuple):
    """What it takes to dial: one's own key, and the public key of the other end."""

    own: Key
    server: str

    def apply(self, socket: zmq.Socket[Any]) -> None:
        socket.curve_serverkey = self.server.encode()
        socket.curve_publickey = self.own.public.encode()
        socket.curve_secretkey = self.own.secret.encode()


class _Authenticator(ThreadAuthenticator):
    """Admits the keys on the allow-list. Each message then carries its sender's key."""

    def __init__(self, context: zmq.Context[Any], keyring: Keyring, admits_guests: bool) -> None:
        super().__init__(context)
        self._admits_guests = admits_guests
        self._keyring = keyring
        self.configure_curve_callback(credentials_provider=self)

    def callback(self, domain: str, key: bytes) -> bool:
        public = key.decode()
        if self._admits_guests and self._keyring.is_guest(public):
            return True
        return self._keyring.name_of(public) is not None


@contextmanager
def guarded_context(
    keyring: Keyring | None, admits_guests: bool = False
) -> Iterator[zmq.Context[Any]]:
    """A CURVE server with no authenticator lets anyone in, so this one outlives every socket."""
    context = zmq.Context()
    context.set(zmq.MAX_SOCKETS, _MAX_SOCKETS)
    authenticator = None
    if keyring:
        authenticator = _Authenticator(zmq.Context.shadow(context), keyring, admits_guests)
        authenticator.start()
    try:
        yield context
    finally:
        for socket in list(context._sockets):
            socket.close(linger=0)
        if authenticator:
            authenticator.stop()
        context.term()


def serve_securely(socket: zmq.Socket[Any], keyring: Keyring | None) -> None:
    """The socket must come from a `guarded_context`."""
    if keyring:
        socket.curve_secretkey = keyring.own.secret.encode()
        socket.curve_server = True


def dial_securely(socket: zmq.Socket[Any], keyring: Keyring | None, peer: str) -> bool:
    """Accept only `peer` at the other end. Returns False if there is no key for it."""
    if keyring:
        key = keyring.key_of(peer)
        if key is None:
            return False
        Credentials(keyring.own, key).apply(socket)
    return True


def key_on(frame: zmq.Frame) -> str:
    """The public key that a message came under, or nothing."""
    try:
        return str(frame.get("User-Id"))
    except zmq.ZMQError:
        return ""


def sender_of(frame: zmq.Frame, keyring: Keyring) -> str | None:
    """Whose key a message came under, if that key is still allowed."""
    return keyring.name_of(key_on(frame))
