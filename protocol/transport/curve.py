"""CURVE on ZeroMQ sockets. Without a keyring, each of these leaves a socket open."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import zmq
from zmq.auth.thread import ThreadAuthenticator

from protocol.limits import MAX_NODES
from protocol.transport.keys import Keyring

# A connection is three sockets with its monitor, and those it replaces take a moment to close.
_MAX_SOCKETS = 12 * MAX_NODES


class _Authenticator(ThreadAuthenticator):
    """Admits the keys on the allow-list. Each message then carries its sender's key."""

    def __init__(self, context: zmq.Context[Any], keyring: Keyring) -> None:
        super().__init__(context)
        self._keyring = keyring
        self.configure_curve_callback(credentials_provider=self)

    def callback(self, domain: str, key: bytes) -> bool:
        return self._keyring.name_of(key.decode()) is not None


@contextmanager
def guarded_context(keyring: Keyring | None) -> Iterator[zmq.Context[Any]]:
    """A CURVE server with no authenticator lets anyone in, so this one outlives every socket."""
    context = zmq.Context()
    context.set(zmq.MAX_SOCKETS, _MAX_SOCKETS)
    authenticator = _Authenticator(zmq.Context.shadow(context), keyring) if keyring else None
    if authenticator:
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
        socket.curve_serverkey = key.encode()
        socket.curve_publickey = keyring.own.public.encode()
        socket.curve_secretkey = keyring.own.secret.encode()
    return True


def sender_of(frame: zmq.Frame, keyring: Keyring) -> str | None:
    """Whose key a message came under, if that key is still allowed."""
    try:
        return keyring.name_of(str(frame.get("User-Id")))
    except zmq.ZMQError:
        return None
