"""A node's ADMM on its cost, under one solver config."""

from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

import numpy as np

from node_service.solve.admm.link_form import EdgeStates
from node_service.solve.objective import LocalObjective
from protocol.peer import Array, SolverConfig

# With no neighbours, a node is held this lightly to its last estimate, so its step stays unique.
_SOLITARY_PULL = 1e-6
# News that moves the edge states by less than this share of the estimate is not worth passing on.
_QUIET = 1e-9


class WarmStart(NamedTuple):
    """The estimate and the edge states in the model's own units, which nothing rescales."""

    model: Array
    edge_states: dict[str, Array]


def points_of(objective: LocalObjective, models: Array) -> Array:
    """In working coordinates, the nearest point to each row of `models`."""
    # Rows are scaled alike, or a column's units would decide what counts as rounding.
    sizes = np.abs(objective.matrix).max(axis=1, initial=0.0)
    sizes[sizes == 0] = 1.0
    scaled = (models - objective.offset) / sizes
    return np.asarray(np.linalg.lstsq(objective.matrix / sizes[:, None], scaled.T)[0].T)


class Iteration:
    def __init__(
        self,
        objective: LocalObjective,
        config: SolverConfig,
        neighbours: Iterable[str],
        relaxation: float,
    ) -> None:
        self.objective = objective
        self.config = config
        self.estimate: Array = np.zeros(objective.matrix.shape[1])
        self.edge_message_shape = self.estimate.shape
        self._edge_states = EdgeStates()
        self._edge_states_at_step: Mapping[str, Array] = {}
        self._relaxation = relaxation
        self._link(neighbours)

    def relink(self, neighbours: Iterable[str]) -> None:
        self._link(neighbours)

    def _link(self, neighbours: Iterable[str]) -> None:
        self._edge_states = EdgeStates(
            (name, self._edge_states.get(name, self.estimate)) for name in neighbours
        )
        self._rho = self.config.penalty * (len(self._edge_states) or _SOLITARY_PULL)

    def warm_start(self) -> WarmStart:
        model = self.objective.model
        edge_states = {name: model(edge_state) for name, edge_state in self._edge_states.items()}
        return WarmStart(model(self.estimate), edge_states)

    def resume(self, warm_start: WarmStart) -> None:
        model, edge_states = warm_start
        # A newcomer may bring a new class, and so a model of another size.
        if model.shape != self.objective.offset.shape or not self.objective.matrix.size:
            return
        models = np.array([model, *(edge_states.get(name, model) for name in self._edge_states)])
        points = points_of(self.objective, models)
        self.estimate = points[0]
        self._edge_states = EdgeStates(zip(self._edge_states, points[1:], strict=True))

    def recover(self, edge_messages: Mapping[str, Array], backup: Array | None) -> None:
        """Take the state back from the neighbours, after a restart.

        At the fixed point each edge state equals its neighbour's message. If both ends of a link
        have restarted, its state is what makes the mean equal the `backup`.
        """
        names = list(self._edge_states)
        known = {name: edge_messages[name] for name in names if name in edge_messages}
        if not known:
            return
        total = np.sum(list(known.values()), axis=0)
        others = total / len(known)
        if backup is not None and len(known) < len(names):
            others = (len(names) * backup - total) / (len(names) - len(known))
        self._edge_states = EdgeStates((name, known.get(name, others)) for name in names)
        self.estimate = self.prox_point()

    def recover_link(self, neighbour: str, edge_message: Array, unheard: Collection[str]) -> None:
        """A late first message. The links still `unheard` take up the difference."""
        self.relink(list(self._edge_states))
        edge_states = self._edge_states
        difference = edge_states[neighbour] - edge_message
        edge_states[neighbour] = edge_message
        others = [name for name in edge_states if name in unheard]
        for name in others:
            edge_states[name] = edge_states[name] + difference / len(others)

    def prox_point(self) -> Array:
        return self._edge_states.prox_point(self.estimate)

    def follow(self, earlier: "Iteration") -> None:
        """Take over what a warm start does not hold. The link form has nothing of the kind."""

    def on_message(self, neighbour: str, edge_message: Array) -> None:
        self._edge_states.on_message(neighbour, edge_message, self._relaxation)

    def is_quiet(self) -> bool:
        """Whether all that was heard since the last step would change next to nothing."""
        limit = _QUIET * np.abs(self.estimate).max(initial=0.0)
        before = self._edge_states_at_step
        return all(
            name in before and np.abs(edge_state - before[name]).max(initial=0.0) <= limit
            for name, edge_state in self._edge_states.items()
        )

    def step(self) -> None:
        self.estimate = self.objective.prox(self.prox_point(), self._rho, self.estimate)
        self._edge_states_at_step = self._edge_states.copy()

    def edge_message(self, neighbour: str) -> Array:
        return self._edge_states.edge_message(neighbour, self.estimate)
