"""Sums the nodes' measurements over the tree, as triangular square roots of their information."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from node_service.learners.tracking.gaussian import Gaussian
from node_service.learners.tracking.innovations import Measurements, resolution
from node_service.linalg import column_norms, qr_r
from node_service.network.communicator import Communicator, Steps
from node_service.network.totals import Max, Root
from protocol.peer import Array


class Pooled(NamedTuple):
    """One tick's equations from the whole network, with unit noise and with none."""

    noisy: Array
    exact: Array | None = None

    def update(self, expected: Gaussian) -> Gaussian:
        belief = expected if self.exact is None else expected.constrained(self.exact)
        return belief.measured(self.noisy)

    def whitened_design(self, mean: Array) -> Array:
        """An exact equation is given the noise that rounding leaves."""
        if self.exact is None:
            return self.noisy[:, :-1]
        weight = 1 / resolution(self.exact, mean).max()
        return np.vstack([self.noisy[:, :-1], weight * self.exact[:, :-1]])


def pool(
    measurements: Sequence[Measurements], inflation: float, has_exact: bool, comm: Communicator
) -> Steps[tuple[list[Pooled], float]]:
    """Each tick's pooled equations, and the largest `inflation` that any node asks for."""
    size = measurements[0].whitened.shape[1] - 1
    roots = np.zeros((len(measurements), 1 + has_exact, size, size + 1))
    for layers, own in zip(roots, measurements, strict=True):
        for root, equations in zip(layers, _layers(own, has_exact), strict=True):
            if len(equations):
                rows = qr_r(equations)[:size]
                root[: len(rows)] = rows

    whole = yield from comm.total({"inflation": Max(inflation), "roots": Root(roots)})
    return [Pooled(*layers) for layers in whole["roots"].factor], float(whole["inflation"])


def _layers(own: Measurements, has_exact: bool) -> list[Array]:
    if not has_exact:
        return [own.whitened]
    exact = own.whitened[own.is_exact]
    lengths = column_norms(exact[:, :-1].T)
    return [own.whitened[~own.is_exact], exact[lengths > 0] / lengths[lengths > 0, None]]
