"""The mean of each column over the pooled rows.

f_i(s) = 1/2 * sum over the node's rows x of weight * |s - x|^2

The nodes step the link form in `edge_state.py`, whose prox is here a weighted mean.
Source: the chapter, section 3.1.1, for the scalar case.
"""

import numpy as np

from node_service.learners.linear.averaging import Averaging
from node_service.learners.weighting import Weighting
from node_service.solve.learner import Predictor, Rows
from protocol.errors import InputError
from protocol.job import Data
from protocol.peer import Array
from protocol.result import Result


class Average(Averaging):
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

    def contribution(self) -> tuple[float, Array]:
        return self._weight, self._total / (self._weight or 1.0)

    @classmethod
    def predictor(cls, result: Result) -> Predictor:
        """The mean of the target, whatever the row."""
        if result.data.target is None or not result.estimate:
            raise InputError("an average with no data.target has nothing to predict")
        mean = result.estimate[-1]
        return Predictor([], lambda block: np.full(len(block), mean))
