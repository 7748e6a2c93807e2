"""The topics on a node's publisher. A frame is its topic, then the encoded message.

Subscriptions match by prefix, so each topic ends in a zero byte, which no name holds.
"""

from functools import lru_cache

from protocol.limits import MAX_NODES

STATUS = b"status\0"
ESTIMATE = b"estimate\0"
ANNOUNCEMENT = b"at "
REJOIN = b"rejoin "

# How a frame begins that asks a publisher for a topic, or gives it up.
SUBSCRIBE = b"\x01"
CANCEL = b"\x00"

# ZeroMQ spends tens of bytes on each byte of a subscription, so a publisher limits its frames.
MAX_UPSTREAM_FRAME_BYTES = 4096
_PART_BYTES = 4000
# A frame that began with a 0 or a 1 would be read as a subscription.
_PART = b">"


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


def rejoin(raised_at: float) -> bytes:
    """Subscribing to it ends the quarantine whose alarm has that time, and so never a later one.

    The node then publishes on it whether that quarantine is over.
    """
    return REJOIN + f"{raised_at:.6f}\0".encode()


def upstream_frames(sender: str, envelope: bytes) -> list[bytes]:
    """The parts of a message from a dial-only node to a neighbour's publisher."""
    whole = sender.encode() + b"\0" + envelope
    return [_PART + whole[at : at + _PART_BYTES] for at in range(0, len(whole), _PART_BYTES)]


def read_upstream(frames: list[bytes]) -> tuple[str, bytes]:
    """The name that the sender gives, and the envelope."""
    whole = b"".join(frame[len(_PART) :] for frame in frames)
    sender, _, envelope = whole.partition(b"\0")
    return sender.decode(errors="replace"), envelope
