"""Tests each measurement against what the filter expected of it.

A row's innovation v is its measurements less their forecast, and has the covariance
S = H P H' + R. If the model is right, v' S^-1 v is chi-square, with a degree of freedom for each
measurement. A row is wild if that is as unlikely as so many deviations of one Gaussian.

Source: Bar-Shalom, Li and Kirubarajan, "Estimation with Applications to Tracking and Navigation",
2001, on the normalised innovation squared.
"""

import math
from collections import deque
from dataclasses import asdict, dataclass
from functools import lru_cache
from itertools import groupby
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from node_service.learners.tracking.gaussian import Gaussian
from node_service.linalg import column_norms, qr_r
from protocol.limits import MAX_MAGNITUDE
from protocol.notices import NODE
from protocol.peer import Array

DEFAULT_DEVIATIONS = 5.0
# No measurement is expected to agree with its forecast to more than this share of its size.
_PRECISION = 1e-9
_MOST_INFLATION = 1e14


class Measurements(NamedTuple):
    """One node's, at one tick. Each is a row `[h, y]`, which says that y = h @ x + noise."""

    equations: Array
    # The same, mixed and scaled so that their noises are independent, with unit variance or none.
    whitened: Array
    is_exact: np.ndarray
    # The row of the feed that each came from.
    numbers: list[int]

    def only(self, kept: np.ndarray) -> "Measurements":
        if kept.all():
            return self
        numbers = [self.numbers[at] for at in np.flatnonzero(kept)]
        return Measurements(self.equations[kept], self.whitened[kept], self.is_exact[kept], numbers)


class Screening(NamedTuple):
    """What the test makes of one node's measurements at one tick. Arrays have an entry for each."""

    # The innovations, each over its deviation given those before it in its row.
    normalised: Array
    is_wild: np.ndarray
    is_set_aside: np.ndarray
    # Where it is the filter that has gone astray: what its covariance must be multiplied by, to
    # account for the miss. Otherwise zero.
    inflation: float = 0.0


@dataclass
class InnovationCounts:
    """Of one node, or of all."""

    # Measurements that were not wild, and the sum of their squared normalised innovations.
    count: int = 0
    squares: float = 0.0
    wild_rows: int = 0
    reacquisitions: int = 0

    def shown(self) -> dict[str, Any]:
        return {
            "count": self.count,
            "mean_square": self.squares / self.count if self.count else None,
            "wild_rows": self.wild_rows,
            "reacquisitions": self.reacquisitions,
        }


class InnovationTest:
    """One node's test, and its gate."""

    def __init__(self, gate: bool | float, reacquire_after: int) -> None:
        self.is_gating = bool(gate)
        self.deviations = _deviations_of(gate)
        self.counts = InnovationCounts()
        self.set_aside = 0
        self._last_wild_row = 0
        self._reacquire_after = reacquire_after
        # For each of this node's latest ticks, if all their rows were set aside: the root of the
        # information that the network has accepted from that tick until its next.
        self._since_rejections: deque[Array] = deque(maxlen=reacquire_after - 1)

    def screen(self, own: Measurements, expected: Gaussian) -> Screening:
        """Changes nothing, so a tick may be screened before it is sure to be taken."""
        normalised, is_wild = self._test(own, expected)
        if not (self.is_gating and is_wild.any()):
            return Screening(normalised, is_wild, np.zeros(len(is_wild), bool))
        has_lasted = len(self._since_rejections) == self._reacquire_after - 1
        if not (has_lasted and is_wild.all() and self._is_unopposed(own, expected)):
            return Screening(normalised, is_wild, is_wild)
        miss = math.hypot(*_innovations(own, expected))
        spread = math.hypot(*(own.whitened[:, :-1] @ expected.root).ravel())
        ratio = min(miss / spread, _MOST_INFLATION) if spread else 1.0
        inflation = min(max(ratio**2, 1.0), _MOST_INFLATION)
        return Screening(normalised, is_wild, ~is_wild, inflation)

    def record(self, own: Measurements, screening: Screening, accepted: Array) -> None:
        """The tick is taken. `accepted` has the whitened `h` of all that the network took of it."""
        counts = self.counts
        tame = screening.normalised[~screening.is_wild]
        counts.count += len(tame)
        counts.squares += float(tame @ tame)
        if screening.is_wild.any():
            wild = set(own.only(screening.is_wild).numbers)
            counts.wild_rows += len(wild)
            counts.reacquisitions += screening.inflation > 0
            self.set_aside += len(set(own.only(screening.is_set_aside).numbers))
            self._last_wild_row = max(wild)
        if not self.is_gating:
            return
        since = self._since_rejections
        if own.numbers and screening.is_set_aside.all():
            since.append(accepted)
        elif own.numbers:
            since.clear()
        elif since:
            since[-1] = qr_r(since[-1], accepted)

    def complaint(self) -> str:
        counts = self.counts
        if not counts.wild_rows:
            return ""
        found = (
            f"{NODE} has rows that are over {self.deviations:.3g} deviations from "
            f"their forecast ({counts.wild_rows:,}, the last being row {self._last_wild_row:,})"
        )
        if not self.is_gating:
            return f"{found}: check the noises and the prior, or set learner.gate to set them aside"
        if not counts.reacquisitions:
            return f"{found}, and set them aside"
        return f"{found}, and set {self.set_aside:,} aside before it took them for a manoeuvre"

    def state(self) -> dict[str, Any]:
        tally = asdict(self.counts)
        return {"tally": tally, "set_aside": self.set_aside, "last_wild_row": self._last_wild_row}

    def restore(self, state: dict[str, Any]) -> None:
        self.counts = InnovationCounts(**state["tally"])
        self.set_aside = state["set_aside"]
        self._last_wild_row = state["last_wild_row"]

    def _test(self, own: Measurements, expected: Gaussian) -> tuple[Array, np.ndarray]:
        innovations = _innovations(own, expected)
        spreads = own.whitened[:, :-1] @ expected.root
        noises = _noises(own, expected)
        if len(set(own.numbers)) == len(own.numbers):
            normalised = _bounded(innovations / np.hypot(column_norms(spreads.T), noises))
            return normalised, np.abs(normalised) > self.deviations
        normalised = np.zeros(len(innovations))
        is_wild = np.zeros(len(innovations), bool)
        for _, group in groupby(range(len(innovations)), own.numbers.__getitem__):
            row = list(group)
            root = qr_r(spreads[row].T, np.diag(noises[row])).T
            root = root * np.sign(root.diagonal())
            normalised[row] = _bounded(np.linalg.solve(root, innovations[row]))
            is_wild[row] = self._is_unlikely(normalised[row], len(row))
        return normalised, is_wild

    def _is_unlikely(self, misfits: Array, freedom: int) -> bool:
        chi_square = float(misfits @ misfits)
        # The first comparison is implied by the second, and spares most nodes a heavy import.
        return chi_square > self.deviations**2 and chi_square > _limit(self.deviations, freedom)

    def _is_unopposed(self, own: Measurements, expected: Gaussian) -> bool:
        """Whether a shift of the state could suit these rows, and what the others have measured.

        If not, it is this sensor that is wrong, for however long it says the same.
        """
        innovations = _innovations(own, expected)
        equations = np.column_stack([own.whitened[:, :-1], innovations])
        equations /= _noises(own, expected)[:, None]
        others = np.pad(np.vstack(self._since_rejections), ((0, 0), (0, 1)))
        both = np.vstack([equations, others])
        design = both[:, :-1] / np.maximum(column_norms(both[:, :-1]), 1e-300)
        misfits = _bounded(both[:, -1] - design @ np.linalg.lstsq(design, both[:, -1])[0])
        return not self._is_unlikely(misfits, len(innovations))


def _innovations(own: Measurements, expected: Gaussian) -> Array:
    return np.asarray(own.whitened[:, -1] - own.whitened[:, :-1] @ expected.mean)


def resolution(equations: Array, mean: Array) -> Array:
    """For each equation, a misfit so small that rounding may be its cause."""
    sizes = np.abs(equations[:, :-1]) @ np.abs(mean) + np.abs(equations[:, -1])
    return np.asarray(_PRECISION * sizes + 1 / MAX_MAGNITUDE)


def _noises(own: Measurements, expected: Gaussian) -> Array:
    if not own.is_exact.any():
        return np.ones(len(own.is_exact))
    return np.where(own.is_exact, resolution(own.whitened, expected.mean), 1.0)


def _bounded(values: Array) -> Array:
    return values.clip(-MAX_MAGNITUDE, MAX_MAGNITUDE)


def _deviations_of(gate: bool | float) -> float:
    if isinstance(gate, bool):
        return DEFAULT_DEVIATIONS
    return gate if gate >= 1 else -NormalDist().inv_cdf((1 - gate) / 2)


@lru_cache
def _limit(deviations: float, freedom: int) -> float:
    from scipy.special import chdtri

    chance = math.erfc(deviations / math.sqrt(2))
    # Past 37 deviations the chance underflows, and the degrees of freedom hardly matter.
    return float(chdtri(freedom, chance)) if chance > 1e-300 else deviations**2
