"""Weighted least squares over areas that share only some of their unknowns.

Each area eliminates the unknowns that are its alone. What is left concerns only the shared ones,
and is pooled over the tree. So a step is exactly the central one.
"""

from typing import NamedTuple

import numpy as np

from node_service.learners.power_grid.model import Meters
from node_service.linalg import column_norms, qr_r
from node_service.network.communicator import Communicator, Steps
from node_service.network.totals import Root
from node_service.solve.stopping.patience import Patience
from protocol.peer import Array

# A direction this much weaker than the meters' own rows is not seen by them.
_UNSEEN = 1e-9
_STEPS_BEFORE_GIVING_UP = 50
# In radians, or per unit.
_LONGEST_STEP = 0.3


class Unknowns(NamedTuple):
    """An area's: the angles of the buses that it holds, and then their magnitudes."""

    # All are free but the reference bus's angle.
    is_free: np.ndarray
    reference_angle: float
    # For each free one, its place among those that several areas hold, or else -1.
    places: np.ndarray
    # The counts, over all areas, of the shared ones and of all the free ones.
    shared: int
    total: int

    def flat(self) -> np.ndarray:
        return np.full(len(self.is_free) // 2, np.exp(1j * self.reference_angle))


class GridFit(NamedTuple):
    """The arrays are this area's. The rest is the same at all areas."""

    voltages: np.ndarray
    # For each meter: its misfit in deviations, and that misfit's variance if all are sound.
    misfits: Array
    redundancies: Array
    cost: float
    meters: int
    freedom: int
    # Why Gauss-Newton did not settle. The rest is then of the linear fit about flat voltages, in
    # which a gross error still shows.
    failure: str = ""


class _Solution(NamedTuple):
    # For each unknown: its value, and whether the rows leave it open.
    values: Array
    is_open: np.ndarray
    # The diagonal of the hat matrix, for this area's rows.
    leverages: Array


def refine(
    start: np.ndarray, meters: Meters, unknowns: Unknowns, comm: Communicator
) -> Steps[GridFit]:
    """Gauss-Newton. `start` must be the same at all the areas that hold a bus."""
    is_reference = ~unknowns.is_free[: len(start)]
    voltages = np.where(is_reference, np.abs(start) * unknowns.flat(), start)
    patience = Patience(_STEPS_BEFORE_GIVING_UP)
    while not patience.is_exhausted:
        misfits, jacobian = meters.linearised(voltages)
        step = (yield from _solve(jacobian, misfits, unknowns, comm)).values
        length = yield from comm.max(np.abs(step).max(initial=0.0))
        turn, stretch = step.reshape(2, -1) / max(1, length / _LONGEST_STEP)
        voltages = voltages * np.exp(1j * turn) * (1 + stretch / np.abs(voltages))
        comm.steps += 1
        patience.record(length)
        if length <= max(comm.run.tolerance / 100, 1e-11):
            return (yield from _tested(voltages, meters, unknowns, comm))
    fit = yield from _tested(unknowns.flat(), meters, unknowns, comm)
    return fit._replace(failure=patience.reason())


def _tested(
    voltages: np.ndarray, meters: Meters, unknowns: Unknowns, comm: Communicator
) -> Steps[GridFit]:
    """The misfits that are left if the meters are taken to be linear about these voltages."""
    misfits, jacobian = meters.linearised(voltages)
    solution = yield from _solve(jacobian, misfits, unknowns, comm)
    misfits = misfits - jacobian @ solution.values
    cost, count = yield from comm.sum(np.array([misfits @ misfits, len(misfits)]))
    freedom = int(count) - unknowns.total
    return GridFit(voltages, misfits, 1 - solution.leverages, float(cost), int(count), freedom)


def unobservable(meters: Meters, unknowns: Unknowns, comm: Communicator) -> Steps[np.ndarray]:
    """At flat voltages, as is usual. Only which unknowns each meter sees counts, not how well."""
    jacobian = meters.linearised(unknowns.flat())[1] * unknowns.is_free
    rows = jacobian / np.maximum(column_norms(jacobian.T), 1e-300)[:, None]
    return (yield from _solve(rows, np.zeros(len(rows)), unknowns, comm, _UNSEEN)).is_open


def _solve(
    design: Array, target: Array, unknowns: Unknowns, comm: Communicator, least: float = 0.0
) -> Steps[_Solution]:
    """This area's part of the least-squares solution. Directions weaker than `least` are open."""
    free = np.flatnonzero(unknowns.is_free)
    own = free[unknowns.places < 0]
    shared = free[unknowns.places >= 0]
    places = unknowns.places[unknowns.places >= 0]
    outer = np.zeros((len(design), unknowns.shared + 1))
    outer[:, places] = design[:, shared]
    outer[:, -1] = target
    inner_range, inner_inverse, inner_open = _decompose(design[:, own], least)
    explained = inner_range.T @ outer
    through = inner_inverse @ explained
    reduced = outer - inner_range @ explained
    pooled = (yield from comm.merge(Root(qr_r(reduced)))).factor
    outer_range, outer_inverse, outer_open = _decompose(pooled[:, :-1], least)
    common = outer_inverse @ (outer_range.T @ pooled[:, -1])
    values = np.zeros(len(unknowns.is_free))
    values[shared] = common[places]
    values[own] = through[:, -1] - through[:, :-1] @ common
    openness = np.zeros(len(values))
    openness[shared] = column_norms(outer_open)[places]
    openness[own] = column_norms(np.vstack([inner_open, outer_open @ through[:, :-1].T]))
    basis = np.hstack([inner_range, reduced[:, :-1] @ outer_inverse])
    return _Solution(values, openness > 1e-6, (basis**2).sum(axis=1))


def _decompose(matrix: Array, least: float) -> tuple[Array, Array, Array]:
    """Orthonormal columns U for its range, W with `matrix @ W = U`, and rows for its null space."""
    left, strengths, right = np.linalg.svd(matrix, full_matrices=len(matrix) < matrix.shape[1])
    rank = int((strengths > least).sum())
    return left[:, :rank], right[:rank].T / strengths[:rank], right[rank:]
