"""The mean of each column over the pooled rows.

f_i(s) = 1/2 * sum over the node's rows x of weight * |s - x|^2

The nodes step the link form, whose prox is here a weighted mean.
Source: the chapter, section 3.1.1, for the scalar case.
"""

import numpy as np

from node_service.data.design.design import Batch
from node_service.learners.averaging.base import Averaging
from node_service.learners.numerics.mean import MeanObjective
from node_service.learners.spec import BATCH_METHODS, Input, Predictor, Sends, Spec
from node_service.learners.weighting import Weighting
from node_service.network.totals import Totals, sums, values_of
from node_service.solve.learner import LocalFit, MetricKind, Setup
from node_service.solve.messages import Agreement, Ask, Asking, PenaltyPath, Preconditioner, Verdict
from node_service.solve.objective import Coordinates
from protocol.errors import InputError
from protocol.job import Data, Run
from protocol.peer import Array
from protocol.result import Result


class Average(Averaging):
    class Settings(Weighting, frozen=True):
        def check(self, data: Data) -> None:
            super().check(data)
            if data.features == () and data.target is None:
                raise InputError("there is nothing to average: name columns in data.features")

    def __init__(self, settings: Settings, setup: Setup) -> None:
        super().__init__(setup)
        data = setup.data
        target = setup.design.target_name
        self.parameters = (data.features or ()) + ((target,) if target else ())
        self.width = len(self.parameters)
        self._weight = 0.0
        self._total = np.zeros(self.width)

    def add(self, rows: Batch) -> None:
        values = rows.features
        if rows.target is not None:
            values = np.column_stack([values, rows.target])
        weights = np.ones(len(values)) if rows.weights is None else rows.weights
        if rows.noise_root is not None:
            weights = np.linalg.solve(rows.noise_root.T, np.linalg.solve(rows.noise_root, weights))
        self._weight += float(weights.sum())
        self._total += weights @ values

    def contribution(self) -> tuple[float, Array]:
        return self._weight, self._total / (self._weight or 1.0)

    @classmethod
    def predictor(cls, result: Result) -> Predictor:
        """The mean of the target, whatever the row."""
        if result.data.target is None or not result.estimate:
            raise InputError("an average with no data.target has nothing to predict")
        mean = result.estimate[-1]
        return Predictor([], lambda block: np.full(len(block), mean))


class MaskedAverage(Average):
    """The sites' own means are no sums over rows, so the root is given only the pooled sums."""

    def __init__(self, settings: Average.Settings, setup: Setup) -> None:
        super().__init__(settings, setup)
        self._design = setup.design

    def add(self, rows: Batch) -> None:
        super().add(rows)
        self._design = rows.design or self._design

    def needs(self) -> Totals:
        return self._design.needs()

    def moments(self, metric: MetricKind, needs: Totals | None = None) -> Totals:
        return sums({"weight": self._weight, "total": self._total})

    def agree(self, totals: Totals, metric: MetricKind, path: PenaltyPath | None) -> Agreement:
        pooled = values_of(totals)
        ones = np.ones(self.width)
        weight = pooled["weight"]
        return Agreement(Preconditioner(pooled["total"] / weight, ones, ones, weight, weight))

    def local_fit(self, agreement: Agreement, members: int) -> LocalFit:
        agreement.preconditioner.check(self.width)
        known = _Known(agreement.preconditioner.origin, 1.0, Coordinates.plain(self.width))
        return LocalFit(known, self.parameters)


class _Known(MeanObjective):
    def search(self, run: Run, pending: Ask | None) -> Asking[Verdict]:
        yield from ()
        return Verdict("converged", model=self._home)


def _build(settings: Average.Settings, setup: Setup) -> Average:
    return (MaskedAverage if setup.job.privacy.masked else Average)(settings, setup)


SPEC = Spec(
    Average.Settings,
    _build,
    Sends.MEANS,
    input=Input(takes_formula=True, keeps_every_level=True),
    methods=BATCH_METHODS,
    is_maskable=True,
    predictor=Average.predictor,
)
