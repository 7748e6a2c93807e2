"""D-RLS: exponentially weighted least squares over a feed.

    f_i(s) = 1/2 * sum over the node's samples of forgetting^age * (y - h's)^2

`forgetting` is the chapter's gamma, and age counts rows. With `half_life` it counts seconds.
The recursion as printed has no quadratic term, and overflows. This is the link form on f_i.

Source: the chapter, section 4.2.
"""

from typing import Annotated, Any
from weakref import WeakKeyDictionary

from msgspec import Meta

from node_service.learners.adaptive.base import AdaptiveFilter
from node_service.learners.numerics.quadratic import Quadratic
from node_service.solve.learner import MetricKind, Rows
from node_service.solve.objective import LocalObjective
from protocol.errors import InputError
from protocol.job import Data
from protocol.peer import Moments, Preconditioner
from protocol.settings import Positive

_DEFAULT_FORGETTING = 0.999


class Rls(AdaptiveFilter):
    class Settings(AdaptiveFilter.Settings, frozen=True):
        # The weight that a sample keeps each row. The memory is about 1 / (1 - forgetting) rows.
        forgetting: Annotated[float, Meta(gt=0, le=1)] | None = None
        # Seconds in which a sample's weight halves, so that a silent sensor's data fades too.
        half_life: Positive | None = None

        def check(self, data: Data) -> None:
            super().check(data)
            if self.forgetting and self.half_life:
                raise InputError("give learner.forgetting or learner.half_life, not both")

    rows_per_round = 512
    adjustable = AdaptiveFilter.adjustable | {"forgetting", "half_life"}

    def __init__(self, settings: Settings, data: Data) -> None:
        super().__init__(settings, data)
        self._half_life = settings.half_life
        self._forgetting = 1.0 if self._half_life else settings.forgetting or _DEFAULT_FORGETTING
        # Those in use: the present one, and in lockstep the next while it waits for its round.
        self._objectives: WeakKeyDictionary[Quadratic, Preconditioner] = WeakKeyDictionary()

    def _learn(self, rows: Rows, ages: Any, elapsed: int) -> None:
        self._qr_moments.fade(self._forgetting**elapsed)
        if len(ages):
            weights = rows.weights
            if ages[0]:  # else there is one row, and it has not faded
                weights = self._forgetting**ages * (1.0 if weights is None else weights)
            self._qr_moments.add(Rows(rows.features, rows.target, weights))
        self._restate()

    def elapse(self, seconds: float) -> None:
        if self._half_life:
            self._qr_moments.fade(0.5 ** (seconds / self._half_life))
            self._restate()

    def _restate(self) -> None:
        for objective, preconditioner in self._objectives.items():
            objective.restate(*self._equations(preconditioner, objective.matrix))

    def moments(self, metric_kind: MetricKind) -> Moments:
        self._qr_moments.follow_mean()
        return super().moments(metric_kind)

    def objective(self, preconditioner: Preconditioner, members: int) -> LocalObjective:
        objective = super().objective(preconditioner, members)
        assert isinstance(objective, Quadratic)
        self._objectives[objective] = preconditioner
        return objective
