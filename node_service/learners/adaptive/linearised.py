"""A likelihood as a fading quadratic: each row's loss is taken to second order about the model.

That is a row of weighted least squares, as in iteratively reweighted least squares. The latest rows
are kept, and are taken again about the model as it moves. Older ones stay as they last were.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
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
from node_service.learners.numerics.quadratic import Quadratic
from node_service.network.totals import Root, Sum, Totals
from node_service.solve.learner import MetricKind
from node_service.solve.objective import Objective
from protocol.notices import NODE, Notice, fault
from protocol.peer import Array

# The rows that are kept: so many memories' worth, and at most so many.
_MEMORIES_KEPT = 6
_MOST_KEPT = 1_024
_MOST_ROWS_BETWEEN_RENEWALS = 64
# They are taken again sooner if the model has moved the latest rows' scores by so much: for a
# node's own model, and in a step of the network's.
_FAR = 0.5
_NEAR = 0.05
_ROWS_TO_JUDGE_BY = 8
_MOST_NEWTON_STEPS = 4
# The older rows' quadratic is in doubt if it was taken about scores this far from the final ones.
_TOO_FAR = 0.4
_MOST_FOLDS = 32
_LONGEST_BLOCK = 32
_MOST_FLOOR = 0.1
# One row's quadratic has its minimum at most this far from its score, or else at a plain guess.
_LONGEST_STEP = 4.0
_LARGEST_LOGIT = 15.0
_LEAST_MEAN = 1e-7


def _within_reason(family: Likelihood, scores: Array, largest_target: float) -> Array:
    """A young model's wild score would give its row all the weight, or none."""
    if family.is_classifier:
        return scores.clip(-_LARGEST_LOGIT, _LARGEST_LOGIT)
    return scores.clip(*family.link(np.array([_LEAST_MEAN, 10 * (largest_target + 1)])))


def guessed_scores(family: Likelihood, target: Array) -> Array:
    """A score for each row that needs no model."""
    return 0 * target if family.is_classifier else family.link(target + 0.5)


def _slopes_and_curvatures(
    family: Likelihood, scores: Array, target: Array, row_weight: float
) -> tuple[Array, Array]:
    """The slopes are exact. A curvature is raised where it would make a step too long.

    Through a run of zeros they would all vanish, so they keep the information of one event in all.
    """
    _, slopes, curvatures = family.derivatives(scores, target)
    steps = np.maximum(_LONGEST_STEP, (scores - guessed_scores(family, target)) * np.sign(slopes))
    least = min(1 / max(row_weight, 1.0), _MOST_FLOOR)
    return slopes, np.maximum(np.maximum(curvatures, np.abs(slopes) / steps), least)


class _Renewing(Quadratic):
    """Newton's method within a step, so that a model at rest is the likelihood's own minimum."""

    def __init__(self, renew_about: Callable[[Array], bool], *arguments: Any) -> None:
        super().__init__(*arguments)
        self._renew_about = renew_about

    def prox(self, prox_point: Array, rho: float, previous: Array) -> Array:
        point = super().prox(prox_point, rho, previous)
        for _ in range(_MOST_NEWTON_STEPS):
            if not self._renew_about(self.model(point)):
                break
            point = super().prox(prox_point, rho, previous)
        return point


class LinearisedLikelihood(FadingQuadratic):
    is_quadratic = False
    rows_per_round = _LONGEST_BLOCK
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
        self._taken_about: Array | None = None
        # For each lot of older rows: its weight, and the model about which it was taken.
        self._folds: list[tuple[float, Array]] = []
        self._has_ended = False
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
        else:
            scores = guessed_scores(self._family, target)
        scores = _within_reason(self._family, scores, self._rows[:, self._width].max(initial=0.0))
        slopes, curvatures = _slopes_and_curvatures(self._family, scores, target, self.row_weight)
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
        is_due = self._unrenewed >= min(len(self._rows) // 8, _MOST_ROWS_BETWEEN_RENEWALS)
        if is_due or self._distance_from(self._taken_about, _ROWS_TO_JUDGE_BY) > _FAR:
            self._renew()
        else:
            self.qr.add(self._squares(block))

    def _distance_from(self, model: Array | None, rows: int) -> float:
        """The root mean square of the change in the latest rows' scores."""
        if self._model is None or model is None:
            return 0.0 if self._model is None else np.inf
        changes = apply_linear(self._model - model, self._rows[-rows:, : self._width])
        return float(np.hypot.reduce(changes) / np.sqrt(len(changes)))

    def notices(self) -> Iterator[Notice]:
        if not (self._has_ended and self._folds):
            return
        weights, models = zip(*self._folds, strict=True)
        distances = np.array([self._distance_from(each, len(self._rows)) for each in models])
        if np.array(weights) @ distances**2 > _TOO_FAR**2 * self.row_weight:
            yield fault(
                "old rows",
                f"the model has moved far since the older rows of {NODE}, of which it keeps only a "
                "quadratic, so the estimate may be well off their pooled fit",
            )

    def _scale(self, share: float) -> None:
        super()._scale(share)
        self._older.fade(share)
        self._rows[:, -1] *= share
        self.row_weight *= share
        self._folds = [(weight * share, model) for weight, model in self._folds]

    def _renew(self) -> None:
        self._unrenewed = 0
        self._taken_about = self._model
        if len(self._rows) > 1.25 * self._most_kept:
            self._older.add(self._squares(self._rows[: -self._most_kept]))
            self._older.follow_mean()
            self._note_fold(float(self._rows[: -self._most_kept, -1].sum()))
            self._rows = self._rows[-self._most_kept :]
        self.qr = self._older.with_columns(np.arange(self._width))
        if len(self._rows):
            self.qr.add(self._squares(self._rows))

    def _quadratic(self, *arguments: Any) -> Quadratic:
        return _Renewing(self._renew_about, *arguments)

    def _renew_about(self, model: Array) -> bool:
        """Returns whether it was far enough to be worth that. A short memory is never at rest."""
        self.follow(model)
        near = max(_NEAR, _FAR * _ROWS_TO_JUDGE_BY / self.memory)
        if not len(self._rows) or self._distance_from(self._taken_about, _ROWS_TO_JUDGE_BY) <= near:
            return False
        self._renew()
        self._restate()
        return True

    def _note_fold(self, weight: float) -> None:
        folds = self._folds + ([] if self._model is None else [(weight, self._model)])
        if len(folds) > _MOST_FOLDS:  # the lightest two in a row become one
            at = int(np.argmin([a[0] + b[0] for a, b in pairwise(folds)]))
            folds[at : at + 2] = [(folds[at][0] + folds[at + 1][0], folds[at][1])]
        self._folds = folds

    def moments(self, metric: MetricKind, intercept: bool) -> tuple[Root, Root]:
        self._renew()
        self._restate()
        return super().moments(metric, intercept)

    def other_moments(self) -> Totals:
        return {"row weight": Sum(self.row_weight)}

    def last_objective(self, family: Family, parametrisation: Parametrisation) -> Objective:
        """The rows that are kept have their true loss."""
        self._has_ended = True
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
        about = self._model if self._taken_about is None else self._taken_about
        models = (self._model, about, *(model for _, model in self._folds))
        return super().state() | {
            "older": self._older.state(),
            "latest": self._rows.tolist(),
            "row_weight": self.row_weight,
            "unrenewed": self._unrenewed,
            "fold_weights": [weight for weight, _ in self._folds],
            "models": [each.tolist() for each in models if each is not None],
        }

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self._older.restore(state["older"])
        self._rows = np.array(state["latest"], float).reshape(-1, self._width + 3)
        self.row_weight = float(state["row_weight"])
        self._unrenewed = int(state["unrenewed"])
        if state["models"]:
            self._model, self._taken_about, *models = np.array(state["models"], float)
            self._folds = list(zip(state["fold_weights"], models, strict=True))


class OwnLikelihood(OwnLeastSquares):
    """Each of its stores is taken about its own model."""

    def __init__(
        self,
        family: Likelihood,
        regulariser: Regulariser,
        stores: Sequence[LinearisedLikelihood],
        pulls: Sequence[tuple[int, float]],
        intercept: bool,
        is_drawn: bool,
    ) -> None:
        super().__init__(stores, pulls, intercept, is_drawn)
        self._family = family
        self._regulariser = regulariser
        self._likelihoods = stores
        self.longest_block = min(self.longest_block, _LONGEST_BLOCK)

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
        weight = self._likelihoods[0].row_weight
        slopes, curvatures = _slopes_and_curvatures(
            self._family, scores, rows.target[:, None], weight
        )
        greatest = np.fmax.reduce(curvatures, axis=1)
        return -slopes / greatest[:, None], greatest * (
            1.0 if rows.weights is None else rows.weights
        )
