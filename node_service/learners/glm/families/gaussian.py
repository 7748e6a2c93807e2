"""Least squares, ridge regression, the Lasso and the elastic net, as scikit-learn's.

    ridge:        |y - Hs|^2 / 2 + alpha / 2 * |slopes|^2
    elastic net:  |y - Hs|^2 / 2 + m * alpha * (r * |slopes|_1 + (1 - r) / 2 * |slopes|^2)

m is the pooled number of rows, or their weight, and r is `l1_ratio`. The Lasso has r = 1.
With known noise, least squares is the best linear unbiased estimator (BLUE).

Sources: the chapter, sections 3.1 and 5.3; Zou and Hastie, "Regularization and variable selection
via the elastic net", 2005.
"""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from node_service.learners.glm.family import Likelihood, WorkingRows
from node_service.learners.glm.learner import glm_spec, row_store
from node_service.learners.glm.model import Regulariser
from node_service.learners.glm.qr_store import QrStore
from node_service.learners.glm.settings import Alpha, Reporting, Tuning, needs_each_row
from node_service.learners.glm.table_store import TableStore
from node_service.learners.numerics.newton import Parametrisation, Penalty
from node_service.learners.spec import Spec
from node_service.solve.learner import Setup
from node_service.solve.objective import Objective
from protocol.peer import Array
from protocol.settings import Share


class Normal(Likelihood):
    name = "Gaussian"
    is_canonical = True
    is_linear = True

    def __init__(self, variance: float | None = None) -> None:
        self.dispersion = variance

    def derivatives(self, scores: Array, target: Array) -> tuple[Array, Array, Array]:
        residuals = scores - target
        return residuals**2 / 2, residuals, np.ones(len(target))

    def start(self, mean: float, variance: float) -> tuple[float, float]:
        return mean, 1 / (self.dispersion or 1.0)

    def objective(self, rows: WorkingRows, parametrisation: Parametrisation) -> Objective:
        """A large level is taken from the target, so that it costs no digits."""
        centred = rows._replace(target=rows.target - rows.level, level=0.0)
        return super().objective(centred, parametrisation)


class LeastSquaresSettings(Reporting, frozen=True):
    no_covariance = ""


class PenalisedSettings(Tuning, frozen=True):
    no_covariance = ""
    alpha: Alpha = 1.0


class ElasticNetSettings(PenalisedSettings, frozen=True):
    l1_ratio: Share = 0.5


R = TypeVar("R", bound=Reporting)
_FOR_NONE = 'for none, set learner.kind = "least-squares"'


def _ridge(settings: Tuning) -> Regulariser:
    return Regulariser(
        lambda alpha, weight: Penalty(l2=alpha), settings.strength, for_none=_FOR_NONE
    )


def _elastic_net(settings: Tuning, l1_ratio: float) -> Regulariser:
    def penalty(alpha: float, weight: float) -> Penalty:
        return Penalty(weight * alpha * (1 - l1_ratio), weight * alpha * l1_ratio)

    return Regulariser(penalty, settings.strength, for_none=_FOR_NONE)


def _store(settings: Reporting, setup: Setup) -> TableStore:
    if needs_each_row(setup.job.data):
        return row_store(settings, setup)
    return QrStore(len(setup.design.columns), keeps_rows=settings.standard_errors == "robust")


def _spec(settings: type[R], regulariser: Callable[[R], Regulariser]) -> Spec:
    return glm_spec(settings, lambda settings: Normal(), regulariser, _store)


LEAST_SQUARES = _spec(LeastSquaresSettings, lambda settings: Regulariser())
RIDGE = _spec(PenalisedSettings, _ridge)
LASSO = _spec(PenalisedSettings, lambda settings: _elastic_net(settings, 1.0))
ELASTIC_NET = _spec(ElasticNetSettings, lambda settings: _elastic_net(settings, settings.l1_ratio))
