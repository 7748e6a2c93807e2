"""The semidefinite relaxation of state estimation, by ADMM on the areas' overlaps.

    minimise  sum over meters of ((value - trace(H V_area)) / deviation)^2,  each V_area >= 0

An area's V covers only the buses that it holds, and a link only those that both its ends hold.
The cone is one more link, inside the node, so a step is a linear solve and one eigendecomposition.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from node_service.learners.power_grid.model import Meters
from node_service.network.communicator import Communicator, Steps
from node_service.solve.admm.link_form import Admm
from node_service.solve.problem import Entries
from node_service.solve.programs.iterate import Check, CheckedProblem
from protocol.job import Run
from protocol.peer import Array

_USUAL_ROUNDS = 5_000
_FEWEST_ROUNDS = 100
# Areas of up to so many buses get all the usual rounds.
_SMALL_AREA = 60
# The penalty, in units of a typical meter's weight. It did best on the IEEE cases.
_PENALTY_SCALE = 6.0


def _as_real(matrix: np.ndarray) -> Array:
    """A Hermitian matrix as a real one of the same norm: symmetric part plus skew part."""
    return np.asarray(matrix.real + matrix.imag)


def _as_hermitian(real: Array) -> np.ndarray:
    return np.asarray((real + real.T) / 2 + 0.5j * (real - real.T))


def _nearest_semidefinite(real: Array) -> Array:
    values, vectors = np.linalg.eigh(_as_hermitian(real))
    kept = vectors[:, values > 0]
    return _as_real(kept * values[values > 0] @ kept.conj().T)


class _MeterCost:
    """The meters' cost plus a pull on every entry of V. Few entries are metered."""

    def __init__(self, meters: Meters, links: Array, penalty: float) -> None:
        count, size = meters.currents.shape
        values, deviations = meters.squared()
        meter, other = np.nonzero(meters.currents)
        here = meters.at[meter]
        weights = meters.currents[meter, other] / deviations[meter]
        places = np.concatenate([here * size + other, other * size + here])
        self._entries, columns = np.unique(places, return_inverse=True)
        self._design = np.zeros((count, len(self._entries)))
        halves = np.concatenate([weights.real + weights.imag, weights.real - weights.imag]) / 2
        np.add.at(self._design, (np.tile(meter, 2), columns), halves)
        self._target = values / deviations
        roots = np.sqrt(links.ravel()[self._entries])
        left, strengths, right = np.linalg.svd(self._design / roots, full_matrices=False)
        self._gain = right.T / roots[:, None] * (strengths / (strengths**2 + penalty / 2)) @ left.T

    def misfits(self, real: Array) -> Array:
        return np.asarray(self._target - self._design @ real.ravel()[self._entries])

    def step(self, centre: Array) -> Array:
        moved = centre.copy()
        moved.ravel()[self._entries] += self._gain @ self.misfits(centre)
        return moved


def usual_rounds(buses: float) -> int:
    """A round's work grows as the cube of an area's buses, and Gauss-Newton needs only a start."""
    share = min(_SMALL_AREA / buses, 1.0) ** 3
    return max(round(share * _USUAL_ROUNDS), _FEWEST_ROUNDS)


class Relaxation(CheckedProblem):
    """The unknown is this area's V, in the form that `_as_real` gives.

    Attributes:
        cost: The meters' pooled cost at the latest check.
        residual: How far the copies of V then were from each other and from rest, beside V itself.
    """

    steps_between_checks = 50
    checks_before_giving_up = None

    def __init__(
        self, meters: Meters, overlaps: Mapping[str, np.ndarray], tolerance: float, run: Run
    ) -> None:
        """`overlaps` has, for each neighbour, the places of the buses that it holds too."""
        size = meters.currents.shape[1]
        self._meters = meters
        self._tolerance = tolerance
        self._relaxation = run.relaxation
        self._blocks = {name: np.ix_(shared, shared) for name, shared in overlaps.items()}
        # For each entry, the links that cover it, with the cone's.
        self._links = np.ones((size, size))
        for block in self._blocks.values():
            self._links[block] += 1
        self._cone: Array = np.ones((size, size))

    @property
    def matrix(self) -> np.ndarray:
        return _as_hermitian(self._feasible)

    def shared(self, neighbour: str) -> Entries | None:
        return self._blocks.get(neighbour)

    def start(self, comm: Communicator) -> Steps[Array]:
        deviations = self._meters.deviations
        logs, count = yield from comm.sum(np.array([np.log(deviations).sum(), len(deviations)]))
        penalty = _PENALTY_SCALE * math.exp(-2 * logs / count)
        self._cost = _MeterCost(self._meters, self._links, penalty)
        return self._cone

    def state(self) -> Array:
        return self._cone

    def restore(self, state: Array | None, comm: Communicator) -> Steps[Array]:
        """An area that has restarted must find its own part of V again."""
        start = yield from self.start(comm)
        self._cone = start if state is None else state
        return start

    def prox(self, prox_point: Array, rho: Any, previous: Array) -> Array:
        """With its own penalty, in place of `rho`."""
        links = self._links
        estimate = self._cost.step((self._cone + (links - 1) * prox_point) / links)
        self._feasible = _nearest_semidefinite(2 * estimate - self._cone)
        self._cone = self._cone + 2 * self._relaxation * (self._feasible - estimate)
        return estimate

    def check(self, admm: Admm, comm: Communicator) -> Steps[Check]:
        estimate = admm.estimate
        moves = [self._feasible - estimate]
        moves += [state - admm.before[name] for name, state in admm.edge_states.items()]
        parts = [self._cost.misfits(estimate)], moves, [estimate]
        squares = np.array([sum(float((each**2).sum()) for each in part) for part in parts])
        self.cost, moved, scale = (yield from comm.sum(squares)).tolist()
        self.residual = math.sqrt(moved / scale)
        return Check(self.residual, self.residual <= self._tolerance)
