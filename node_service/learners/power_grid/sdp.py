"""The semidefinite relaxation of state estimation, by ADMM on the areas' overlaps.

    minimise  sum over meters of ((value - trace(H V_area)) / deviation)^2,  each V_area >= 0

An area's V covers only the buses that it holds, and a link only those that both its ends hold.
The cone is one more link, inside the node, so a step is a linear solve and one eigendecomposition.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from node_service.learners.power_grid.model import Meters
from node_service.solve.admm.link_form import EdgeStates
from node_service.solve.programs.program import Communicator, Steps
from node_service.solve.programs.snapshots import Snapshots, restored_edge_states
from protocol.peer import Array

_ROUNDS_BETWEEN_LOOKS = 50
_USUAL_ROUNDS = 5_000
_FEWEST_ROUNDS = 100
# Areas of up to so many buses get all the usual rounds.
_SMALL_AREA = 60
# The penalty, in units of a typical meter's weight. It did best on the IEEE cases.
_PENALTY_SCALE = 6.0


class Relaxed(NamedTuple):
    matrix: np.ndarray
    cost: float
    # How far the copies of V are from each other and from warm start still, beside V itself.
    residual: float


class Snapshot(NamedTuple):
    cone: Array
    estimate: Array
    edge_states: EdgeStates


def _as_real(matrix: np.ndarray) -> Array:
    """A Hermitian matrix as a real one of the same norm: symmetric part plus skew part."""
    return np.asarray(matrix.real + matrix.imag)


def _as_hermitian(real: Array) -> np.ndarray:
    return np.asarray((real + real.T) / 2 + 0.5j * (real - real.T))


def _nearest_semidefinite(real: Array) -> Array:
    values, vectors = np.linalg.eigh(_as_hermitian(real))
    kept = vectors[:, values > 0]
    return _as_real(kept * values[values > 0] @ kept.conj().T)


class _Fit:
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


def _usual_rounds(buses: float) -> int:
    """A round's work grows as the cube of an area's buses, and Gauss-Newton needs only a start."""
    share = min(_SMALL_AREA / buses, 1.0) ** 3
    return max(round(share * _USUAL_ROUNDS), _FEWEST_ROUNDS)


def relax(
    meters: Meters,
    overlaps: Mapping[str, np.ndarray],
    comm: Communicator,
    tolerance: float,
    most: int | None,
    snapshots: Snapshots[Snapshot],
) -> Steps[Relaxed]:
    """`overlaps` has, for each neighbour, the places of the buses that it holds too."""
    size = meters.currents.shape[1]
    if most is None:
        most = _usual_rounds((yield from comm.allreduce_max(np.array([float(size)]))).item())
    blocks = {name: np.ix_(shared, shared) for name, shared in overlaps.items()}
    links = np.ones((size, size))
    for block in blocks.values():
        links[block] += 1
    own = np.array([np.log(meters.deviations).sum(), len(meters.deviations)])
    logs, count = yield from comm.allreduce_sum(own)
    fit = _Fit(meters, links, _PENALTY_SCALE * math.exp(-2 * logs / count))
    cone: Array = np.ones((size, size))
    edge_states = EdgeStates((name, cone[block]) for name, block in blocks.items())
    exists, own_state = yield from snapshots.recall(comm)
    if exists:
        # An area that has restarted must find its own part of V again, so `most` counts afresh.
        cone, estimate, earlier = own_state or Snapshot(cone, cone, EdgeStates())
        estimates = {name: estimate[block] for name, block in blocks.items()}
        edge_states = yield from restored_edge_states(earlier, estimates, comm)
    for done in range(1, most + 1):
        centre = cone.copy()
        for name, block in blocks.items():
            centre[block] += edge_states[name]
        estimate = fit.step(centre / links)
        feasible = _nearest_semidefinite(2 * estimate - cone)
        cone = cone + 2 * comm.run.relaxation * (feasible - estimate)
        before = dict(edge_states)
        yield from comm.exchange(
            edge_states, {name: estimate[each] for name, each in blocks.items()}
        )
        if done % _ROUNDS_BETWEEN_LOOKS and done < most and not comm.step_limit_reached:
            continue
        moves = [feasible - estimate, *(edge_states[name] - before[name] for name in edge_states)]
        parts = [fit.misfits(estimate)], moves, [estimate]
        squares = np.array([sum(float((each**2).sum()) for each in part) for part in parts])
        cost, moved, scale = yield from comm.allreduce_sum(squares)
        snapshots.keep(Snapshot(cone, estimate, EdgeStates(edge_states)), comm)
        residual = math.sqrt(moved / scale)
        comm.note(residual)
        if residual <= tolerance or comm.step_limit_reached:
            break
    return Relaxed(_as_hermitian(feasible), float(cost), residual)
