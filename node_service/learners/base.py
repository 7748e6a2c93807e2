"""What a learner must supply.

A learner holds one node's data. The nodes pool their `moments`, one of them turns the sum
into a `frame`, and each then states its `cost` in that frame's working coordinates.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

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

    @abstractmethod
    def step(self, centre: Array, pull: float) -> Array:
        """The minimiser of f_i(u) + pull / 2 * |u - centre|^2."""

    @abstractmethod
    def measure(self, point: Array) -> tuple[float, Array]:
        """The value and the gradient of f_i."""

    def model(self, point: Array) -> Array:
        return self.matrix @ point + self.offset


class Learner(ABC):
    class Settings(Section, frozen=True):
        """The keys of `[learner]`, apart from `kind`."""

        def check(self, data: Data) -> None:
            """Raise `InputError` if these settings clash with each other or with `data`."""

    parameters: tuple[str, ...]
    # The number of columns that the frame covers.
    width: int

    def __init__(self, settings: Settings, data: Data) -> None:
        """`data.features` is filled in by now."""
        self.rows = 0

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

    @staticmethod
    @abstractmethod
    def inputs(parameters: Sequence[str], data: Data) -> Sequence[str]:
        """The columns that `predict` needs, for a model with these parameters."""

    @staticmethod
    @abstractmethod
    def predict(model: Array, features: Array) -> Array:
        """What a finished model says of each row."""
