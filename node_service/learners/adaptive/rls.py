"""D-RLS: exponentially weighted least squares over a feed.

    f_i(s) = 1/2 * sum over the node's samples of forgetting^age * (y - h's)^2

`forgetting` is the chapter's gamma, and age counts rows. With `half_life` it counts seconds.
The recursion as printed has no quadratic term, and overflows. This is the link form on f_i.

Source: the chapter, section 4.2.
"""

from typing import Annotated, Any
from weakref import WeakKeyDictionary

from msgspec import Meta

from node_service.data.design.design import Batch
from node_service.learners.adaptive.filter import (
    AdaptiveFilter,
    FadingStore,
    FilterSettings,
    filter_spec,
)
from node_service.learners.glm.family import Family
from node_service.learners.glm.qr_store import equations
from node_service.learners.numerics.newton import Parametrisation
from node_service.learners.numerics.quadratic import Quadratic
from node_service.network.totals import Root
from node_service.solve.learner import MetricKind, Setup
from node_service.solve.objective import Objective
from protocol.errors import InputError
from protocol.job import Data
from protocol.peer import Array
from protocol.settings import Positive

_DEFAULT_FORGETTING = 0.999


class Settings(FilterSettings, frozen=True):
    # The weight that a sample keeps each row. The memory is about 1 / (1 - forgetting) rows.
    forgetting: Annotated[float, Meta(gt=0, le=1)] | None = None
    # Seconds in which a sample's weight halves, so that a silent sensor's data fades too.
    half_life: Positive | None = None

    def check(self, data: Data) -> None:
        super().check(data)
        if self.forgetting and self.half_life:
            raise InputError("give learner.forgetting or learner.half_life, not both")


class FadingQuadratic(FadingStore):
    rows_per_round = 512
    has_pooled_cost = True

    def __init__(self, settings: Settings, width: int) -> None:
        super().__init__(width)
        self._half_life = settings.half_life
        self.forgetting = 1.0 if self._half_life else settings.forgetting or _DEFAULT_FORGETTING
        # Those in use: the present one, and in lockstep the next while it waits for its round.
        self._objectives: WeakKeyDictionary[Quadratic, Parametrisation] = WeakKeyDictionary()

    def learn(self, rows: Batch, ages: Any, elapsed: int) -> None:
        self._qr.fade(self.forgetting**elapsed)
        if len(ages):
            weights = rows.weights
            if ages[0]:  # else there is one row, and it has not faded
                weights = self.forgetting**ages * (1.0 if weights is None else weights)
            self._qr.add(Batch(rows.features, rows.target, weights))
        self._restate()

    def elapse(self, seconds: float) -> None:
        if self._half_life:
            self._qr.fade(0.5 ** (seconds / self._half_life))
            self._restate()

    def _restate(self) -> None:
        for objective, parametrisation in self._objectives.items():
            objective.restate(*self._equations(parametrisation))

    def _equations(self, parametrisation: Parametrisation) -> tuple[Array, Array]:
        return equations(self._qr, parametrisation)

    def moments(self, metric: MetricKind, intercept: bool) -> tuple[Root, Root]:
        self._qr.follow_mean()
        return self._qr.moments(metric, intercept), self._qr.target_moments()

    def objective(self, family: Family, parametrisation: Parametrisation) -> Objective:
        coordinates, _, preconditioner, *_ = parametrisation
        objective = Quadratic(*self._equations(parametrisation), preconditioner, coordinates)
        self._objectives[objective] = parametrisation
        return objective


def _with_local(settings: Settings, setup: Setup) -> AdaptiveFilter:
    from node_service.learners.adaptive.local_rls import LocalRls

    return LocalRls(settings, setup)


SPEC = filter_spec(Settings, FadingQuadratic, {"forgetting", "half_life"}, with_local=_with_local)
