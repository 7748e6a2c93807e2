"""The elastic net, as scikit-learn's `ElasticNet` on the pooled rows.

    sum_i f_i(s) = |y - Hs|^2 / 2 + m * alpha * (r * |slopes|_1 + (1 - r) / 2 * |slopes|^2)

m is the pooled number of rows, or their weight, and r is `l1_ratio`.

The nodes step the link form in `edge_state.py`. Its prox is solved exactly, by an active-set
method.
Source: the chapter, section 5.3; Zou and Hastie, "Regularization and variable selection via the
elastic net", 2005.
"""

from msgspec.structs import replace

from node_service.learners.linear.batch_least_squares import BatchLeastSquares
from node_service.learners.numerics.newton import Penalty, Smooth, Terms
from node_service.learners.numerics.whitening import linear_preconditioner
from node_service.learners.statistics.settings import Alpha, Tuning
from node_service.solve.learner import MetricKind
from node_service.solve.objective import LocalObjective
from protocol.job import Data
from protocol.peer import Array, Moments, Preconditioner
from protocol.settings import Share


class ElasticNet(BatchLeastSquares):
    class Settings(BatchLeastSquares.Settings, Tuning, frozen=True):
        alpha: Alpha = 1.0
        l1_ratio: Share = 0.5

    def __init__(self, settings: Settings, data: Data) -> None:
        super().__init__(settings, data)
        self._l1_ratio = settings.l1_ratio

    def penalty(self, weight: float) -> Penalty:
        strength = weight * self.strength
        return Penalty(strength * (1 - self._l1_ratio), strength * self._l1_ratio)

    def preconditioner(self, pooled: Moments, metric_kind: MetricKind) -> Preconditioner:
        l2, l1 = self.penalty(pooled.weight)
        preconditioner = linear_preconditioner(
            pooled, metric_kind, self._features, self._intercept, l2, keep_all=l1 > 0
        )
        return replace(
            preconditioner, strong_convexity=0.0, follows_curvature=metric_kind == "full"
        )

    def objective(self, preconditioner: Preconditioner, members: int) -> LocalObjective:
        parameter_map = self.parameter_map(preconditioner)
        design, target = self._equations(preconditioner, parameter_map.matrix)
        hessian = design.T @ design

        def loss(point: Array) -> Terms:
            residuals = design @ point - target
            return Terms(float(residuals @ residuals) / 2, residuals @ design, lambda: hessian)

        return Smooth(
            loss, parameter_map, self.penalty(preconditioner.weight), preconditioner, members
        )
