"""The linear minimum mean-square error estimate, s = Sigma_sy u, where Sigma_y u = y.

Each row is one zero-mean observation: its value, its covariance with every observation in the
network, and its covariance with each unknown. No node holds Sigma_y, so u is solved for too:

    f_i(u) = 1/2 * |Sigma_y[the node's rows] u - y_i|^2

Each probe then also sums the nodes' shares of Sigma_sy u.

The nodes step the link form, as for least squares.
Source: the chapter, section 3.1.
"""

import numpy as np
from msgspec.structs import replace

from node_service.data.design.categories import canonical
from node_service.data.design.design import Batch
from node_service.learners.numerics.qr_moments import QRMoments
from node_service.learners.numerics.quadratic import Quadratic
from node_service.learners.numerics.whitening import coordinates_of, linear_preconditioner
from node_service.learners.spec import BATCH_METHODS, LearnerSettings, Sends, Spec, require_target
from node_service.linalg import column_norms
from node_service.network.totals import Totals, Union, values_of
from node_service.solve.learner import LocalFit, MetricKind, Minimiser, ModelOutput, Setup
from node_service.solve.messages import Agreement, PenaltyPath, Preconditioner
from node_service.solve.objective import Evaluation, NewtonStep
from protocol.errors import InputError, RowError, quoted, require_shape
from protocol.job import Data
from protocol.peer import Array


class Lmmse(Minimiser):
    class Settings(LearnerSettings, frozen=True):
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

    def __init__(self, settings: Settings, setup: Setup) -> None:
        super().__init__(setup)
        self.parameters = setup.data.features or ()
        self._unknowns = settings.unknowns
        self.width = len(self.parameters)
        self._places = {canonical(name): at for at, name in enumerate(self.parameters)}
        self._qr_moments = QRMoments(self.width)
        self._own: list[str] = []
        self._cross = np.zeros((len(self._unknowns), self.width))

    def add(self, rows: Batch) -> None:
        assert rows.extra is not None
        for at, label in enumerate(map(canonical, rows.labels)):
            if label not in self._places or label in self._own:
                fault = "comes twice" if label in self._own else "has no column of covariances"
                raise RowError(at, f"the observation {quoted(label)} {fault}")
            self._own.append(label)
            self._cross[:, self._places[label]] = rows.extra[at]
        self._qr_moments.add(rows)

    def needs(self) -> Totals:
        return {"observations": Union(dict.fromkeys(self._own, 1))}

    def moments(self, metric: MetricKind, needs: Totals | None = None) -> Totals:
        """Always in full: a covariance is too badly conditioned for less."""
        return {"features": self._qr_moments.moments("full", intercept=False)}

    def agree(self, totals: Totals, metric: MetricKind, path: PenaltyPath | None) -> Agreement:
        """Observations that are missing, or at a lost node, are left out of u."""
        pooled = values_of(totals)["features"]
        holders = values_of(totals)["observations"].counts
        if max(holders.values()) > 1:
            raise InputError("two nodes hold an observation of the same name")
        present = [at for name, at in self._places.items() if name in holders]
        names = [self.parameters[at] for at in present]
        of_present = replace(pooled, factor=pooled.factor[:, present])
        made = linear_preconditioner(of_present, "full", names, False, 0.0)
        basis = np.zeros((self.width, made.basis.shape[1]))
        basis[present] = made.basis
        spread = column_norms(pooled.factor) / np.sqrt(pooled.weight)
        return Agreement(replace(made, origin=np.zeros(self.width), basis=basis, spread=spread))

    def local_fit(self, agreement: Agreement, members: int) -> LocalFit:
        preconditioner = agreement.preconditioner
        preconditioner.check(self.width)
        require_shape(preconditioner.basis.ndim == 2)
        rows = self._qr_moments.about(np.zeros(self.width + 1))
        design = rows[:, 1:-1] @ preconditioner.basis
        objective = _Solve(design, rows[:, -1], preconditioner, self._cross)
        return LocalFit(objective, self.parameters, self._present)

    def _present(self, model: Array) -> ModelOutput:
        """Until the end there is only u, and the estimate is the prior mean."""
        solved = model[self.width :]
        return ModelOutput(self._unknowns, solved if len(solved) else np.zeros(len(self._unknowns)))


class _Solve(Quadratic):
    def __init__(
        self, design: Array, target: Array, preconditioner: Preconditioner, cross: Array
    ) -> None:
        coordinates = coordinates_of(preconditioner, intercept=False)
        super().__init__(design, target, preconditioner, coordinates)
        self._cross = cross

    def evaluate(self, point: Array) -> Evaluation:
        return super().evaluate(point)._replace(extra=self._cross @ self.model(point))

    def is_model(self, model: Array) -> bool:
        return model.shape == (sum(self._cross.shape),) or super().is_model(model)

    def newton_step(self, point: Array, pooled: Evaluation, typical_curvature: float) -> NewtonStep:
        assert pooled.extra is not None
        move = super().newton_step(point, pooled, typical_curvature).direction
        return NewtonStep(move, np.append(self.model(point), pooled.extra))


SPEC = Spec(Lmmse.Settings, Lmmse, Sends.ROWS, methods=BATCH_METHODS)
