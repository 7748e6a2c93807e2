"""The topics on a node's publisher. A frame is its topic, then the encoded message.

Subscriptions match by prefix, so each topic ends in a zero byte, which no name holds.
"""

from functools import lru_cache

from protocol.limits import MAX_NODES

STATUS = b"status\0"
ESTIMATE = b"estimate\0"
ANNOUNCEMENT = b"at "


@lru_cache(maxsize=MAX_NODES)
def mailbox(recipient: str) -> bytes:
    return b"to " + recipient.encode() + b"\0"


def announcement(name: str, address: str) -> bytes:
    """Never published. Subscribing to it tells a node where its neighbour now listens."""
    return ANNOUNCEMENT + f"{address} {name}\0".encode()


def read_announcement(topic: bytes) -> tuple[str, str]:
    """The name and the address."""
    address, _, name = topic[len(ANNOUNCEMENT) : -1].decode(errors="replace").partition(" ")
    return name, address
