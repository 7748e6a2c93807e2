"""What neighbours say to each other.

An `Envelope` carries an `Update`, which is the sender's whole state as this neighbour needs it.
So a lost update is repaired by the next one, and a repeated one changes nothing.
What the root decides, and what the nodes answer, are bytes here: only the engines read them.
"""

import sys
from typing import Annotated, Any, TypeAlias

import msgspec
import numpy as np
from msgspec import Meta

from protocol.limits import MAX_NAME_LENGTH, MAX_NODES
from protocol.settings import NonNegative

Array: TypeAlias = np.ndarray[tuple[Any, ...], np.dtype[np.floating[Any]]]
Count = Annotated[int, Meta(ge=0, le=2**63 - 1)]
Finite = Annotated[float, Meta(ge=-sys.float_info.max, le=sys.float_info.max)]
Name = Annotated[str, Meta(max_length=MAX_NAME_LENGTH)]


class Message(msgspec.Struct, frozen=True, array_like=True, gc=False):
    """Travels as a list of its fields, in order. One with a `tag` has its class name first.

    No message refers back to itself, so the garbage collector need not follow them.
    """


class Broadcast(Message, frozen=True):
    """Something that the root has decided. The highest number holds."""

    number: Count
    body: bytes


class Subtotal(Message, frozen=True):
    """The answer of a node and all below it in the tree."""

    decision_number: Count
    # Over these nodes, the sum of a signed digest of each of their links. The two ends of a link
    # cancel, so it is zero only if no node is missed and none is counted twice.
    boundary: Count
    # What it holds, for a site's audit.
    kind: Name
    totals: bytes
    # For a count: a digest of the name and the data of each of these nodes.
    members: tuple[Count, ...] = ()
    # Why one of them cannot answer. There are then no totals.
    problem: str = ""
    # Of the tree below the sender.
    height: Annotated[int, Meta(ge=0, le=MAX_NODES)] = 0


class TreeState(Message, frozen=True):
    """The sender's place in the spanning tree, and what it knows of the root's decisions."""

    root: Name
    depth: Count
    # Whether the recipient is the sender's parent.
    is_child: bool
    # The numbers of the latest solver config and decision that the sender has.
    config_number: Count = 0
    decision_number: Count = 0
    # Members that were counted by a decision with a lower number than this are out of date.
    count_needed: Count = 0
    # Identifies the recipient's subtotal that the sender holds.
    subtotal_held: Count = 0
    # The sender has restarted, and is asking for its ADMM state.
    is_recovering: bool = False
    # Each of these is sent until the recipient shows that it has it.
    config: Broadcast | None = None
    decision: Broadcast | None = None
    subtotal: Subtotal | None = None


class AdmmState(Message, frozen=True):
    """The sender's ADMM message for one link."""

    # The solver config in whose coordinates it is made.
    config_number: Count
    # The sender's steps since the members last changed.
    steps: Count
    edge_message: Array
    # Now and then, the mean of the sender's edge states, for the recipient to keep. Or the one
    # that was kept for the recipient, returned to it after a restart.
    backup: Array | None = None
    is_backup_returned: bool = False


class Payload(Message, frozen=True):
    """What a program's round, or a stream's learner, sends that is not a plain array."""

    # What it holds, for a site's audit.
    kind: Name
    data: bytes


class Update(Message, frozen=True):
    # Rises whenever a node gains or loses a neighbour, and in lockstep when one restarts.
    epoch: Count
    # In lockstep, rounds start again in each epoch.
    round: Count
    tree_state: TreeState
    admm: AdmmState | None = None
    # What a program's round sends, and the reason why it has failed.
    program_data: Array | None = None
    program_failure: str = ""
    # In lockstep, the sender has stopped, and this is its last update of the epoch.
    final: bool = False
    payload: Payload | None = None


class Envelope(Message, frozen=True):
    job: Count
    sender: Name
    # Tells one start of the sender from the next, and rises with each.
    incarnation: Count
    # The recipient's incarnation as the sender knows it. Zero makes the message a greeting.
    addressee: Count
    sequence: Count
    # The sender's clock, and the recipient's own last clock plus the time since it came.
    clock: NonNegative
    echo: NonNegative
    # One more than the round of the recipient's latest update that has come, or zero.
    ack: Count = 0
    # The sender has heard nothing for a while, and asks for a sign of life.
    ping: bool = False
    update: Update | None = None
