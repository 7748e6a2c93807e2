"""The mean of each column over the pooled rows.

    f_i(s) = 1/2 * sum over the node's rows x of weight * |s - x|^2

Each column is measured in units of its pooled size, which leaves the minimiser where it is.
"""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from node_service.learners.base import Cost, Detail, Learner, Rows
from node_service.learners.distance import Distance
from node_service.learners.scatter import column_norms
from node_service.learners.weighting import Weighting
from protocol.errors import InputError
from protocol.job import Data
from protocol.messages import Array, Frame, Moments


class Average(Learner):
    class Settings(Weighting, frozen=True):
        def check(self, data: Data) -> None:
            super().check(data)
            if data.features == () and data.target is None:
                raise InputError("there is nothing to average: name columns in data.features")

    def __init__(self, settings: Settings, data: Data) -> None:
        super().__init__(settings, data)
        self.parameters = (data.features or ()) + ((data.target,) if data.target else ())
        self.width = len(self.parameters)
        self._weight = 0.0
        self._total = np.zeros(self.width)

    def add(self, rows: Rows) -> None:
        values = rows.features
        if rows.target is not None:
            values = np.column_stack([values, rows.target])
        weights = np.ones(len(values)) if rows.weights is None else rows.weights
        if rows.noise_root is not None:
            weights = np.linalg.solve(rows.noise_root.T, np.linalg.solve(rows.noise_root, weights))
        self._weight += float(weights.sum())
        self._total += weights @ values
        self.rows += len(values)

    def moments(self, detail: Detail) -> Moments:
        sizes = np.abs(self._mean()) * np.sqrt(self._weight)
        root = column_norms(sizes[:, None]) if detail == "scalar" else sizes
        return Moments(self._weight, np.zeros(0), root)

    def frame(self, pooled: Moments, detail: Detail) -> Frame:
        units = np.ones(self.width)
        if detail != "scalar":
            units = np.where(pooled.root > 0, pooled.root / np.sqrt(pooled.weight), 1.0)
        return Frame(pooled.mean, units, 1 / units, pooled.weight, floor=pooled.weight)

    def cost(self, frame: Frame, members: int) -> Cost:
        home, offset = self._mean() / frame.basis, np.zeros(self.width)
        return Distance(home, self._weight, np.diag(frame.basis), offset, frame.spread)

    @classmethod
    def inputs(cls, settings: Learner.Settings, parameters: Sequence[str], data: Data) -> list[str]:
        if data.target is None:
            raise InputError("an average with no data.target has nothing to predict")
        return []

    @classmethod
    def predict(
        cls, settings: Learner.Settings, model: Array, blocks: Iterable[Array]
    ) -> Iterator[Array]:
        """The mean of the target, whatever the row."""
        return (np.full(len(block), model[-1]) for block in blocks)

    def _mean(self) -> Array:
        return self._total / (self._weight or 1.0)
