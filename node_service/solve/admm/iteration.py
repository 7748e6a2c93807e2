"""A node's ADMM on its cost, under one solver config."""

from collections.abc import Collection, Iterable, Mapping

import numpy as np

from node_service.solve.admm.link_form import Admm, EdgeStates
from node_service.solve.learner import LocalFit, WarmStart
from node_service.solve.messages import SolverConfig
from node_service.solve.objective import Objective
from protocol.peer import Array

# News that moves the edge states by less than this share of the estimate is not worth passing on.
_QUIET = 1e-9


class Iteration(Admm):
    def __init__(
        self, local: LocalFit, config: SolverConfig, neighbours: Iterable[str], relaxation: float
    ) -> None:
        start = np.zeros(local.objective.matrix.shape[1])
        super().__init__(local.objective, start, neighbours, config.penalty, relaxation)
        self.local = local
        self.config = config
        self.edge_message_shape = start.shape

    @property
    def objective(self) -> Objective:
        return self.local.objective

    def settle(self) -> None:
        """No more rows will come."""
        self.problem = self.local.objective = self.objective.settled(self.estimate)

    def relink(self, neighbours: Iterable[str]) -> None:
        self._link(neighbours)

    def warm_start(self) -> WarmStart:
        model = self.objective.model
        edge_states = {name: model(edge_state) for name, edge_state in self.edge_states.items()}
        return WarmStart(model(self.estimate), edge_states)

    def resume(self, warm_start: WarmStart) -> None:
        model, edge_states = warm_start
        # A newcomer may bring a new class, and so a model of another size.
        if model.shape != self.objective.offset.shape or not self.objective.matrix.size:
            return
        models = np.array([model, *(edge_states.get(name, model) for name in self.edge_states)])
        points = self.objective.points_of(models)
        self.estimate = points[0]
        self.edge_states = EdgeStates(zip(self.edge_states, points[1:], strict=True))

    def recover(self, edge_messages: Mapping[str, Array], backup: Array | None) -> None:
        """Take the state back from the neighbours, after a restart.

        At the fixed point each edge state equals its neighbour's message. If both ends of a link
        have restarted, its state is what makes the mean equal the `backup`.
        """
        names = list(self.edge_states)
        known = {name: edge_messages[name] for name in names if name in edge_messages}
        if not known:
            return
        total = np.sum(list(known.values()), axis=0)
        others = total / len(known)
        if backup is not None and len(known) < len(names):
            others = (len(names) * backup - total) / (len(names) - len(known))
        self.edge_states = EdgeStates((name, known.get(name, others)) for name in names)
        self.estimate = self.prox_point()

    def recover_link(self, neighbour: str, edge_message: Array, unheard: Collection[str]) -> None:
        """A late first message. The links still `unheard` take up the difference."""
        self.relink(list(self.edge_states))
        edge_states = self.edge_states
        difference = edge_states[neighbour] - edge_message
        edge_states[neighbour] = edge_message
        others = [name for name in edge_states if name in unheard]
        for name in others:
            edge_states[name] = edge_states[name] + difference / len(others)

    def follow(self, earlier: "Iteration") -> None:
        """Take over what a warm start does not hold. The link form has nothing of the kind."""

    def is_quiet(self) -> bool:
        """Whether all that was heard since the last step would change next to nothing."""
        limit = _QUIET * np.abs(self.estimate).max(initial=0.0)
        before = self.before
        return all(
            name in before and np.abs(edge_state - before[name]).max(initial=0.0) <= limit
            for name, edge_state in self.edge_states.items()
        )
