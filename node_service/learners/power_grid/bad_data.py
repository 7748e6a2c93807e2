"""Finds the meters that are wrong, and estimates without them.

The chi-square test asks whether the whole misfit is too large. A meter's normalised residual is its
misfit over the deviation that the misfit would have if all were sound. The meter with the largest
is set aside, the state is estimated again, and so on.

Among hundreds of meters, one error may be lost in the whole misfit. So a meter is also bad if its
residual alone is too large for the largest of so many.

Source: Abur and Gomez Exposito, "Power System State Estimation", 2004, chapter 5.
"""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from node_service.learners.power_grid.gauss_newton import GridFit, Unknowns, refine
from node_service.learners.power_grid.model import Meters
from node_service.network.communicator import Communicator, Steps
from protocol.peer import Array

# The chance that each of the two tests finds fault with sound meters.
_FALSE_ALARM = 0.002
# Once the chi-square test has failed, a normalised residual past this is bad.
_SUSPECT = 3.0
# A meter is critical if less than this share of its error shows in its own misfit.
_LEAST_REDUNDANCY = 1e-6
# Each bad meter costs another estimate. Far more than a few are a fault of the case or the sigmas.
_MOST_BAD = 50
_MOST_WHILE_UNSETTLED = 5
# Of residuals that are equal to within this share, the one that needs the least error is blamed.
_TIE = 1e-4


class Screened(NamedTuple):
    """Arrays have an entry for each of this area's meters."""

    with_all: GridFit
    without_bad: GridFit
    is_bad: np.ndarray
    # Of a bad meter, its normalised residual when it was set aside.
    residuals: Array


def passes_chi_square(fit: GridFit) -> bool:
    return fit.freedom < 1 or bool(fit.cost <= chdtri(fit.freedom, _FALSE_ALARM))


def are_critical(fit: GridFit) -> np.ndarray:
    """Which of the fit's meters no others can check."""
    return fit.redundancies < _LEAST_REDUNDANCY


def screen(
    meters: Meters, start: np.ndarray, unknowns: Unknowns, comm: Communicator
) -> Steps[Screened]:
    with_all = fit = yield from _best_fit(meters, start, unknowns, comm)
    is_bad = np.zeros(len(meters.values), bool)
    residuals = np.zeros(len(meters.values))
    for count in range(min(_MOST_BAD, (with_all.freedom + 1) // 2)):
        if fit.failure and count >= _MOST_WHILE_UNSETTLED:
            break
        sizes = np.zeros(len(is_bad))
        sizes[~is_bad] = _normalised(fit)
        ranks = sizes.copy()
        ranks[~is_bad] *= 1 + _TIE * fit.redundancies
        largest, area = max((yield from comm.gather([ranks.max(initial=0.0), comm.name])))
        if largest <= _limit(fit):
            break
        if area == comm.name:
            worst = ranks.argmax()
            is_bad[worst] = True
            residuals[worst] = sizes[worst]
        fit = yield from _best_fit(meters.only(~is_bad), fit.voltages, unknowns, comm)
    # Errors that pull together can put the largest residual on a sound meter. It fits once they
    # are gone.
    is_cleared = is_bad & (np.abs(meters.linearised(fit.voltages)[0]) <= _SUSPECT)
    if (yield from comm.sum(np.array([float(is_cleared.sum())]))).item():
        is_bad &= ~is_cleared
        fit = yield from _best_fit(meters.only(~is_bad), fit.voltages, unknowns, comm)
    return Screened(with_all, fit, is_bad, residuals)


def _best_fit(
    meters: Meters, start: np.ndarray, unknowns: Unknowns, comm: Communicator
) -> Steps[GridFit]:
    """A poor fit may be a local optimum, so no meter is blamed before a flat start is tried too."""
    fit = yield from refine(start, meters, unknowns, comm)
    if not fit.failure and passes_chi_square(fit):
        return fit
    from_flat = yield from refine(unknowns.flat(), meters, unknowns, comm)
    return min(fit, from_flat, key=lambda each: (bool(each.failure), each.cost))


def _normalised(fit: GridFit) -> Array:
    deviations = np.sqrt(fit.redundancies.clip(_LEAST_REDUNDANCY))
    return np.where(are_critical(fit), 0.0, np.abs(fit.misfits) / deviations)


def _limit(fit: GridFit) -> float:
    if not passes_chi_square(fit):
        return _SUSPECT
    return -NormalDist().inv_cdf(_FALSE_ALARM / 2 / fit.meters)
