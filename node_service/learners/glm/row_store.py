"""The store for a loss that must look at every row at every step."""

import copy
import math
from typing import Any, NamedTuple, Self

import numpy as np

from node_service.data.design.design import Batch
from node_service.learners.glm.family import (
    Family,
    Likelihood,
    Shaped,
    WorkingRows,
    has_free_shape,
    row_blocks,
    weighted_gram,
)
from node_service.learners.glm.statistics.auc import Ranking, log_odds, ranking_of
from node_service.learners.glm.statistics.metrics import FitSums, row_sums
from node_service.learners.glm.table_store import Derivatives, LinearModel, TableStore, about_origin
from node_service.learners.numerics.newton import Parametrisation
from node_service.learners.numerics.qr_moments import QRMoments
from node_service.linalg import select_columns
from node_service.network.totals import Root, Sum, Totals
from node_service.solve.learner import MetricKind
from node_service.solve.messages import Preconditioner
from node_service.solve.objective import Objective
from protocol.peer import Array


class RowTerms(NamedTuple):
    """For a family with one score a row. The derivatives have been weighted."""

    design: Array
    slopes: Array
    curvatures: Array
    # As in `Derivatives`, and then the like remainder of the second derivative.
    shape_slopes: Array | None = None
    shape_curvature: float = 0.0

    def derivatives(self) -> Derivatives:
        hessian = weighted_gram(self.design, self.curvatures)
        hessian[-1:, -1:] += self.shape_curvature
        return Derivatives(self.design, self.slopes[:, None], hessian, self.shape_slopes)


class RowStore(TableStore):
    """Rows with no weight are not kept at all, since zero times an overflow is not zero."""

    is_quadratic = False

    def __init__(self, width: int, intercept: bool, has_offsets: bool = False) -> None:
        self._intercept = intercept
        self._offset_blocks: list[Array] = [np.zeros(0)] if has_offsets else []
        self._offsets: Array | None = None
        # Of `[features, target, weight]`, until the table has been read.
        self._blocks: list[Array] = [np.zeros((0, width + 2))]
        self.features: Array = np.zeros((0, width))
        # The numbers of each fold's rows, among those that are kept.
        self._fold_rows: dict[str, list[np.ndarray]] = {}
        # The factor on the weight of each class's rows in the loss, though not in the metrics.
        self._class_weights: Array | None = None

    def add(self, batch: Batch) -> None:
        assert batch.target is not None
        weights = np.ones(len(batch.target)) if batch.weights is None else batch.weights
        kept = np.flatnonzero(weights)
        start = sum(map(len, self._blocks)) if batch.folds else 0
        for fold, places in batch.folds.items():
            self._fold_rows.setdefault(fold, []).append(start + np.searchsorted(kept, places))
        block = np.column_stack([batch.features, batch.target, weights])
        self._blocks.append(block[kept] if len(kept) < len(weights) else block)
        if batch.offsets is not None:
            self._offset_blocks.append(batch.offsets[kept])

    def finish(self) -> None:
        table = np.empty((sum(map(len, self._blocks)), self._blocks[0].shape[1]), order="F")
        np.concatenate(self._blocks, out=table)
        self._blocks = []
        self.features = table[:, :-2]
        self._target = table[:, -2]
        self._weights = table[:, -1]
        if self._offset_blocks:
            self._offsets = np.concatenate(self._offset_blocks)

    def with_features(self, features: Array) -> Self:
        changed = copy.copy(self)
        changed.features = features
        return changed

    def with_columns(self, places: np.ndarray) -> Self:
        moved = self.with_features(select_columns(self.features, places))
        moved._blocks = [
            np.hstack([select_columns(block[:, :-2], places), block[:, -2:]])
            for block in self._blocks
        ]
        return moved

    def with_classes(self, places: np.ndarray, class_weights: Array | None) -> Self:
        """A copy in which the class that it has numbered k has the number `places[k]`."""
        changed = copy.copy(self)
        changed._target = places.take(self._target.astype(int)).astype(float)
        changed._class_weights = class_weights
        return changed

    def is_in_fold(self, fold: str) -> np.ndarray:
        is_in_fold = np.zeros(len(self._weights), bool)
        for numbers in self._fold_rows.get(fold, ()):
            is_in_fold[numbers] = True
        return is_in_fold

    def with_rows(self, chosen: np.ndarray | slice) -> Self:
        part = self.with_features(self.features[chosen])
        part._target = self._target[chosen]
        part._weights = self._weights[chosen]
        part._offsets = None if self._offsets is None else self._offsets[chosen]
        return part

    def held_out(self, fold: str) -> Self:
        """That fold's rows, to be scored by a model of the others."""
        return self.with_rows(self.is_in_fold(fold))

    def other_moments(self) -> Totals:
        if self._offsets is None:
            return {}
        return {"offset": Sum(float(self._weights @ self._offsets))}

    def moments(self, metric: MetricKind, intercept: bool) -> tuple[Root, Root]:
        qr = QRMoments(self.features.shape[1])
        if len(self._weights):
            qr.add(Batch(self.features, self._target, self._weights))
        return qr.moments(metric, intercept), qr.target_moments()

    def fold_weights(self) -> dict[str, float]:
        return {fold: float(self._weights @ self.is_in_fold(fold)) for fold in self._fold_rows}

    def _working_rows(self, preconditioner: Preconditioner) -> WorkingRows:
        basis = preconditioner.basis
        width = basis.shape[-1]
        # By columns, which suits the products that each step makes.
        design = np.empty((len(self.features), width + self._intercept), order="F")
        design[:, width:] = 1.0
        for rows in row_blocks(design):
            centred = self.features[rows] - preconditioner.origin
            design[rows, :width] = centred @ basis if basis.ndim == 2 else centred * basis
        level = self._plus_offsets(preconditioner.level)
        return WorkingRows(design, level, self._target, self._loss_weights(), self.features)

    def _plus_offsets(self, scores: Any) -> Any:
        return scores if self._offsets is None else scores + self._offsets

    def _loss_weights(self) -> Array:
        if self._class_weights is None:
            return self._weights
        return self._weights * self._class_weights.take(self._target.astype(int))

    def objective(self, family: Family, parametrisation: Parametrisation) -> Objective:
        return family.objective(self._working_rows(parametrisation.preconditioner), parametrisation)

    def _scores(self, model: LinearModel) -> Array:
        slopes, level = about_origin(model)
        scores = np.empty((len(self.features), *slopes.shape[1:]))
        for rows in row_blocks(self.features):
            scores[rows] = (self.features[rows] - model.preconditioner.origin) @ slopes
        return np.asarray(self._plus_offsets(scores + level))

    def fit_sums(self, model: LinearModel, dispersion: float | None = None) -> FitSums:
        scores = self._scores(model)
        level = model.preconditioner.level + model.preconditioner.mean_offset
        return row_sums(model.family, scores, self._target, self._weights, level, dispersion)

    def ranking(self, model: LinearModel) -> Ranking:
        """How a classifier ranks these rows."""
        ranking = ranking_of(self._scores(model), self._target, self._weights)
        # The pooled mean row's scores, and roughly how far other rows' lie from them.
        slopes, typical = about_origin(model)
        scale = math.hypot(*(slopes.T * model.preconditioner.spread).ravel()) or 1.0
        return ranking._replace(centres=log_odds(np.asarray(typical)[None])[:, 0], scale=scale)

    def derivatives(self, model: LinearModel, is_expected: bool) -> Derivatives:
        assert isinstance(model.family, Likelihood)
        if has_free_shape(model.family):
            return self._row_terms(model, is_expected).derivatives()
        rows = self._working_rows(model.preconditioner)
        slopes, hessian = model.family.slopes_and_hessian(self._scores(model), rows, is_expected)
        return Derivatives(rows.design, slopes, hessian)

    def _row_terms(self, model: LinearModel, is_expected: bool) -> RowTerms:
        """With a fitted shape the Hessian is the observed one, as statsmodels' is."""
        family = model.family
        assert isinstance(family, Likelihood)
        design, _, target, weights, _ = self._working_rows(model.preconditioner)
        scores = self._scores(model)
        _, slopes, curvatures = family.derivatives(scores, target)
        if not has_free_shape(family):
            curvatures = family.information(scores, target) if is_expected else curvatures
            return RowTerms(design, weights * slopes, weights * curvatures)
        first, second, cross = family.by_shape(scores, target)
        # This column has the shape's cross derivatives, so it can be treated as any other.
        column = cross / np.maximum(curvatures, 1e-300)
        return RowTerms(
            np.column_stack([design, column]),
            weights * slopes,
            weights * curvatures,
            weights * (first - column * slopes),
            float(weights @ (second - column * cross)),
        )

    def shape_sums(self, model: LinearModel) -> dict[str, float]:
        """The first two derivatives of the negative log-likelihood by the family's shape."""
        assert isinstance(model.family, Shaped)
        first, second, _ = model.family.by_shape(self._scores(model), self._target)
        return {"slope": float(self._weights @ first), "curvature": float(self._weights @ second)}
