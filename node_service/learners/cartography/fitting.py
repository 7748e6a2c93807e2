"""Fits every band's map: by the radios' ADMM, or directly from the pooled moments."""

from typing import NamedTuple

import numpy as np

from node_service.learners.cartography.band_fit import Band
from node_service.solve.admm.link_form import EdgeStates
from node_service.solve.learner import out_of_steps
from node_service.solve.programs.program import Communicator, Steps
from node_service.solve.programs.snapshots import Snapshots, restored_edge_states, share
from node_service.solve.stopping.patience import Patience
from protocol.peer import Array, Termination

_ROUNDS_BETWEEN_LOOKS = 10
_LOOKS_BEFORE_GIVING_UP = 250
CAPPED = "the active-set method reached its cap"


class _State(NamedTuple):
    """ADMM's state at a look."""

    mean: Array
    estimate: Array
    edge_states: EdgeStates


class Fitting:
    def __init__(self) -> None:
        self._snapshots: Snapshots[_State] = Snapshots()

    def run(
        self, bands: list[Band], size: int, comm: Communicator
    ) -> Steps[tuple[Array, Termination]]:
        """Under ADMM the answer is the nodes' mean, and the direct solve only checks it."""
        is_direct = comm.run.method == "newton"
        state = yield from self._begin(np.zeros((len(bands), size)), comm)
        patience = Patience(_LOOKS_BEFORE_GIVING_UP)
        mean = state.mean
        for band, start in zip(bands, mean, strict=True):
            band.restate_about(start)
        while True:
            if is_direct:
                mean = _direct_solve(bands, mean)
                comm.steps += 1
            else:
                state = yield from _step(bands, state, comm)
                self._snapshots.keep(
                    state._replace(edge_states=EdgeStates(state.edge_states)), comm
                )
                mean = state.mean
            for band, each in zip(bands, mean, strict=True):
                band.restate_about(each)
            if verdict := _judge(bands, mean, patience, comm):
                return mean, verdict

    def _begin(self, zeros: Array, comm: Communicator) -> Steps[_State]:
        """From zero, or from where an earlier epoch had got to."""
        exists, own = yield from self._snapshots.recall(comm)
        if not exists:
            return _State(zeros, zeros, comm.edge_states(zeros))
        mean = (yield from share(own and own.mean, comm)).reshape(zeros.shape)
        estimate = own.estimate if own else mean
        estimates = dict.fromkeys(comm.neighbours, estimate)
        edge_states = yield from restored_edge_states(own and own.edge_states, estimates, comm)
        return _State(mean, estimate, edge_states)


def _step(bands: list[Band], state: _State, comm: Communicator) -> Steps[_State]:
    _, estimate, edge_states = state
    for _ in range(_ROUNDS_BETWEEN_LOOKS):
        steps = zip(bands, edge_states.prox_point(estimate), estimate, strict=True)
        estimate = np.array([band.step(centre, last, comm) for band, centre, last in steps])
        yield from comm.exchange(edge_states, estimate)
        if comm.step_limit_reached:
            break
    return _State((yield from comm.allreduce_sum(estimate)) / comm.members, estimate, edge_states)


def _direct_solve(bands: list[Band], start: Array) -> Array:
    return np.array([band.pooled_minimiser(each) for band, each in zip(bands, start, strict=True)])


def _judge(
    bands: list[Band], mean: Array, patience: Patience, comm: Communicator
) -> Termination | None:
    minimisers = _direct_solve(bands, mean)
    errors = np.linalg.norm(minimisers - mean, axis=1)
    sizes = np.linalg.norm(minimisers, axis=1)
    error = errors.sum() / (sizes.sum() or 1)
    comm.note(error)
    capped = CAPPED if any(band.was_capped for band in bands) else ""
    patience.record(error, capped)
    # Total least squares moves its cost with the mean, so it is further off than it looks.
    tolerance = comm.run.tolerance / 10
    if tolerance and not capped and (errors <= tolerance * sizes).all():
        return Termination("converged")
    if comm.step_limit_reached:
        return out_of_steps(comm.run)
    if comm.run.max_steps is None and patience.is_exhausted:
        return Termination("unconverged", patience.reason())
    return None
