"""The two parts that differ from one method to another: the shared rows, and a node's own fit."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from node_service.data.design.design import Batch
from node_service.learners.glm.family import Family
from node_service.learners.glm.model import Glm, Store
from node_service.learners.numerics.newton import Parametrisation
from node_service.learners.numerics.qr_moments import QRMoments
from node_service.solve.objective import Objective
from protocol.notices import Notice
from protocol.peer import Array

if TYPE_CHECKING:
    from node_service.learners.adaptive.own_fit import OwnLeastSquares


class FadingStore(Store):
    """Takes rows as they come, for one of the network's models."""

    # The most rows that one step should take in.
    rows_per_round: int
    # The weight that a row keeps with each later one.
    forgetting = 1.0
    # About how many of a node's rows its model depends on.
    memory: float
    # The setting that gives this store alone, and its value.
    setting: tuple[str, float]
    # Whether its rows make a pooled cost, whose minimum is the answer once the feeds have ended.
    has_pooled_cost: bool

    def __init__(self, width: int) -> None:
        # Why it cannot go on, if it cannot.
        self.problem = ""
        self.qr = QRMoments(width)

    @abstractmethod
    def learn(self, rows: Batch, ages: Any, elapsed: int) -> None:
        """Take in rows that are each `ages` ticks old, now that `elapsed` ticks have passed."""

    def learn_again(self, rows: Batch, ages: Any, elapsed: int) -> None:
        """Rows that it had, before it went back to an older state."""
        self.learn(rows, ages, elapsed)

    def follow(self, model: Array) -> None:
        """The latest estimate of its model, for a cost that is taken about that."""

    def elapse(self, seconds: float) -> None:
        """Time has passed, with or without rows."""

    def forget(self) -> None:
        self.qr.fade(0.0)

    def last_objective(self, family: Family, parametrisation: Parametrisation) -> Objective:
        """That whose minimum is the answer, once no more rows will come."""
        return self.objective(family, parametrisation)

    def whole(self, shared: Array) -> Array | None:
        """All the coefficients, from those that are shared. None if it cannot yet tell."""
        return shared

    def shared_part(self, columns: Array) -> Array:
        """Of something that has a value for each of the model's columns."""
        return columns

    def local(self, whole: Array | None) -> dict[str, Any]:
        """What the node's details say of the coefficients that are not shared."""
        return {}

    def notices(self) -> Iterator[Notice]:
        yield from ()

    def state(self) -> dict[str, Any]:
        return {"scatter": self.qr.state()}

    def restore(self, state: dict[str, Any]) -> None:
        self.qr.restore(state["scatter"])


class Lessons(NamedTuple):
    """The rows of a block that are learnt, among its queries."""

    rows: Batch
    # The ticks from the block's start to each row, and to each query.
    clock: np.ndarray
    query_clock: np.ndarray
    # For each query, how many of the rows come before it.
    seen: np.ndarray


class OwnModels(ABC):
    """What a node makes of its own rows, with no message."""

    # Its candidates are the network's models, then so many that need no network, and then any
    # that are drawn towards the network's.
    alone: int
    drawn = 0
    # The most rows of a block that can each be predicted from all those before it.
    longest_block: int

    @abstractmethod
    def candidates(self, shared: Array) -> Array:
        """A row of coefficients for each. Both are NaN where there is no model yet."""

    @abstractmethod
    def corrections(self, candidates: Array, queries: Array, lessons: Lessons) -> Array:
        """What the block's earlier rows add to each candidate's score for each query."""

    @abstractmethod
    def learn(self, rows: Batch, ages: Any, elapsed: int) -> None: ...

    def elapse(self, seconds: float) -> None:  # noqa: B027
        """Time has passed, with or without rows."""

    @abstractmethod
    def forget(self) -> None: ...

    @abstractmethod
    def state(self) -> dict[str, Any]: ...

    @abstractmethod
    def restore(self, state: dict[str, Any] | None, shared: list[dict[str, Any]]) -> None:
        """With no `state`, it begins from those of the `shared` stores."""


class Parts(NamedTuple):
    """For one horizon."""

    # One for each memory. The longest is first.
    glms: list[Glm[FadingStore]]
    own: OwnModels
    # The node's fit with no forgetting, against which a break in its errors is found.
    reference: "OwnLeastSquares"
    # The share of its curvature by which each shorter memory is held to the longest.
    hold: float = 0.0
    half_life: float | None = None
