"""What a learner can do, as data. The rest of the program asks this, and never its name."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from enum import Enum
from pathlib import Path
from typing import Any, NamedTuple, get_args

from node_service.data.design.design import Design
from node_service.data.design.folds import RowFolds
from node_service.data.notes import Annotations
from node_service.data.ticks import Note
from node_service.solve.learner import Learner, Program, Setup
from protocol.errors import InputError
from protocol.job import Data, Method
from protocol.peer import Array
from protocol.result import Result
from protocol.settings import Section

# The values of `run.method` that suit each sort of cost.
BATCH_METHODS = tuple(each for each in get_args(Method) if each != "diffusion")
STREAM_METHODS = ("admm", "printed", "alone")


class LearnerSettings(Section, frozen=True):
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

    def annotations(self) -> Annotations | None:
        """Given by a stream that predicts its rows, and so wants those with no target too."""
        return None

    def extra_columns(self) -> tuple[str, ...]:
        return ()

    def weight_column(self) -> tuple[str | None, bool]:
        """Its name, and whether it holds variances."""
        return None, False

    def noise(self, node: str) -> float | str | None:
        """The variance of all that node's rows, or the path of their covariance matrix."""
        return None

    def row_folds(self, node: str) -> RowFolds | None:
        return None

    def unmaskable(self) -> Iterator[str]:
        """What these settings ask for that cannot be had from masked sums."""
        yield from ()


class Input(NamedTuple):
    """What a learner reads."""

    # Rows as they come, and not a whole table.
    is_feed: bool = False
    # Whether it is given rows that lack values, as NaN or as an empty label.
    keeps_gaps: bool = False
    # Whether each node's features are those of its own file.
    has_own_columns: bool = False
    # Whether it can learn categories whose levels are not known beforehand.
    finds_levels: bool = False
    # Whether it keeps to `data.range`.
    takes_range: bool = False
    # Whether its columns may be a formula's, and whether that may have an offset.
    takes_formula: bool = False
    takes_offset: bool = False
    # Whether some of its terms may be each node's own.
    takes_local: bool = False
    # For a feed: whether its target is 1 for the labels in `data.positive`, and else 0.
    takes_positive: bool = False
    # Whether every level of a category has a column, with none left out as the reference.
    keeps_every_level: bool = False


class Sends(Enum):
    """What a node's messages hold. A policy allows the first two unless it lists its learners."""

    MEANS = "sums of the columns"
    SUMS = "sums of the columns, of their products, and of other functions of a row"
    OWN_SUMS = "those sums, and whatever a user's own code returns"
    ROWS = "single rows, or what is as good"


class Lagging(NamedTuple):
    """For a model that predicts each row from those before it."""

    annotations: Annotations
    # Begins a pass over a table. That then turns each block into what `apply` takes: for the
    # forecast made at each row or, if it is for scoring, for that of the row's own target.
    start: Callable[[bool], Callable[[Array, Sequence[Note]], Array]]


@dataclass(frozen=True)
class Predictor:
    """`apply` takes blocks of the `columns` in order. It gives NaN or None for a gap."""

    columns: list[str]
    apply: Callable[[Array], Any]
    # What else can be said of each row, such as a variance, by name.
    others: Mapping[str, Callable[[Array], Any]] = field(default_factory=dict)
    # The names of the classes, and what gives a column of probabilities for each.
    probabilities: tuple[Sequence[str], Callable[[Array], Array]] | None = None
    # That which makes the columns from a table, where the result has stored one.
    design: Design | None = None
    lagging: Lagging | None = None


class Narrowing(NamedTuple):
    """A job's settings and design, before and after it has dropped some features."""

    old_settings: Any
    old_design: Design
    settings: Any
    design: Design
    intercept: bool


class Learnt(NamedTuple):
    """What a checkpoint holds of a stream's learner."""

    state: dict[str, Any]
    parameters: tuple[str, ...]
    model: list[float] | None


@dataclass(frozen=True)
class Spec:
    settings: type[LearnerSettings]
    # It is given those settings, and all else that the learner needs.
    build: Callable[[Any, Setup], Learner]
    sends: Sends
    _: KW_ONLY
    input: Input = field(default_factory=Input)
    methods: tuple[str, ...] = ("admm",)
    # Whether all that it asks for are sums over rows, which can be masked.
    is_maskable: bool = False
    # Reads the file that `LearnerSettings.side_file` names.
    side_file: Callable[[Path, Data], Any] | None = None
    predictor: Callable[[Result], Predictor] | None = None
    # For a stream: the settings that a job may change without taking the meaning from its state.
    adjustable: frozenset[str] = frozenset()
    # For a stream: what is left of its state when features are dropped.
    narrow: Callable[[Learnt, Narrowing], Learnt | None] | None = None
    # The settings that a new job should have, though they are not the defaults.
    advised: Mapping[str, str] = field(default_factory=dict)
    # Whether it is a user's, from a plugin.
    is_own: bool = False

    @property
    def is_program(self) -> bool:
        return isinstance(self.build, type) and issubclass(self.build, Program)


def require_target(data: Data) -> None:
    if data.target is None:
        raise InputError("name the column to predict, with data.target or --target")


def stored_design(result: Result) -> Design | None:
    state = result.details.get("design")
    return None if state is None else Design.restored(state, result.data)
