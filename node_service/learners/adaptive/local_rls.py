"""D-RLS in which some terms are each node's own. It eliminates them from its fading factor."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from node_service.data.design.design import Design
from node_service.learners.adaptive.fading import FadingQuadratic
from node_service.learners.adaptive.store import FadingStore
from node_service.learners.glm.families.gaussian import Normal
from node_service.learners.glm.local_terms.elimination import (
    Elimination,
    SharedGlm,
    Split,
    shared_moments,
)
from node_service.learners.glm.model import Glm, Regulariser
from node_service.learners.numerics.newton import Parametrisation
from node_service.network.totals import Totals
from protocol.notices import Notice
from protocol.peer import Array


class _Eliminated(NamedTuple):
    elimination: Elimination
    # A few rows of the shared columns and the target, which stand for all, and their residuals.
    rows: Array
    residuals: Array


class _ProfiledQuadratic(FadingQuadratic):
    metric = "full"

    def __init__(self, split: Split, forgetting: float, half_life: float | None) -> None:
        self._width = len(split.names) - split.intercept
        super().__init__(self._width, forgetting, half_life)
        self._split = split
        self._latest: _Eliminated | None = None

    @property
    def _eliminated(self) -> _Eliminated:
        if self._latest is None:
            # The factor has the ones first, and the split has them after the other columns.
            rows = self.qr.about(np.zeros(self._width + 1))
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
        return shared_moments(residuals[:, :-1], rows[:, :-1], self.qr.weight)

    def whole(self, shared: Array) -> Array | None:
        """All the model's coefficients. None until there is a row to decide the node's own."""
        if not self.qr.weight:
            return None
        elimination, rows, _ = self._eliminated
        whole = np.zeros(len(self._split.names))
        whole[self._split.shared] = shared
        misfit = rows[:, -1] - rows[:, :-1] @ shared
        whole[self._split.own] = elimination.inverse @ elimination.along(misfit)
        return whole

    def notices(self) -> Iterator[Notice]:
        if self.qr.weight:
            yield from self._eliminated.elimination.notices(self._split.own_names)

    def shared_part(self, columns: Array) -> Array:
        return np.append(columns, 1.0)[self._split.shared]

    def local(self, whole: Array | None) -> dict[str, Any]:
        if whole is None:
            return {"local": {}}
        split = self._split
        return {"local": self._eliminated.elimination.estimates(split.own_names, whole[split.own])}


def local_glm(
    design: Design,
    names: tuple[str, ...],
    intercept: bool,
    half_life: float | None,
    forgetting: float,
) -> Glm[FadingStore]:
    """`names` are those of the design's columns, and then of the lags."""
    split = Split.of(design, intercept, names[len(design.names) :])
    store = _ProfiledQuadratic(split, forgetting, half_life)
    return SharedGlm.of(Glm(names, intercept, Normal(), Regulariser(), store), split, store)
