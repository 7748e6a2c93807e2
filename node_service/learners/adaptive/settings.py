"""The settings that every regression on a feed has."""

from typing import Annotated, Literal, TypeAlias

import msgspec
from msgspec import Meta

from node_service.data.notes import Annotations
from node_service.learners.glm.settings import Regression
from protocol.errors import InputError, quoted, suggestion
from protocol.job import Data
from protocol.limits import MAX_HORIZONS, MAX_PARAMETERS, MAX_STEPS_APART
from protocol.settings import Positive

Steps = Annotated[int, Meta(ge=1, le=MAX_STEPS_APART)]
# So many of the latest values, or those that are listed.
LagCounts: TypeAlias = (
    Annotated[int, Meta(ge=0, le=MAX_PARAMETERS)]
    | Annotated[tuple[Steps, ...], Meta(max_length=MAX_PARAMETERS)]
)
Horizons = Annotated[tuple[Steps, ...], Meta(min_length=1, max_length=MAX_HORIZONS)]


class FilterSettings(Regression, frozen=True):
    no_covariance = "is not for streams: use learner.variance"

    # Past values to add as features: the target's, or those of each column in a table.
    lags: LagCounts | dict[str, LagCounts] = 0
    # Whether to set aside readings that are absurd beside the node's own history.
    guard: bool = True
    # Whether a node whose errors break from their past, and not the others', is set apart.
    quarantine: bool | None = None
    # "auto" lets each node predict with its own blend of the network's model and its own rows.
    sharing: Literal["full", "auto"] = "full"
    # How many steps ahead to forecast. None predicts each row's own target.
    horizon: Steps | Horizons | None = None
    # The columns that give each row's time, and its sender.
    time: str | None = None
    device: str | None = None
    # The time from one step to the next. None finds it from the stamps, and "row" ignores them.
    step: Positive | Literal["row"] | None = None
    # The share of targets that intervals are to hold.
    coverage: Annotated[float, Meta(ge=0.5, le=0.99)] = 0.9

    @property
    def horizons(self) -> tuple[int, ...]:
        """The shortest is first. Zero stands for a row's own target."""
        if isinstance(self.horizon, tuple):
            return tuple(sorted(set(self.horizon)))
        return (self.horizon or 0,)

    def annotations(self) -> Annotations:
        return Annotations(self.time, self.device)

    def check(self, data: Data) -> None:
        super().check(msgspec.structs.replace(data, features=None) if self.lags else data)
        features = [name for name in data.features or () if name not in data.categories]
        known = [*features, *filter(None, [data.target, self.column])]
        for name in data.range or ():
            if data.features is not None and name not in known:
                hint = suggestion(name, known)
                raise InputError(
                    f"data.range: the job has no numeric column {quoted(name)}: {hint}"
                )
        for key in ("time", "device"):
            if getattr(self, key) in ("", data.target):
                raise InputError(f"learner.{key} must name a column other than the target")
        if self.quarantine and not self.guard:
            raise InputError("learner.guard = false turns learner.quarantine off: leave one out")
        if self.step and not (self.lags or self.horizon):
            raise InputError("learner.step is for a job with learner.lags or learner.horizon")
        if len(self.horizons) > 1 and data.local:
            raise InputError("data.local cannot go with several horizons: give one")

    def default_features(self) -> tuple[str, ...] | None:
        return () if self.lags else None
