"""Least squares, and with known noise the best linear unbiased estimator (BLUE).

    f_i(s) = 1/2 * |Sigma_i^(-1/2) (y_i - H_i s)|^2

H_i is the node's features, with a column of ones for the intercept. Sigma_i is the identity
unless the job gives weights, variances or a covariance.

The nodes step the link form in `edge_state.py`, whose prox is here one linear solve.
Source: the chapter, section 3.1.1.
"""

import copy
from typing import Self

import numpy as np

from node_service.learners.linear.prediction import linear_predictor, parameter_names
from node_service.learners.numerics.qr_moments import QRMoments
from node_service.learners.numerics.quadratic import Quadratic
from node_service.learners.numerics.whitening import linear_preconditioner, model_map
from node_service.learners.weighting import Weighting
from node_service.solve.learner import MetricKind, Minimiser, Predictor, Rows, require_target
from node_service.solve.objective import LocalObjective
from protocol.errors import InputError
from protocol.job import Data
from protocol.peer import Array, Moments, Preconditioner
from protocol.result import Result


class LeastSquares(Minimiser):
    class Settings(Weighting, frozen=True):
        def check(self, data: Data) -> None:
            super().check(data)
            require_target(data)
            if data.features == () and not data.intercept:
                raise InputError("there is nothing to fit: no features and no intercept")

    takes_categories = True

    def __init__(self, settings: Settings, data: Data) -> None:
        super().__init__(settings, data)
        self._features = data.features or ()
        self._intercept = data.intercept
        self.width = len(self._features)
        self._qr_moments = QRMoments(self.width)
        self.parameters = parameter_names(data)

    @property
    def ridge(self) -> float:
        """The weight on the squared length of the slopes, over the whole network."""
        return 0.0

    def add(self, rows: Rows) -> None:
        self._qr_moments.add(rows)
        self.rows += len(rows.features)

    def with_columns(self, names: tuple[str, ...], places: np.ndarray) -> Self:
        moved = copy.copy(self)
        moved.parameters = names + self.parameters[self.width :]
        moved.width = len(names)
        moved._features = names
        moved._qr_moments = self._qr_moments.with_columns(places)
        return moved

    def moments(self, metric_kind: MetricKind) -> Moments:
        return self._qr_moments.moments(metric_kind, self._intercept)

    def preconditioner(self, pooled: Moments, metric_kind: MetricKind) -> Preconditioner:
        return linear_preconditioner(
            pooled, metric_kind, self._features, self._intercept, self.ridge
        )

    def objective(self, preconditioner: Preconditioner, members: int) -> LocalObjective:
        matrix, offset, spread = model_map(preconditioner, self._intercept)
        design, target = self._equations(preconditioner, matrix)
        if self.ridge:
            design = np.vstack([design, np.sqrt(self.ridge / members) * matrix[: self.width]])
            target = np.append(target, np.zeros(self.width))
        return Quadratic(design, target, preconditioner, matrix, offset, spread)

    def _equations(self, preconditioner: Preconditioner, matrix: Array) -> tuple[Array, Array]:
        """A few rows in working coordinates that stand for all the node's rows."""
        rows = self._qr_moments.about(preconditioner.origin)
        return self._design_of(rows, matrix), rows[:, -1]

    def _design_of(self, rows: Array, matrix: Array) -> Array:
        """From `[1, features, target]` about the origin, to working coordinates."""
        design = rows[:, 1:-1] @ matrix[: self.width]
        if self._intercept:
            design[:, -1] = rows[:, 0]
        return design

    @classmethod
    def predictor(cls, result: Result) -> Predictor:
        return linear_predictor(result)
