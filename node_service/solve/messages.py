"""What the root tells the nodes: the config under which they step, its asks, and its verdict."""

from collections.abc import Generator
from typing import Annotated, Any, ClassVar, Literal, NamedTuple, TypeAlias, TypeVar

import numpy as np
from msgspec import Meta

from node_service.network.decisions import Members
from node_service.network.totals import Totals
from protocol.errors import require_shape
from protocol.job import Run
from protocol.limits import MAX_NODES
from protocol.notices import Notice
from protocol.peer import Array, Count, Finite, Message
from protocol.settings import NonNegative, Positive

T = TypeVar("T")
Outcome = Literal["converged", "unconverged", "failed"]
_EMPTY: Array = np.zeros(0)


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
    # The pooled weight of the rows, and whatever else the learner fixes for all.
    weight: NonNegative = 0.0
    extra: Array | None = None
    # A linear model's score where every working coordinate is zero.
    level: Finite = 0.0
    # The pooled mean of the rows' offsets, which has been taken from the level.
    mean_offset: Finite = 0.0
    # Whether an evaluation carries the Hessian, and the change of coordinates that has followed it.
    follows_curvature: bool = False
    rescaling: Array | None = None
    # How many of the basis's last columns change no row's prediction.
    nullity: Count = 0
    notices: tuple[Notice, ...] = ()

    def check(self, width: int) -> None:
        """Raises `BadMessageError` unless it is for so many columns."""
        require_shape(self.basis.shape[:1] == self.spread.shape == (width,))
        require_shape(self.basis.ndim <= 2 and self.nullity <= self.basis.shape[-1] <= width)
        require_shape(self.origin.shape in ((0,), (width,)))


class PenaltyPath(Message, frozen=True):
    """How far a cross-validation has come."""

    # The pooled weight of each fold.
    folds: dict[str, NonNegative]
    # The strongest penalty first. They are known once one has been scored.
    values: tuple[NonNegative, ...] = ()
    # For each value so far, each fold's score, where it has one.
    scores: tuple[tuple[Finite | None, ...], ...] = ()
    # Each fold's model for the latest of those, from which the next begins.
    models: tuple[Array, ...] = ()
    notices: tuple[Notice, ...] = ()
    # Where one model is judged and nothing is chosen: each fold's metrics.
    metrics: tuple[dict[str, Finite], ...] = ()

    @property
    def is_finished(self) -> bool:
        return len(self.scores) == len(self.values) > 0


class PooledDesign(Message, frozen=True):
    """What the root has found so far of the parts of a design that depend on all the rows."""

    # By the text of a call, such as a spline's: its constants, or the state of the search for them.
    found: dict[str, tuple[Finite, ...]] = {}
    searching: dict[str, tuple[Finite, ...]] = {}
    # For a design that can use no row until it has them: the levels of each category.
    levels: dict[str, tuple[str, ...]] | None = None


class Memories(Message, frozen=True):
    """What the root fixes for a stream's models at one horizon, of which each has its memory."""

    # None is the agreement's own.
    preconditioner: Preconditioner | None = None
    # The number of the one that predicts best. None if no node has a row for them.
    chosen: Count | None = None
    # For each: its pooled curvature over the preconditioner's, and its L2 penalty.
    shares: Array = _EMPTY
    penalties: Array = _EMPTY
    # Whether the pooled rows are enough to predict from.
    is_determined: bool = False
    # That of an interval about the chosen model's prediction, by the nodes' errors.
    half_width: NonNegative | None = None
    # How far from the origin of the working coordinates a sane model can be, if that is known.
    reach: NonNegative | None = None


class Agreement(Message, frozen=True):
    """What the root's learner fixes for all, from the pooled totals."""

    preconditioner: Preconditioner
    # Those of each category whose levels the job does not list.
    levels: dict[str, tuple[str, ...]] = {}
    # A classifier's. Where they are balanced, also the factor on the weight of each one's rows.
    classes: tuple[str, ...] = ()
    class_weights: Array | None = None
    # Under cross-validation: its state, and the penalty that is being tried, or was chosen.
    path: PenaltyPath | None = None
    strength: NonNegative | None = None
    design: PooledDesign | None = None
    # For a family whose shape is fitted too: whether that is yet to be done, and then its value.
    seeks_shape: bool = False
    shape: NonNegative | None = None
    # The pooled sums by which each site compares its columns with the others'.
    columns: Array | None = None
    # For a stream: its models at each horizon, and whether no more rows will come.
    horizons: tuple[Memories, ...] = ()
    is_last: bool = False
    # The longest time that a node takes as one step of its lags and horizons.
    step: NonNegative = 0.0

    @property
    def is_validating(self) -> bool:
        return self.path is not None and not self.path.is_finished


class SolverConfig(Message, frozen=True, tag=True):
    """The coordinates and the penalty with which all nodes step. The highest number holds."""

    agreement: Agreement
    # False pauses ADMM, while the root takes Newton steps.
    stepping: bool = True
    # Whether all the rows are in, so that probes will follow.
    is_final: bool = True
    # How often the preconditioner has been rescaled.
    rescalings: Count = 0
    # The engine fills in the rest, as it puts the config in force.
    number: Count = 0
    members: Members = Members(0, (0,), 0)
    penalty: Positive = 1.0
    # In lockstep, the epoch and round by which every node will have heard, and in which all switch.
    epoch: Count = 0
    start: Count = 0
    height: Annotated[int, Meta(ge=0, le=MAX_NODES)] = 0
    # The root's model so far, for a newcomer to start from.
    model: Array | None = None

    @property
    def preconditioner(self) -> Preconditioner:
        return self.agreement.preconditioner


class Verdict(Message, frozen=True, tag=True):
    outcome: Outcome
    reason: str = ""
    notices: tuple[Notice, ...] = ()
    # The model that every node ends with. With none, each keeps its own.
    model: Array | None = None
    details: dict[str, Any] = {}
    # What a node needs of the pooled sums to judge its own rows. No result shows it.
    pooled: dict[str, Array] = {}


def out_of_steps(run: Run) -> Verdict:
    return Verdict("unconverged", f"stopped at run.max_steps = {run.max_steps}")


class Ask(Message, frozen=True, tag=True):
    """A question that every node answers with `Totals`. A learner may define its own."""

    # What a site's audit calls the answer.
    kind: ClassVar[str] = "evaluation"


class CountRows(Ask, frozen=True):
    """Who is there, and with what data?"""

    kind = "moments"
    # Whether to send second moments in full, whatever the job's metric.
    full: bool = False
    # That under which to count, if the design has been waiting for it.
    design: PooledDesign | None = None


class Probe(Ask, frozen=True):
    """How does your cost look at this point?"""

    point: Array
    # Above zero, this asks for the cost with a barrier of this weight in place of its kinks.
    smoothing: NonNegative = 0.0
    # The latest point of the root's Newton steps and their count, for it to go on after a restart.
    reached: Array | None = None
    steps: Count = 0
    # The point may well be the answer, so what `Summarise` asks for is wanted with it.
    wants_summary: bool = False


class Summarise(Ask, frozen=True):
    """What are the sums for the metrics and standard errors of this verdict's model?"""

    kind = "fit sums"
    # It is issued once they have been added to it.
    verdict: Verdict
    # For a classifier, the bins of each histogram of scores. None asks for the usual ones.
    edges: Array | None = None
    # For a likelihood that needs it, the dispersion that an earlier sum has given.
    dispersion: Positive | None = None


class Pending(NamedTuple):
    """An ask that an earlier root made, with its answer."""

    ask: Ask
    totals: Totals


# A part of a fit that the root runs: it yields each ask, and is sent the network's totals.
Asking: TypeAlias = Generator[Ask, Totals, T]
