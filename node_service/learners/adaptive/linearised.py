"""A likelihood as a fading quadratic: each row's loss is taken to second order about the model.

That is a row of weighted least squares, as in iteratively reweighted least squares. The latest rows
are kept, and are taken again about the model as it moves. Older ones stay as they last were.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from node_service.data.design.design import Batch
from node_service.learners.adaptive.fading import FadingQuadratic
from node_service.learners.adaptive.own_fit import OwnLeastSquares
from node_service.learners.glm.family import Family, Likelihood, weighted_gram
from node_service.learners.glm.model import Regulariser, apply_linear
from node_service.learners.glm.qr_store import centre_of, equations, working_design
from node_service.learners.numerics.newton import Parametrisation, Smooth, Terms
from node_service.learners.numerics.qr_moments import QRMoments
from node_service.network.totals import Root, Sum, Totals
from node_service.solve.learner import MetricKind
from node_service.solve.objective import Objective
from protocol.peer import Array

# The rows that are kept: so many memories' worth, and at most so many.
_MEMORIES_KEPT = 6
_MOST_KEPT = 1_024
_MOST_ROWS_BETWEEN_RENEWALS = 64
# One row's quadratic has its minimum at most this far from the score about which it is taken.
_LONGEST_STEP = 4.0
_LARGEST_LOGIT = 15.0
_LEAST_MEAN = 1e-7


def _within_reason(family: Likelihood, scores: Array, largest_target: float) -> Array:
    """A young model's wild score would give its row all the weight, or none."""
    if family.is_classifier:
        return scores.clip(-_LARGEST_LOGIT, _LARGEST_LOGIT)
    return scores.clip(*family.link(np.array([_LEAST_MEAN, 10 * (largest_target + 1)])))


def _slopes_and_curvatures(family: Likelihood, scores: Array, target: Array) -> tuple[Array, Array]:
    _, slopes, curvatures = family.derivatives(scores, target)
    return slopes, np.maximum(curvatures, np.abs(slopes) / _LONGEST_STEP)


class LinearisedLikelihood(FadingQuadratic):
    is_quadratic = False
    metric = "full"

    def __init__(self, family: Likelihood, width: int, forgetting: float, half_life: float | None):
        super().__init__(width, forgetting, half_life)
        self._family = family
        self._width = width
        self._most_kept = int(min(_MEMORIES_KEPT * self.memory, _MOST_KEPT))
        self._model: Array | None = None
        self.forget()

    def forget(self) -> None:
        self.qr = QRMoments(self._width)
        self._older = QRMoments(self._width)
        # Each has its features, target, offset and faded weight.
        self._rows: Array = np.zeros((0, self._width + 3))
        self._unrenewed = 0
        # That of all its rows, before their curvatures.
        self.row_weight = 0.0

    def follow(self, model: Array) -> None:
        if np.isfinite(model).all():
            self._model = model

    def _squares(self, rows: Array) -> Batch:
        features = rows[:, : self._width]
        target, offsets, weights = rows[:, self._width :].T
        if self._model is not None:
            scores = apply_linear(self._model, features) + offsets
        elif self._family.is_classifier:
            scores = np.zeros(len(rows))
        else:
            scores = self._family.link(target + 0.5)
        scores = _within_reason(self._family, scores, self._rows[:, self._width].max(initial=0.0))
        slopes, curvatures = _slopes_and_curvatures(self._family, scores, target)
        return Batch(features, scores - offsets - slopes / curvatures, weights * curvatures)

    def _add(self, rows: Batch) -> None:
        assert rows.target is not None
        count = len(rows.target)
        offsets = np.zeros(count) if rows.offsets is None else rows.offsets
        weights = np.ones(count) if rows.weights is None else rows.weights
        block = np.column_stack([rows.features, rows.target, offsets, weights])
        self._rows = np.concatenate([self._rows, block])
        self.row_weight += float(weights.sum())
        self._unrenewed += count
        if self._unrenewed >= min(len(self._rows) // 8, _MOST_ROWS_BETWEEN_RENEWALS):
            self._renew()
        else:
            self.qr.add(self._squares(block))

    def _scale(self, share: float) -> None:
        super()._scale(share)
        self._older.fade(share)
        self._rows[:, -1] *= share
        self.row_weight *= share

    def _renew(self) -> None:
        self._unrenewed = 0
        if len(self._rows) > 1.25 * self._most_kept:
            self._older.add(self._squares(self._rows[: -self._most_kept]))
            self._older.follow_mean()
            self._rows = self._rows[-self._most_kept :]
        self.qr = self._older.with_columns(np.arange(self._width))
        if len(self._rows):
            self.qr.add(self._squares(self._rows))

    def moments(self, metric: MetricKind, intercept: bool) -> tuple[Root, Root]:
        self._renew()
        self._restate()
        return super().moments(metric, intercept)

    def other_moments(self) -> Totals:
        return {"row weight": Sum(self.row_weight)}

    def last_objective(self, family: Family, parametrisation: Parametrisation) -> Objective:
        """The rows that are kept have their true loss."""
        older, older_target = equations(self._older, parametrisation)
        target, offsets, weights = self._rows[:, self._width :].T.copy()
        centre = centre_of(parametrisation.preconditioner)
        centred = self._rows[:, : self._width + 1] - centre
        ones = np.ones((len(centred), 1))
        design = working_design(np.hstack([ones, centred]), parametrisation.coordinates.matrix)

        def loss(point: Array) -> Terms:
            misfit = older @ point - older_target
            scores = design @ point + centre[-1] + offsets
            values, slopes, curvatures = self._family.derivatives(scores, target)
            return Terms(
                float(weights @ values + misfit @ misfit / 2),
                (weights * slopes) @ design + misfit @ older,
                lambda: weighted_gram(design, weights * curvatures) + older.T @ older,
            )

        return Smooth(loss, parametrisation)

    def state(self) -> dict[str, Any]:
        return super().state() | {
            "older": self._older.state(),
            "latest": self._rows.tolist(),
            "row_weight": self.row_weight,
            "unrenewed": self._unrenewed,
            "models": [] if self._model is None else [self._model.tolist()],
        }

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self._older.restore(state["older"])
        self._rows = np.array(state["latest"], float).reshape(-1, self._width + 3)
        self.row_weight = float(state["row_weight"])
        self._unrenewed = int(state["unrenewed"])
        self._model = np.array(state["models"][0], float) if state["models"] else None


class OwnLikelihood(OwnLeastSquares):
    """Its stores are always apart, since each is taken about its own model."""

    def __init__(
        self,
        family: Likelihood,
        regulariser: Regulariser,
        stores: Sequence[LinearisedLikelihood],
        pulls: Sequence[tuple[int, float]],
        intercept: bool,
        is_drawn: bool,
    ) -> None:
        super().__init__(stores, pulls, True, intercept, is_drawn)
        self._family = family
        self._regulariser = regulariser
        self._likelihoods = stores

    def _ridge(self) -> float:
        return self._regulariser.penalty(self._likelihoods[0].row_weight).l2

    def candidates(self, shared: Array) -> Array:
        candidates = super().candidates(shared)
        for at, store in enumerate(self._likelihoods):
            store.follow(candidates[len(shared) + at])
        return candidates

    def _working(self, scores: Array, rows: Batch) -> tuple[Array, Array]:
        """The candidates share each row's weight, so it has the greatest of their curvatures."""
        assert rows.target is not None
        scores = scores if rows.offsets is None else scores + rows.offsets[:, None]
        scores = _within_reason(self._family, scores, rows.target.max())
        slopes, curvatures = _slopes_and_curvatures(self._family, scores, rows.target[:, None])
        greatest = np.fmax.reduce(curvatures, axis=1)
        return -slopes / greatest[:, None], greatest * (
            1.0 if rows.weights is None else rows.weights
        )
