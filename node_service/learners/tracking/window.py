"""The smoother's window of ticks, and how nodes average it when their rounds are capped.

They average, by ADMM, what they believed before the window and the information of each tick in it.
A tick goes on being averaged for as long as it is in the window, so the waiting period is spent on
more rounds.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from node_service.learners.numerics.matrix_settings import square_root
from node_service.learners.tracking.gaussian import Gaussian, Transition
from node_service.network.communicator import Communicator, Steps
from node_service.solve.admm.link_form import Admm, EdgeStates
from node_service.solve.problem import Problem
from node_service.solve.programs.iterate import step
from protocol.peer import Array


@dataclass
class WindowEntry:
    """A tick in the smoother's window."""

    at: float
    row: int
    move: Transition | None
    filtered: Gaussian
    # With capped rounds: this node's share of the tick, and the state of its average.
    share: Array = field(default_factory=lambda: np.zeros(0))
    edge_states: EdgeStates = field(default_factory=EdgeStates)


class _Centred(EdgeStates):
    """Over a belief and then, for each tick, a forecast, H'y and H'H.

    On the link H'y is taken about the forecast, or noise in H'H would be multiplied by the size
    of the state.
    """

    def edge_message(self, neighbour: str, estimate: Array) -> Array:
        return self._shifted(super().edge_message(neighbour, estimate), -1)

    def on_message(self, neighbour: str, edge_message: Array, relaxation: float) -> None:
        super().on_message(neighbour, self._shifted(edge_message.copy(), 1), relaxation)

    @staticmethod
    def _shifted(rows: Array, sign: int) -> Array:
        size = rows.shape[1]
        for tick in rows[size + 1 :].reshape(-1, size + 2, size):
            tick[2:] = (tick[2:] + tick[2:].T) / 2
            tick[1] += sign * tick[2:] @ tick[0]
        return rows


class _Mean(Problem):
    """The cost |u - own|^2 / 2, whose sum over the nodes is least at their mean."""

    def __init__(self, own: Array) -> None:
        self._own = own

    def prox(self, prox_point: Array, rho: Any, previous: Array) -> Array:
        return np.asarray((self._own + rho * prox_point) / (1 + rho))


def average(
    before: Gaussian,
    window: Sequence[WindowEntry],
    whitened: Array,
    rounds: int,
    comm: Communicator,
) -> Steps[Array]:
    """Filters the window anew. Its last tick is new, and has this node's `whitened` equations.

    Returns the network's information at that tick, as far as this node can tell.
    """
    new = window[-1]
    design = whitened[:, :-1]
    new.share = np.vstack([new.filtered.mean, whitened[:, -1] @ design, design.T @ design])
    new.edge_states = EdgeStates(dict.fromkeys(comm.neighbours, new.share))
    base = np.vstack([before.mean, before.covariance])
    edge_states = _Centred(
        (name, np.vstack([base, *(held.edge_states[name] for held in window)]))
        for name in comm.neighbours
    )
    shares = np.vstack([base, *(held.share for held in window)])
    admm = Admm(_Mean(shares), shares, comm.neighbours, comm.penalty, comm.run.relaxation)
    admm.edge_states = edge_states
    for _ in range(rounds):
        yield from step(admm, comm)
    admm.step()
    means = admm.estimate
    belief = Gaussian(means[0], square_root(means[1 : len(base)]))
    for index, held in enumerate(window):
        start = len(base) + index * len(new.share)
        part = slice(start, start + len(new.share))
        held.edge_states = EdgeStates((name, each[part]) for name, each in edge_states.items())
        weighted = comm.members * means[part][1]
        information = comm.members * means[part][2:]
        belief = belief.moved(held.move) if held.move else belief
        held.filtered = belief = belief.informed(information, weighted - information @ belief.mean)
    return information


def smoothed(window: Sequence[WindowEntry]) -> list[Gaussian]:
    """Each tick's state, in the light of the whole window."""
    beliefs = [window[-1].filtered]
    for held, following in zip(window[-2::-1], window[::-1], strict=False):
        assert following.move is not None
        beliefs.append(held.filtered.smoothed(following.move, beliefs[-1]))
    return beliefs[::-1]
