"""The linear minimum mean-square error estimate, s = Sigma_sy u, where Sigma_y u = y.

Each row is one zero-mean observation: its value, its covariance with every observation in the
network, and its covariance with each unknown. No node holds Sigma_y, so u is solved for too:

    f_i(u) = 1/2 * |Sigma_y[the node's rows] u - y_i|^2

Each probe then also sums the nodes' shares of Sigma_sy u.

The nodes step the link form in `edge_state.py`, as for least squares.
Source: the chapter, section 3.1.
"""

import numpy as np
from msgspec.structs import replace

from node_service.data.design.categories import canonical
from node_service.learners.numerics.qr_moments import QRMoments, column_norms
from node_service.learners.numerics.quadratic import Quadratic
from node_service.learners.numerics.whitening import linear_preconditioner, model_map
from node_service.solve.learner import (
    Learner,
    MetricKind,
    Minimiser,
    ModelOutput,
    Rows,
    require_target,
)
from node_service.solve.objective import LocalObjective, NewtonStep
from protocol.errors import InputError, RowError, quoted
from protocol.job import Data
from protocol.peer import Array, Evaluation, Moments, Preconditioner


class Lmmse(Minimiser):
    class Settings(Learner.Settings, frozen=True):
        # The column that names each observation. The features are named after the observations.
        id: str = "id"
        # One column for each unknown, holding its covariance with the row's observation.
        unknowns: tuple[str, ...] = ()

        def check(self, data: Data) -> None:
            require_target(data)
            if not self.unknowns:
                raise InputError("list the unknowns' columns in learner.unknowns")

        def label_column(self, data: Data) -> str | None:
            return self.id

        def extra_columns(self) -> tuple[str, ...]:
            return self.unknowns

    def __init__(self, settings: Settings, data: Data) -> None:
        super().__init__(settings, data)
        self.parameters = data.features or ()
        self._unknowns = settings.unknowns
        self.width = len(self.parameters)
        self._places = {canonical(name): at for at, name in enumerate(self.parameters)}
        self._qr_moments = QRMoments(self.width)
        self._own: list[str] = []
        self._cross = np.zeros((len(self._unknowns), self.width))

    def add(self, rows: Rows) -> None:
        assert rows.extra is not None
        for at, label in enumerate(map(canonical, rows.labels)):
            if label not in self._places or label in self._own:
                fault = "comes twice" if label in self._own else "has no column of covariances"
                raise RowError(at, f"the observation {quoted(label)} {fault}")
            self._own.append(label)
            self._cross[:, self._places[label]] = rows.extra[at]
        self._qr_moments.add(rows)
        self.rows += len(rows.labels)

    def moments(self, metric_kind: MetricKind) -> Moments:
        """Always in full: a covariance is too badly conditioned for less."""
        return replace(self._qr_moments.moments("full", intercept=False), labels=tuple(self._own))

    def preconditioner(self, pooled: Moments, metric_kind: MetricKind) -> Preconditioner:
        """Observations that are missing, or at a lost node, are left out of u."""
        if len(pooled.labels) != round(pooled.weight):
            raise InputError("two nodes hold an observation of the same name")
        present = sorted(self._places[label] for label in pooled.labels)
        names = [self.parameters[at] for at in present]
        preconditioner = linear_preconditioner(
            replace(pooled, r_factor=pooled.r_factor[:, present]), "full", names, False, 0.0
        )
        basis = np.zeros((self.width, preconditioner.basis.shape[1]))
        basis[present] = preconditioner.basis
        return replace(
            preconditioner,
            basis=basis,
            spread=column_norms(pooled.r_factor) / np.sqrt(pooled.weight),
        )

    def objective(self, preconditioner: Preconditioner, members: int) -> LocalObjective:
        rows = self._qr_moments.about(preconditioner.origin)
        return _Solve(
            rows[:, 1:-1] @ preconditioner.basis, rows[:, -1], preconditioner, self._cross
        )

    def present(self, model: Array, preconditioner: Preconditioner) -> ModelOutput:
        """Until the end there is only u, and the estimate is the prior mean."""
        solved = model[self.width :]
        return ModelOutput(self._unknowns, solved if len(solved) else np.zeros(len(self._unknowns)))


class _Solve(Quadratic):
    def __init__(
        self, design: Array, target: Array, preconditioner: Preconditioner, cross: Array
    ) -> None:
        super().__init__(
            design, target, preconditioner, *model_map(preconditioner, intercept=False)
        )
        self._cross = cross

    def evaluate(self, point: Array) -> Evaluation:
        return replace(super().evaluate(point), tally=self._cross @ self.model(point))

    def newton_step(self, point: Array, pooled: Evaluation, typical_curvature: float) -> NewtonStep:
        assert pooled.tally is not None
        move = super().newton_step(point, pooled, typical_curvature).direction
        return NewtonStep(move, np.append(self.model(point), pooled.tally))
