"""D-RLS: exponentially weighted least squares over a feed.

    f_i(s) = 1/2 * sum over the node's samples of forgetting^age * (y - h's)^2

`forgetting` is the chapter's gamma, and age counts rows. With `half_life` it counts seconds.
The recursion as printed has no quadratic term, and overflows. This is the link form on f_i.

Source: the chapter, section 4.2.
"""

from collections.abc import Callable
from functools import partial
from typing import Annotated, Literal

from msgspec import Meta

from node_service.learners.adaptive.fading import FadingQuadratic
from node_service.learners.adaptive.memories import FORECASTS, MEASUREMENTS, MemoryBank
from node_service.learners.adaptive.own_fit import OwnLeastSquares, whole_fit
from node_service.learners.adaptive.settings import FilterSettings
from node_service.learners.adaptive.spec import filter_spec
from node_service.learners.adaptive.store import FadingStore, Parts
from node_service.learners.glm.families.gaussian import Normal
from node_service.learners.glm.model import Glm, Regulariser
from node_service.solve.learner import Setup
from protocol.errors import InputError
from protocol.job import Data
from protocol.settings import Positive

_DEFAULT_FORGETTING = 0.999


class Settings(FilterSettings, frozen=True):
    # The weight that a sample keeps each row. The memory is about 1 / (1 - forgetting) rows.
    forgetting: Annotated[float, Meta(gt=0, le=1)] | Literal["auto"] | None = None
    # Seconds in which a sample's weight halves, so that a silent sensor's data fades too.
    half_life: Positive | None = None

    def check(self, data: Data) -> None:
        super().check(data)
        if self.forgetting and self.half_life:
            raise InputError("give learner.forgetting or learner.half_life, not both")

    def bank(self) -> MemoryBank:
        if self.forgetting == "auto":
            return FORECASTS if self.horizon else MEASUREMENTS
        return MemoryBank((1.0 if self.half_life else self.forgetting or _DEFAULT_FORGETTING,))


def _parts(settings: Settings, setup: Setup, names: tuple[str, ...]) -> Parts:
    intercept = setup.job.data.intercept
    bank = settings.bank()
    plain = partial(FadingQuadratic, len(names), half_life=settings.half_life)
    make: Callable[[float], Glm[FadingStore]]
    if setup.design.local:
        from node_service.learners.adaptive.local_rls import local_glm

        make = partial(local_glm, setup.design, names, intercept, settings.half_life)
    else:

        def make(forgetting: float) -> Glm[FadingStore]:
            return Glm(names, intercept, Normal(), Regulariser(), plain(forgetting))

    glms = list(map(make, bank.forgetting))
    stores = list(map(plain, bank.forgetting))
    own = OwnLeastSquares(stores, bank.pulls, intercept, settings.sharing == "auto")
    return Parts(glms, own, whole_fit(len(names), intercept), bank.hold, settings.half_life)


SPEC = filter_spec(
    Settings, Normal(), _parts, {"forgetting", "half_life"}, "forgetting", takes_local=True
)
