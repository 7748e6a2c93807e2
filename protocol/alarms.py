"""What has gone wrong at a node while it runs, and lasts until it is cleared."""

from typing import Literal, NamedTuple

import msgspec

AlarmKind = Literal[
    "quarantine", "unplaced_fault", "network_change", "stuck", "silent", "lost_neighbour"
]

# Those that the operator's word can end, the graver first. A stuck value is then taken for real.
ENDED_BY_REJOINING = ("quarantine", "stuck")


class Condition(NamedTuple):
    """The cause of an alarm, as the part that finds it tells it. The node adds the time."""

    kind: AlarmKind
    # One sentence, in which `NODE` stands for the node, as in a notice.
    text: str
    # The column that is most likely at fault.
    column: str | None = None
    # The row at which the trouble began, if that is known.
    since_row: int | None = None
    # Tells apart those of one kind: a neighbour's name, or a topic.
    subject: str | None = None
    # The row at which it was found, if the node may since have taken more.
    row: int | None = None


class ActiveAlarm(msgspec.Struct, frozen=True, kw_only=True):
    """One that has been raised and not cleared, as a status has it."""

    # An `AlarmKind`, or one that a later release has added.
    kind: str
    message: str
    # When it was raised: seconds since 1970, and the node's last row.
    time: float
    row: int
    column: str | None = None
    since_row: int | None = None
    subject: str | None = None
