"""D-LMS: one stochastic-gradient step for each sample, with the link term taken implicitly.

    u <- argmin  -e h'(u - u_old) + |u - u_old|^2 / (2 mu) + rho / 2 * |u - prox_point|^2

e = y - h'u_old is the sample's error. mu is `step_size`, and is twice the chapter's mu.
Normalised, h is whitened by the network's preconditioner and mu shrinks with |h|^2, so it cannot
diverge.

Source: the chapter, section 4.1, with the link form in place of its multipliers.
"""

import math
from collections import deque
from typing import Any

import numpy as np
from msgspec.structs import replace

from node_service.learners.adaptive.base import AdaptiveFilter
from node_service.learners.numerics.mean import FinalAverage
from node_service.learners.numerics.whitening import model_map
from node_service.solve.learner import MetricKind, Rows
from node_service.solve.objective import LocalObjective
from protocol.errors import InputError
from protocol.job import Data
from protocol.limits import MAX_MAGNITUDE
from protocol.peer import Array, Evaluation, Moments, Preconditioner
from protocol.settings import Positive

_DEFAULT_STEP_SIZE = 0.1
# The preconditioner follows the last thousand or so samples.
_PRECONDITIONER_FORGETTING = 0.999
_SAMPLES_PER_FOLD = 256
# A prediction this many times the largest target, after a step that overshot, is divergence.
_WILD = 1e3


class Lms(AdaptiveFilter):
    class Settings(AdaptiveFilter.Settings, frozen=True):
        # Larger follows change sooner, smaller is less noisy. Normalised, try 0.01 to 1.
        step_size: Positive | None = None
        # By default, only when no step size is given.
        normalised: bool | None = None

        def check(self, data: Data) -> None:
            super().check(data)
            if self.column:
                raise InputError("lms takes no weight or variance column: use rls")

        def in_effect(self) -> tuple[float, bool]:
            """The step size, and whether it is normalised."""
            normalised = self.step_size is None if self.normalised is None else self.normalised
            return self.step_size or _DEFAULT_STEP_SIZE, normalised

    rows_per_round = 16
    adjustable = AdaptiveFilter.adjustable | {"step_size", "normalised"}

    def __init__(self, settings: Settings, data: Data) -> None:
        super().__init__(settings, data)
        self.step_size, self.normalised = settings.in_effect()
        # Samples, as features then target, that await their step; and their fold into the moments.
        self.waiting: deque[Array] = deque()
        self._unfolded: list[Array] = []
        self._largest_target = self._largest_power = 0.0

    def _learn(self, rows: Rows, ages: Any, elapsed: int) -> None:
        assert rows.target is not None
        samples = np.concatenate([rows.features, rows.target[:, None]], axis=1)
        self.waiting.extend(samples)
        self._unfolded.extend(samples)
        if len(self._unfolded) >= _SAMPLES_PER_FOLD:
            self._fold()

    def _forget(self) -> None:
        super()._forget()
        self.waiting.clear()
        self._unfolded = []

    def _fold(self) -> None:
        if self._unfolded:
            samples = np.array(self._unfolded)
            self._unfolded = []
            self._qr_moments.fade(_PRECONDITIONER_FORGETTING ** len(samples))
            self._qr_moments.add(Rows(samples[:, :-1], samples[:, -1]))
            self._qr_moments.follow_mean()

    def save(self) -> dict[str, Any]:
        queues = {"waiting": self.waiting, "unfolded": self._unfolded}
        return super().save() | {key: [each.tolist() for each in queues[key]] for key in queues}

    def restore(self, saved: dict[str, Any]) -> None:
        super().restore(saved)
        self.waiting.extend(np.array(saved["waiting"], float).reshape(-1, self.width + 1))
        self._unfolded.extend(np.array(saved["unfolded"], float).reshape(-1, self.width + 1))

    def moments(self, metric_kind: MetricKind) -> Moments:
        """Those of one typical sample, since that is all that a step weighs against the links."""
        self._fold()
        whole = super().moments(self._metric_kind(metric_kind))
        root = whole.r_factor / math.sqrt(whole.weight or 1)
        return replace(whole, weight=float(bool(whole.weight)), r_factor=root)

    def live_preconditioner(self, pooled: Moments, metric_kind: MetricKind) -> Preconditioner:
        return super().live_preconditioner(pooled, self._metric_kind(metric_kind))

    def preconditioner(self, pooled: Moments, metric_kind: MetricKind) -> Preconditioner:
        return self.live_preconditioner(pooled, metric_kind)

    def _metric_kind(self, metric_kind: MetricKind) -> MetricKind:
        return metric_kind if self.normalised else "scalar"

    def objective(self, preconditioner: Preconditioner, members: int) -> LocalObjective:
        return _Descent(self, preconditioner, members, self._intercept)

    def has_diverged(self, prediction: float, target: float, power: float) -> bool:
        self._largest_target = max(self._largest_target, abs(target))
        self._largest_power = max(self._largest_power, power)
        overshoots = self.step_size * self._largest_power > 2
        if overshoots and not abs(prediction) <= min(_WILD * self._largest_target, MAX_MAGNITUDE):
            self.problem = (
                f"learner.step_size = {self.step_size:g} diverges; try below "
                f"{2 / self._largest_power:.2g}, or leave it out for the normalised default"
            )
        return bool(self.problem)


class _Descent(LocalObjective):
    def __init__(
        self, lms: Lms, preconditioner: Preconditioner, members: int, intercept: bool
    ) -> None:
        self.matrix, self.offset, self.spread = model_map(preconditioner, intercept)
        self._lms = lms
        self._intercept = intercept
        self._origin = preconditioner.origin if len(preconditioner.origin) else 0.0
        self._slopes = self.matrix[: lms.width]
        self._weight = preconditioner.curvature / members
        typical_power = max(self.matrix.shape[1], 1) * self._weight
        self.gain = lms.step_size / typical_power if lms.normalised else lms.step_size

    def prox(self, prox_point: Array, rho: float, previous: Array) -> Array:
        lms = self._lms
        estimate = previous
        share = 1 / (1 + self.gain * rho)
        if not lms.waiting:
            return prox_point + share * (estimate - prox_point)
        while lms.waiting:
            moved = self._descend(estimate, lms.waiting.popleft())
            if moved is None:
                lms.waiting.clear()
                return prox_point
            estimate = prox_point + share * (moved - prox_point)
        return estimate

    def _descend(self, estimate: Array, sample: Array) -> Array | None:
        """The estimate after one sample's gradient step, or None if that is diverging."""
        centred = sample - self._origin
        regressor = centred[:-1] @ self._slopes
        target = float(centred[-1])
        if self._intercept:
            regressor[-1] = 1.0
        length = math.hypot(*regressor)
        prediction = float(regressor @ estimate)
        power = length * length
        error = target - prediction
        if self._lms.normalised:
            return estimate + error / (1 / self.gain + power) * regressor
        after = prediction + self.gain * power * error
        if self._lms.has_diverged(after, target, power):
            return None
        return estimate + self.gain * error * regressor

    def evaluate(self, point: Array) -> Evaluation:
        """LMS keeps no cost over past samples, so a probe learns nothing until it has settled."""
        return Evaluation(0.0, np.zeros(len(point)), non_finite=True)

    def settled(self, estimate: Array) -> LocalObjective:
        """With no more samples to come, the nodes meet at the mean of their estimates."""
        return FinalAverage(estimate, self._weight, self.matrix, self.offset, self.spread)
