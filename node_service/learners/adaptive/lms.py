"""D-LMS: one stochastic-gradient step for each sample, with the link term taken implicitly.

    u <- argmin  -e h'(u - u_old) + |u - u_old|^2 / (2 mu) + rho / 2 * |u - prox_point|^2

e = y - h'u_old is the sample's error. mu is `step_size`, and is twice the chapter's mu.
Normalised, h is whitened by the network's preconditioner and mu shrinks with |h|^2, so it cannot
diverge.

Source: the chapter, section 4.1, with the link form in place of its multipliers.
"""

import math
from collections import deque
from typing import Any, Literal

import numpy as np

from node_service.data.design.design import Batch
from node_service.learners.adaptive.own_descent import OwnDescent
from node_service.learners.adaptive.own_fit import whole_fit
from node_service.learners.adaptive.settings import FilterSettings
from node_service.learners.adaptive.spec import filter_spec
from node_service.learners.adaptive.store import FadingStore, Parts
from node_service.learners.glm.families.gaussian import Normal
from node_service.learners.glm.family import Family
from node_service.learners.glm.model import Glm, Regulariser
from node_service.learners.glm.qr_store import centre_of
from node_service.learners.numerics.mean import FinalAverage
from node_service.learners.numerics.newton import Parametrisation
from node_service.learners.spec import STREAM_METHODS
from node_service.network.totals import Root
from node_service.solve.learner import MetricKind, Setup
from node_service.solve.objective import Evaluation, Objective
from protocol.errors import InputError
from protocol.job import Data
from protocol.limits import MAX_MAGNITUDE
from protocol.peer import Array
from protocol.settings import Positive

_DEFAULT_STEP_SIZE = 0.1
_STEP_SIZES = (0.02, 0.1, 0.5, 2.5)
# A forecast's errors overlap, so each row says less.
_STEP_SIZES_OF_FORECASTS = (0.005, 0.03, 0.15, 1.0)
# The preconditioner follows the last thousand or so samples.
_PRECONDITIONER_FORGETTING = 0.999
_SAMPLES_PER_FOLD = 256
# A prediction this many times the largest target, after a step that overshot, is divergence.
_WILD = 1e3


class LmsSettings(FilterSettings, frozen=True):
    # Larger follows change sooner, smaller is less noisy. Normalised, try 0.01 to 1.
    step_size: Positive | Literal["auto"] | None = None
    # By default, only when no step size is given.
    normalised: bool | None = None

    def check(self, data: Data) -> None:
        super().check(data)
        if self.column:
            raise InputError("lms takes no weight or variance column: use rls")
        if self.step_size == "auto" and self.normalised is False:
            raise InputError(
                'learner.step_size = "auto" is normalised: leave out learner.normalised'
            )

    def in_effect(self) -> tuple[tuple[float, ...], bool]:
        """The step sizes, and whether they are normalised."""
        if self.step_size == "auto":
            return _STEP_SIZES_OF_FORECASTS if self.horizon else _STEP_SIZES, True
        normalised = self.step_size is None if self.normalised is None else self.normalised
        return (self.step_size or _DEFAULT_STEP_SIZE,), normalised


class SampleQueue(FadingStore):
    """Holds samples until their step, and fading moments for the preconditioner."""

    rows_per_round = 16
    has_pooled_cost = False

    def __init__(self, width: int, step_size: float, normalised: bool) -> None:
        super().__init__(width)
        self._width = width
        self.step_size = step_size
        self.normalised = normalised
        self.setting = "step_size", step_size
        # For a step that is not normalised it is not known, and is taken to be short.
        self.memory = (width + 1) / step_size if normalised else 1.0
        self.metric = None if self.normalised else "scalar"
        # Samples, as features then target, that await their step; and their fold into the moments.
        self.waiting: deque[Array] = deque()
        self._unfolded: list[Array] = []
        self._largest_target = self._largest_power = 0.0

    def learn(self, rows: Batch, ages: Any, elapsed: int) -> None:
        assert rows.target is not None
        samples = np.concatenate([rows.features, rows.target[:, None]], axis=1)
        self.waiting.extend(samples)
        self._unfolded.extend(samples)
        if len(self._unfolded) >= _SAMPLES_PER_FOLD:
            self._fold()

    def learn_again(self, rows: Batch, ages: Any, elapsed: int) -> None:
        """Only the moments. A step cannot be taken back, and the next ones undo it."""
        self.learn(rows, ages, elapsed)
        self.waiting.clear()

    def forget(self) -> None:
        super().forget()
        self.waiting.clear()
        self._unfolded = []

    def _fold(self) -> None:
        if self._unfolded:
            samples = np.array(self._unfolded)
            self._unfolded = []
            self.qr.fade(_PRECONDITIONER_FORGETTING ** len(samples))
            self.qr.add(Batch(samples[:, :-1], samples[:, -1]))
            self.qr.follow_mean()

    def state(self) -> dict[str, Any]:
        queues = {"waiting": self.waiting, "unfolded": self._unfolded}
        return super().state() | {key: [each.tolist() for each in queues[key]] for key in queues}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self.waiting.extend(np.array(state["waiting"], float).reshape(-1, self._width + 1))
        self._unfolded.extend(np.array(state["unfolded"], float).reshape(-1, self._width + 1))

    def moments(self, metric: MetricKind, intercept: bool) -> tuple[Root, Root]:
        """Those of one typical sample, since that is all that a step weighs against the links."""
        self._fold()
        weight = self.qr.weight
        features, target = (
            Root(whole.factor / math.sqrt(weight or 1), float(bool(weight)), whole.mean)
            for whole in (self.qr.moments(metric, intercept), self.qr.target_moments())
        )
        return features, target

    def objective(self, family: Family, parametrisation: Parametrisation) -> Objective:
        return _Descent(self, parametrisation)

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


class _Descent(Objective):
    def __init__(self, lms: SampleQueue, parametrisation: Parametrisation) -> None:
        super().__init__(parametrisation.coordinates)
        self._lms = lms
        self._slopes = self.matrix[parametrisation.slopes]
        self._intercept = len(self.matrix) > len(self._slopes)
        self._origin = centre_of(parametrisation.preconditioner)
        self._weight = parametrisation.preconditioner.curvature / parametrisation.members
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
        regressor: Array = centred[:-1] @ self._slopes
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
        return Evaluation(math.inf, np.zeros(len(point)))

    def settled(self, estimate: Array) -> Objective:
        """With no more samples to come, the nodes meet at the mean of their estimates."""
        return FinalAverage(estimate, self._weight, self.coordinates)


def _parts(settings: LmsSettings, setup: Setup, names: tuple[str, ...]) -> Parts:
    intercept = setup.job.data.intercept
    step_sizes, normalised = settings.in_effect()
    stores = (SampleQueue(len(names), each, normalised) for each in step_sizes)
    glms = [Glm[FadingStore](names, intercept, Normal(), Regulariser(), each) for each in stores]
    own = OwnDescent(names, intercept, step_sizes, normalised)
    return Parts(glms, own, whole_fit(len(names), intercept))


_METHODS = (*STREAM_METHODS, "diffusion")
SPEC = filter_spec(
    LmsSettings, Normal(), _parts, {"step_size", "normalised"}, "step_size", _METHODS
)
