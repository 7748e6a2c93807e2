"""One node's work, as its rounds see it: when it can go on, what it hears and what it says."""

import math
from abc import ABC, abstractmethod
from collections import Counter
from dataclasses import dataclass

from node_service.network.changes import Report
from node_service.network.link import Link
from node_service.network.overlay import Overlay
from node_service.network.scheduler import Scheduler
from protocol.control import Assignment
from protocol.peer import Update


@dataclass
class EngineContext:
    """What a node lends to its engine."""

    name: str
    incarnation: int
    assignment: Assignment
    report: Report
    # The messages that could not be used, by the reason.
    dropped: Counter[str]


class Engine(ABC):
    """Says what each round is for."""

    def __init__(self, context: EngineContext, has_feed: bool) -> None:
        self.context = context
        # Whether rows may come between its rounds.
        self.has_feed = has_feed
        # True while its work is over.
        self.has_stopped = False
        self.overlay = self._new_overlay()
        self._epoch = 0
        self._neighbours: list[str] = []

    def _new_overlay(self) -> Overlay:
        context = self.context
        return Overlay(context.name, context.incarnation, context.report, context.dropped)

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
        return not (self.has_feed or self.has_stopped)

    @abstractmethod
    def due(self, scheduler: Scheduler, links: list[Link], round_: int, spoke_at: float) -> float:
        """When to take the next round."""

    @abstractmethod
    def on_message(self, neighbour: str, update: Update) -> None:
        """Raises `BadMessageError` if the update is not of the shape expected."""

    @abstractmethod
    def run_round(self, round_: int, now: float) -> bool:
        """Take a round on what has been heard. Returns whether there is anything to say."""

    @abstractmethod
    def build_message(self, neighbour: str, round_: int) -> Update: ...

    def idle_grace(self, scheduler: Scheduler) -> float:
        """For how long silence from a neighbour is no sign that something was lost."""
        return 0.0
