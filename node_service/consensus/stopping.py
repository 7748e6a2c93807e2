"""Deciding that the network has the pooled answer.

Neighbours can be close and quiet while all are far from the answer, so neither is trusted.
The root sends its estimate down the tree and gets back the gradient of the pooled cost there.
For a cost whose curvature is at least `floor`, the answer lies within |gradient| / floor.
Where the pooled Hessian comes back too, Newton's step says how far it is.
"""

import math
from contextlib import suppress
from functools import reduce

import numpy as np
from msgspec.structs import replace

from node_service.learners.base import out_of_steps
from node_service.learners.cost import Cost
from node_service.learners.scatter import column_norms
from protocol.job import Run
from protocol.messages import Array, Evidence, Frame, Verdict

# Iterate this much past the tolerance, which leaves the rest of it for rounding.
_MARGIN = 0.1
# A relative gradient below this, that no probe has halved lately, is as small as it will get.
_ROUNDING_LEVEL, _PROBES_AT_ROUNDING_LEVEL = 1e-12, 8
# Counted in probes, not steps: they go at the slowest node's pace and scale with the diameter.
_PROBES_WITHOUT_PROGRESS = 300
# Near a kink the residual can sit for thousands of rounds while a multiplier drifts to its bound.
_PROBES_ON_A_PLATEAU, _PLATEAU_ALLOWANCE, _PATIENCE_WITH_KINKS = 40, 4, 10
_EPSILON = float(np.finfo(float).eps)

_UNVERIFIED = (
    "no node's rows determine the model alone, so with this metric only the predictions could "
    'be verified; run.metric = "full" verifies the coefficients too'
)


def pool_evidence(parts: list[Evidence]) -> Evidence:
    pooled = reduce(_add, parts)
    numbers = [pooled.value, pooled.floor, pooled.gap]
    arrays = (pooled.gradient, pooled.hessian, pooled.tally)
    if all(map(math.isfinite, numbers)) and all(a is None or np.isfinite(a).all() for a in arrays):
        return pooled
    nothing = np.zeros(pooled.gradient.shape)
    return Evidence(0.0, nothing, spent=pooled.spent, blank=True, problem=pooled.problem)


def _add(first: Evidence, second: Evidence) -> Evidence:
    def both(one: Array | None, other: Array | None) -> Array | None:
        return other if one is None else one if other is None else one + other

    return Evidence(
        value=first.value + second.value,
        gradient=first.gradient + second.gradient,
        floor=first.floor + second.floor,
        spent=first.spent and second.spent,
        hessian=both(first.hessian, second.hessian),
        tally=both(first.tally, second.tally),
        gap=max(first.gap, second.gap),
        blank=first.blank or second.blank,
        problem=first.problem or second.problem,
    )


class Judge:
    """The root's view of one run of probes."""

    def __init__(self, cost: Cost, frame: Frame, run: Run) -> None:
        self._cost, self._frame, self._run = cost, frame, run
        # How far each parameter can move for a unit move in working coordinates.
        self._reach = column_norms(cost.matrix.T)
        self._best, self._probes_since_best = math.inf, 0

    def weigh(self, point: Array, evidence: Evidence) -> Verdict | None:
        """The verdict on the probe at `point`, or None to go on."""
        run = self._run
        self._probes_since_best += 1
        if run.tolerance and not evidence.blank:
            with suppress(np.linalg.LinAlgError):  # the cost is flat here, which proves nothing
                test = self._test_smooth if self._cost.kink_margin is None else self._test_kinked
                if verdict := test(point, evidence):
                    return verdict
        patience = _PROBES_WITHOUT_PROGRESS * (
            _PATIENCE_WITH_KINKS if self._cost.kink_margin else 1
        )
        if run.method == "alone" and self._probes_since_best >= _PROBES_AT_ROUNDING_LEVEL:
            return Verdict("unconverged", "each node has the model of its own rows alone")
        if run.tolerance and run.max_steps is None and self._probes_since_best >= patience:
            return Verdict("unconverged", f"the error stopped falling{self._advice()}")
        if evidence.spent:
            return out_of_steps(run)
        return None

    def _note(self, residual: float) -> None:
        if residual < self._best / 2:
            self._best, self._probes_since_best = residual, 0

    def _test_kinked(self, point: Array, evidence: Evidence) -> Verdict | None:
        """The nodes' subgradients must cancel, and have been taken at all but the same point."""
        assert self._cost.kink_margin is not None
        self._note(
            residual := max(math.hypot(*evidence.gradient) / self._frame.curvature, evidence.gap)
        )
        margin = self._cost.kink_margin * (
            _PLATEAU_ALLOWANCE if self._probes_since_best >= _PROBES_ON_A_PLATEAU else 1
        )
        # On raw columns, a small move of the point can be a large one of the model.
        model = self._cost.model(point)
        size = min(math.hypot(*point), math.hypot(*model) / (self._reach.max(initial=0.0) or 1.0))
        return (
            Verdict("converged", model=model)
            if residual <= margin * self._run.tolerance * size
            else None
        )

    def _test_smooth(self, point: Array, evidence: Evidence) -> Verdict | None:
        cost, frame, newton = self._cost, self._frame, evidence.hessian is not None
        aim = cost.aim(
            point,
            evidence,
            np.array(frame.curvature) if evidence.hessian is None else evidence.hessian,
        )
        model = cost.model(point) if aim.model is None else aim.model
        self._note(distance := math.hypot(*aim.move))
        misfit = math.sqrt(2 * evidence.value / frame.curvature)
        scale, floor = math.hypot(*point) + misfit, max(frame.floor, evidence.floor)
        # A parameter that is really zero never gets within a share of itself.
        exhausted = (
            distance <= _ROUNDING_LEVEL * scale
            and self._probes_since_best >= _PROBES_AT_ROUNDING_LEVEL
        )
        if not (newton or floor):
            return Verdict("converged", warnings=(_UNVERIFIED,), model=model) if exhausted else None

        size = np.abs(model[: len(cost.offset)])
        error = (
            np.abs(cost.matrix @ aim.move)
            if newton
            else self._reach * distance * frame.curvature / floor
        )
        # An exact zero, as the Lasso's, is held to what its column could do.
        allowed = _MARGIN * self._run.tolerance * np.where(size > 0, size, self._reach * scale)
        if not (exhausted or (error <= allowed).all()):
            return None
        verdict = self._allow_for_rounding(size, np.where(size > 0, error, 0.0), misfit, scale)
        return replace(verdict, model=model)

    def _allow_for_rounding(
        self, size: Array, error: Array, misfit: float, scale: float
    ) -> Verdict:
        """Add what one rounding of every value in the data would do, to first order."""
        cost, tolerance = self._cost, self._run.tolerance
        # The intercept's row is left out: centring has taken the offsets from the data.
        count = len(self._frame.spread)
        spread, slopes = cost.spread[:count], cost.matrix[:count]
        through_fit = self._reach * (spread @ size[:count] + scale)
        through_residual = np.abs(cost.matrix @ (slopes.T * spread)).sum(axis=1) * misfit
        error = error + _EPSILON * (through_fit + through_residual + np.abs(cost.offset))
        # One parameter's error passes if it is small beside that parameter, or beside what its
        # column can do. The whole must be small beside the model, unless the model is zero.
        unresolved = (error > tolerance * size) & (error * cost.spread > tolerance * scale)
        is_zero = (np.maximum(size, error) * cost.spread <= _ROUNDING_LEVEL * scale).all()
        if math.hypot(*error) > tolerance * math.hypot(*size) and not is_zero:
            unresolved |= error > tolerance * size
        if not unresolved.any():
            return Verdict("converged")
        worst = float(np.max(error[unresolved] / np.maximum(size, error)[unresolved]))
        return Verdict(
            "unconverged",
            f"too ill-conditioned for run.tolerance = {tolerance:g}: rounding alone may move "
            f"a coefficient by {worst:.0e} of itself",
        )

    def _advice(self) -> str:
        if self._run.quantize:
            return ": run.quantize leaves a floor, so raise it or run.tolerance"
        if self._run.method != "admm":
            return f": {self._run.method} may not reach the pooled model, or may need run.max_steps"
        if self._run.penalty is None and (self._frame.floor or self._cost.kink_margin):
            return ""
        if self._run.penalty is None and self._frame.follows_curvature:
            return ": the cost may have no minimum, as with separable classes and no penalty"
        return ': try run.metric = "full" with no run.penalty, or set run.max_steps to go on'
