"""Logistic regression, as scikit-learn's `LogisticRegression` on the pooled rows.

    sum_i f_i(s) = -sum over rows of log p(y | h) + (r * |slopes|_1 + (1 - r) / 2 * |slopes|^2) / C

r is `l1_ratio`. More than two classes give the multinomial model, with one row of coefficients
for each. Those rows sum to zero at the optimum, so the network works with one fewer.

Source: the chapter, section 3.1, on maximum a posteriori estimates.
"""

from collections.abc import Callable, Sequence
from itertools import combinations_with_replacement

import numpy as np

from node_service.data.design.classes import log_probabilities
from node_service.learners.glm.family import Family, Likelihood, WorkingRows, weighted_gram
from node_service.learners.glm.learner import glm_spec
from node_service.learners.glm.model import Regulariser
from node_service.learners.glm.settings import Classification
from node_service.learners.numerics.newton import Parametrisation, Penalty, Smooth, Terms
from node_service.solve.objective import Coordinates, Objective
from protocol.errors import InputError
from protocol.limits import MAX_PARAMETERS
from protocol.peer import Array
from protocol.settings import Share


class Bernoulli(Likelihood):
    name = "Bernoulli"
    ratio_name = "odds ratio"
    complaint = "a Bernoulli target must be 0 or 1"
    is_classifier = True
    is_canonical = True
    uses_target_moments = False

    def is_possible(self, target: Array) -> np.ndarray:
        return np.isin(target, (0, 1))

    def mean(self, scores: Array) -> Array:
        return np.asarray((1 + np.tanh(scores / 2)) / 2)

    def derivatives(self, scores: Array, target: Array) -> tuple[Array, Array, Array]:
        """Even a very sure prediction keeps its digits."""
        signs = 2 * target - 1
        margins = signs * scores
        odds = np.exp(-np.abs(margins))
        larger = 1 / (1 + odds)
        smaller = odds * larger
        doubt = np.where(margins > 0, smaller, larger)
        return np.log1p(odds) - np.minimum(margins, 0), -signs * doubt, smaller * larger

    def start(self, mean: float, variance: float) -> tuple[float, float]:
        return 0.0, 0.25

    def for_classes(self, classes: Sequence[str]) -> Family:
        return self if len(classes) == 2 else Multinomial(classes)


class Multinomial(Bernoulli):
    """A point holds one vector of coefficients for each of Helmert's orthonormal contrasts."""

    ratio_name = ""

    def __init__(self, classes: Sequence[str]) -> None:
        self._classes = classes
        count = len(classes)
        order = np.arange(1, count)
        steps = np.triu(np.ones((count, count - 1))) - np.eye(count, count - 1, -1) * order
        self._contrasts = steps / np.sqrt(order * (order + 1))

    def parametrised(self, plain: Parametrisation) -> Parametrisation:
        count = len(self._classes)
        matrix, offset, spread = plain.coordinates
        size = len(offset)
        if plain.penalty.l1:
            raise InputError(f"an L1 penalty needs two classes, and there are {count}")
        if count * size > MAX_PARAMETERS:
            raise InputError(f"{count} classes take this model past {MAX_PARAMETERS} parameters")
        matrix = np.kron(self._contrasts, matrix)
        return plain._replace(
            coordinates=Coordinates(matrix, np.zeros(len(matrix)), np.tile(spread, count)),
            slopes=np.add.outer(size * np.arange(count), plain.slopes).ravel(),
        )

    def coefficients(self, model: Array) -> Array:
        return model.reshape(len(self._classes), -1)

    def names(self, parameters: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(f"{label}: {name}" for label in self._classes for name in parameters)

    def objective(self, rows: WorkingRows, parametrisation: Parametrisation) -> Objective:
        contrasts = self._contrasts

        def loss(point: Array) -> Terms:
            scores = rows.design @ (contrasts @ point.reshape(contrasts.shape[1], -1)).T
            value, slopes, hessian = self._terms(scores, rows)
            return Terms(value, (slopes.T @ rows.design).ravel(), hessian)

        return Smooth(loss, parametrisation)

    def slopes_and_hessian(
        self, scores: Array, rows: WorkingRows, is_expected: bool
    ) -> tuple[Array, Array]:
        _, slopes, hessian = self._terms(scores, rows)
        return slopes, hessian()

    def _terms(self, scores: Array, rows: WorkingRows) -> tuple[float, Array, Callable[[], Array]]:
        """The loss, each row's weighted derivative along each contrast, and the Hessian."""
        design, _, classes, weights, _ = rows
        contrasts = self._contrasts
        size = design.shape[1] * contrasts.shape[1]
        truth = classes.astype(int)
        logs = log_probabilities(scores)
        chances = np.exp(logs)
        means = chances @ contrasts

        def hessian() -> Array:
            count = contrasts.shape[1]
            blocks = np.empty((count, design.shape[1], count, design.shape[1]))
            for a, b in combinations_with_replacement(range(count), 2):
                spread = chances @ (contrasts[:, a] * contrasts[:, b]) - means[:, a] * means[:, b]
                blocks[a, :, b] = blocks[b, :, a] = weighted_gram(design, weights * spread)
            return blocks.reshape(size, size)

        value = -float(weights @ logs[np.arange(len(design)), truth])
        return value, (means - contrasts[truth]) * weights[:, None], hessian


class Settings(Classification, frozen=True):
    scorings = ("neg_log_loss", "accuracy", "roc_auc")
    l1_ratio: Share = 0.0


def _regulariser(settings: Settings) -> Regulariser:
    return Regulariser(
        lambda c, weight: Penalty((1 - settings.l1_ratio) / c, settings.l1_ratio / c),
        settings.strength,
        for_more="lower learner.C",
        for_none="for none, set learner.C = inf",
    )


SPEC = glm_spec(Settings, lambda settings: Bernoulli(), _regulariser)
