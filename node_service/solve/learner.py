"""What an engine needs of a learner, which holds one node's data.

Most are a `Minimiser`: the nodes pool their `moments`, the root turns the total into an
`Agreement`, and each node then states its `LocalFit` under that. The others are a `Program`.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Literal, NamedTuple

from msgspec.structs import replace

from node_service.data.counts import RowCounts
from node_service.data.design.design import Batch, Design
from node_service.data.design.mentions import Mentions
from node_service.data.site_columns import SiteColumns
from node_service.network.communicator import Communicator, Steps
from node_service.network.totals import Totals, values_of
from node_service.privacy.policy import Policy
from node_service.solve.messages import (
    Agreement,
    Ask,
    Asking,
    CountRows,
    PenaltyPath,
    PooledDesign,
    Summarise,
    Verdict,
)
from node_service.solve.objective import NOT_FINITE, Objective
from protocol.errors import BadMessageError, InputError
from protocol.job import Data, Job
from protocol.notices import Notice, Notices
from protocol.peer import Array

MetricKind = Literal["full", "diagonal", "scalar"]


@dataclass(frozen=True)
class Setup:
    """What a learner is built from, beside its settings. Only rows are given to it later."""

    job: Job
    design: Design
    site: str = ""
    policy: Policy | None = None
    # What its side file holds.
    side_file: Any = None
    # Why its site takes no part in the job, if it does not.
    refusal: str = ""
    counts: RowCounts = field(default_factory=RowCounts)
    notices: Notices = field(default_factory=Notices)
    columns: SiteColumns = field(default_factory=SiteColumns)
    mentions: Mentions = field(default_factory=Mentions)
    # Whether its site wants no warning that slow rows can be worked out.
    accepts_slow_rows: bool = False

    def checks(self) -> Totals:
        """Its part in the sums that show whether the job and the sites' data go together."""
        return self.columns.totals() | self.mentions.totals(self.design)

    @property
    def data(self) -> Data:
        """The job's, with the design's columns as its features."""
        return replace(self.job.data, features=self.design.names)


class ModelOutput(NamedTuple):
    """A model as the result shows it. `details` holds plain lists, numbers and text."""

    parameters: tuple[str, ...]
    estimate: Array
    details: dict[str, Any] = {}
    notices: tuple[Notice, ...] = ()
    # What is true of this node alone.
    own: dict[str, Any] = {}


class WarmStart(NamedTuple):
    """The estimate and the edge states in the model's own units, which nothing rescales."""

    model: Array
    edge_states: dict[str, Array]


class Learner:
    # What the nodes must have in common. Usually these are the model's own parameters.
    parameters: tuple[str, ...] = ()

    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        self.counts = setup.counts
        self.notices = setup.notices
        self.refusal = setup.refusal
        # What its messages give away at present. The engine keeps this up to date.
        self.exposure: list[Notice] = []
        self.notices.watch(self.exposure.copy)

    def add(self, batch: Batch) -> None:
        """Take in a block of a table. Blocks may be many, so keep no more than the method needs."""
        raise NotImplementedError("it takes no table")

    def finish(self) -> None:
        """The table has been read."""


class LocalFit:
    """One node's part in a fit, under one agreement. It answers the root's asks."""

    # What to tell a user whose cost has no finite optimum.
    penalty_advice = "add a penalty to the cost"
    # Whether `conclude` asks for a summary, which a probe may then bring along.
    has_summary = False

    def __init__(
        self,
        objective: Objective,
        names: tuple[str, ...],
        present: Callable[[Array], ModelOutput] | None = None,
    ) -> None:
        self.objective = objective
        # Those of the first entries of the objective's model.
        self.names = names
        self.present = present or partial(ModelOutput, names)

    def begin(self, earlier: WarmStart | None) -> WarmStart | None:
        """It is now in force. Returns where to start, from where the node had got to."""
        return earlier

    def fits(self, request: Ask | Verdict) -> bool:
        """Whether what the root has sent has the shapes that this node expects."""
        if isinstance(request, Verdict):
            return request.model is None or self.objective.is_model(request.model)
        return isinstance(request, CountRows) or self.accepts(request)

    def accepts(self, ask: Ask) -> bool:
        return self.objective.accepts(ask)

    def answer(self, ask: Ask) -> Totals:
        return self.objective.answer(ask)

    def present_verdict(self, verdict: Verdict) -> ModelOutput:
        """The verdict's model, with whatever this node can say of it from its own rows."""
        assert verdict.model is not None
        return self.present(verdict.model)

    # The rest is called at the root only.

    def validate(self, pending: Ask | None) -> Asking[PenaltyPath]:
        """While the agreement `is_validating`: its path, with more scores."""
        raise BadMessageError("shape")

    def find_shape(self) -> Asking[Agreement]:
        """If the agreement `seeks_shape`: the one that has it."""
        raise BadMessageError("shape")

    def conclude(self, ask: Summarise, totals: Totals | None) -> Asking[Verdict]:
        """The verdict as it is issued. `totals` are the answer to `ask`, if that is at hand."""
        yield from ()
        return ask.verdict


class Minimiser(Learner, ABC):
    # The kinds of ask that it defines for itself.
    asks: tuple[type[Ask], ...] = ()
    # A full metric is 8 p^2 bytes a link. Past this many parameters it is not the default.
    widest_full_metric: float = 500
    distance_name = "relative distance from the final model"

    def under(self, design: PooledDesign | None) -> "Minimiser":
        """The learner that answers a count, when so much is known of the design."""
        return self

    def further(self, totals: Totals) -> PooledDesign | None:
        """From the totals of its count: what to count under next, if it cannot yet `agree`."""
        return None

    def needs(self) -> Totals:
        """What the root must know of all the rows to fix the columns, such as their levels."""
        return {}

    @abstractmethod
    def moments(self, metric: MetricKind, needs: Totals | None = None) -> Totals:
        """This node's share of the metric. Given the pooled `needs`, it is in their columns."""

    @abstractmethod
    def agree(self, totals: Totals, metric: MetricKind, path: PenaltyPath | None) -> Agreement:
        """From the pooled needs and moments: coordinates as round as the `metric` allows.

        Raises `InputError` if the pooled data cannot be learnt from.
        """

    def agree_for_now(self, totals: Totals, metric: MetricKind) -> Agreement:
        """For a stream's data while it is still changing."""
        return self.agree(totals, metric, None)

    @abstractmethod
    def local_fit(self, agreement: Agreement, members: int) -> LocalFit:
        """With its 1/members share of any term that belongs to all.

        Raises `BadMessageError` if the agreement does not fit this node's data.
        """

    def distance(self, model: Array, final: Array, local: LocalFit) -> float:
        return math.hypot(*(model - final)) / (math.hypot(*final) or 1.0)


class Program(Learner, ABC):
    """A method that is more than one minimisation. Every node runs it, in lockstep.

    When the membership changes, or a node restarts, it is run again on the same learner.
    """

    # What it gives to `Communicator.note`.
    figure = ""
    shown: ModelOutput | None = None

    @abstractmethod
    def run(self, comm: Communicator) -> Steps[Verdict]:
        """Raising `InputError` at any one node ends the job at all, with that message."""

    def model_output(self) -> ModelOutput | None:
        """The model so far, if there is one. It is asked for many times a second."""
        return self.shown


def weight_of(moments: Totals) -> float:
    """Every learner's moments have a part called "features", or one called "weight"."""
    pooled = values_of(moments)
    if any(value is None for value in pooled.values()):
        raise InputError(NOT_FINITE)
    return float(pooled["features"].weight if "features" in pooled else pooled["weight"])
