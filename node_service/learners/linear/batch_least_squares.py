"""Least squares on a whole file: `least_squares.py`, with what it takes to judge the model.

The triangular factor gives the residuals' sums, a site's gradient and a fold's moments. So the
rows themselves are kept only for robust standard errors, which need each row's residual.
"""

from collections.abc import Sequence
from typing import Self

import numpy as np
from msgspec.structs import replace

from node_service.data.design.categories import select_columns
from node_service.learners.linear.least_squares import LeastSquares
from node_service.learners.linear.prediction import about_origin, level_of
from node_service.learners.numerics.qr_moments import QRMoments, whitened
from node_service.learners.numerics.quadratic_path import FoldedRegression
from node_service.learners.statistics.metrics import FitSums, residual_sums
from node_service.learners.statistics.settings import Reporting
from node_service.learners.statistics.supervised import Derivatives, Supervised
from node_service.solve.learner import MetricKind, Rows
from protocol.job import Data
from protocol.peer import Array, Moments, Preconditioner


class BatchLeastSquares(LeastSquares, Supervised):
    class Settings(LeastSquares.Settings, Reporting, frozen=True):
        pass

    is_quadratic = True
    no_penalty_advice = 'for none, set learner.kind = "least-squares"'

    def __init__(self, settings: Settings, data: Data) -> None:
        super().__init__(settings, data)
        self._keeps_rows = settings.standard_errors == "robust"
        # Blocks of `[1, features, target]`, whitened.
        self._kept: list[Array] = [np.zeros((0, self.width + 2))]
        self._weighted_rows = 0
        # The log-determinant of the rows' precision.
        self._log_weight = 0.0
        self._by_fold: dict[str, QRMoments] = {}

    def add(self, rows: Rows) -> None:
        super().add(rows)
        weights = np.ones(len(rows.features)) if rows.weights is None else rows.weights
        self._weighted_rows += int(np.count_nonzero(weights))
        self._log_weight += float(np.log(weights[weights > 0]).sum())
        if rows.noise_root is not None:
            self._log_weight -= 2 * float(np.log(rows.noise_root.diagonal()).sum())
        if self._keeps_rows:
            assert rows.target is not None
            block = np.column_stack([np.ones(len(weights)), rows.features, rows.target])
            self._kept.append(whitened(block, rows))
        if self._folds:
            for fold, places in self._folds.assign(rows, self.site).items():
                part = rows if len(places) == len(weights) else rows.only(places)
                self._by_fold.setdefault(fold, QRMoments(self.width)).add(part)

    def with_columns(self, names: tuple[str, ...], places: np.ndarray) -> Self:
        moved = super().with_columns(names, places)
        moved._by_fold = {fold: each.with_columns(places) for fold, each in self._by_fold.items()}
        moved._kept = [
            np.hstack([block[:, :1], select_columns(block[:, 1:-1], places), block[:, -1:]])
            for block in self._kept
        ]
        return moved

    def moments(self, metric_kind: MetricKind) -> Moments:
        weights = {fold: each.weight for fold, each in self._by_fold.items()}
        return replace(super().moments(metric_kind), fold_weights=weights)

    def _residuals(self, rows: Array, model: Array, preconditioner: Preconditioner) -> Array:
        """`rows` are `[1, features, target]` about the origin."""
        slopes, level = about_origin(model, self.width, preconditioner)
        level = level - level_of(preconditioner)
        return np.asarray(rows[:, -1] - rows[:, 1:-1] @ slopes - rows[:, 0] * level)

    def fit_sums(self, model: Array, preconditioner: Preconditioner) -> FitSums:
        rows = self._qr_moments.about(preconditioner.origin)
        residuals = self._residuals(rows, model, preconditioner)
        sums = residual_sums(rows[:, 0], residuals, rows[:, -1], level_of(preconditioner))
        return sums | {"rows": float(self._weighted_rows), "log_weight": self._log_weight}

    def derivatives(self, model: Array, preconditioner: Preconditioner) -> Derivatives:
        if self._keeps_rows:
            rows = np.vstack(self._kept)
            if len(preconditioner.origin):
                rows[:, 1:] -= np.outer(rows[:, 0], preconditioner.origin)
        else:
            rows = self._qr_moments.about(preconditioner.origin)
        design = self._design_of(rows, self.parameter_map(preconditioner).matrix)
        residuals = self._residuals(rows, model, preconditioner)
        return Derivatives(design, -residuals[:, None], design.T @ design)

    def fold_moments(self, fold: str, preconditioner: Preconditioner) -> Array:
        rows = self._by_fold.get(fold, QRMoments(self.width)).about(preconditioner.origin)
        return np.asarray(rows.T @ rows)

    def solve_path(self, moments: Sequence[Array]) -> dict[float, list[FitSums]]:
        assert self.tuning is not None
        regression = FoldedRegression(moments, self._intercept)
        values = self.tuning.listed_values() or self._path_for(regression)
        path: dict[float, list[FitSums]] = {value: [] for value in values}
        penalties = [self.with_strength(value).penalty for value in path]
        for at, held_out in enumerate(moments):
            for sums, squared_error in zip(
                path.values(), regression.held_out_errors(at, penalties), strict=True
            ):
                sums.append(
                    {
                        "weight": float(held_out[0, 0]),
                        "squared_error": squared_error,
                        "deviation": float(held_out[0, -1]),
                        "squared_deviation": float(held_out[-1, -1]),
                    }
                )
        return path

    def _path_for(self, regression: FoldedRegression) -> tuple[float, ...]:
        """The automatic path, which here follows the pooled data."""
        unit = self.with_strength(1.0).penalty(regression.weight)
        path = regression.l1_path() / unit.l1 if unit.l1 else regression.l2_path() / unit.l2
        return tuple(path.clip(max=1e100).tolist())
