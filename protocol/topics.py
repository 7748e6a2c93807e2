"""The topics on a node's publisher. A frame is its topic, then the encoded message.

Subscriptions match by prefix, so each topic ends in a zero byte, which no name holds.
"""

STATUS = b"status\0"
ESTIMATE = b"estimate\0"


def mailbox(recipient: str) -> bytes:
    return b"to " + recipient.encode() + b"\0"
