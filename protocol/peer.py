"""What neighbours say to each other.

An `Envelope` carries an `Update`, which is the sender's whole state as this neighbour needs it.
So a lost update is repaired by the next one, and a repeated one changes nothing.
"""

import sys
from typing import Annotated, Any, Literal, TypeAlias

import msgspec
import numpy as np
from msgspec import Meta

from protocol.limits import MAX_NAME_LENGTH, MAX_NODES
from protocol.settings import NonNegative, Positive

Array: TypeAlias = np.ndarray[tuple[Any, ...], np.dtype[np.floating[Any]]]
Count = Annotated[int, Meta(ge=0, le=2**63 - 1)]
Finite = Annotated[float, Meta(ge=-sys.float_info.max, le=sys.float_info.max)]
Name = Annotated[str, Meta(max_length=MAX_NAME_LENGTH)]
Outcome = Literal["converged", "unconverged", "failed"]


class Message(msgspec.Struct, frozen=True, array_like=True, gc=False):
    """Travels as a list of its fields, in order. One with a `tag` has its class name first.

    No message refers back to itself, so the garbage collector need not follow them.
    """


class Column(Message, frozen=True):
    """A column of the design: a feature's own values, or the indicator of one of its levels."""

    feature: str
    level: str | None = None


class Coding(Message, frozen=True):
    """How one site spells a classifier's outcome."""

    # Such as "numbers" or "yes/no".
    kind: str
    site: str
    labels: tuple[str, ...]


class Moments(Message, frozen=True):
    """The shape of some nodes' data, from which the metric is made."""

    weight: NonNegative
    # Column means. Empty where the columns are not centred.
    mean: Array
    # A square root of the second moments about `mean`: a matrix, or only its column norms.
    r_factor: Array
    # Whatever else the learner needs: numbers to be added up, and labels to be gathered.
    tally: Array | None = None
    labels: tuple[str, ...] = ()
    # The labels of rows that have no weight.
    weightless_labels: tuple[str, ...] = ()
    # One site for each kind of spelling that there is.
    codings: tuple[Coding, ...] = ()
    # Where there are categories: what each column is. These nodes have no other levels.
    columns: tuple[Column, ...] = ()
    # The weight of each class, if they are to be balanced, and of each fold of a cross-validation.
    class_weights: dict[str, NonNegative] = {}
    fold_weights: dict[str, NonNegative] = {}


class Preconditioner(Message, frozen=True):
    """Working coordinates in which the metric is a multiple of the identity."""

    # The point on which the columns are centred. Empty where they are not.
    origin: Array
    # From working coordinates to coefficients: a matrix, or only its diagonal.
    basis: Array
    # The size of each column about the origin. It scales rounding errors.
    spread: Array
    # The pooled cost's typical curvature in these coordinates, and a lower bound on it.
    curvature: Positive
    strong_convexity: NonNegative
    warnings: tuple[str, ...] = ()
    # The pooled weight of the rows, their labels, and whatever else the learner fixes for all.
    weight: NonNegative = 0.0
    labels: tuple[str, ...] = ()
    extra: Array | None = None
    # Whether an evaluation carries the Hessian, and the change of coordinates that has followed it.
    follows_curvature: bool = False
    rescaling: Array | None = None
    # How many of the basis's last columns change no row's prediction.
    nullity: Count = 0
    # Where there are categories: a column for every level, those of reference included.
    columns: tuple[Column, ...] = ()
    # Where the classes are balanced: the factor on the weight of each one's rows.
    class_weights: Array | None = None
    # Under cross-validation: the value of `alpha` or `C` that is being tried, or was chosen.
    strength: NonNegative | None = None


class StatsRequest(Message, frozen=True, tag=True):
    """Request: who is there, and with what data?"""

    # Whether to send second moments in full, whatever the job's metric.
    full: bool = False


class Stats(Message, frozen=True, tag=True):
    """Response to a `StatsRequest`, for a node and all below it in the tree."""

    # For each of these nodes, a digest of its name and its data.
    member_ids: Annotated[tuple[Count, ...], Meta(min_length=1)]
    height: Annotated[int, Meta(ge=0, le=MAX_NODES)]
    parameters: tuple[str, ...]
    moments: Moments
    # Whether more rows may yet come to any of them.
    open: bool = False
    problem: str = ""
    # The most nodes that any of them takes the job to have.
    expected: Count = 0


class Members(Message, frozen=True):
    """The nodes, and the data, that a solver config or a verdict belongs to."""

    # The number of the decision that asked who is there.
    counted_by: Count
    ids: Annotated[tuple[Count, ...], Meta(min_length=1)]
    # How many nodes the job has.
    expected: Count


class PenaltyPath(Message, frozen=True):
    """How far a cross-validation has come."""

    # The pooled moments, from which each value's preconditioner is made.
    moments: Moments
    # The strongest penalty first. They are known once one has been scored.
    values: tuple[NonNegative, ...] = ()
    # For each value so far, each fold's score, where it has one.
    scores: tuple[tuple[Finite | None, ...], ...] = ()
    # Each fold's model for the latest of those, from which the next begins.
    models: tuple[Array, ...] = ()
    warning: str = ""


class SolverConfig(Message, frozen=True):
    """The coordinates and the penalty with which all nodes step. The highest number holds."""

    number: Count
    members: Members
    preconditioner: Preconditioner
    penalty: Positive
    # In lockstep, the epoch and round by which every node will have heard, and in which all switch.
    epoch: Count = 0
    start: Count = 0
    height: Annotated[int, Meta(ge=0, le=MAX_NODES)] = 0
    # Whether all the rows are in, so that probes will follow.
    closing: bool = True
    # The root's model so far, for a newcomer to start from.
    model: Array | None = None
    # False pauses ADMM under the full metric, while the root takes Newton steps.
    stepping: bool = True
    # How often the preconditioner has been rescaled.
    rescalings: Count = 0
    path: PenaltyPath | None = None


class SearchState(Message, frozen=True):
    """How far the root's own iteration has come, so that it can go on after a restart."""

    # The latest point, or the starts of a clustering, laid out as in an `EvalRequest`.
    point: Array
    clusters: tuple[Count, ...] = ()
    stage: Count = 0
    # What is left of that stage's budget.
    tries: Count = 0
    # The Newton steps taken so far.
    steps: Count = 0


class EvalRequest(Message, frozen=True, tag=True):
    """Request: how does your cost look at this point?"""

    # For clustering, a matrix with a row for each cluster of each start.
    point: Array
    # Above zero, this asks for the cost with a barrier of this weight in place of its kinks.
    smoothing: NonNegative = 0.0
    # For clustering: how many rows each start has, and whether they are K-means seeds.
    clusters: tuple[Count, ...] = ()
    seeding: bool = False
    search: SearchState | None = None
    # The point may well be the answer, so the sums of a `SummaryRequest` are wanted with it.
    wants_summary: bool = False


class Sums(Message, frozen=True, tag=True):
    """Named sums over the rows of a node and all below it. They are pooled by addition alone."""

    numbers: dict[str, Finite]
    arrays: dict[str, Array]
    # One of them could not be made, so there are none.
    non_finite: bool = False


class Evaluation(Message, frozen=True, tag=True):
    """Response to an `EvalRequest`: sums over a node and all below it."""

    value: Finite
    gradient: Array
    # A lower bound on the curvature.
    strong_convexity: NonNegative = 0.0
    # Whether all these nodes have used up their steps.
    step_limit_reached: bool = False
    hessian: Array | None = None
    tally: Array | None = None
    # For a cost with kinks: the furthest from the probe that one of these gradients was taken.
    gap: NonNegative = 0.0
    # Some node's cost is not finite at this probe, so the sums say nothing.
    non_finite: bool = False
    problem: str = ""
    # Which inner loop, at which node, has reached its cap since the last probe.
    capped: str = ""
    summary: Sums | None = None


class Termination(Message, frozen=True, tag=True):
    """The verdict: a last request, which needs no response."""

    outcome: Outcome
    reason: str = ""
    warnings: tuple[str, ...] = ()
    # The model that every node ends with. With none, each keeps its own.
    model: Array | None = None
    details: dict[str, Any] = {}


class SummaryRequest(Message, frozen=True, tag=True):
    """Request: the `Sums` for the metrics and standard errors of this verdict's model."""

    # It is issued once they have been added to it.
    verdict: Termination
    # For a classifier, the bins of each histogram of scores. None asks for the usual ones.
    edges: Array | None = None


class FoldFit(Message, frozen=True, tag=True):
    """A model that was fitted without one fold, and is to be scored on it."""

    model: Array
    # Why the fit did not converge, if it did not.
    reason: str = ""


class FoldRequest(Message, frozen=True, tag=True):
    """Request: for each fold, a probe of the other folds' cost, or the fit of a model to it.

    With no tasks, it asks for each fold's second moments.
    """

    tasks: tuple[EvalRequest | FoldFit, ...] = ()


class FoldResponse(Message, frozen=True, tag=True):
    """Response to a `FoldRequest`, with a part for each fold."""

    parts: tuple[Evaluation | Sums, ...]


Request: TypeAlias = StatsRequest | EvalRequest | FoldRequest | SummaryRequest | Termination
Response: TypeAlias = Stats | Evaluation | FoldResponse | Sums


class Decision(Message, frozen=True):
    """What the root asks of the network. The highest number holds."""

    number: Count
    request: Request
    # The number of the solver config that was in force.
    config_number: Count = 0
    # For a verdict: whose it is.
    members: Members | None = None


class Subtotal(Message, frozen=True):
    """The response of a node and all below it in the tree."""

    decision_number: Count
    # Over these nodes, the sum of a signed digest of each of their links. The two ends of a link
    # cancel, so it is zero only if no node is missed and none is counted twice.
    boundary: Count
    response: Response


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
    config: SolverConfig | None = None
    decision: Decision | None = None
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


class Parcel(Message, frozen=True):
    """What a program's round sends that is not an array of numbers."""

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
    parcel: Parcel | None = None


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
