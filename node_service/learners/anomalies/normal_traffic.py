"""A Gaussian model of normal traffic, and the test of each flow at each slot against it.

The links' counts y at a slot have a mean, and a scatter matrix S = U diag(s^2) U' + ridge * I.
A flow with the column r of the routing matrix has the generalised least-squares excess

    size = r' S^-1 (y - mean) / r' S^-1 r

That is a regression of the flow's direction on all the others, so it is studentised as a
regression's residual is, by the slot's leverage. A router holds its own rows of y, r and U.
Everything else is a sum over the routers.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from node_service.learners.anomalies.subspace import leading
from node_service.network.communicator import Communicator, Steps
from protocol.peer import Array

_FEWEST_FACTORS = 3
MOST_FACTORS = 50
_SLOTS_PER_FACTOR = 4
# No direction's variance is taken to be below this share of a link's noise.
_LEAST_VARIANCE = 0.01
# The most numbers in one sum of normal equations.
_CHUNK = 500_000


class Links(NamedTuple):
    """One router's links, each in units of its own noise."""

    # Links by slots, and links by flows.
    seen: np.ndarray
    routing: Array
    # The number of links at all routers.
    total: int


class Excess(NamedTuple):
    """Flows by slots, and the same at every router."""

    sizes: Array
    # A size's variance, as a multiple of what it would be if the model were known exactly.
    inflation: Array
    # Each flow's r' S^-1 r, as a column.
    precision: Array
    # Factors by slots. The sum of a column's squares is that slot's leverage.
    factors: Array


@dataclass(frozen=True)
class NormalTraffic:
    links: Links
    # The slots that it was fitted to.
    is_normal: np.ndarray
    mean: Array
    left: Array
    strengths: Array
    ridge: float
    # A row for each flow: r' U, and r' r.
    paths: Array
    lengths: Array
    # How many slots count as one independent sample.
    memory: float

    @property
    def degrees_of_freedom(self) -> float:
        return max(float(self.is_normal.sum() / self.memory) - len(self.strengths) - 1, 3)

    def excess(self, counts: Array, comm: Communicator) -> Steps[Excess]:
        """`counts` must have no gaps."""
        paths = self.paths
        count = len(self.strengths)
        centred = counts - self.mean
        both = np.hstack([self.left, self.links.routing]).T @ centred
        coordinates, loads = np.vsplit((yield from comm.sum(both)), [count])
        scatter = self.strengths**2 + self.ridge
        explained = self.strengths**2 / scatter
        precision = (self.lengths - (paths**2 @ explained)[:, None]) / self.ridge
        sizes = (loads - paths * explained @ coordinates) / self.ridge / precision
        factors = coordinates / np.sqrt(scatter)[:, None]
        paths = paths / np.sqrt(scatter)
        # The leverage of what is left of a slot without the flow's excess.
        leverage = np.square(factors).sum(axis=0) - 2 * sizes * (paths @ factors)
        leverage += sizes**2 * np.square(paths).sum(axis=1, keepdims=True)
        leverage += 1 / self.is_normal.sum()
        # Under correlated noise, the fitted slots understate the variance by more than that.
        fitted_share = count / self.is_normal.sum()
        understated = (1 - fitted_share) / max(1 - self.memory * fitted_share, 0.25)
        outside = understated * (1 + self.memory * leverage)
        inflation = np.where(self.is_normal, 1 - leverage, outside)
        return Excess(sizes, inflation.clip(1e-6), precision, factors)

    def separate(
        self, counts: Array, is_free: np.ndarray, has_gap: np.ndarray, comm: Communicator
    ) -> Steps[tuple[Array, Array]]:
        """Fit the flows and slots that are free, together, to the counts that were seen.

        Returns their sizes, and the counts without them and with the gaps filled.
        """
        seen, routing, _ = self.links
        count = len(self.strengths)
        width = int(is_free.sum(axis=0).max())
        loadings = self.left * self.strengths / np.sqrt(self.ridge)
        # A size has no prior. Its small term is for a flow whose links all have gaps.
        tiny = 1e-9 * np.ones(width)
        prior = np.diag(np.append(np.ones(count), tiny))
        sizes = np.zeros(is_free.shape)
        expected = np.zeros(counts.shape) + self.mean
        needed = np.flatnonzero(has_gap | is_free.any(axis=0))
        step = _CHUNK // (count + width + 1) ** 2
        for first in range(0, len(needed), step):
            slots = needed[first : first + step]
            flows = np.argsort(~is_free[:, slots], axis=0, kind="stable")[:width]
            columns = [
                np.repeat(loadings[:, :, None], len(slots), axis=2),
                routing[:, flows] * is_free[flows, slots],
                (counts[:, slots] - self.mean)[:, None],
            ]
            rows = (np.hstack(columns) * seen[:, None, slots]).transpose(2, 0, 1)
            moments = yield from comm.sum(rows.mT @ rows)
            fitted = np.linalg.solve(moments[:, :-1, :-1] + prior, moments[:, :-1, -1:])[..., 0].T
            expected[:, slots] += loadings @ fitted[:count]
            sizes[flows, slots] = fitted[count:]
        return sizes, np.where(seen, counts - routing @ sizes, expected)


def fit_normal_traffic(
    counts: Array, is_normal: np.ndarray, memory: float, links: Links, comm: Communicator
) -> Steps[NormalTraffic]:
    """`counts` must have no gaps."""
    slots = int(is_normal.sum())
    mean = counts[:, is_normal].mean(axis=1, keepdims=True)
    centred = counts[:, is_normal] - mean
    count = min(MOST_FACTORS, max(int(slots / memory / _SLOTS_PER_FACTOR), _FEWEST_FACTORS))
    left, strengths, _ = yield from leading(centred, count, links.total, comm)
    ridge = _LEAST_VARIANCE * slots
    if others := links.total - len(strengths):
        (energy,) = yield from comm.sum(np.array([np.square(centred).sum()]))
        ridge = max(ridge, (energy - strengths @ strengths) / others)
    own = np.column_stack([links.routing.T @ left, np.square(links.routing).sum(axis=0)])
    paths, lengths = np.hsplit((yield from comm.sum(own)), [len(strengths)])
    return NormalTraffic(links, is_normal, mean, left, strengths, ridge, paths, lengths, memory)
