"""A stream's models as a result shows them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from node_service.data.design.design import Design
from node_service.learners.adaptive.forecaster import Forecaster
from node_service.learners.adaptive.lags import Lag, spectrum_of_lags
from node_service.learners.adaptive.settings import FilterSettings
from node_service.solve.learner import ModelOutput
from node_service.solve.stream import Errors
from protocol.peer import Array


def names_by_horizon(names: Sequence[str], horizons: Sequence[int]) -> tuple[str, ...]:
    if len(horizons) == 1:
        return tuple(names)
    return tuple(f"{horizon} ahead: {name}" for horizon in horizons for name in names)


class Presenter:
    def __init__(
        self,
        settings: FilterSettings,
        design: Design,
        lags: Sequence[Lag],
        names: tuple[str, ...],
        forecasters: Sequence[Forecaster],
        of_the_method: dict[str, Any],
    ) -> None:
        """`names` are those of one horizon's whole model, with any local coefficients."""
        first = forecasters[0]
        self._settings = settings
        self._forecasters = forecasters
        self._names = names_by_horizon(names, settings.horizons)
        self.parameters = names_by_horizon(first.shared.parameters, settings.horizons)
        self._details = {"design": design.state()} | of_the_method
        self._spectral = {
            lag.number: len(design.columns) + at
            for at, lag in enumerate(lags)
            if lag.column == design.target_name and settings.horizons in ((0,), (1,))
        }
        self._has_memories = len(first.shared.stores) > 1
        # A blend follows each single row, so a site with a policy keeps it to itself.
        is_blended = self._has_memories or settings.sharing == "auto"
        self._shows_blend = is_blended and not first.shared.is_guarded

    def present(self, models: Array, figures: Sequence[dict[str, Any]], step: float) -> ModelOutput:
        """`models` has the network's, by horizon and by memory. `step` is 0 if it counts rows."""
        forecasters = self._forecasters
        chosen = [each.memories.chosen or 0 for each in forecasters]
        estimate = models[range(len(chosen)), chosen]
        store = forecasters[0].shared.stores[chosen[0]]
        whole = store.whole(estimate[0])
        details = self._by_horizon([self._of_network(each) for each in forecasters])
        if self._spectral and whole is not None:
            by_lag = {number: whole[at] for number, at in self._spectral.items()}
            details["spectrum"] = spectrum_of_lags(by_lag)
        if self._settings.lags or self._settings.horizon:
            details["step"] = step or "row"
        of_node = list(map(self._of_node, figures))
        own = store.local(whole)
        if self._shows_blend:
            blends = [each.blended(x) for each, x in zip(forecasters, models, strict=True)]
            blend = np.concatenate([model for model, _ in blends])
            if np.isfinite(blend).all():
                own["blend"] = dict(zip(self._names, blend.tolist(), strict=True))
                for each, (_, share) in zip(of_node, blends, strict=True):
                    each["own_share"] = round(share, 3)
        own |= self._by_horizon(of_node)
        return ModelOutput(self.parameters, estimate.ravel(), self._details | details, own=own)

    def _of_network(self, forecaster: Forecaster) -> dict[str, Any]:
        memories = forecaster.memories
        details: dict[str, Any] = {}
        if self._has_memories:
            key, value = forecaster.shared.stores[memories.chosen or 0].setting
            details[key] = value
        if memories.chosen is None:
            details["has_model"] = False
        return details | self._interval(memories.half_width)

    def _of_node(self, figures: dict[str, Any]) -> dict[str, Any]:
        errors = {key: figures[key] for key in Errors._fields} if len(self._forecasters) > 1 else {}
        return errors | self._interval(figures["half_width"])

    def _interval(self, half_width: float | None) -> dict[str, Any]:
        if half_width is None or "classes" in self._details:
            return {}
        return {"interval": {"coverage": self._settings.coverage, "half_width": half_width}}

    def _by_horizon(self, each: Sequence[dict[str, Any]]) -> dict[str, Any]:
        if len(each) == 1:
            return each[0]
        return {"horizons": dict(zip(map(str, self._settings.horizons), each, strict=True))}
