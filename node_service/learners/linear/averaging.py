"""What the learners share that need one weighted mean of a vector over the nodes.

    f_i(s) = weight_i / 2 * |s - vector_i|^2

Each entry is measured in units of its pooled size, which leaves the minimiser where it is.
"""

from abc import abstractmethod

import numpy as np

from node_service.learners.numerics.mean import MeanObjective
from node_service.learners.numerics.qr_moments import column_norms
from node_service.solve.learner import MetricKind, Minimiser
from node_service.solve.objective import LocalObjective
from protocol.peer import Array, Moments, Preconditioner


class Averaging(Minimiser):
    @abstractmethod
    def contribution(self) -> tuple[float, Array]:
        """This node's weight and vector. The vector has `width` entries."""

    def moments(self, metric_kind: MetricKind) -> Moments:
        weight, vector = self.contribution()
        sizes = np.abs(vector) * np.sqrt(weight)
        return Moments(
            weight, np.zeros(0), column_norms(sizes[:, None]) if metric_kind == "scalar" else sizes
        )

    def preconditioner(self, pooled: Moments, metric_kind: MetricKind) -> Preconditioner:
        units = np.ones(self.width)
        weight = pooled.weight
        if metric_kind != "scalar":
            units = np.where(pooled.r_factor > 0, pooled.r_factor / np.sqrt(weight), 1.0)
        return Preconditioner(
            pooled.mean, units, 1 / units, weight, strong_convexity=weight, weight=weight
        )

    def objective(self, preconditioner: Preconditioner, members: int) -> LocalObjective:
        weight, vector = self.contribution()
        return MeanObjective(
            vector / preconditioner.basis,
            weight,
            np.diag(preconditioner.basis),
            np.zeros(self.width),
            preconditioner.spread,
        )
