"""What a learner must supply.

A learner holds one node's data. The nodes pool their `moments`, one of them turns the sum
into a `frame`, and each then states its `cost` in that frame's working coordinates.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from protocol.job import Data
from protocol.messages import Array, Frame, Moments
from protocol.settings import Section

Detail = Literal["full", "diagonal", "scalar"]


@dataclass(frozen=True)
class Rows:
    """A block of complete rows."""

    features: Array
    target: Array | None = None
    weights: Array | None = None
    # The lower Cholesky factor of these rows' noise covariance.
    noise_root: Array | None = None


class Cost(ABC):
    """One node's cost f_i over working coordinates u. The model is `matrix @ u + offset`."""

    matrix: Array
    offset: Array
    # How far a unit of each model parameter moves a typical row's prediction.
    spread: Array
    # A lower bound on the curvature of f_i, or zero.
    floor: float
    # The sum of these costs is a plain mean, wanted only so that the nodes end alike.
    # The root then reads it from the first probe, which noise on the links cannot disturb.
    is_only_a_meeting = False

    @abstractmethod
    def step(self, centre: Array, pull: float, previous: Array) -> Array:
        """The minimiser of f_i(u) + pull / 2 * |u - centre|^2. `previous` is the last one."""

    @abstractmethod
    def measure(self, point: Array) -> tuple[float, Array]:
        """The value and the gradient of f_i."""

    def settled(self, estimate: Array) -> "Cost":
        """The cost on which to finish, once no more rows will come."""
        return self

    def model(self, point: Array) -> Array:
        return self.matrix @ point + self.offset


class Learner(ABC):
    class Settings(Section, frozen=True):
        """The keys of `[learner]`, apart from `kind`."""

        def check(self, data: Data) -> None:
            """Raise `InputError` if these settings clash with each other or with `data`."""

        def default_features(self) -> tuple[str, ...] | None:
            """The features of a job that lists none. None means the other numeric columns."""
            return None

    parameters: tuple[str, ...]
    # The number of columns that the frame covers.
    width: int

    def __init__(self, settings: Settings, data: Data) -> None:
        """`data.features` is filled in by now."""
        self.rows = self.skipped = 0

    @abstractmethod
    def add(self, rows: Rows) -> None:
        """Take in a block. Blocks may be many, so keep no more than the method needs."""

    @abstractmethod
    def moments(self, detail: Detail) -> Moments:
        """This node's share of the metric. It leaves the node."""

    @abstractmethod
    def frame(self, pooled: Moments, detail: Detail) -> Frame:
        """Coordinates in which the pooled cost is as round as `detail` allows."""

    @abstractmethod
    def cost(self, frame: Frame, members: int) -> Cost:
        """This node's cost, with its 1/members share of any term that belongs to all."""

    def describe(self, model: Array) -> dict[str, Any]:
        """What else the result should say of a model, as plain lists and numbers."""
        return {}

    @classmethod
    @abstractmethod
    def inputs(cls, settings: Settings, parameters: Sequence[str], data: Data) -> list[str]:
        """The columns that `predict` needs, for a model with these parameters."""

    @classmethod
    @abstractmethod
    def predict(cls, settings: Settings, model: Array, blocks: Iterable[Array]) -> Iterator[Array]:
        """What a finished model says of each row of each block."""
