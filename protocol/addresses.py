"""TCP addresses, and the sockets that bind them."""

import ipaddress
import re
from typing import Any

import zmq

from protocol.errors import InputError, quoted

Socket = zmq.Socket[bytes]

_ADDRESS = re.compile(r"tcp://(\[[0-9a-fA-F:.]+\]|[A-Za-z0-9][A-Za-z0-9._-]*|\*):(\d{1,5}|\*)")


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


def bind(socket: zmq.Socket[Any], address: str) -> str:
    """Listen at `address`, and return it with the port filled in."""
    socket.ipv6 = ":" in split_address(address)[0]
    try:
        # ZeroMQ binds interfaces and numbers, not host names.
        socket.bind(address.replace("//localhost:", "//127.0.0.1:"))
    except zmq.ZMQError as error:
        cause = "the port is already in use" if error.errno == zmq.EADDRINUSE else None
        raise InputError(
            f"cannot listen at {address}: {cause or zmq.strerror(error.errno or 0)}"
        ) from None
    return socket.getsockopt_string(zmq.LAST_ENDPOINT)


def connect(socket: Socket, address: str) -> None:
    check_reachable(address)
    socket.ipv6 = ":" in split_address(address)[0]
    socket.connect(address)
