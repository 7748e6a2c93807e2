"""The root's watch over ADMM: whether it has the answer, needs Newton's help, or has failed."""

import math
from enum import Enum

from node_service.linalg import column_norms
from node_service.solve.messages import Verdict, out_of_steps
from node_service.solve.objective import Evaluation, NewtonStep, is_out_of_steps
from node_service.solve.stopping.criterion import ROUNDING_LEVEL, StoppingTest
from node_service.solve.stopping.patience import Patience
from protocol.job import Job
from protocol.peer import Array

# These count probes without a halving of the error. Probes, unlike steps, go at the slowest
# node's pace and scale with the diameter.
_PROBES_AT_ROUNDING_LEVEL = 8
_PROBES_BEFORE_NEWTON = 20
_PROBES_BEFORE_GIVING_UP = 300
# Near a kink the residual can sit for thousands of rounds while a multiplier drifts to its bound.
_PROBES_ON_A_PLATEAU = 40
_PLATEAU_ALLOWANCE = 4
_PATIENCE_WITH_KINKS = 10
# A curvature this many times below or above the preconditioner's first guess suggests an optimum at
# infinity or on a kink, which ADMM would approach without end.
_EXTREME_CURVATURE = 1e4


class Handover(Enum):
    """Where the root's Newton steps begin."""

    FROM_ESTIMATE = "from ADMM's estimate"
    # The estimate may have run so far that its gradient has vanished.
    FROM_ORIGIN = "from the origin"


class Monitor:
    """Follows the probes of one epoch."""

    def __init__(self, test: StoppingTest, job: Job) -> None:
        # The stopping test for the present preconditioner. Replace it when that changes.
        self.test = test
        self._run = run = job.run
        # How many more the answer seems to need. It is 0 unless the error is falling.
        self.probes_to_go = 0.0 if run.tolerance else math.inf
        self._distance = 0.0
        is_nonsmooth = test.objective.nonsmooth_margin is not None
        allowance = _PATIENCE_WITH_KINKS if is_nonsmooth else 1
        self._patience = Patience(_PROBES_BEFORE_GIVING_UP * allowance)
        has_gradient = not is_nonsmooth or test.objective.barrier is not None
        self._may_help = run.method == "admm" and has_gradient
        # Whoever sets one of these is studying ADMM itself, so its slowness is theirs to see.
        self._is_study = bool(run.penalty or run.max_steps or run.quantize or job.faults.noise)

    def check(self, point: Array, evaluation: Evaluation) -> Verdict | Handover | None:
        """What follows the probe at `point`. None means that ADMM goes on."""
        outcome: Verdict | Handover | None = None
        if not self._run.tolerance or evaluation.non_finite:
            self._patience.record(math.inf, evaluation.capped)
        elif self.test.objective.nonsmooth_margin is None:
            outcome = self._check_smooth(point, evaluation)
        else:
            outcome = self._check_nonsmooth(point, evaluation)
        if isinstance(outcome, Verdict):
            return outcome
        if is_out_of_steps(evaluation.totals):
            return out_of_steps(self._run)
        return outcome or self._check_progress()

    def _check_smooth(self, point: Array, evaluation: Evaluation) -> Verdict | Handover | None:
        probe = self.test.assess(point, evaluation)
        self._patience.record(probe.distance, evaluation.capped)
        self._forecast(probe.distance, self._run.tolerance * probe.scale)
        if self._may_help and self._is_extreme(probe.step):
            return Handover.FROM_ORIGIN
        is_stalled = self._patience.work >= _PROBES_AT_ROUNDING_LEVEL
        at_rounding_level = is_stalled and probe.distance <= ROUNDING_LEVEL * probe.scale
        verdict = self.test.check(probe, at_rounding_level)
        if verdict and verdict.outcome == "converged":
            return verdict
        # A small gradient proves nothing without the pooled curvature, so that is fetched.
        is_bounded = self.test.preconditioner.strong_convexity > 0
        has_full_metric = evaluation.hessian is not None or is_bounded
        if at_rounding_level and not has_full_metric:
            return Handover.FROM_ESTIMATE
        # What is left of ADMM's own error must not be blamed on the conditioning.
        if verdict and at_rounding_level and self._may_help:
            return Handover.FROM_ESTIMATE
        return verdict

    def _forecast(self, distance: float, wanted: float) -> None:
        self.probes_to_go = 0.0
        if 0 < wanted < distance < self._distance / 2:
            self.probes_to_go = math.log(distance / wanted) / math.log(self._distance / distance)
        self._distance = distance

    def _is_extreme(self, step: NewtonStep) -> bool:
        if step.curvature is None:
            return False
        ratios = step.curvature.values / self.test.preconditioner.curvature
        return bool(((ratios < 1 / _EXTREME_CURVATURE) | (ratios > _EXTREME_CURVATURE)).any())

    def _check_nonsmooth(self, point: Array, evaluation: Evaluation) -> Verdict | Handover | None:
        """The nodes' subgradients must cancel, and have been taken at all but the same point."""
        objective = self.test.objective
        assert objective.nonsmooth_margin is not None
        imbalance = math.hypot(*evaluation.gradient) / self.test.preconditioner.curvature
        residual = max(imbalance, evaluation.gap)
        self._patience.record(residual, evaluation.capped)
        margin = objective.nonsmooth_margin
        if self._patience.work >= _PROBES_ON_A_PLATEAU:
            margin *= _PLATEAU_ALLOWANCE
        # On raw columns, a small move of the point can be a large one of the model.
        model = objective.model(point)
        reach = column_norms(objective.matrix.T).max(initial=0.0) or 1.0
        size = min(math.hypot(*point), math.hypot(*model) / reach)
        if residual > margin * self._run.tolerance * size:
            return None
        return Handover.FROM_ESTIMATE if objective.barrier else Verdict("converged", model=model)

    def _check_progress(self) -> Verdict | Handover | None:
        run = self._run
        patience = self._patience
        if run.method == "alone" and patience.work >= _PROBES_AT_ROUNDING_LEVEL:
            return Verdict("unconverged", "each node has the model of its own rows alone")
        if not run.tolerance or run.max_steps is not None:
            return None
        if self._may_help and not self._is_study:
            # A smaller metric is chosen to keep messages small, so it gets all the time there is.
            may_send_hessians = run.metric in ("auto", "full")
            is_slow = may_send_hessians and patience.work >= _PROBES_BEFORE_NEWTON
            if is_slow or patience.work >= _PROBES_BEFORE_GIVING_UP:
                return Handover.FROM_ESTIMATE
        if patience.is_exhausted:
            return Verdict("unconverged", patience.reason() + self._advice())
        return None

    def _advice(self) -> str:
        run = self._run
        if run.quantize:
            return ": run.quantize leaves a floor, so raise it or run.tolerance"
        if run.method != "admm":
            return f": {run.method} may not reach the pooled model, or may need run.max_steps"
        if run.penalty:
            return ": leave out run.penalty, or set run.max_steps to go on"
        return ""
