"""The same iteration with all the links' vectors in one array.

On a few numbers NumPy's time goes on the calls. The plain form makes six for each link, and this
makes five in all. The two differ only by rounding.
"""

from collections.abc import Iterable

import numpy as np

from node_service.consensus.admm.iteration import Iteration, WarmStart
from node_service.learners.edge_state import EdgeStates
from node_service.learners.objective import LocalObjective
from protocol.peer import Array, SolverConfig


class StackedEdges:
    """Each link has a row in each array.

    Attributes:
        heard: For each link, where to put its message. Until one comes, it holds the edge state,
            since to hear that changes nothing.
        states: The edge states, as of the last `relax`.
    """

    def __init__(self, edge_states: EdgeStates, relaxation: float) -> None:
        self.states = np.array(list(edge_states.values()))
        self._both = np.array([self.states, self.states])
        self.heard = dict(zip(edge_states, self._both[1], strict=True))
        self._flat_states = self.states.reshape(-1)
        self._flat_both = self._both.reshape(2, -1)
        self._relaxation = relaxation
        self._blend = np.array([1 - relaxation, relaxation])
        self._shares = np.full(len(edge_states), 1 / len(edge_states))

    def relax(self) -> Array:
        """Move each edge state towards its message. Returns their mean."""
        self._blend.dot(self._flat_both, self._flat_states)
        self._both[...] = self.states
        return self._shares.dot(self.states)  # type: ignore[no-any-return]

    def unstacked(self) -> EdgeStates:
        """With the messages since the last `relax`. It changes nothing here, not even a bit."""
        edge_states = EdgeStates(zip(self.heard, self.states, strict=True))
        for name, edge_message in self.heard.items():
            edge_states.on_message(name, edge_message, self._relaxation)
        return edge_states


class StackedIteration(Iteration):
    """For a node that steps in every round, and so hears each link at most once between steps."""

    def __init__(
        self,
        objective: LocalObjective,
        config: SolverConfig,
        neighbours: Iterable[str],
        relaxation: float,
    ) -> None:
        super().__init__(objective, config, neighbours, relaxation)
        # While there is a stack, it holds the edge states.
        self._stack: StackedEdges | None = None
        self._prox_point = self.estimate

    def on_message(self, neighbour: str, edge_message: Array) -> None:
        if stack := self._stack:
            stack.heard[neighbour][...] = edge_message
        else:
            super().on_message(neighbour, edge_message)

    def step(self) -> None:
        if self._stack is None:
            if not self._edge_states:
                super().step()
                return
            self._stack = StackedEdges(self._edge_states, self._relaxation)
        self._prox_point = self._stack.relax()
        self.estimate = self.objective.prox(self._prox_point, self._rho, self.estimate)

    def edge_messages(self) -> dict[str, Array]:
        if self._stack is None:
            return super().edge_messages()
        messages = (self.estimate + self.estimate) - self._stack.states
        return {name: messages[at] for at, name in enumerate(self._edge_states)}

    def prox_point(self) -> Array:
        return self._prox_point if self._stack else super().prox_point()

    def relink(self, neighbours: Iterable[str]) -> None:
        self._read_edge_states()
        self._stack = None
        super().relink(neighbours)

    def warm_start(self) -> WarmStart:
        self._read_edge_states()
        return super().warm_start()

    def _read_edge_states(self) -> None:
        if self._stack:
            self._edge_states = self._stack.unstacked()
