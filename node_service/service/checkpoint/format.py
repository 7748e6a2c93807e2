"""What a node needs in order to carry on after a restart. This is a stored format."""

import time
from typing import Any

import msgspec
import numpy as np

from node_service.data.feeds.saved import SavedFeed
from node_service.data.ticks import Position
from node_service.service.alarms import SavedAlarms
from node_service.solve.learner import Learner, WarmStart
from node_service.solve.row_buffer import RowBuffer
from node_service.solve.stream import Stream
from protocol.control import Assignment
from protocol.errors import InputError
from protocol.job import SiteMapping


class Checkpoint(msgspec.Struct, frozen=True, kw_only=True, rename={"edge_states": "anchors"}):
    name: str
    assignment: Assignment
    # The port that it listened on, where its neighbours will look for it.
    port: int
    saved_at: float = 0.0
    parameters: tuple[str, ...] = ()
    # The estimate and the link state, in the model's own units.
    model: list[float] | None = None
    edge_states: dict[str, list[float]] = {}
    # For a stream, what it has learnt and from which rows. A batch node reads its file again.
    learner: dict[str, Any] | None = None
    # How far into a replay, or what is known of live feeds.
    position: tuple[int, int] = (0, 0)
    queries: int = 0
    feed: SavedFeed | None = None
    # The site's own, under which those rows were read.
    mapping: SiteMapping | None = None
    alarms: SavedAlarms | None = None

    @property
    def reached(self) -> Position:
        return Position(*self.position, self.queries)

    def with_work(
        self,
        learner: Learner,
        warm_start: WarmStart | None,
        row_buffer: RowBuffer | None,
        feed: SavedFeed | None,
    ) -> "Checkpoint":
        """All is taken at one moment, so no row can be lost or counted twice."""
        if warm_start and not all(
            np.isfinite(each).all() for each in (warm_start.model, *warm_start.edge_states.values())
        ):
            warm_start = None
        position = row_buffer.position if row_buffer else Position()
        return msgspec.structs.replace(
            self,
            saved_at=time.time(),
            parameters=learner.parameters,
            model=warm_start.model.tolist() if warm_start else None,
            edge_states={name: each.tolist() for name, each in warm_start.edge_states.items()}
            if warm_start
            else {},
            learner=row_buffer.learner.state() if row_buffer else None,
            position=(position.records, position.digest),
            queries=position.queries,
            feed=feed,
        )

    def warm_start_for(self, learner: Learner) -> WarmStart | None:
        if self.model is None or self.parameters != learner.parameters:
            return None
        edge_states = {name: np.array(each) for name, each in self.edge_states.items()}
        return WarmStart(np.array(self.model), edge_states)

    def restore(self, learner: Stream) -> None:
        if self.learner is None:
            return
        if self.parameters != learner.parameters:
            raise InputError(
                "the checkpoint has other features than the data: use a new --state folder"
            )
        learner.restore(self.learner)
        learner.elapse(max(time.time() - self.saved_at, 0.0))
