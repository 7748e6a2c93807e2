"""Deciding that the network has the pooled answer.

Neighbours can be close and quiet while all are far from the answer, so neither is trusted.
The root sends its estimate down the tree and gets back the gradient of the pooled cost there.
For a cost whose curvature is at least `floor`, the answer lies within |gradient| / floor.
"""

import math

import numpy as np

from node_service.learners.base import Cost
from node_service.learners.scatter import column_norms
from protocol.job import Run
from protocol.messages import Array, Evidence, Frame, Verdict

# Iterate this much past the tolerance, which leaves the rest of it for rounding.
_MARGIN = 0.1
# A relative gradient below this, that no probe has halved lately, is as small as it will get.
_ROUNDING_LEVEL, _PROBES_AT_ROUNDING_LEVEL = 1e-12, 8
# Counted in probes, not steps: they go at the slowest node's pace and scale with the diameter.
_PROBES_WITHOUT_PROGRESS = 300
_EPSILON = float(np.finfo(float).eps)

_UNVERIFIED = (
    "no node's rows determine the model alone, so with this metric only the predictions could "
    'be verified; run.metric = "full" verifies the coefficients too'
)


def pool_evidence(parts: list[Evidence]) -> Evidence:
    return Evidence(
        value=sum(part.value for part in parts),
        gradient=np.sum([part.gradient for part in parts], axis=0),
        floor=sum(part.floor for part in parts),
        spent=all(part.spent for part in parts),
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
        run, frame = self._run, self._frame
        slope = math.hypot(*evidence.gradient)
        if slope < self._best / 2:
            self._best, self._probes_since_best = slope, 0
        else:
            self._probes_since_best += 1

        if run.tolerance:
            floor = max(frame.floor, evidence.floor)
            misfit = math.sqrt(2 * evidence.value / frame.curvature)
            scale = math.hypot(*point) + misfit
            error = self._reach * (slope / floor if floor else 0.0)
            allowed = _MARGIN * run.tolerance * np.abs(self._cost.model(point))
            # A parameter that is really zero never gets within a share of itself.
            exhausted = (
                slope <= _ROUNDING_LEVEL * frame.curvature * scale
                and self._probes_since_best >= _PROBES_AT_ROUNDING_LEVEL
            )
            if floor and (exhausted or (error <= allowed).all()):
                return self._allow_for_rounding(point, error, misfit, scale)
            if exhausted:
                return Verdict("converged", warnings=(_UNVERIFIED,))
            if run.max_steps is None and self._probes_since_best >= _PROBES_WITHOUT_PROGRESS:
                return Verdict("unconverged", f"the error stopped falling{self._advice()}")
        if evidence.spent:
            return Verdict("unconverged", f"stopped at run.max_steps = {run.max_steps}")
        return None

    def _allow_for_rounding(
        self, point: Array, error: Array, misfit: float, scale: float
    ) -> Verdict:
        """Add what one rounding of every value in the data would do, to first order."""
        cost, tolerance = self._cost, self._run.tolerance
        size = np.abs(cost.model(point))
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
        if self._frame.floor and self._run.penalty is None:
            return ""
        return ': try run.metric = "full" with no run.penalty, or set run.max_steps to go on'
