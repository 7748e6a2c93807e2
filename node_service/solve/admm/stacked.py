"""The same iteration with all of a node's vectors as the rows of one matrix.

On a few numbers NumPy's time goes on the calls. The plain form makes six for each link, and this
makes two products in all, whatever the cost and its size. The two forms differ only by rounding.
"""

from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from node_service.solve.admm.iteration import Iteration
from node_service.solve.admm.link_form import EdgeStates
from node_service.solve.learner import LocalFit, WarmStart
from node_service.solve.messages import SolverConfig
from protocol.peer import Array

# The products grow as the square of the degree, so a hub is better off with the plain form.
_MOST_LINKS = 32


class _Weights(NamedTuple):
    """Of the rows, which are: messages heard, edge states, messages to send, and the estimate."""

    prox_point: Array
    next_rows: Array


@lru_cache(maxsize=_MOST_LINKS)
def _weights(degree: int, relaxation: float) -> _Weights:
    """Found by putting unit vectors through the plain form."""
    unit = np.eye(3 * degree + 1)
    edge_states = EdgeStates((str(at), unit[degree + at]) for at in range(degree))
    for at, name in enumerate(edge_states):
        edge_states.on_message(name, unit[at], relaxation)
    estimate = unit[-1]
    messages = [edge_states.edge_message(name, estimate) for name in edge_states]
    # To hear an edge state's own value changes nothing, so that stands for hearing nothing.
    next_rows = np.array([*edge_states.values(), *edge_states.values(), *messages, estimate])
    return _Weights(edge_states.prox_point(estimate), next_rows)


class StackedIteration(Iteration):
    """For a node that steps in every round, and so hears each link at most once between steps."""

    def __init__(
        self, local: LocalFit, config: SolverConfig, neighbours: Iterable[str], relaxation: float
    ) -> None:
        super().__init__(local, config, neighbours, relaxation)
        # From the first step under these links, the edge states are in the rows.
        self._rows: Array | None = None
        self._heard_rows: dict[str, int] = {}
        self._message_rows: dict[str, int] = {}
        self._prox_point = self.estimate

    def on_message(self, neighbour: str, edge_message: Array) -> None:
        if self._rows is None:
            super().on_message(neighbour, edge_message)
        else:
            self._rows[self._heard_rows[neighbour]] = edge_message

    def step(self) -> None:
        rows = self._stacked() if self._rows is None else self._rows
        if rows is None:
            super().step()
            return
        self._prox_point = self._weights.prox_point.dot(rows)
        self.estimate = rows[-1] = self.problem.prox(self._prox_point, self._rho, self.estimate)
        self._rows = self._weights.next_rows.dot(rows)

    def _stacked(self) -> Array | None:
        degree = len(self.edge_states)
        if not 0 < degree <= _MOST_LINKS:
            return None
        self._weights = _weights(degree, self._relaxation)
        self._heard_rows = {name: at for at, name in enumerate(self.edge_states)}
        self._message_rows = {name: 2 * degree + at for name, at in self._heard_rows.items()}
        return np.array([*self.edge_states.values()] * 3 + [self.estimate])

    def edge_message(self, neighbour: str) -> Array:
        if self._rows is None:
            return super().edge_message(neighbour)
        return self._rows[self._message_rows[neighbour]]  # type: ignore[no-any-return]

    def prox_point(self) -> Array:
        return super().prox_point() if self._rows is None else self._prox_point

    def relink(self, neighbours: Iterable[str]) -> None:
        self._read_edge_states()
        self._rows = None
        super().relink(neighbours)

    def warm_start(self) -> WarmStart:
        self._read_edge_states()
        return super().warm_start()

    def _read_edge_states(self) -> None:
        """With the messages heard since the last step. The rows stay as they are, to the bit."""
        if self._rows is None:
            return
        degree = len(self._heard_rows)
        for name, at in self._heard_rows.items():
            self.edge_states[name] = self._rows[degree + at]
            self.edge_states.on_message(name, self._rows[at], self._relaxation)
