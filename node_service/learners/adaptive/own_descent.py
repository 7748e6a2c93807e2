"""LMS on a node's own rows alone, at each step size, whitened by its own moments.

A block's errors follow from one triangular solve, and are those of taking its rows one by one.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from node_service.data.design.design import Batch
from node_service.learners.adaptive.store import Lessons, OwnModels
from node_service.learners.glm.model import apply_linear
from node_service.learners.numerics.qr_moments import QRMoments
from node_service.learners.numerics.whitening import coordinates_of, linear_preconditioner
from node_service.linalg import column_norms, solve_lower
from protocol.limits import MAX_MAGNITUDE
from protocol.peer import Array

_MOMENTS_FORGETTING = 0.999
# The whitening is renewed when the rows have grown by an eighth, or by so many.
_MOST_ROWS_UNFOLDED = 64
# A direction is left out once it has faded to this share of its columns' spread.
_RESOLUTION = 1e-6


class OwnDescent(OwnModels):
    longest_block = 16

    def __init__(
        self, names: Sequence[str], intercept: bool, step_sizes: Sequence[float], normalised: bool
    ) -> None:
        self.alone = len(step_sizes)
        self._names = names
        self._intercept = intercept
        self._step_sizes = np.array(step_sizes)[:, None]
        self._normalised = normalised
        self.forget()

    def forget(self) -> None:
        size = len(self._names) + self._intercept
        self._models: Array = np.full((self.alone, size), np.nan)
        self._qr = QRMoments(len(self._names))
        self._unfolded: list[list[float]] = []
        self._rows = 0
        # From working coordinates to the model.
        self._matrix: Array = np.eye(size)

    def candidates(self, shared: Array) -> Array:
        return np.concatenate([shared, self._models])

    def _working(self, features: Array) -> Array:
        return apply_linear(self._matrix.T, features)

    def _steps(self, models: Array, rows: Batch, working: Array) -> Array:
        """How far each model moves along each row. Their step sizes repeat in turn."""
        assert rows.target is not None
        products = working @ working.T
        gains = np.resize(self._step_sizes, (len(models), 1)) * np.ones(len(working))
        if self._normalised:
            gains = 1 / (max(working.shape[1], 1) / gains + products.diagonal())
        system = np.eye(len(working)) + np.tril(products, -1) * gains[:, None]
        residuals = rows.target - apply_linear(models, rows.features).T
        if len(working) == 1:
            return np.asarray(gains * residuals)
        if not np.abs(system).max() < MAX_MAGNITUDE:
            return gains * np.nan
        return np.asarray(gains * solve_lower(system, residuals[..., None])[..., 0])

    def corrections(self, candidates: Array, queries: Array, lessons: Lessons) -> Array:
        if not self._rows:
            return np.zeros((len(queries), len(candidates)))
        working = self._working(lessons.rows.features)
        is_earlier = lessons.seen[:, None] > np.arange(len(working))
        steps = self._steps(candidates, lessons.rows, working)
        return np.nan_to_num((self._working(queries) @ working.T * is_earlier) @ steps.T)

    def learn(self, rows: Batch, ages: Any, elapsed: int) -> None:
        assert rows.target is not None
        for start in range(0, len(ages), self.longest_block):
            part = rows.only(np.arange(start, min(start + self.longest_block, len(ages))))
            self._note_moments(part)
            # One that has diverged, as it may alone where the network does not, begins again.
            is_lost = ~(np.abs(self._models).max(axis=1) < MAX_MAGNITUDE)
            if is_lost.any():
                self._models[is_lost] = 0.0
                if self._intercept and self._normalised:
                    self._models[is_lost, -1] = self._qr.mean()[-1]
            working = self._working(part.features)
            self._models += self._steps(self._models, part, working) @ working @ self._matrix.T

    def _note_moments(self, rows: Batch) -> None:
        assert rows.target is not None
        self._rows += len(rows.target)
        if self._normalised:
            self._unfolded += np.column_stack([rows.features, rows.target]).tolist()
        if len(self._unfolded) >= max(min(self._rows // 8, _MOST_ROWS_UNFOLDED), 1):
            samples = np.array(self._unfolded)
            self._unfolded = []
            self._qr.fade(_MOMENTS_FORGETTING ** len(samples))
            self._qr.add(Batch(samples[:, :-1], samples[:, -1]))
            self._qr.follow_mean()
            self._whiten()

    def _whiten(self) -> None:
        if self._normalised and self._qr.weight:
            root = self._qr.moments("full", self._intercept)
            least = _RESOLUTION * column_norms(root.factor) / np.sqrt(root.weight)
            made = linear_preconditioner(root, "full", self._names, self._intercept, 0.0, least)
            self._matrix = coordinates_of(made, self._intercept).matrix

    def state(self) -> dict[str, Any]:
        return {
            "models": self._models.tolist(),
            "scatter": self._qr.state(),
            "unfolded": list(self._unfolded),
            "rows": self._rows,
        }

    def restore(self, state: dict[str, Any] | None, shared: list[dict[str, Any]]) -> None:
        self._qr.restore((state or shared[0])["scatter"])
        if state:
            models = np.array(state["models"], float)
            self._models[:] = models if len(models) == self.alone else models[0]
            self._unfolded = list(state["unfolded"])
            self._rows = int(state["rows"])
        self._whiten()
