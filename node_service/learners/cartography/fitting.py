"""Fits every band's map: by the radios' ADMM, or directly from the pooled moments."""

from typing import Any

import numpy as np

from node_service.learners.cartography.band_fit import Band
from node_service.network.communicator import Communicator, Steps
from node_service.solve.admm.link_form import Admm
from node_service.solve.messages import Verdict
from node_service.solve.programs.iterate import Check, CheckedProblem, judge
from node_service.solve.programs.snapshots import share
from node_service.solve.stopping.patience import Patience
from protocol.peer import Array

CAPPED = "the active-set method reached its cap"


class BandMaps(CheckedProblem):
    """The unknown has a row of coefficients for each band.

    Attributes:
        mean: The answer so far. Under ADMM it is the nodes' mean, which the direct solve checks.
    """

    steps_between_checks = 10
    checks_before_giving_up = 250

    def __init__(self, bands: list[Band], size: int, members: int) -> None:
        self._bands = bands
        self._members = members
        self._move_to(np.zeros((len(bands), size)))

    def _move_to(self, mean: Array) -> None:
        self.mean = mean
        for band, each in zip(self._bands, mean, strict=True):
            band.restate_about(each)

    def start(self, comm: Communicator) -> Steps[Array]:
        yield from ()
        return self.mean

    def state(self) -> Array:
        return self.mean

    def restore(self, state: Array | None, comm: Communicator) -> Steps[Array]:
        self._move_to((yield from share(state, comm)))
        return self.mean

    def prox(self, prox_point: Array, rho: Any, previous: Array) -> Array:
        steps = zip(self._bands, prox_point, previous, strict=True)
        return np.array([band.prox(point, rho, last, self._members) for band, point, last in steps])

    def check(self, admm: Admm, comm: Communicator) -> Steps[Check]:
        self._move_to((yield from comm.sum(admm.estimate)) / comm.members)
        return self._distance(comm.run.tolerance)

    def solve_directly(self, comm: Communicator) -> Verdict:
        """Only total least squares needs more than one solve."""
        patience = Patience(self.checks_before_giving_up)
        verdict = None
        while verdict is None:
            self._move_to(self._minimisers())
            comm.steps += 1
            verdict = judge(self._distance(comm.run.tolerance), patience, comm)
        return verdict

    def _minimisers(self) -> Array:
        starts = zip(self._bands, self.mean, strict=True)
        return np.array([band.pooled_minimiser(start) for band, start in starts])

    def _distance(self, tolerance: float) -> Check:
        minimisers = self._minimisers()
        errors = np.linalg.norm(minimisers - self.mean, axis=1)
        sizes = np.linalg.norm(minimisers, axis=1)
        capped = CAPPED if any(band.was_capped for band in self._bands) else ""
        # Total least squares moves its cost with the mean, so it is further off than it looks.
        is_near = tolerance > 0 and bool((errors <= tolerance / 10 * sizes).all())
        return Check(errors.sum() / (sizes.sum() or 1), is_near and not capped, capped)
