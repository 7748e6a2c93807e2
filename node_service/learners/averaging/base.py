"""What the learners share that need one weighted mean of a vector over the nodes.

    f_i(s) = weight_i / 2 * |s - vector_i|^2

Each entry is measured in units of its pooled size, which leaves the minimiser where it is.
"""

from abc import abstractmethod
from functools import partial

import numpy as np

from node_service.learners.numerics.mean import MeanObjective
from node_service.linalg import column_norms
from node_service.network.totals import Root, Totals, values_of
from node_service.solve.learner import LocalFit, MetricKind, Minimiser, ModelOutput
from node_service.solve.messages import Agreement, PenaltyPath, Preconditioner
from node_service.solve.objective import Coordinates
from protocol.errors import require_shape
from protocol.peer import Array


class Averaging(Minimiser):
    # The length of the vector.
    width: int

    @abstractmethod
    def contribution(self) -> tuple[float, Array]:
        """This node's weight and vector."""

    def present(self, mean: Array, weight: float) -> ModelOutput:
        """From the mean vector, and the pooled weight."""
        return ModelOutput(self.parameters, mean)

    def moments(self, metric: MetricKind, needs: Totals | None = None) -> Totals:
        weight, vector = self.contribution()
        sizes = np.abs(vector) * np.sqrt(weight)
        return {
            "features": Root(column_norms(sizes[:, None]) if metric == "scalar" else sizes, weight)
        }

    def agree(self, totals: Totals, metric: MetricKind, path: PenaltyPath | None) -> Agreement:
        pooled = values_of(totals)["features"]
        weight = pooled.weight
        units = np.ones(self.width)
        if metric != "scalar":
            units = np.where(pooled.factor > 0, pooled.factor / np.sqrt(weight), 1.0)
        return Agreement(Preconditioner(0 * units, units, 1 / units, weight, weight, weight))

    def local_fit(self, agreement: Agreement, members: int) -> LocalFit:
        preconditioner = agreement.preconditioner
        preconditioner.check(self.width)
        units = preconditioner.basis
        require_shape(units.ndim == 1)
        weight, vector = self.contribution()
        coordinates = Coordinates(np.diag(units), np.zeros(self.width), preconditioner.spread)
        objective = MeanObjective(vector / units, weight, coordinates)
        present = partial(self.present, weight=preconditioner.weight)
        return LocalFit(objective, self.parameters, present)
