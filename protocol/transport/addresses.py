"""TCP addresses, and the sockets that bind them."""

import ipaddress
import re
import socket as sockets
from contextlib import suppress
from typing import Any

import zmq

from protocol.control import DIAL_ONLY
from protocol.errors import InputError, quoted
from protocol.limits import MAX_NODES

Socket = zmq.Socket[bytes]

_ADDRESS = re.compile(r"tcp://(\[[0-9a-fA-F:.]+\]|[A-Za-z0-9][A-Za-z0-9._-]*|\*):(\d{1,5}|\*)")
_NUMERIC_HOST = re.compile(r"[\d.]+|\*|.*:.*")
_PROBE_SECONDS = 1.0


def split_address(address: str) -> tuple[str, int]:
    """The host and port. Port 0 stands for any free one."""
    match = _ADDRESS.fullmatch(address)
    if not match or (port := int(match[2].replace("*", "0"))) > 65_535:
        raise InputError(f"{quoted(address)} is not an address of the form tcp://HOST:PORT")
    return match[1].strip("[]"), port


def is_wildcard(address: str) -> bool:
    return split_address(address)[0] in ("*", "0.0.0.0", "::")


def is_loopback(address: str) -> bool:
    host = split_address(address)[0]
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def check_reachable(address: str) -> None:
    if is_wildcard(address) or split_address(address)[1] == 0:
        raise InputError(f"{quoted(address)} cannot be connected to: name a host and a port")


def check_node_address(address: str) -> None:
    if address != DIAL_ONLY:
        check_reachable(address)


def resolve(address: str) -> list[str]:
    """One for each of the host's numbers, IPv4 first.

    This may block, and ZeroMQ would stall every link while it did.
    """
    host, port = split_address(address)
    if is_numeric(address):
        return [address]
    try:
        found = sockets.getaddrinfo(host, port, type=sockets.SOCK_STREAM)
    except (OSError, UnicodeError):
        raise InputError(f"the host name {quoted(host)} does not resolve") from None
    numbers = dict.fromkeys(str(each[4][0]) for each in found)
    # The address form has no room for the interface of a link-local number.
    usable = [join_address(number.partition("%")[0], port) for number in numbers]
    return sorted(usable, key=is_ipv6)


def choose(address: str, failures: int = 0) -> str:
    """The first of the host's numbers that takes a connection, or else just the first. It blocks.

    ZeroMQ would try only one. The search starts further on after each of the caller's `failures`,
    since a number may take connections and still be the wrong one.
    """
    found = resolve(address)
    if len(found) == 1:
        return found[0]
    start = failures % len(found)
    found = found[start:] + found[:start]
    for numeric in found:
        with suppress(OSError), sockets.create_connection(split_address(numeric), _PROBE_SECONDS):
            return numeric
    return found[0]


def route_to(numeric: str) -> str | None:
    """This host's own number on its route to an address, if it has a route. Nothing is sent."""
    family = sockets.AF_INET6 if is_ipv6(numeric) else sockets.AF_INET
    with suppress(OSError), sockets.socket(family, sockets.SOCK_DGRAM) as probe:
        probe.connect(split_address(numeric))
        return str(probe.getsockname()[0]).partition("%")[0]
    return None


def everywhere(port: int) -> str:
    """The address that listens on every interface, over IPv6 too if this host has it."""
    return join_address("::" if sockets.has_dualstack_ipv6() else "0.0.0.0", port)


def seen_from_here(bind: str) -> str:
    """An address at which this host reaches what listens at `bind`."""
    if not is_wildcard(bind):
        return bind
    return join_address("::1" if is_ipv6(bind) else "127.0.0.1", split_address(bind)[1])


def is_ipv6(address: str) -> bool:
    return ":" in split_address(address)[0]


def is_numeric(address: str) -> bool:
    return bool(_NUMERIC_HOST.fullmatch(split_address(address)[0]))


def join_address(host: str, port: int) -> str:
    return f"tcp://[{host}]:{port}" if ":" in host else f"tcp://{host}:{port}"


def keep_alive(socket: zmq.Socket[Any]) -> None:
    """So that the system notices, within a minute, a peer that vanished without closing."""
    socket.tcp_keepalive = 1
    socket.tcp_keepalive_cnt = 3
    socket.tcp_keepalive_idle = 30
    socket.tcp_keepalive_intvl = 10


def bind(socket: zmq.Socket[Any], address: str) -> str:
    """Listen at `address`, and return it with the port filled in."""
    keep_alive(socket)
    socket.backlog = MAX_NODES
    for numeric in resolve(address):
        socket.ipv6 = is_ipv6(numeric)
        try:
            socket.bind(numeric)
        except zmq.ZMQError as error:
            cause = zmq.strerror(error.errno or 0)
            if error.errno == zmq.EADDRINUSE:
                cause = "the port is already in use"
                break
        else:
            return socket.getsockopt_string(zmq.LAST_ENDPOINT)
    raise InputError(f"cannot listen at {address}: {cause}")


def connect(socket: Socket, address: str) -> None:
    check_reachable(address)
    socket.ipv6 = is_ipv6(address)
    keep_alive(socket)
    socket.connect(address)
