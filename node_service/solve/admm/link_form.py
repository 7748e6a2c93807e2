"""The link form of ADMM, which keeps its state on the edges of the graph.

The problem is to minimise sum_i f_i(u_i), subject to u_i = u_j on every link. Node i holds one
vector z_j for each neighbour j, and repeats:

    prox:            u    = argmin f(u) + penalty / 2 * sum_j |u - z_j|^2
    send to j:       q_j  = 2 u - z_j
    receive from j:  z_j += relaxation * (q - z_j)

A link may cover only some entries of u, and z_j and q_j then have only those.

This is Douglas-Rachford splitting on the dual. For convex f_i it converges from any z, whichever
nodes step and whichever messages arrive, so long as each link keeps being heard. With relaxation
1/2 in lockstep, these are the iterates of the chapter's section 2, for c = penalty / 2.

Source: Bastianello, Carli, Schenato and Todescato, "Asynchronous distributed optimization over
lossy networks via relaxed ADMM: stability and linear convergence", 2021.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from node_service.solve.problem import EVERYTHING, Problem
from protocol.peer import Array

# With no neighbours, a node is held this lightly to its last estimate, so its step stays unique.
_SOLITARY_PULL = 1e-6


class EdgeStates(dict[str, Array]):
    """z, by neighbour. Each is an estimate plus a multiplier over the penalty."""

    def on_message(self, neighbour: str, edge_message: Array, relaxation: float) -> None:
        edge_state = self[neighbour]
        self[neighbour] = edge_state + relaxation * (edge_message - edge_state)

    def edge_message(self, neighbour: str, estimate: Array) -> Array:
        return estimate + estimate - self[neighbour]

    def prox_point(self, alone: Array) -> Array:
        """The point that a step is pulled to. With no links, that is `alone`."""
        total, *others = self.values() or [alone]
        for edge_state in others:
            total = total + edge_state
        return total / len(self) if others else total


class Admm:
    """One node's side of the iteration on one problem. Both engines step this."""

    def __init__(
        self,
        problem: Problem,
        start: Array,
        neighbours: Iterable[str],
        penalty: float,
        relaxation: float,
    ) -> None:
        self.problem = problem
        self.estimate = start
        self.edge_states = EdgeStates()
        # The edge states as they were at the last step.
        self.before: Mapping[str, Array] = {}
        self._penalty = penalty
        self._relaxation = relaxation
        self._link(neighbours)

    def _link(self, neighbours: Iterable[str]) -> None:
        """A link that it has had keeps its state."""
        shared = {name: self.problem.shared(name) for name in neighbours}
        self.shared = {name: entries for name, entries in shared.items() if entries is not None}
        self.edge_states = EdgeStates(
            (name, self.edge_states.get(name, self.estimate[entries]))
            for name, entries in self.shared.items()
        )
        self._rho: Any = self._penalty * (len(self.shared) or _SOLITARY_PULL)
        # For each entry, the number of links that cover it. None if all cover everything.
        self._links: Array | None = None
        if any(entries is not EVERYTHING for entries in self.shared.values()):
            self._links = np.zeros(self.estimate.shape)
            for entries in self.shared.values():
                self._links[entries] += 1
            self._rho = self._penalty * np.maximum(self._links, _SOLITARY_PULL)

    def prox_point(self) -> Array:
        """For each entry, the mean of its edge states."""
        if self._links is None:
            return self.edge_states.prox_point(self.estimate)
        total = np.where(self._links, 0.0, self.estimate)
        for name, entries in self.shared.items():
            total[entries] += self.edge_states[name]
        return total / np.maximum(self._links, 1)

    def step(self) -> None:
        self.estimate = self.problem.prox(self.prox_point(), self._rho, self.estimate)
        self.before = self.edge_states.copy()

    def edge_message(self, neighbour: str) -> Array:
        return self.edge_states.edge_message(neighbour, self.estimate[self.shared[neighbour]])

    def on_message(self, neighbour: str, edge_message: Array) -> None:
        self.edge_states.on_message(neighbour, edge_message, self._relaxation)
