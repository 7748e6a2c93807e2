"""The root's damped Newton method on pooled sums.

It is all of `run.method = "newton"`, and it finishes what ADMM cannot.

A smooth cost is minimised directly. If the steps run off to infinity, a probe far along them
confirms that the cost never rises. A cost with kinks is minimised along the central path of a
logarithmic barrier (Boyd and Vandenberghe, "Convex Optimization", sections 9.5 and 11.3).
"""

import math

import numpy as np
from msgspec.structs import replace

from node_service.network.totals import Totals, within
from node_service.solve.messages import Asking, Probe, Verdict
from node_service.solve.objective import NOT_FINITE, Barrier, Evaluation
from node_service.solve.stopping.criterion import COST_PRECISION, Assessment, StoppingTest
from node_service.solve.stopping.patience import Patience
from protocol.errors import listed, quoted
from protocol.peer import Array

# These count steps without a halving of the error.
_STEPS_AT_ROUNDING_LEVEL = 3
_STEPS_BEFORE_GIVING_UP = 100
# A relative move below this, that Newton's method cannot halve, is rounding error.
_ROUNDING_LEVEL = 1e-9
_MAX_LINE_PROBES = 60
# After a relative move below this, the next probe is likely to be the last.
_LAST_MOVE = 1e-4

# The steps may be running off once their curvature is this share of that at the origin.
_VANISHING_CURVATURE = 1e-6
# By then they must have little left to gain: this share of that curvature, and this in all.
_SMALL_RELATIVE_GAIN = 1e-9
_SMALL_GAIN = 1e-4
# The confirming probe is this many times further out than the steps have come.
_FAR = 100

_FIRST_SMOOTHING = 0.1
_SMOOTHING_RATIO = 0.1
# A point is on the central path when Newton's gain is this share of the duality gap.
_CENTRED = 1e-6
_CENTRED_AT_ROUNDING_LEVEL = 1e-2
# With kinks the model can converge as slowly as the root of the gap. So a gap of this share of
# the tolerance is enough, whatever the model still does.
_NEGLIGIBLE_GAP = 1e-5


class _GaveUpError(Exception):
    pass


class NewtonSearch:
    """Yields probes, and returns a verdict."""

    def __init__(
        self,
        test: StoppingTest,
        penalty_advice: str,
        most_steps: int | None = None,
        wants_summary: bool = False,
    ) -> None:
        """`test` must be for a full preconditioner with no rescaling.

        If it `wants_summary`, a probe that is likely to be the last asks for that too.
        """
        # That which a probe has brought, if the probe turned out to be the answer.
        self.summary: Totals | None = None
        self._wants_summary = wants_summary
        self._most_steps = most_steps
        self._test = test
        self._objective = test.objective
        self._penalty_advice = penalty_advice
        self._smoothing = _FIRST_SMOOTHING if test.objective.barrier else 0.0
        self._latest: Array = np.zeros(test.objective.matrix.shape[1])
        self._steps = 0

    def resume(self, pending: Probe) -> Asking[Verdict]:
        """Go on from a probe that an earlier search made."""
        assert pending.reached is not None
        self._smoothing = pending.smoothing
        self._steps = pending.steps
        return self.run(pending.reached)

    def run(self, estimate: Array | None) -> Asking[Verdict]:
        """Begin at the origin, or at `estimate` if that is better."""
        if estimate is not None:
            self._latest = estimate
        try:
            origin = yield from self._best_of(np.zeros(len(self._latest)))
            start = origin
            if estimate is not None and estimate.any():
                start = yield from self._best_of(estimate, known=origin)
            if self._objective.barrier:
                verdict = yield from self._follow_path(start, self._objective.barrier)
            else:
                verdict = yield from self._minimise(start, origin)
        except _GaveUpError as error:
            verdict = Verdict("unconverged", str(error), model=self._objective.model(self._latest))
        return replace(verdict, details={"newton_steps": self._steps})

    def _evaluate(self, point: Array, is_likely_last: bool = False) -> Asking[Evaluation]:
        if not np.isfinite(point).all():
            return Evaluation(0.0, point, non_finite=True)
        wants_summary = self._wants_summary and is_likely_last
        probe = Probe(point, self._smoothing, self._latest, self._steps, wants_summary)
        return Evaluation.of((yield probe))

    def _best_of(self, *points: Array, known: Assessment | None = None) -> Asking[Assessment]:
        finite = [known] if known else []
        for point in points:
            evaluation = yield from self._evaluate(point)
            if not evaluation.non_finite:
                finite.append(self._test.assess(point, evaluation))
        if not finite:
            raise _GaveUpError(NOT_FINITE)
        return min(finite, key=lambda probe: probe.value)

    def _minimise(self, probe: Assessment, origin: Assessment) -> Asking[Verdict]:
        patience = Patience(_STEPS_BEFORE_GIVING_UP)
        capped = ""
        while True:
            patience.record(probe.distance, capped)
            if verdict := (yield from self._check_for_infinity(probe, origin)):
                return verdict
            is_tiny = probe.distance <= _ROUNDING_LEVEL * probe.scale
            at_rounding_level = is_tiny and patience.work >= _STEPS_AT_ROUNDING_LEVEL
            if self._test.tolerance:
                if verdict := self._test.check(probe, at_rounding_level):
                    if is_tiny:
                        self.summary = within("summary", probe.evaluation.totals) or None
                    return verdict
                if patience.is_exhausted and self._most_steps is None:
                    raise _GaveUpError(patience.reason())
            probe, capped = yield from self._step(probe)

    def _step(self, start: Assessment) -> Asking[tuple[Assessment, str]]:
        """A line search along Newton's move. Returns where it ends, and whether at its cap.

        It brackets the least cost by slopes, which keep their digits when values no longer do.
        The next trial is where the bracket's two tangents meet, which finds a kink at once.
        """
        if self._most_steps is not None and self._steps >= self._most_steps:
            raise _GaveUpError(f"stopped at run.max_steps = {self._most_steps}")
        self._steps += 1
        move = start.step.direction
        # The L1 penalty is taken as its chord, which lies above it.
        l1_slope = -start.gain - float(start.evaluation.gradient @ move)
        rounding = COST_PRECISION * abs(start.value) + self._gap()
        rounding += (_ROUNDING_LEVEL * start.scale) ** 2 * self._test.preconditioner.curvature
        # Each end of the bracket is a length, the rise in the cost there, and its slope.
        low = (0.0, 0.0, -start.gain)
        high = (1.0, math.inf, math.inf)
        best = start.point, start.evaluation
        length = 1.0
        capped = "the root's line search reached its cap"
        # An evaluation has no Hessian only where the cost is quadratic, and one step is exact.
        is_near = start.evaluation.hessian is None or start.distance <= _LAST_MOVE * start.scale
        for _ in range(_MAX_LINE_PROBES):
            point = start.point + length * move
            is_likely_last = is_near and length == 1 and not self._smoothing
            evaluation = yield from self._evaluate(point, is_likely_last)
            rise = slope = math.inf
            if not evaluation.non_finite:
                rise = evaluation.value - start.evaluation.value + length * l1_slope
                slope = float(evaluation.gradient @ move) + l1_slope
            is_level = abs(slope) <= start.gain / 2 or start.gain <= 0
            if rise <= rounding and (is_level or (length == 1 and slope < 0)):
                best = point, evaluation
                capped = ""
                break
            if slope < 0:
                low = (length, rise, slope)
                best = point, evaluation
            else:
                high = (length, rise, slope)
            length = _between(low, high)
        self._latest = best[0]
        return self._test.assess(*best), capped

    def _check_for_infinity(self, probe: Assessment, origin: Assessment) -> Asking[Verdict | None]:
        """A verdict if the cost falls without end along some direction, and is near its infimum."""
        if probe.step.curvature is None or origin.step.curvature is None:
            return None
        values, directions, _ = probe.step.curvature
        usual = origin.step.curvature.values.max(initial=0.0)
        move = probe.step.direction
        is_vanishing = 0 < probe.gain <= _VANISHING_CURVATURE * usual * (move @ move)
        small_gain = min(_SMALL_RELATIVE_GAIN * usual, max(_SMALL_GAIN, 1e-13 * usual))
        if not (is_vanishing and probe.gain <= small_gain):
            return None
        # Directions that were flat from the start, as between collinear columns, lead nowhere.
        first_values, first_directions, _ = origin.step.curvature
        sloping = first_directions[:, first_values > _VANISHING_CURVATURE * usual]
        vanished = directions[:, values <= _VANISHING_CURVATURE * usual]
        for candidate in (vanished @ (probe.point @ vanished), move):
            direction = sloping @ (candidate @ sloping)
            if math.hypot(*direction) <= _ROUNDING_LEVEL * probe.scale:
                continue
            far = probe.point + _FAR * math.hypot(*probe.point) / math.hypot(*direction) * direction
            evaluation = yield from self._evaluate(far)
            cost = evaluation.value + self._objective.l1_penalty(far)
            if not evaluation.non_finite and cost < probe.value:
                model = self._objective.model(probe.point)
                return Verdict("unconverged", self._no_minimum(direction), model=model)
        return None

    def _no_minimum(self, direction: Array) -> str:
        changes = self._test.parameters_along(direction)
        moves = [
            f"{quoted(name)} goes {'upwards' if change > 0 else 'downwards'}"
            for name, change in changes.items()
        ]
        if list(changes) == ["intercept"]:
            advice = "every row with weight has the same outcome, so check data.target"
        else:
            advice = (
                "these columns predict some rows' outcome perfectly, so leave them or those rows "
                f"out, or {self._penalty_advice}"
            )
        return f"the cost has no minimum: it keeps falling as {listed(moves)}; {advice}"

    def _gap(self) -> float:
        return self._smoothing * self._objective.barrier.weight if self._objective.barrier else 0.0

    def _follow_path(self, probe: Assessment, barrier: Barrier) -> Asking[Verdict]:
        """Lower the smoothing until the duality gap is small and the model stands still."""
        test = self._test
        objective = self._objective
        probe = yield from self._centre(probe)
        point = guess = probe.point
        while True:
            self._smoothing *= _SMOOTHING_RATIO
            probe = yield from self._centre((yield from self._best_of(guess, point)))
            move = probe.point - point
            point = probe.point
            guess = point + _SMOOTHING_RATIO * move

            model = objective.model(point)
            change = np.abs(objective.matrix @ move)
            moving = change > test.tolerance * np.abs(model)
            moving &= change * objective.spread > _ROUNDING_LEVEL * probe.scale
            allowed_gap = test.tolerance * abs(probe.value)
            is_last = self._smoothing <= barrier.least_smoothing
            is_settled = not moving.any() and (is_last or self._gap() <= allowed_gap)
            is_negligible = self._gap() <= _NEGLIGIBLE_GAP * allowed_gap
            if is_settled or (objective.nonsmooth_margin and is_negligible):
                return Verdict("converged", notices=test.flatness_notices(probe.step), model=model)
            if is_last:
                verdict = test.too_ill_conditioned(change[moving], np.abs(model[moving]))
                return replace(verdict, model=model)

    def _centre(self, probe: Assessment) -> Asking[Assessment]:
        """Minimise the cost at the present smoothing."""
        patience = Patience(_STEPS_BEFORE_GIVING_UP)
        while True:
            is_stalled = patience.work >= _STEPS_AT_ROUNDING_LEVEL
            enough = _CENTRED_AT_ROUNDING_LEVEL if is_stalled else _CENTRED
            is_centred = probe.gain <= enough * self._gap()
            # Even then one more step is taken, since it doubles the digits.
            probe, capped = yield from self._step(probe)
            if is_centred and probe.gain <= enough * self._gap():
                return probe
            patience.record(probe.gain, capped)
            if patience.is_exhausted:
                raise _GaveUpError(patience.reason())


def _between(low: tuple[float, float, float], high: tuple[float, float, float]) -> float:
    """The next length to try, between a point that slopes down and one that slopes up."""
    low_length, low_rise, low_slope = low
    high_length, high_rise, high_slope = high
    width = high_length - low_length
    if not math.isfinite(high_slope):
        return low_length + width / (2 if low_length else 10)
    meeting = (high_slope * width - (high_rise - low_rise)) / (high_slope - low_slope or math.inf)
    # Rounding can put it outside. Near the upper end it would creep, as down an exponential.
    return low_length + (meeting if 0 < meeting < 0.9 * width else width / 2)
