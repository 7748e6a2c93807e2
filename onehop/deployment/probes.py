"""Single questions about an address, each answered within a time limit."""

import errno
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from enum import Enum
from typing import NamedTuple

from onehop.runtime.client import UnreachedError, ask_status
from protocol.errors import InputError, quoted
from protocol.result import Result
from protocol.transport import addresses
from protocol.transport.addresses import split_address
from protocol.transport.keys import Keyring


class Cause(Enum):
    NO_NAME = "its host name does not resolve"
    NO_ROUTE = "there is no route to the host"
    CLOSED = "the port is closed"
    DROPPED = "nothing answers"
    KEY = "the keys do not match"
    STRANGER = "something else answers"


class Fault(NamedTuple):
    cause: Cause
    detail: str
    advice: str


def probe_port(address: str, timeout: float) -> Fault | None:
    """None if any of the host's numbers takes a TCP connection."""
    host, port = split_address(address)
    try:
        numbers = addresses.resolve(address)
    except InputError as error:
        advice = "correct the name, add it to DNS or /etc/hosts, or use the host's number"
        return Fault(Cause.NO_NAME, str(error), advice)
    errors = []
    for numeric in numbers:
        try:
            socket.create_connection(split_address(numeric), timeout).close()
        except OSError as error:
            errors.append(error)
        else:
            return None
    if any(isinstance(error, ConnectionRefusedError) for error in errors):
        return Fault(
            Cause.CLOSED,
            f"the port is closed at {address}: the connection is refused",
            f"start what should listen there, check its --bind, or open TCP port {port} on {host}",
        )
    if any(isinstance(error, TimeoutError) for error in errors):
        return Fault(
            Cause.DROPPED,
            f"nothing answers at {address}: a firewall has closed the port, or the host is down",
            f"let this host reach TCP port {port} on {host}, and check that the address is right",
        )
    return Fault(
        Cause.NO_ROUTE,
        f"cannot reach {address}: {errors[0].strerror}",
        f"check the address, the route to {host}, and any firewall on TCP port {port}",
    )


def handshake_fault(error: InputError, keyring: Keyring | None, peer: str) -> Fault:
    """Why `peer` gave no answer, though its port is open."""
    if isinstance(error, UnreachedError) and error.was_refused:
        return Fault(
            Cause.KEY,
            f"wrong key: {error}",
            "if our key is new, copy its .pub there; if it was revoked, ask for a new invitation",
        )
    if isinstance(error, UnreachedError) and error.was_broken_off and keyring:
        return Fault(
            Cause.KEY,
            str(error),
            f"get the current public key of {quoted(peer)}, and check that it runs with its --keys",
        )
    if isinstance(error, UnreachedError) and error.was_broken_off:
        return Fault(Cause.KEY, str(error), "give --keys, or check that the port is onehop's")
    return Fault(Cause.STRANGER, str(error), f"check that {quoted(peer)} is what listens there")


def probe_node(address: str, name: str, keyring: Keyring | None, timeout: float) -> Result | Fault:
    """The status of the node of this name, if that is what listens there."""
    if fault := probe_port(address, timeout):
        return fault
    if keyring and not keyring.key_of(name):
        advice = f"copy the operator's public keys to {keyring.folder}, or have it invited again"
        return Fault(Cause.KEY, keyring.why_no_key(name), advice)
    try:
        result = ask_status(address, timeout, keyring, name)
    except InputError as error:
        return handshake_fault(error, keyring, name)
    if name in result.nodes:
        return result
    return Fault(
        Cause.STRANGER,
        f"wrong advertised address: {address} leads to {', '.join(map(quoted, result.nodes))}",
        f"correct the --advertise of {quoted(name)}",
    )


def is_own(address: str) -> bool:
    """Whether the address's host is this one."""
    for numeric in addresses.resolve(address):
        try:
            socket.create_server((split_address(numeric)[0], 0), family=_family(numeric)).close()
        except OSError:
            continue
        return True
    return False


@contextmanager
def stand_in(bind: str) -> Iterator[socket.socket]:
    """Listens where a node would, and says nothing."""
    for numeric in addresses.resolve(bind):
        host, port = split_address(numeric)
        try:
            server = socket.create_server(
                ("" if host == "*" else host, port),
                family=_family(numeric),
                dualstack_ipv6=host == "::" and socket.has_dualstack_ipv6(),
            )
        except OSError as error:
            failure = error
            if error.errno == errno.EADDRINUSE:
                break
        else:
            with server:
                yield server
            return
    raise failure


def _family(numeric: str) -> socket.AddressFamily:
    return socket.AF_INET6 if addresses.is_ipv6(numeric) else socket.AF_INET
