"""A learner whose design depends on all the nodes' rows, as a spline's knots do.

The root counts the rows several times. Each count brings the sums for one more step of each search,
and the next goes out with what those have shown. Only the last is of the learner's own moments.
"""

import copy
import dataclasses
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from msgspec.structs import replace

from node_service.data.design.design import Batch, Design
from node_service.data.design.pending import as_number, open_calls, provisional
from node_service.network.totals import Sum, Totals, prefixed, within
from node_service.solve.learner import Learner, LocalFit, MetricKind, Minimiser, Setup
from node_service.solve.messages import Agreement, PenaltyPath, PooledDesign
from protocol.errors import InputError, naming, quoted, require_shape
from protocol.peer import Array


def is_deferred(design: Design) -> bool:
    """A node's own terms are eliminated before it sends moments, so it needs all the levels."""
    return bool(design.pooled_calls() or design.local)


class _Operands(Learner):
    """Keeps what the open calls are applied to, over the rows that have weight."""

    def __init__(self, setup: Setup, design: Design) -> None:
        super().__init__(dataclasses.replace(setup, design=provisional(design)))
        self.design = self.setup.design
        self.calls = open_calls(design)
        self._blocks: list[Array] = [np.zeros((0, len(self.calls)))]

    def add(self, batch: Batch) -> None:
        self.design = batch.design or self.design
        places = [self.design.names.index(as_number(x.operands[0]).text) for x in self.calls]
        has_weight = slice(None) if batch.weights is None else batch.weights > 0
        self._blocks.append(batch.features[has_weight][:, places])

    def finish(self) -> None:
        self.values = np.vstack(self._blocks)


class _Passes:
    """Goes over the site's rows again whenever more is known of the design."""

    def __init__(
        self, setup: Setup, build: Callable[[Setup], Learner], read: Callable[[Learner], None]
    ) -> None:
        self._setup = setup
        self._build = build
        self._read = read
        self._operands: _Operands | None = None
        self._final: tuple[PooledDesign, Minimiser] | None = None
        # What is wrong with the rows or the settings is found now, as for any other job.
        design = provisional(setup.design)
        first = dataclasses.replace(self._setup_for(design), columns=setup.columns)
        self.first = self._built(first)
        has_target = design.model.target is setup.design.model.target
        self._feed(self.first if has_target else _Operands(first, setup.design))
        setup.counts.digest = self._latest.counts.digest
        setup.notices.watch(lambda: self._latest.notices)

    def _setup_for(self, design: Design) -> Setup:
        setup = self._setup
        return Setup(setup.job, design, setup.site, setup.policy, mentions=setup.mentions)

    def _built(self, setup: Setup) -> Minimiser:
        learner = self._build(setup)
        assert isinstance(learner, Minimiser)
        return learner

    def _feed(self, learner: Learner) -> None:
        """Only the latest pass is kept, since the node's counts and notices are those of that."""
        self._operands = self._final = None
        self._read(learner)
        self._latest = learner
        self._setup.counts.become(learner.counts)

    def _design(self, pooled: PooledDesign) -> Design:
        design = dataclasses.replace(self._setup.design, constants=pooled.found)
        return design.fitted(pooled.levels or {}, self._setup.job.data)

    def operands(self, pooled: PooledDesign) -> _Operands:
        if self._operands is None or self._operands.design.constants != pooled.found:
            with _checking(pooled):
                design = self._design(pooled)
                self._feed(operands := _Operands(self._setup_for(design), design))
            self._operands = operands
        return self._operands

    def final(self, pooled: PooledDesign) -> Minimiser:
        if self._final is None or self._final[0] != pooled:
            with _checking(pooled):
                self._feed(learner := self._built(self._setup_for(self._design(pooled))))
            self._final = pooled, learner
        return self._final[1]


@contextmanager
def _checking(pooled: PooledDesign) -> Iterator[None]:
    """Constants that have come over the network may be too few or too many for their call."""
    try:
        yield
    except InputError:
        raise
    except (ValueError, IndexError):
        require_shape(not (pooled.found or pooled.searching))
        raise


class Deferred(Minimiser):
    """It stands for the learner as the engine knows it, whatever the design has come to."""

    def __init__(
        self, setup: Setup, build: Callable[[Setup], Learner], read: Callable[[Learner], None]
    ) -> None:
        """`read` gives a learner the site's rows, by the design of its setup."""
        super().__init__(setup)
        self._passes = _Passes(setup, build, read)
        self._pooled = PooledDesign()
        first = self._passes.first
        self.parameters = first.parameters
        self.asks = first.asks
        self.widest_full_metric = first.widest_full_metric
        self.distance_name = first.distance_name

    def under(self, design: PooledDesign | None) -> "Deferred":
        if (design or PooledDesign()) == self._pooled:
            return self
        later = copy.copy(self)
        later._pooled = design or PooledDesign()
        return later

    @property
    def _is_final(self) -> bool:
        design = self.setup.design
        has_constants = all(call.text in self._pooled.found for call in design.pooled_calls())
        return has_constants and not (design.local and self._pooled.levels is None)

    @property
    def _learner(self) -> Minimiser:
        require_shape(self._is_final)
        return self._passes.final(self._pooled)

    def needs(self) -> Totals:
        if self._is_final:
            return self._learner.needs()
        operands = self._passes.operands(self._pooled)
        return {} if operands.calls else operands.design.needs()

    def moments(self, metric: MetricKind, needs: Totals | None = None) -> Totals:
        if self._is_final:
            return self._learner.moments(metric, needs)
        operands = self._passes.operands(self._pooled)
        totals: Totals = {"weight": Sum(float(len(operands.values)))}
        for at, call in enumerate(operands.calls):
            assert call.function is not None
            state = self._pooled.searching.get(call.text, ())
            with _checking(self._pooled):
                totals |= prefixed(str(at), call.function.sums(operands.values[:, at], state))
        return totals

    def further(self, totals: Totals) -> PooledDesign | None:
        if self._is_final:
            return None
        operands = self._passes.operands(self._pooled)
        if not operands.calls:
            levels = operands.design.pooled_levels(totals)
            return replace(self._pooled, levels={k: tuple(each) for k, each in levels.items()})
        found = dict(self._pooled.found)
        searching: dict[str, tuple[float, ...]] = {}
        for at, call in enumerate(operands.calls):
            assert call.function is not None
            state = self._pooled.searching.get(call.text, ())
            with naming(f"data.formula: in {quoted(call.text)}"):
                state, is_finished = call.function.search(state, within(str(at), totals))
            (found if is_finished else searching)[call.text] = state
        return PooledDesign(found, searching)

    def agree(self, totals: Totals, metric: MetricKind, path: PenaltyPath | None) -> Agreement:
        return replace(self._learner.agree(totals, metric, path), design=self._pooled)

    def local_fit(self, agreement: Agreement, members: int) -> LocalFit:
        return self.under(agreement.design)._learner.local_fit(agreement, members)

    def distance(self, model: Array, final: Array, local: LocalFit) -> float:
        return self._passes.first.distance(model, final, local)
