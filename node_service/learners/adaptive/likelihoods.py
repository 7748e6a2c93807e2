"""Logistic and Poisson regression over a feed, with the penalties of their batch fits."""

from collections.abc import Callable
from functools import partial
from typing import Annotated, Any, Literal

from msgspec import Meta

from node_service.learners.adaptive import rls
from node_service.learners.adaptive.linearised import LinearisedLikelihood, OwnLikelihood
from node_service.learners.adaptive.memories import COUNTS, FORECASTS, MemoryBank
from node_service.learners.adaptive.spec import filter_spec
from node_service.learners.adaptive.store import FadingStore, Parts
from node_service.learners.glm.families.logistic import Bernoulli
from node_service.learners.glm.families.poisson import Poisson
from node_service.learners.glm.family import Likelihood
from node_service.learners.glm.model import Glm, Regulariser
from node_service.learners.numerics.newton import Penalty
from node_service.learners.spec import Spec
from node_service.solve.learner import Setup
from protocol.errors import InputError
from protocol.job import Data
from protocol.settings import Strength


class _Settings(rls.Settings, frozen=True):
    def check(self, data: Data) -> None:
        super().check(data)
        if self.variance:
            raise InputError("learner.variance is for least squares: use learner.weight")
        if len(self.horizons) > 1:
            raise InputError("several horizons are for rls and lms: give learner.horizon one")

    def bank(self) -> MemoryBank:
        if self.forgetting in ("auto", None) and not self.half_life:
            return FORECASTS if self.horizon else COUNTS
        return super().bank()


class LogisticSettings(_Settings, frozen=True):
    C: Annotated[float, Meta(ge=1e-100)] | Literal["inf"] = 1.0


class PoissonSettings(_Settings, frozen=True):
    alpha: Strength = 1.0


def _parts(
    family: Likelihood,
    regulariser_of: Callable[[Any], Regulariser],
    settings: _Settings,
    setup: Setup,
    names: tuple[str, ...],
) -> Parts:
    intercept = setup.job.data.intercept
    regulariser = regulariser_of(settings)
    bank = settings.bank()

    def stores() -> list[LinearisedLikelihood]:
        store = partial(LinearisedLikelihood, family, len(names), half_life=settings.half_life)
        return list(map(store, bank.forgetting))

    glms = [Glm[FadingStore](names, intercept, family, regulariser, each) for each in stores()]
    is_drawn = settings.sharing == "auto"
    own = OwnLikelihood(family, regulariser, stores(), bank.pulls, intercept, is_drawn)
    whole = LinearisedLikelihood(family, len(names), 1.0, None)
    reference = OwnLikelihood(family, regulariser, [whole], (), intercept, False)
    return Parts(glms, own, reference, bank.hold, settings.half_life)


def _spec(
    settings: type[_Settings],
    family: Likelihood,
    key: str,
    penalty: Callable[[float, float], float],
) -> Spec:
    """`penalty` is the L2 one, from the value of the setting `key` and the weight of the rows."""

    def regulariser(given: _Settings) -> Regulariser:
        return Regulariser(lambda *pair: Penalty(penalty(*pair)), float(getattr(given, key)))

    parts = partial(_parts, family, regulariser)
    return filter_spec(
        settings, family, parts, {"forgetting", "half_life", key}, "forgetting", ("admm", "alone")
    )


LOGISTIC = _spec(LogisticSettings, Bernoulli(), "C", lambda c, weight: 1 / c)
POISSON = _spec(PoissonSettings, Poisson(), "alpha", lambda alpha, weight: alpha * weight)
