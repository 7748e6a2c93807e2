"""The mean of each column over the pooled rows.

    f_i(s) = 1/2 * sum over the node's rows x of weight * |s - x|^2

Each column is measured in units of its pooled size, which leaves the minimiser where it is.
"""

from collections.abc import Sequence

import numpy as np

from node_service.learners.base import Cost, Detail, Learner, Rows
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
        return _Distance(self._mean(), self._weight, frame)

    @staticmethod
    def inputs(parameters: Sequence[str], data: Data) -> Sequence[str]:
        if data.target is None:
            raise InputError("an average with no data.target has nothing to predict")
        return ()

    @staticmethod
    def predict(model: Array, features: Array) -> Array:
        """The mean of the target, whatever the row."""
        return np.full(len(features), model[-1])

    def _mean(self) -> Array:
        return self._total / (self._weight or 1.0)


class _Distance(Cost):
    def __init__(self, mean: Array, weight: float, frame: Frame) -> None:
        self.matrix, self.offset = np.diag(frame.basis), np.zeros(len(mean))
        self.spread = frame.spread
        self.floor = self._weight = weight
        self._mean = mean / frame.basis

    def step(self, centre: Array, pull: float) -> Array:
        return (self._weight * self._mean + pull * centre) / (self._weight + pull)

    def measure(self, point: Array) -> tuple[float, Array]:
        gap = point - self._mean
        return self._weight * float(gap @ gap) / 2, self._weight * gap
