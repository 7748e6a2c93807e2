"""One node's work, as its rounds see it: when it can go on, what it hears and what it says."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

from node_service.network.changes import Report
from node_service.network.link import Link
from node_service.network.overlay import Overlay
from node_service.network.scheduler import Scheduler
from node_service.solve.admm.iteration import WarmStart
from node_service.solve.learner import Learner, ModelOutput
from node_service.solve.row_buffer import RowBuffer
from protocol.control import Assignment, Curve
from protocol.peer import Members, Termination, Update


@dataclass
class EngineContext:
    """What a node lends to its engine."""

    name: str
    incarnation: int
    assignment: Assignment
    report: Report


class Engine(ABC):
    """Runs one learner.

    Attributes:
        verdict: Set while this node's work is over.
        members: The nodes and data that its model is of, once they are known.
    """

    learner: Learner

    def __init__(self, context: EngineContext, row_buffer: RowBuffer | None) -> None:
        self.context = context
        self.row_buffer = row_buffer
        self.overlay = Overlay(context.name, context.incarnation, context.report)
        self.steps = 0
        self.verdict: Termination | None = None
        self.members: Members | None = None
        self._epoch = 0
        self._neighbours: list[str] = []

    def begin_epoch(self, epoch: int, neighbours: list[str], are_members_in_doubt: bool) -> None:
        self._epoch = epoch
        self._neighbours = neighbours
        self.overlay.begin_epoch(neighbours)

    def on_restart(self, neighbour: str) -> None:
        self.overlay.on_restart(neighbour)

    def prepare(self, now: float) -> float:
        """Do what needs no round. Returns when there will be more of that."""
        return math.inf

    @property
    def waits_only_for_neighbours(self) -> bool:
        """Whether, just after a round, no row, timer or other work can make the next one due."""
        return not (self.row_buffer or self.verdict)

    @abstractmethod
    def due(self, scheduler: Scheduler, links: list[Link], round_: int, spoke_at: float) -> float:
        """When to take the next round."""

    @abstractmethod
    def on_message(self, neighbour: str, update: Update) -> bool:
        """Returns False if the update is not of the shape expected."""

    @abstractmethod
    def run_round(self, round_: int, now: float) -> bool:
        """Take a round on what has been heard. Returns whether there is anything to say."""

    @abstractmethod
    def build_message(self, neighbour: str, round_: int) -> Update: ...

    def idle_grace(self, scheduler: Scheduler) -> float:
        """For how long silence from a neighbour is no sign that something was lost."""
        return 0.0

    @abstractmethod
    def model_output(self) -> ModelOutput | None: ...

    @abstractmethod
    def curve(self) -> Curve | None: ...

    def warnings(self) -> tuple[str, ...]:
        return ()

    def warm_start(self) -> WarmStart | None:
        return None
