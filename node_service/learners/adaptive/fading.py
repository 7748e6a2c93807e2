"""Exponentially weighted squares, as a triangular factor."""

import dataclasses
import math
from typing import Any
from weakref import WeakKeyDictionary

from node_service.data.design.design import Batch
from node_service.learners.adaptive.store import FadingStore
from node_service.learners.glm.family import Family
from node_service.learners.glm.qr_store import penalised_equations
from node_service.learners.numerics.newton import Parametrisation
from node_service.learners.numerics.quadratic import Quadratic
from node_service.network.totals import Root
from node_service.solve.learner import MetricKind
from node_service.solve.objective import Objective
from protocol.peer import Array

# While no row is learnt, the rows so far fade to this share and no further, so they are not lost.
_LEAST_KEPT = 1e-30


class FadingQuadratic(FadingStore):
    rows_per_round = 512
    has_pooled_cost = True

    def __init__(self, width: int, forgetting: float, half_life: float | None = None) -> None:
        super().__init__(width)
        self.forgetting = forgetting
        self.memory = 1 / (1 - forgetting) if forgetting < 1 else math.inf
        self.setting = "forgetting", forgetting
        self._half_life = half_life
        # The share of their weight that the rows have kept since the last one.
        self._kept = 1.0
        # Those in use: the present one, and in lockstep the next while it waits for its round.
        self._objectives: WeakKeyDictionary[Quadratic, Parametrisation] = WeakKeyDictionary()

    def learn(self, rows: Batch, ages: Any, elapsed: int) -> None:
        if len(ages):
            # Rows that a policy has held back are older than those ticks.
            passed = min(int(ages[-1]), elapsed)
            self._fade(self.forgetting ** (elapsed - passed))
            if ages[0] > passed:  # else there is one row, and it has not faded
                weights = self.forgetting ** (ages - passed)
                weights = weights if rows.weights is None else weights * rows.weights
                rows = dataclasses.replace(rows, weights=weights)
            self._add(rows)
            if rows.weights is None or rows.weights.any():
                self._kept = 1.0
            elapsed = passed
        self._fade(self.forgetting**elapsed)
        self._restate()

    def _add(self, rows: Batch) -> None:
        self.qr.add(rows)

    def _fade(self, share: float) -> None:
        share = max(share, _LEAST_KEPT / self._kept)
        self._kept *= share
        if share != 1:
            self._scale(share)

    def _scale(self, share: float) -> None:
        self.qr.fade(share)

    def elapse(self, seconds: float) -> None:
        if self._half_life:
            self._fade(0.5 ** (seconds / self._half_life))
            self._restate()

    def _restate(self) -> None:
        for objective, parametrisation in self._objectives.items():
            objective.restate(*self._equations(parametrisation))

    def _equations(self, parametrisation: Parametrisation) -> tuple[Array, Array]:
        return penalised_equations(self.qr, parametrisation)

    def moments(self, metric: MetricKind, intercept: bool) -> tuple[Root, Root]:
        self.qr.follow_mean()
        return self.qr.moments(metric, intercept), self.qr.target_moments()

    def objective(self, family: Family, parametrisation: Parametrisation) -> Objective:
        coordinates, _, preconditioner, *_ = parametrisation
        objective = self._quadratic(*self._equations(parametrisation), preconditioner, coordinates)
        self._objectives[objective] = parametrisation
        return objective

    def _quadratic(self, *arguments: Any) -> Quadratic:
        return Quadratic(*arguments)

    def state(self) -> dict[str, Any]:
        return super().state() | {"kept": self._kept}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self._kept = float(state.get("kept", 1.0))
