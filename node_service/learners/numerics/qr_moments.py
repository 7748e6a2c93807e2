"""All that least squares needs of any number of rows, in constant memory.

Second moments square the condition number, and an offset in a column costs more digits still.
So this keeps the triangular factor R of `[1, X - shift, y - shift]`, never X'X.
"""

import math
from typing import Any

import numpy as np

from node_service.data.design.design import Batch
from node_service.linalg import column_norms, qr_r, select_columns
from node_service.network.totals import Root
from node_service.solve.learner import MetricKind
from protocol.peer import Array

# Rows that have faded this far are forgotten, before their squares underflow.
_NO_WEIGHT = 1e-200
# A tall block is factored in parts that stay in the processor's cache.
_CELLS_AT_ONCE = 2**15


def whitened(block: Array, rows: Batch) -> Array:
    """Columns of these rows, changed so that the noise is independent and of one size."""
    if rows.weights is not None:
        block = block * np.sqrt(rows.weights)[:, None]
    return block if rows.noise_root is None else np.linalg.solve(rows.noise_root, block)


class QRMoments:
    def __init__(self, features: int) -> None:
        self._shift: Array = np.zeros(features + 1)
        self._root: Array = np.zeros((1, features + 2))

    @property
    def weight(self) -> float:
        return float(self._root[0, 0] ** 2)

    def add(self, rows: Batch) -> None:
        assert rows.target is not None
        block: Array = np.ones((len(rows.target), len(self._shift) + 1))
        values = block[:, 1:]
        values[:, :-1] = rows.features
        values[:, -1] = rows.target
        if not self.weight and (rows.weights is None or rows.weights.any()):
            self._shift = np.average(values, axis=0, weights=rows.weights)
        values -= self._shift
        block = whitened(block, rows)
        step = max(_CELLS_AT_ONCE // block.shape[1], 8 * block.shape[1])
        for start in range(0, len(block), step):
            self._root = qr_r(self._root, block[start : start + step])

    def with_columns(self, places: np.ndarray) -> "QRMoments":
        """Of the features at those places. A place of -1 is a feature that has been zero."""
        moved = QRMoments(len(places))
        moved._shift = np.append(select_columns(self._shift[:-1], places), self._shift[-1])
        features = select_columns(self._root[:, 1:-1], places)
        moved._root = qr_r(np.hstack([self._root[:, :1], features, self._root[:, -1:]]))
        return moved

    def state(self) -> dict[str, Any]:
        return {"shift": self._shift.tolist(), "root": self._root.tolist()}

    def restore(self, state: dict[str, Any]) -> None:
        self._shift = np.array(state["shift"], float).reshape(self._shift.shape)
        self._root = np.array(state["root"], float).reshape(-1, self._root.shape[1])

    def fade(self, kept: float) -> None:
        """Multiply the weight of every row so far."""
        self._root *= math.sqrt(kept)
        if self.weight < _NO_WEIGHT:
            self._root[:] = 0.0

    def follow_mean(self) -> None:
        """Move the shift to the mean, which in a stream may have drifted far from it."""
        mean = self.mean()
        self._root = self.about(mean)
        self._shift = mean

    def mean(self) -> Array:
        """Of the features, and then of the target."""
        lead = self._root[0]
        return self._shift + lead[1:] / lead[0] if self.weight else self._shift

    def about(self, origin: Array) -> Array:
        """A few rows of `[1, X - origin, y - origin]` that stand for them all."""
        root = self._root.copy()
        root[0, 1:] += root[0, 0] * (self._shift - origin)
        return root

    def moments(self, metric: MetricKind, intercept: bool) -> Root:
        """Of the features."""
        if intercept and metric != "scalar":
            mean = self.mean()[:-1]
            root = self._root[1:, 1:-1]
        else:
            mean = np.zeros(0)
            root = self.about(np.zeros(len(self._shift)))[:, 1:-1]
        if metric == "full":
            return Root(qr_r(root), self.weight, mean)
        norms = column_norms(root)
        factor = column_norms(norms[:, None]) if metric == "scalar" else norms
        return Root(factor, self.weight, mean)

    def target_moments(self) -> Root:
        return Root(column_norms(self._root[1:, -1:])[None], self.weight, self.mean()[-1:])
