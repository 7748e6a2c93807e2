"""Deciding that a probe is the pooled answer of a smooth cost.

Neighbours can be close and quiet while all are far from the answer, so neither is trusted.
The root sends a point down the tree and gets back the gradient of the pooled cost there.
For a cost whose curvature is at least m, the answer lies within |gradient| / m of that point.
Where the pooled Hessian comes back too, Newton's step says how far it is.

A small step counts only if the Hessian could be resolved in every direction that matters, and if
no earlier probe had a cost below the optimum that this one predicts.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from node_service.linalg import column_norms
from node_service.solve.messages import Preconditioner, Verdict
from node_service.solve.objective import Evaluation, NewtonStep, Objective
from protocol.errors import listed, quoted
from protocol.notices import Notice
from protocol.peer import Array

# Iterate this much past the tolerance, which leaves the rest of it for rounding.
_MARGIN = 0.1
# Newton's step measures the error of a cost that is not quadratic only once it is this small.
_LOOSEST_NEWTON_STEP = 1e-4
# A relative gradient below this may be rounding error.
ROUNDING_LEVEL = 1e-12
# Two costs that differ by less than this share may differ by rounding alone.
COST_PRECISION = 1e-9
# A parameter takes part in a direction if the cosine of the angle between them is above this.
_LEAST_COSINE = 1e-4
_EPSILON = float(np.finfo(float).eps)


class Assessment(NamedTuple):
    """What one probe's pooled evaluation shows."""

    point: Array
    evaluation: Evaluation
    step: NewtonStep
    # The pooled cost at the point, and how much Newton's step would lower it to first order.
    value: float
    gain: float
    # In working coordinates: the step's length by the Hessian, the residuals' size, and the size
    # of the whole problem.
    distance: float
    misfit: float
    scale: float


class StoppingTest:
    """Judges probes that are made in one preconditioner."""

    def __init__(
        self,
        objective: Objective,
        preconditioner: Preconditioner,
        tolerance: float,
        names: Sequence[str],
        lowest_cost: float = math.inf,
    ) -> None:
        """`names` are the parameters', and `lowest_cost` is the least that earlier probes had."""
        self.objective = objective
        self.preconditioner = preconditioner
        self.tolerance = tolerance
        self.lowest_cost = lowest_cost
        self._names = names
        self._unscaled_matrix = objective.matrix
        if preconditioner.rescaling is not None:
            transposed = np.linalg.solve(preconditioner.rescaling.T, objective.matrix.T)
            self._unscaled_matrix = transposed.T
        # How far each parameter can move for a unit move, before any rescaling.
        self._reach = column_norms(self._unscaled_matrix.T)

    def assess(self, point: Array, evaluation: Evaluation) -> Assessment:
        curvature = self.preconditioner.curvature
        step = self.objective.newton_step(point, evaluation, curvature)
        move = step.direction
        l1 = self.objective.l1_penalty(point)
        gain = l1 - self.objective.l1_penalty(point + move) - float(evaluation.gradient @ move)
        if evaluation.hessian is None:
            distance = math.hypot(*move)
        else:
            distance = math.sqrt(abs(move @ evaluation.hessian @ move) / curvature)
        misfit = math.sqrt(2 * abs(evaluation.value) / curvature)
        scale = math.hypot(*self._unscaled(point)) + misfit
        value = evaluation.value + l1
        return Assessment(point, evaluation, step, value, gain, distance, misfit, scale)

    def check(self, probe: Assessment, at_rounding_level: bool) -> Verdict | None:
        """The verdict on a probe, or None to go on.

        `at_rounding_level` says that the error is tiny and no longer falls. A parameter that is
        really zero needs this, since it never gets within a share of itself.
        """
        self.lowest_cost = min(self.lowest_cost, probe.value)
        if not self._is_credible(probe):
            return None
        step = probe.step
        model = self.objective.model(probe.point) if step.model is None else step.model
        size = np.abs(model[: len(self.objective.offset)])
        if probe.evaluation.hessian is None:
            error = self._reach * probe.distance * self._condition(probe.evaluation)
        else:
            error = np.abs(self.objective.matrix @ step.direction)
        share = _MARGIN * self.tolerance
        if not self.preconditioner.strong_convexity:
            share = min(share, _LOOSEST_NEWTON_STEP)
        # An exact zero, as the Lasso's, is held to what its column could do.
        allowed = share * np.where(size > 0, size, self._reach * probe.scale)
        if not (at_rounding_level or (error <= allowed).all()):
            return None
        verdict = self._allow_for_rounding(probe, size, np.where(size > 0, error, 0.0))
        return replace(verdict, model=model, notices=self.flatness_notices(step))

    def _is_credible(self, probe: Assessment) -> bool:
        step = probe.step
        at = probe.evaluation
        if not (step.is_reliable and (at.hessian is not None or self._least_curvature(at) > 0)):
            return False
        if step.curvature and step.curvature.is_flat.any() and not self.objective.may_be_flat:
            return False
        predicted = probe.value - 2 * abs(probe.gain) * self._condition(probe.evaluation)
        size = abs(probe.value) + self.preconditioner.curvature * probe.scale**2
        rounding = COST_PRECISION * size
        return predicted <= self.lowest_cost + rounding

    def _condition(self, evaluation: Evaluation) -> float:
        """How many times too short Newton's step may be."""
        if evaluation.hessian is not None:
            return 1.0
        return self.preconditioner.curvature / self._least_curvature(evaluation)

    def _least_curvature(self, evaluation: Evaluation) -> float:
        return max(self.preconditioner.strong_convexity, evaluation.strong_convexity)

    def _allow_for_rounding(self, probe: Assessment, size: Array, error: Array) -> Verdict:
        """Add what one rounding of every value in the data would do, to first order."""
        objective = self.objective
        tolerance = self.tolerance
        scale = probe.scale
        whitening = self._whitening(probe.step)
        # The intercept's row is left out: centring has taken the offsets from the data.
        count = len(self.preconditioner.spread)
        spread = objective.spread[:count]
        through_fit = column_norms(whitening.T) * (spread @ size[:count] + scale)
        through_residual = np.abs(whitening @ (whitening[:count].T * spread)).sum(axis=1)
        rounding = through_fit + through_residual * probe.misfit + np.abs(objective.offset)
        error = error + _EPSILON * rounding
        # One parameter's error passes if it is small beside that parameter, or beside what its
        # column can do. The whole must be small beside the model, unless the model is zero.
        unresolved = (error > tolerance * size) & (error * objective.spread > tolerance * scale)
        is_zero = (np.maximum(size, error) * objective.spread <= ROUNDING_LEVEL * scale).all()
        if math.hypot(*error) > tolerance * math.hypot(*size) and not is_zero:
            unresolved |= error > tolerance * size
        if not unresolved.any():
            return Verdict("converged")
        return self.too_ill_conditioned(error[unresolved], size[unresolved])

    def too_ill_conditioned(self, error: Array, size: Array) -> Verdict:
        worst = float(np.max(error / np.maximum(size, error)))
        return Verdict(
            "unconverged",
            f"too ill-conditioned for run.tolerance = {self.tolerance:g}: rounding alone may move "
            f"a coefficient by {worst:.0e} of itself",
        )

    def _whitening(self, step: NewtonStep) -> Array:
        """The map to the model from coordinates in which the pooled Hessian is round."""
        if step.curvature is None:
            return self.objective.matrix
        values, directions, is_flat = step.curvature
        lengths = np.sqrt(self.preconditioner.curvature / values[~is_flat])
        return np.asarray(self.objective.matrix @ directions[:, ~is_flat] * lengths)

    def flatness_notices(self, step: NewtonStep) -> tuple[Notice, ...]:
        """Names the parameters that the cost leaves open, beyond those of collinear columns."""
        if step.curvature is None or step.curvature.is_flat.sum() <= self.preconditioner.nullity:
            return ()
        flat = step.curvature.directions[:, step.curvature.is_flat]
        names = {name: None for direction in flat.T for name in self.parameters_along(direction)}
        if not names:
            return ()
        columns = listed([quoted(name) for name in names])
        text = f"the cost is flat in {columns}: other coefficients give the same cost"
        return (Notice("flat cost", text),)

    def parameters_along(self, direction: Array) -> dict[str, float]:
        """The parameters that a move in `direction` changes, and by how much."""
        changes = self.objective.matrix @ direction
        least = _LEAST_COSINE * self._reach * math.hypot(*self._unscaled(direction))
        entries = zip(self._names, changes, least, strict=False)
        return {name: float(change) for name, change, limit in entries if abs(change) > limit}

    def _unscaled(self, point: Array) -> Array:
        rescaling = self.preconditioner.rescaling
        return point if rescaling is None else rescaling @ point
