"""What a learner must supply.

A learner holds one node's data. Most are a `Minimiser`: the nodes pool their `moments`, one of
them turns the sum into a `preconditioner`, and each then states its `cost` in that preconditioner's
working coordinates. The others are a `Program`.
"""

import math
import zlib
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, Self

import numpy as np

from node_service.privacy.policy import Policy
from node_service.solve.objective import LocalObjective
from protocol.errors import InputError, quoted
from protocol.job import Data, Run
from protocol.peer import Array, Moments, Preconditioner, Termination
from protocol.result import Result
from protocol.settings import Section

MetricKind = Literal["full", "diagonal", "scalar"]
# What a linear score stands for: a mean, a count's log-mean, a class's log-odds, or only a side.
TargetKind = Literal["number", "count", "class", "margin"]


@dataclass(frozen=True)
class Rows:
    """A block of rows. They are complete, unless the learner keeps gaps."""

    features: Array
    target: Array | None = None
    weights: Array | None = None
    # The lower Cholesky factor of these rows' noise covariance.
    noise_root: Array | None = None
    # The columns that the settings ask for: one of text, and any number of numbers.
    labels: list[str] = field(default_factory=list)
    extra: Array | None = None
    # Each row's place in the file, from 0, counting the skipped ones.
    places: list[int] = field(default_factory=list)
    # Where the labels are times: each in one spelling, whatever its own form and zone.
    instants: list[str] = field(default_factory=list)
    # For each feature that is a category, the levels so far. Its values are places in this list.
    levels: Mapping[str, Sequence[str]] = field(default_factory=dict)
    # The same for a column of folds, which is the first of the `extra` ones.
    fold_levels: Sequence[str] = ()

    def only(self, kept: np.ndarray) -> "Rows":
        """The features, targets, weights and labels of the rows with these numbers."""
        return Rows(
            self.features[kept],
            None if self.target is None else self.target[kept],
            None if self.weights is None else self.weights[kept],
            labels=[self.labels[at] for at in kept] if self.labels else [],
        )


class ModelOutput(NamedTuple):
    """A model as the result shows it. `details` holds plain lists, numbers and text."""

    parameters: tuple[str, ...]
    estimate: Array
    details: dict[str, Any] = {}
    warnings: tuple[str, ...] = ()
    # What is true of this node alone.
    own: dict[str, Any] = {}


class Predictor(NamedTuple):
    """`apply` takes blocks of the `columns` in order. It gives NaN or None for a gap."""

    columns: list[str]
    apply: Callable[[Array], Any]
    # What else can be said of each row, such as a variance, by name.
    others: Mapping[str, Callable[[Array], Any]] = {}
    # For a model that can be scored: each row's linear score, or one for each class.
    scores: Callable[[Array], Array] | None = None
    target_kind: TargetKind | None = None
    # From scores to predictions.
    link: Callable[[Array], Any] = np.asarray


class Learner(ABC):
    class Settings(Section, frozen=True):
        """The keys of `[learner]`, apart from `kind`."""

        def check(self, data: Data) -> None:
            """Raise `InputError` if these settings clash with each other or with `data`."""

        def default_features(self) -> tuple[str, ...] | None:
            """The features of a job that lists none. None means the other numeric columns."""
            return None

        def label_column(self, data: Data) -> str | None:
            """A column to be read as text. It may be the target."""
            return None

        def per_node(self) -> Mapping[str, Mapping[str, object]]:
            """The settings that are tables with an entry for each node, by key."""
            return {}

        def side_file(self, node: str) -> tuple[str, str] | None:
            """The key and the path of a file that this node needs beside its data."""
            return None

        def time_column(self) -> str | None:
            """A column, among the extra ones or the label, that may hold dates and times."""
            return None

        def extra_columns(self) -> tuple[str, ...]:
            return ()

    # What the nodes must have in common. Usually these are the model's own parameters.
    parameters: tuple[str, ...]

    # Whether it is given rows that lack values, as NaN or as an empty label.
    keeps_gaps = False
    # Whether each node's features are those of its own file.
    has_own_columns = False
    # Warnings about its file, from whoever read it.
    data_warnings: tuple[str, ...] = ()
    # That its messages give rows away, which matters only if it has neighbours.
    exposure_warnings: tuple[str, ...] = ()
    # The name of its node, for messages.
    site = ""
    # Its site's own rules, for what can be checked only as the job goes on.
    policy: Policy | None = None
    # Why its site takes no part in the job, if it does not.
    refusal = ""

    def __init__(self, settings: Settings, data: Data) -> None:
        """`data.features` is filled in by now."""
        self.rows = self.skipped = 0
        # Those of the skipped rows whose cause is known.
        self.skipped_by: Counter[str] = Counter()
        # Changes with any of the rows, so that a verdict on other data is not taken for its own.
        self.data_digest = 0

    def skipped_by_cause(self) -> dict[str, int]:
        others = self.skipped - self.skipped_by.total()
        return dict(self.skipped_by + Counter({"a missing, unreadable or late value": others}))

    def attach(self, content: Any) -> None:  # noqa: B027
        """Take what its side file holds, before any rows."""

    def take(self, rows: Rows) -> None:
        """How a reader hands over a block."""
        for array in (rows.features, rows.target, rows.weights, rows.noise_root, rows.extra):
            if array is not None:
                self.data_digest = zlib.crc32(array.tobytes(), self.data_digest)
        texts = [*rows.labels, *(level for levels in rows.levels.values() for level in levels)]
        labels = "\0".join([*texts, *rows.fold_levels]).encode(errors="replace")
        self.data_digest = zlib.crc32(labels, self.data_digest)
        self.add(rows)

    @abstractmethod
    def add(self, rows: Rows) -> None:
        """Take in a block. Blocks may be many, so keep no more than the method needs."""

    def finish(self) -> None:  # noqa: B027
        """The file has been read."""

    @classmethod
    def predictor(cls, result: Result) -> Predictor:
        raise InputError(f"a model of kind {quoted(result.learner)} predicts nothing")


class Minimiser(Learner):
    # The number of columns that the preconditioner covers.
    width: int
    # False where its cost has a `root_iteration` in place of steps.
    steps_admm = True
    # False where only its proximal step is known, so that Newton's method cannot be used.
    has_gradient = True
    # What to tell a user whose cost has no finite optimum.
    penalty_advice = "add a penalty to the cost"

    # Whether it can learn categories whose levels are not known beforehand.
    takes_categories = False

    def with_columns(self, names: tuple[str, ...], places: np.ndarray) -> Self:
        """A copy with these features, taken from those places. A place of -1 is all zeros."""
        raise NotImplementedError

    def with_strength(self, strength: float) -> Self:
        """A copy with this value of the setting that cross-validation chooses."""
        raise NotImplementedError

    def under(self, preconditioner: Preconditioner) -> "Minimiser":
        """The learner with the columns and the penalty that the root has fixed there."""
        return self

    @abstractmethod
    def moments(self, metric_kind: MetricKind) -> Moments:
        """This node's share of the metric. It leaves the node."""

    @abstractmethod
    def preconditioner(self, pooled: Moments, metric_kind: MetricKind) -> Preconditioner:
        """Coordinates in which the pooled cost is as round as `metric_kind` allows.

        Raises `InputError` if the pooled data cannot be learnt from.
        """

    def live_preconditioner(self, pooled: Moments, metric_kind: MetricKind) -> Preconditioner:
        """As `preconditioner`, for a stream's data while it is still changing."""
        return self.preconditioner(pooled, metric_kind)

    @abstractmethod
    def objective(self, preconditioner: Preconditioner, members: int) -> LocalObjective:
        """This node's cost, with its 1/members share of any term that belongs to all."""

    distance_name = "relative distance from the final model"

    def distance(self, model: Array, final: Array, preconditioner: Preconditioner) -> float:
        return math.hypot(*(model - final)) / (math.hypot(*final) or 1.0)

    def parameter_names(self, preconditioner: Preconditioner) -> tuple[str, ...]:
        """The names of the first entries of the model that its cost has in this preconditioner."""
        return self.parameters

    def present(self, model: Array, preconditioner: Preconditioner) -> ModelOutput:
        return ModelOutput(self.parameters, model)


def require_target(data: Data) -> None:
    if data.target is None:
        raise InputError("name the column to predict, with data.target or --target")


def out_of_steps(run: Run) -> Termination:
    return Termination("unconverged", f"stopped at run.max_steps = {run.max_steps}")
