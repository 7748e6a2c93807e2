"""Fits a family's shape, such as a negative binomial's dispersion, while ADMM is paused.

At each value that it tries, the root takes Newton's steps to the best coefficients.
The likelihood's slope by the shape is then the profile likelihood's.
The secant method finds where that slope is zero.
"""

import dataclasses
import math

import numpy as np
from msgspec.structs import replace

from node_service.learners.glm.family import Shaped
from node_service.learners.glm.model import Glm
from node_service.learners.glm.row_store import RowStore
from node_service.learners.glm.table_store import AgreedGlm, TableStore
from node_service.network.totals import Totals, sums, values_of
from node_service.solve.messages import Agreement, Ask, Asking, Probe
from node_service.solve.objective import NOT_FINITE, Objective
from node_service.solve.stopping.criterion import StoppingTest
from node_service.solve.stopping.newton_search import NewtonSearch
from protocol.errors import InputError
from protocol.job import Run
from protocol.notices import Notice
from protocol.peer import Array
from protocol.settings import NonNegative

_MOST_VALUES = 100
_PRECISION = 1e-8
# No step multiplies or divides the shape by more than this.
_LONGEST_STEP = 10.0


class AskShape(Ask, frozen=True):
    """At this shape: a probe of the cost, or its derivatives by the shape at a model."""

    shape: NonNegative
    probe: Probe | None = None
    model: Array | None = None


class ShapeSearch:
    def __init__(self, agreed: AgreedGlm, family: Shaped) -> None:
        self._agreed = agreed
        self._family = family
        self._preconditioner = agreed.agreement.preconditioner

    def _glm_at(self, shape: float) -> Glm[TableStore]:
        return dataclasses.replace(self._agreed.glm, family=self._family.with_shape(shape))

    def accepts(self, ask: AskShape, objective: Objective) -> bool:
        if ask.probe:
            return objective.accepts(ask.probe)
        return ask.model is not None and objective.is_model(ask.model)

    def answer(self, ask: AskShape) -> Totals:
        glm = self._glm_at(ask.shape)
        if ask.probe:
            return glm.objective(self._agreed.parametrisation).answer(ask.probe)
        assert isinstance(glm.store, RowStore)
        return sums(glm.store.shape_sums(self._agreed._replace(glm=glm).at(ask.model)))

    def run(self) -> Asking[Agreement]:
        name = self._family.shape_name
        if not self._preconditioner.follows_curvature:
            raise InputError(f'fitting the {name} needs run.metric = "full"')
        model, slope, curvature = yield from self._profile(0.0, None)
        if slope >= 0:
            text = f"the {name} is 0 at its best: the rows vary no more than that allows"
            return self._agreement(0.0, Notice("shape", text))
        # The shape at which the variance of a typical row doubles.
        unit = math.sqrt(self._preconditioner.weight / (2 * curvature))
        low, high = 0.0, math.inf
        shape = -slope / curvature
        earlier = None
        for _ in range(_MOST_VALUES):
            model, slope, curvature = yield from self._profile(shape, model)
            low, high = (shape, high) if slope < 0 else (low, shape)
            if earlier:
                curvature = (slope - earlier[1]) / (shape - earlier[0])
            earlier = shape, slope
            guess = shape - slope / curvature if curvature > 0 else math.nan
            least, most = max(low, shape / _LONGEST_STEP), min(high, shape * _LONGEST_STEP)
            shape = guess if least <= guess <= most else math.sqrt(least * most)
            if abs(shape - earlier[0]) <= _PRECISION * (shape + unit * 1e-2):
                return self._agreement(shape)
        raise InputError(f"the {name} has no finite estimate: give it as learner.{name}")

    def _profile(self, shape: float, start: Array | None) -> Asking[tuple[Array, float, float]]:
        """The best model at that shape, and the cost's two derivatives by the shape there."""
        glm = self._glm_at(shape)
        objective = glm.objective(self._agreed.parametrisation)
        test = StoppingTest(objective, self._preconditioner, Run().tolerance, glm.parameters)
        point = None if start is None else objective.points_of(start[None])[0]
        search = NewtonSearch(test, glm.regulariser.for_more).run(point)
        try:
            probe = next(search)
            while True:
                assert isinstance(probe, Probe)
                probe = search.send((yield AskShape(shape, probe)))
        except StopIteration as end:
            verdict = end.value
        if verdict.outcome != "converged":
            raise InputError(f"the {self._family.shape_name} cannot be fitted: {verdict.reason}")
        pooled = values_of((yield AskShape(shape, model=verdict.model)))
        if pooled["slope"] is None or pooled["curvature"] is None:
            raise InputError(NOT_FINITE)
        return verdict.model, pooled["slope"], pooled["curvature"]

    def _agreement(self, shape: float, *notices: Notice) -> Agreement:
        made = self._preconditioner
        level = np.array([made.level + made.mean_offset])
        families = (self._family.with_shape(shape), self._family)
        after, before = (each.information(level, each.mean(level)).item() for each in families)
        curvature = made.curvature * after / before
        made = replace(made, curvature=curvature, notices=(*made.notices, *notices))
        return replace(self._agreed.agreement, preconditioner=made, seeks_shape=False, shape=shape)
