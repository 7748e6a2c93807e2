"""Nothing unauthenticated is opened to the network unless the user asks for that."""

from pathlib import Path

from node_service.data.feeds.address import Address
from protocol.errors import InputError
from protocol.transport.addresses import is_loopback


def check_exposure(bind: str, keys: Path | None, insecure: bool) -> None:
    if not (is_loopback(bind) or keys or insecure):
        raise InputError(
            f"{bind} is beyond loopback: give --keys, or --insecure if the network is trusted"
        )


def check_feed_exposure(source: Address, keys: Path | None, insecure: bool) -> None:
    if source.scheme not in ("tcp", "zmq") or insecure or is_loopback(source.endpoint):
        return
    if source.scheme == "tcp":
        raise InputError(f"anyone who can reach {source} could send it rows: this needs --insecure")
    if keys and not source.publisher:
        raise InputError(f"{source} is not authenticated: add ?publisher=NAME to it, or --insecure")
