"""Runs a fit over learners that are all in this process, with no network between them."""

from collections.abc import Sequence
from functools import reduce

import numpy as np
from msgspec.structs import replace

from node_service.network.totals import Totals, finite, merged
from node_service.solve.fit import Pause, agree, fit
from node_service.solve.learner import LocalFit, MetricKind, Minimiser, weight_of
from node_service.solve.messages import Agreement, CountRows, PooledDesign, SolverConfig, Verdict
from protocol.errors import InputError
from protocol.job import Run
from protocol.peer import Array


class Pool:
    """It is the fit's `Driver`, and all its steps are Newton's."""

    rounds_under_config = 0

    def __init__(self, learners: Sequence[Minimiser]) -> None:
        self.config: SolverConfig | None = None
        self.fits: list[LocalFit] = []
        # Each learner's part in the latest count.
        self.shares: list[Totals] = []
        self._learners = learners

    @property
    def local(self) -> LocalFit:
        return self.fits[0]

    @property
    def estimate(self) -> Array:
        return np.zeros(self.local.objective.matrix.shape[1])

    def _count(self, metric: MetricKind, design: PooledDesign | None) -> Totals:
        learners = (each.under(design) for each in self._learners)
        self.shares = [x.needs() | x.moments(metric) | x.setup.checks() for x in learners]
        try:
            totals = reduce(merged, self.shares)
        except InputError as error:
            raise InputError(f"the nodes {error}") from None
        if not weight_of(totals):
            raise InputError("no node has a usable row")
        return totals

    def agree(self, metric: MetricKind) -> Agreement:
        learner = self._learners[0]
        totals = self._count(metric, None)
        while design := learner.further(totals):
            learner = learner.under(design)
            totals = self._count(metric, design)
        return agree(learner, totals, metric, None)

    def adopt(self, agreement: Agreement) -> None:
        self.fits = [each.local_fit(agreement, len(self._learners)) for each in self._learners]

    def fit(self) -> Verdict:
        learner = self._learners[0]
        job = replace(learner.setup.job, run=Run(method="newton"))
        self.config = None
        fitting = fit(learner, job, self, self._count("full", None), None)
        try:
            order = next(fitting)
            while True:
                assert not isinstance(order, Pause)
                totals: Totals = {}
                if isinstance(order, SolverConfig):
                    self.config = order
                    self.adopt(order.agreement)
                elif isinstance(order, CountRows):
                    totals = self._count("full", order.design)
                else:
                    totals = reduce(merged, (finite(each.answer(order)) for each in self.fits))
                order = fitting.send(totals)
        except StopIteration as end:
            verdict: Verdict = end.value
        return verdict
