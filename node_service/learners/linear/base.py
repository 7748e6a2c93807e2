"""What the learners share whose loss must look at every row at every step."""

import copy
import math
from abc import abstractmethod
from typing import Self

import numpy as np
from msgspec.structs import replace

from node_service.data.design.categories import select_columns
from node_service.learners.linear import families
from node_service.learners.linear.prediction import (
    about_origin,
    level_of,
    linear_predictor,
    parameter_names,
)
from node_service.learners.numerics.newton import Loss, Smooth
from node_service.learners.numerics.qr_moments import QRMoments
from node_service.learners.numerics.whitening import linear_preconditioner
from node_service.learners.statistics.auc import Ranking, log_odds, ranking_of
from node_service.learners.statistics.metrics import FitSums, row_sums
from node_service.learners.statistics.supervised import Derivatives, Supervised
from node_service.learners.weighting import Weighting
from node_service.solve.learner import MetricKind, Predictor, Rows, require_target
from node_service.solve.objective import LocalObjective
from protocol.errors import InputError, RowError
from protocol.job import Data
from protocol.peer import Array, Moments, Preconditioner
from protocol.result import Result


def target_moments(pooled: Moments) -> tuple[float, float]:
    """The target's pooled mean and variance. Rounding in a large mean is not taken for variance."""
    assert pooled.tally is not None
    mean, within, squared_means = (pooled.tally / pooled.weight).tolist()
    between = squared_means - mean**2
    return mean, within + max(between - 1e-14 * squared_means, 0.0)


class Regression(Supervised):
    class Settings(Weighting, frozen=True):
        def check(self, data: Data) -> None:
            super().check(data)
            require_target(data)
            if self.covariance:
                raise InputError("learner.covariance is for least squares: use learner.weight")
            if data.features == () and not data.intercept:
                raise InputError("there is nothing to fit: no features and no intercept")

    takes_categories = True

    def __init__(self, settings: Settings, data: Data) -> None:
        super().__init__(settings, data)
        self._names = data.features or ()
        self._intercept = data.intercept
        self.width = len(self._names)
        self.parameters = parameter_names(data)
        self._blocks: list[Array] = [np.zeros((0, self.width + 2))]
        self._features: Array = np.zeros((0, self.width))
        # Under cross-validation, the numbers of each fold's rows, among those that are kept.
        self._fold_rows: dict[str, list[np.ndarray]] = {}
        self._kept_rows = 0

    def add(self, rows: Rows) -> None:
        self.rows += len(rows.features)
        weights = np.ones(len(rows.features)) if rows.weights is None else rows.weights
        # Zero times an overflow is not zero, so a row with no weight must not be kept at all.
        kept = np.flatnonzero(weights)
        if self._folds:
            for fold, places in self._folds.assign(rows, self.site).items():
                numbers = self._kept_rows + np.searchsorted(kept, places)
                self._fold_rows.setdefault(fold, []).append(numbers)
        self._kept_rows += len(kept)
        if len(kept) < len(weights):
            rows = rows.only(kept)
        try:
            target = self._target_of(rows)
        except RowError as error:
            raise RowError(int(kept[error.row]), str(error)) from None
        self._blocks.append(np.column_stack([rows.features, target, weights[kept]]))

    def _target_of(self, rows: Rows) -> Array:
        assert rows.target is not None
        return rows.target

    def finish(self) -> None:
        table = np.empty((sum(map(len, self._blocks)), self._blocks[0].shape[1]), order="F")
        np.concatenate(self._blocks, out=table)
        self._blocks = []
        self._features = table[:, :-2]
        self._target = table[:, -2]
        self._weights = table[:, -1]

    def with_columns(self, names: tuple[str, ...], places: np.ndarray) -> Self:
        moved = copy.copy(self)
        moved.parameters = names + self.parameters[self.width :]
        moved.width = len(names)
        moved._names = names
        moved._features = select_columns(self._features, places)
        moved._blocks = [
            np.hstack([select_columns(block[:, :-2], places), block[:, -2:]])
            for block in self._blocks
        ]
        return moved

    def _is_in_fold(self, fold: str) -> np.ndarray:
        is_in_fold = np.zeros(len(self._weights), bool)
        for numbers in self._fold_rows.get(fold, ()):
            is_in_fold[numbers] = True
        return is_in_fold

    def split(self, fold: str, *, held_out: bool) -> Self:
        return self._with_rows(self._is_in_fold(fold) == held_out)

    def without_rows(self) -> Self:
        return self._with_rows(np.zeros(len(self._weights), bool))

    def _with_rows(self, is_kept: np.ndarray) -> Self:
        part = copy.copy(self)
        part._features = self._features[is_kept]
        part._target = self._target[is_kept]
        part._weights = self._weights[is_kept]
        return part

    def moments(self, metric_kind: MetricKind) -> Moments:
        """The tally is the target's weighted sum, and its scatter within the node and about 0."""
        qr_moments = QRMoments(self.width)
        weights = self._weights
        tally = np.zeros(3)
        if len(weights):
            qr_moments.add(Rows(self._features, np.zeros(len(weights)), weights))
            mean = np.average(self._target, weights=weights)
            within = weights @ (self._target - mean) ** 2
            tally = np.array([weights.sum() * mean, within, weights.sum() * mean**2])
        by_fold = {fold: float(weights @ self._is_in_fold(fold)) for fold in self._fold_rows}
        moments = qr_moments.moments(metric_kind, self._intercept)
        return replace(moments, tally=tally, fold_weights=by_fold)

    def preconditioner(self, pooled: Moments, metric_kind: MetricKind) -> Preconditioner:
        level, curvature = self._start(*target_moments(pooled))
        l2 = self.penalty(pooled.weight).l2
        keep_all = self._keeps_every_direction(pooled.weight)
        preconditioner = linear_preconditioner(
            pooled, metric_kind, self._names, self._intercept, l2 / curvature, keep_all=keep_all
        )
        return replace(
            preconditioner,
            origin=np.append(preconditioner.origin[:-1], level)
            if len(preconditioner.origin)
            else preconditioner.origin,
            curvature=preconditioner.curvature * curvature,
            strong_convexity=0.0,
            follows_curvature=metric_kind == "full",
        )

    def _keeps_every_direction(self, weight: float) -> bool:
        return self.penalty(weight).l1 > 0

    def objective(self, preconditioner: Preconditioner, members: int) -> LocalObjective:
        loss = self._loss(preconditioner)
        parameter_map = self.parameter_map(preconditioner)
        return Smooth(
            loss, parameter_map, self.penalty(preconditioner.weight), preconditioner, members
        )

    def _design(self, preconditioner: Preconditioner) -> tuple[Array, float]:
        """The rows in working coordinates, and their prediction where those are zero."""
        basis = preconditioner.basis
        origin = preconditioner.origin[:-1] if len(preconditioner.origin) else 0.0
        width = basis.shape[-1]
        # By columns, which suits the products that each step makes.
        design = np.empty((len(self._features), width + self._intercept), order="F")
        design[:, width:] = 1.0
        for rows in families.row_blocks(design):
            centred = self._features[rows] - origin
            design[rows, :width] = centred @ basis if basis.ndim == 2 else centred * basis
        return design, level_of(preconditioner)

    @abstractmethod
    def _start(self, mean: float, variance: float) -> tuple[float, float]:
        """A first guess at the prediction, and at the curvature of one row's loss."""

    def _loss(self, preconditioner: Preconditioner) -> Loss:
        """Needed unless the learner makes its own `cost`."""
        raise NotImplementedError

    def _outcomes(self, preconditioner: Preconditioner) -> Array:
        """Each row's target. A class is its number over the whole network."""
        return self._target

    def _loss_weights(self, preconditioner: Preconditioner) -> Array:
        return self._weights

    def _coefficients(self, model: Array, preconditioner: Preconditioner) -> Array:
        """The slopes and the intercept, in a row for each output if there are several."""
        return model

    def _scores(self, model: Array, preconditioner: Preconditioner) -> Array:
        coefficients = self._coefficients(model, preconditioner)
        slopes, level = about_origin(coefficients, self.width, preconditioner)
        origin = preconditioner.origin[:-1] if len(preconditioner.origin) else 0.0
        scores = np.empty((len(self._features), *slopes.shape[1:]))
        for rows in families.row_blocks(self._features):
            scores[rows] = (self._features[rows] - origin) @ slopes
        return scores + level

    def fit_sums(self, model: Array, preconditioner: Preconditioner) -> FitSums:
        level = level_of(preconditioner)
        centre = math.exp(level) if self.target_kind == "count" else level
        scores = self._scores(model, preconditioner)
        outcomes = self._outcomes(preconditioner)
        return row_sums(self.target_kind, scores, outcomes, self._weights, centre)

    def ranking(self, model: Array, preconditioner: Preconditioner) -> Ranking | None:
        if self.target_kind not in ("class", "margin"):
            return None
        scores = self._scores(model, preconditioner)
        typical, scale = self._typical_scores(model, preconditioner)
        ranking = ranking_of(scores, self._outcomes(preconditioner), self._weights)
        return ranking._replace(centres=log_odds(typical[None])[:, 0], scale=scale or 1.0)

    def _typical_scores(self, model: Array, preconditioner: Preconditioner) -> tuple[Array, float]:
        """The pooled mean row's scores, and roughly how far other rows' lie from them."""
        coefficients = self._coefficients(model, preconditioner)
        slopes, level = about_origin(coefficients, self.width, preconditioner)
        return np.asarray(level), math.hypot(*(slopes.T * preconditioner.spread).ravel())

    def derivatives(self, model: Array, preconditioner: Preconditioner) -> Derivatives:
        design = self._design(preconditioner)[0]
        target = self._outcomes(preconditioner)
        weights = self._loss_weights(preconditioner)
        if self.target_kind == "class":
            target = 2 * target - 1
        family = families.OF_TARGET_KIND[self.target_kind]
        _, slopes, curvatures = family(self._scores(model, preconditioner), target)
        hessian = families.weighted_gram(design, weights * curvatures)
        return Derivatives(design, (weights * slopes)[:, None], hessian)

    @classmethod
    def predictor(cls, result: Result) -> Predictor:
        return linear_predictor(result)
