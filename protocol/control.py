"""What nodes and people say to the coordinator, and what it says back."""

from typing import Any, Literal, TypeAlias

import msgspec

from protocol.alarms import ActiveAlarm
from protocol.certificates import Certificate, Revocation
from protocol.job import Job
from protocol.notices import Notice
from protocol.peer import Array, Count, Name
from protocol.settings import NonNegative, Positive

Status = Literal["waiting", "running", "converged", "partial", "unconverged", "failed"]
FeedState = Literal["waiting", "live", "silent", "stuck", "ended"]

# Seconds between a node's reports: until it is running, while it is, and once it has stopped.
EAGER_REPORT_INTERVAL = 0.1
REPORT_INTERVAL = 0.25
IDLE_REPORT_INTERVAL = 0.5

# Stands for the address of a node that listens on no port.
DIAL_ONLY = "dial-only"

# The names that these fields have on the wire and in checkpoints.
_RELEASED_NAMES = {"topology_digest": "layout", "penalty_scale": "stiffness"}


class Control(msgspec.Struct, frozen=True, kw_only=True, tag=True):
    """Travels as a map, with the class name under `type`."""


class Curve(msgspec.Struct, frozen=True):
    """How a node's work went: some `figure` at a few counts of steps, rows or ticks."""

    along: str
    figure: str
    counts: list[int]
    values: list[float]


class Progress(Control, frozen=True):
    """How far a node has come."""

    status: Status = "waiting"
    reason: str = ""
    notices: tuple[Notice, ...] = ()
    # Their texts, which is all that a node or a coordinator of an earlier release has.
    warnings: tuple[str, ...] = ()
    parameters: tuple[str, ...] = ()
    estimate: Array | None = None
    # The nodes that this estimate speaks for, and an epoch and root that identify them. A node
    # that has stopped gives the number of its verdict as the epoch.
    members: Count = 0
    epoch: Count = 0
    root: Name = ""
    steps: Count = 0
    rounds: Count = 0
    rows: Count = 0
    skipped: Count = 0
    skipped_by: dict[str, Count] = {}
    bytes_sent: Count = 0
    dropped: dict[str, Count] = {}
    seconds: NonNegative = 0.0
    # What else the learner says of its model, such as a spectrum.
    details: dict[str, Any] = {}
    # The same, of this node alone.
    own: dict[str, Any] = {}
    # For a stream: the mean squared error of recent predictions, and rows that came too fast.
    mse: NonNegative | None = None
    overflow: Count = 0
    # For a stream: rows that held a wild reading, which are not among `rows` or `skipped`.
    set_aside: Count = 0
    # For a live feed: how its sensors fare, and the seconds since its last row or its opening.
    feed_state: FeedState | None = None
    row_age: NonNegative | None = None
    curve: Curve | None = None
    # For each neighbour: "up", "connecting", or the likely reason why not.
    links: dict[Name, str] = {}
    # Rows that `data.where` left out, which are not among `rows` or `skipped`.
    filtered: Count = 0
    # For a stream: its `mse` had it learnt alone, and had it forecast no change.
    mse_alone: NonNegative | None = None
    mse_persistence: NonNegative | None = None
    # For a stream: the rows with no target that it has predicted.
    predicted: Count = 0
    # For a stream: rows that a quarantine has kept out or taken back, which are in no other count.
    quarantined: Count = 0
    alarms: tuple[ActiveAlarm, ...] = ()


class Report(Control, frozen=True, rename=_RELEASED_NAMES):
    """A node's telemetry. The first one enrols it, so a new coordinator needs nothing else."""

    name: Name
    incarnation: Count
    address: str
    pid: Count
    # The `number` of the assignment that the node holds, or zero.
    assignment: Count
    progress: Progress
    # From its assignment, so that a restarted coordinator learns of links and nodes added since.
    topology_digest: Count = 0
    neighbours: tuple[Name, ...] = ()


class Assignment(Control, frozen=True, rename=_RELEASED_NAMES):
    """A node's part in a job."""

    job: Job
    # Each neighbour's address; empty until that neighbour has enrolled.
    neighbours: dict[Name, str]
    nodes: Count
    # Kappa: the penalty, in units of the mean curvature, that suits this graph.
    penalty_scale: Positive
    number: Count = 0
    # A digest of the nodes and links that the job itself names.
    topology_digest: Count = 0
    # Public keys that the coordinator's allow-list has revoked.
    revoked: tuple[str, ...] = ()
    # The most links that any node has. Baselines weigh their neighbours by it.
    degree: Count = 0
    # Whether the job lists this node in `network.dial_only`.
    dial_only: bool = False
    # For the neighbours that were admitted by invitation.
    certificates: tuple[Certificate, ...] = ()


class Acknowledgement(Control, frozen=True):
    """Grants a signed request. It also tells a node, now and then, that its line still works."""


class Refusal(Control, frozen=True):
    reason: str


class StatusRequest(Control, frozen=True):
    pass


class Inquiry(Control, frozen=True):
    """Asks what the coordinator knows of a node, or of none. It enrols nothing."""

    name: Name = ""


class Briefing(Control, frozen=True):
    """The answer to an `Inquiry`."""

    # The coordinator's clock, in seconds since 1970.
    time: float
    job: Job
    # Why the node could not enrol, or could not as dial-only; or nothing.
    why_no_room: str = ""
    why_not_dial_only: str = ""
    is_listed_dial_only: bool = False
    # The address that it advertises, if it is running.
    address: str = ""
    # Each neighbour's address, which is empty if that neighbour is not running.
    neighbours: dict[Name, str] = {}
    # For the node and its neighbours.
    certificates: tuple[Certificate, ...] = ()
    revoked: tuple[str, ...] = ()


class Rejoined(Control, frozen=True):
    """A node's answer to the word to end a quarantine."""

    # False if its learner cannot end it, as when the job is still loading or the feed has ended.
    is_over: bool


# What anyone with an invitation may send, since these carry their own proof.
SignedRequest: TypeAlias = Certificate | Revocation
ToCoordinator: TypeAlias = Report | StatusRequest | Inquiry
ToNode: TypeAlias = Assignment | Acknowledgement | Refusal
