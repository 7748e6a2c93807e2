"""Logistic regression, as scikit-learn's `LogisticRegression` on the pooled rows.

    sum_i f_i(s) = -sum over rows of log p(y | h) + (r * |slopes|_1 + (1 - r) / 2 * |slopes|^2) / C

r is `l1_ratio`. More than two classes give the multinomial model, with one row of coefficients
for each. Those rows sum to zero at the optimum, so the network works with one fewer.

The nodes step the link form in `edge_state.py`, with Newton's method for the prox.
Source: the chapter, section 3.1, on maximum a posteriori estimates.
"""

from functools import partial

import numpy as np

from node_service.learners.classification.base import Classifier
from node_service.learners.linear import families
from node_service.learners.linear.prediction import apply_linear
from node_service.learners.numerics.newton import Loss, ParameterMap, Penalty
from node_service.learners.statistics.supervised import Derivatives
from node_service.solve.learner import MetricKind, Predictor
from protocol.errors import InputError
from protocol.job import Data
from protocol.limits import MAX_PARAMETERS
from protocol.peer import Array, Moments, Preconditioner
from protocol.result import Result
from protocol.settings import Share


class Logistic(Classifier):
    class Settings(Classifier.Settings, frozen=True):
        scorings = ("neg_log_loss", "accuracy")

        l1_ratio: Share = 0.0

    target_kind = "class"
    no_penalty_advice = "for none, set learner.C = inf"
    penalty_advice = "lower learner.C"

    def __init__(self, settings: Settings, data: Data) -> None:
        super().__init__(settings, data)
        self._l1_ratio = settings.l1_ratio

    def penalty(self, weight: float) -> Penalty:
        return Penalty((1 - self._l1_ratio) / self.strength, self._l1_ratio / self.strength)

    def preconditioner(self, pooled: Moments, metric_kind: MetricKind) -> Preconditioner:
        preconditioner = super().preconditioner(pooled, metric_kind)
        classes = len(preconditioner.labels)
        if classes > 2 and self.penalty(pooled.weight).l1:
            raise InputError(f"an L1 penalty needs two classes, and there are {classes}")
        if classes > 2 and classes * len(self.parameters) > MAX_PARAMETERS:
            raise InputError(f"{classes} classes take this model past {MAX_PARAMETERS} parameters")
        return preconditioner

    def parameter_map(self, preconditioner: Preconditioner) -> ParameterMap:
        one = super().parameter_map(preconditioner)
        classes = len(preconditioner.labels)
        if classes == 2:
            return one
        slopes = np.add.outer(len(self.parameters) * np.arange(classes), one.slopes).ravel()
        matrix = np.kron(_contrasts(classes), one.matrix)
        return ParameterMap(matrix, np.zeros(len(matrix)), np.tile(one.spread, classes), slopes)

    def _loss(self, preconditioner: Preconditioner) -> Loss:
        design = self._design(preconditioner)[0]
        classes = self._outcomes(preconditioner)
        weights = self._loss_weights(preconditioner)
        count = len(preconditioner.labels)
        if count == 2:
            return families.loss_of(families.bernoulli, design, 0.0, 2 * classes - 1, weights)
        return families.multinomial(design, classes, weights, _contrasts(count))

    def _coefficients(self, model: Array, preconditioner: Preconditioner) -> Array:
        count = len(preconditioner.labels)
        return model if count == 2 else model.reshape(count, -1)

    def derivatives(self, model: Array, preconditioner: Preconditioner) -> Derivatives:
        count = len(preconditioner.labels)
        if count == 2:
            return super().derivatives(model, preconditioner)
        design = self._design(preconditioner)[0]
        _, slopes, hessian = families.multinomial_at(
            self._scores(model, preconditioner),
            design,
            self._outcomes(preconditioner),
            self._loss_weights(preconditioner),
            _contrasts(count),
        )
        return Derivatives(design, slopes, hessian())

    def parameter_names(self, preconditioner: Preconditioner) -> tuple[str, ...]:
        if len(preconditioner.labels) == 2:
            return self.parameters
        return tuple(
            f"{label}: {name}" for label in preconditioner.labels for name in self.parameters
        )

    @classmethod
    def predictor(cls, result: Result) -> Predictor:
        classes = result.details["classes"]
        if len(classes) == 2:
            return super().predictor(result)
        model = np.reshape(result.estimate or [], (len(classes), -1))
        names = result.parameters[: model.shape[1] - result.data.intercept]
        columns = [name.removeprefix(f"{classes[0]}: ") for name in names]
        return cls._predictor_from(result, columns, partial(apply_linear, model))


def _contrasts(classes: int) -> Array:
    """Helmert's orthonormal columns, each of which sums to zero."""
    order = np.arange(1, classes)
    steps = np.triu(np.ones((classes, classes - 1))) - np.eye(classes, classes - 1, -1) * order
    return np.asarray(steps / np.sqrt(order * (order + 1)))
