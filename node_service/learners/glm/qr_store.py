"""The linear model's store: a triangular factor, whose size does not grow with the rows.

    f_i(s) = 1/2 * |Sigma_i^(-1/2) (y_i - H_i s)|^2, plus its share of the penalty

Sigma_i is the identity unless the job gives weights, variances or a covariance. With no L1 penalty
the prox is one linear solve. With one it is solved exactly, by an active-set method.

The factor also gives the residuals' sums, a site's gradient and a fold's moments. So the rows
themselves are kept only for robust standard errors, which need each row's residual.
"""

import copy
from typing import Self

import numpy as np

from node_service.data.design.design import Batch
from node_service.learners.glm.family import Family
from node_service.learners.glm.statistics.metrics import FitSums, residual_sums
from node_service.learners.glm.table_store import Derivatives, LinearModel, TableStore, about_origin
from node_service.learners.numerics.newton import Parametrisation, Smooth, Terms
from node_service.learners.numerics.qr_moments import QRMoments, whitened
from node_service.learners.numerics.quadratic import Quadratic
from node_service.learners.numerics.whitening import coordinates_of
from node_service.linalg import select_columns
from node_service.network.totals import Root
from node_service.solve.learner import MetricKind
from node_service.solve.messages import Preconditioner
from node_service.solve.objective import Objective
from protocol.peer import Array


def centre_of(preconditioner: Preconditioner) -> Array:
    """The origin of the features, and then that of the target."""
    return np.append(preconditioner.origin, preconditioner.level)


def working_design(rows: Array, matrix: Array) -> Array:
    """From `[1, features, target]` about the centre, by a parametrisation's matrix."""
    width = rows.shape[1] - 2
    design = rows[:, 1:-1] @ matrix[:width]
    if len(matrix) > width:
        design[:, -1] = rows[:, 0]
    return design


def equations(qr: QRMoments, parametrisation: Parametrisation) -> tuple[Array, Array]:
    """A few rows in working coordinates that stand for all the node's rows."""
    rows = qr.about(centre_of(parametrisation.preconditioner))
    return working_design(rows, parametrisation.coordinates.matrix), rows[:, -1]


def penalised_equations(qr: QRMoments, parametrisation: Parametrisation) -> tuple[Array, Array]:
    """With the node's share of an L2 penalty as more rows."""
    design, target = equations(qr, parametrisation)
    coordinates, slopes, _, penalty, members = parametrisation
    if penalty.l2:
        design = np.vstack([design, np.sqrt(penalty.l2 / members) * coordinates.matrix[slopes]])
        target = np.append(target, np.zeros(len(slopes)))
    return design, target


def quadratic(qr: QRMoments, parametrisation: Parametrisation) -> Quadratic:
    coordinates, _, preconditioner, *_ = parametrisation
    return Quadratic(*penalised_equations(qr, parametrisation), preconditioner, coordinates)


class QrStore(TableStore):
    def __init__(self, width: int, keeps_rows: bool) -> None:
        self._width = width
        self._qr = QRMoments(width)
        self._by_fold: dict[str, QRMoments] = {}
        # Blocks of `[1, features, target]`, whitened.
        self._kept: list[Array] = [np.zeros((0, width + 2))] if keeps_rows else []
        self._weighted_rows = 0
        # The log-determinant of the rows' precision.
        self._log_weight = 0.0

    def add(self, batch: Batch) -> None:
        assert batch.target is not None
        self._qr.add(batch)
        weights = np.ones(len(batch.features)) if batch.weights is None else batch.weights
        self._weighted_rows += int(np.count_nonzero(weights))
        self._log_weight += float(np.log(weights[weights > 0]).sum())
        if batch.noise_root is not None:
            self._log_weight -= 2 * float(np.log(batch.noise_root.diagonal()).sum())
        if self._kept:
            block = np.column_stack([np.ones(len(weights)), batch.features, batch.target])
            self._kept.append(whitened(block, batch))
        for fold, places in batch.folds.items():
            part = batch if len(places) == len(weights) else batch.only(places)
            self._by_fold.setdefault(fold, QRMoments(self._width)).add(part)

    def with_columns(self, places: np.ndarray) -> Self:
        moved = copy.copy(self)
        moved._width = len(places)
        moved._qr = self._qr.with_columns(places)
        moved._by_fold = {fold: each.with_columns(places) for fold, each in self._by_fold.items()}
        moved._kept = [
            np.hstack([block[:, :1], select_columns(block[:, 1:-1], places), block[:, -1:]])
            for block in self._kept
        ]
        return moved

    def moments(self, metric: MetricKind, intercept: bool) -> tuple[Root, Root]:
        return self._qr.moments(metric, intercept), self._qr.target_moments()

    def fold_weights(self) -> dict[str, float]:
        return {fold: each.weight for fold, each in self._by_fold.items()}

    def fold_moments(self, fold: str, preconditioner: Preconditioner) -> Array:
        """The second moments of `[1, features, target]` about the centre, over one fold."""
        rows = self._by_fold.get(fold, QRMoments(self._width)).about(centre_of(preconditioner))
        return np.asarray(rows.T @ rows)

    def objective(self, family: Family, parametrisation: Parametrisation) -> Objective:
        if not parametrisation.penalty.l1:
            return quadratic(self._qr, parametrisation)
        design, target = equations(self._qr, parametrisation)
        hessian = design.T @ design

        def loss(point: Array) -> Terms:
            residuals = design @ point - target
            return Terms(float(residuals @ residuals) / 2, residuals @ design, lambda: hessian)

        return Smooth(loss, parametrisation)

    def fit_sums(self, model: LinearModel, dispersion: float | None = None) -> FitSums:
        rows = self._qr.about(centre_of(model.preconditioner))
        level = model.preconditioner.level
        sums = residual_sums(rows[:, 0], _residuals(rows, model), rows[:, -1], level)
        return sums | {"rows": float(self._weighted_rows), "log_weight": self._log_weight}

    def derivatives(self, model: LinearModel, is_expected: bool) -> Derivatives:
        centre = centre_of(model.preconditioner)
        if self._kept:
            rows = np.vstack(self._kept)
            rows[:, 1:] -= np.outer(rows[:, 0], centre)
        else:
            rows = self._qr.about(centre)
        intercept = len(model.coefficients) > self._width
        design = working_design(rows, coordinates_of(model.preconditioner, intercept).matrix)
        return Derivatives(design, -_residuals(rows, model)[:, None], design.T @ design)


def _residuals(rows: Array, model: LinearModel) -> Array:
    """`rows` are `[1, features, target]` about the centre."""
    slopes, level = about_origin(model)
    level = level - model.preconditioner.level
    return np.asarray(rows[:, -1] - rows[:, 1:-1] @ slopes - rows[:, 0] * level)
