"""Agreeing on the metric M, so that there is no penalty to tune.

The nodes' moments are summed up the tree, and the root fixes one preconditioner for all. In its
coordinates M = penalty * I. For the full metric, M = kappa * (mean of the nodes' Hessians).
"""

import numpy as np
from msgspec.structs import replace

from node_service.solve.learner import MetricKind, Minimiser
from node_service.solve.messages import Preconditioner
from protocol.job import Run
from protocol.peer import Array

# The preconditioner follows a curvature that differs this many times, by at most the second.
_MISMATCH = 3.0
_LARGEST_CHANGE = 30.0


def metric_kind(run: Run, learner: Minimiser) -> MetricKind:
    if run.metric != "auto":
        return run.metric
    if _is_scalar(run):
        return "scalar"
    is_wide = len(learner.parameters) > learner.widest_full_metric
    return "diagonal" if is_wide and run.method == "admm" else "full"


def _is_scalar(run: Run) -> bool:
    """By default the baselines are, as they were published."""
    is_baseline = run.method not in ("admm", "newton")
    return run.metric == "scalar" or (run.metric == "auto" and is_baseline)


def link_penalty(
    run: Run, preconditioner: Preconditioner, members: int, penalty_scale: float
) -> float:
    """The multiple of the identity that M is. A user's penalty is the chapter's c, and M = 2c."""
    mean_curvature = preconditioner.curvature / members
    if run.penalty is None:
        return penalty_scale * mean_curvature
    return 2 * run.penalty * (1.0 if _is_scalar(run) else mean_curvature)


def rescaled(preconditioner: Preconditioner, hessian: Array) -> Preconditioner | None:
    """A preconditioner nearer to this pooled curvature, or None if the present one will do."""
    ratios, directions = np.linalg.eigh(hessian / preconditioner.curvature)
    if ((ratios > 1 / _MISMATCH) & (ratios < _MISMATCH)).all():
        return None
    change = directions / np.sqrt(ratios.clip(1 / _LARGEST_CHANGE, _LARGEST_CHANGE))
    earlier = preconditioner.rescaling
    return replace(preconditioner, rescaling=change if earlier is None else earlier @ change)
