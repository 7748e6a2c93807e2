"""D-RLS in which some terms are each node's own. It eliminates them from its fading factor."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from node_service.data.ticks import Ticks
from node_service.learners.adaptive.filter import AdaptiveFilter
from node_service.learners.adaptive.lags import lag_names
from node_service.learners.adaptive.rls import FadingQuadratic, Settings
from node_service.learners.glm.local_terms.elimination import (
    Elimination,
    SharedGlm,
    Split,
    shared_moments,
)
from node_service.learners.numerics.newton import Parametrisation
from node_service.network.totals import Totals
from node_service.solve.learner import ModelOutput, Setup
from protocol.notices import Notice
from protocol.peer import Array


class _Eliminated(NamedTuple):
    elimination: Elimination
    # A few rows of the shared columns and the target, which stand for all, and their residuals.
    rows: Array
    residuals: Array


class _ProfiledQuadratic(FadingQuadratic):
    metric = "full"

    def __init__(self, settings: Settings, split: Split) -> None:
        self._width = len(split.names) - split.intercept
        super().__init__(settings, self._width)
        self._split = split
        self._latest: _Eliminated | None = None

    @property
    def _eliminated(self) -> _Eliminated:
        if self._latest is None:
            # The factor has the ones first, and the split has them after the other columns.
            rows = self._qr.about(np.zeros(self._width + 1))
            columns = np.roll(rows[:, :-1], -1, axis=1)
            elimination = Elimination(columns[:, self._split.own])
            shared = np.column_stack([columns[:, self._split.shared], rows[:, -1]])
            self._latest = _Eliminated(elimination, shared, elimination.residual(shared))
        return self._latest

    def _restate(self) -> None:
        self._latest = None
        super()._restate()

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self._restate()

    def _equations(self, parametrisation: Parametrisation) -> tuple[Array, Array]:
        matrix, offset, _ = parametrisation.coordinates
        residuals = self._eliminated.residuals
        return residuals[:, :-1] @ matrix, residuals[:, -1] - residuals[:, :-1] @ offset

    def other_moments(self) -> Totals:
        _, rows, residuals = self._eliminated
        return shared_moments(residuals[:, :-1], rows[:, :-1], self._qr.weight)

    def whole(self, shared: Array) -> Array | None:
        """All the model's coefficients. None until there is a row to decide the node's own."""
        if not self._qr.weight:
            return None
        elimination, rows, _ = self._eliminated
        whole = np.zeros(len(self._split.names))
        whole[self._split.shared] = shared
        misfit = rows[:, -1] - rows[:, :-1] @ shared
        whole[self._split.own] = elimination.inverse @ elimination.along(misfit)
        return whole

    def notices(self) -> Iterator[Notice]:
        if self._qr.weight:
            yield from self._eliminated.elimination.notices(self._split.own_names)

    def estimates(self, whole: Array) -> dict[str, float]:
        split = self._split
        return self._eliminated.elimination.estimates(split.own_names, whole[split.own])


class LocalRls(AdaptiveFilter):
    def __init__(self, settings: Settings, setup: Setup) -> None:
        lags = lag_names(setup.design.target_name, settings.lags)
        self._split = split = Split.of(setup.design, setup.job.data.intercept, lags)
        self._profiled = store = _ProfiledQuadratic(settings, split)
        super().__init__(settings, setup, store)
        self._glm = SharedGlm.of(self._glm, split, store)
        self.parameters = self._glm.parameters
        self.notices.watch(store.notices)

    def observe(self, ticks: Ticks, model: Array | None) -> None:
        super().observe(ticks, None if model is None else self._profiled.whole(model))

    def _shared_magnitudes(self) -> Array:
        return np.append(self._magnitudes, 1.0)[self._split.shared]

    def _present(self, model: Array) -> ModelOutput:
        whole = self._profiled.whole(model)
        own = {} if whole is None else self._profiled.estimates(whole)
        if whole is None:
            whole = np.zeros(len(self._split.names))
            whole[self._split.shared] = model
        return super()._present(whole)._replace(estimate=model, own={"local": own})
