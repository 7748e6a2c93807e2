"""What the nodes' costs say of convergence, where their files are at hand."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from msgspec.structs import replace

from node_service.learners.jobs import is_stream
from node_service.learners.registry import spec_of_job
from node_service.service.loading import load
from node_service.solve.learner import MetricKind, Minimiser
from node_service.solve.objective import Objective
from onehop.analysis.spectral import extremes
from onehop.inspection.pooling import Pool
from onehop.jobs.plan import Plan
from protocol.errors import InputError, quoted
from protocol.job import Output
from protocol.peer import Array

if TYPE_CHECKING:
    from onehop.analysis.spectral import Graph


class PooledCosts:
    """A stream's are taken to be those of least squares over its files."""

    def __init__(self, plan: Plan) -> None:
        job = plan.unmasked().job
        has_past = job.learner.get("lags") or job.learner.get("horizon")
        if "printed" not in spec_of_job(job).methods or has_past:
            raise InputError(f"the theory does not cover this {quoted(job.kind)} job's costs")
        if is_stream(job):
            run = replace(job.run, method="admm")
            job = replace(job, learner={"kind": "least-squares"}, run=run, output=Output())
        loaded = (load(job, site).learner for site in plan.sites)
        self._learners = [each for each in loaded if isinstance(each, Minimiser)]
        self._names = job.network.nodes
        self.parameters = self._learners[0].parameters
        self.rows = sum(each.counts.rows for each in self._learners)
        if not self.rows or self.costs("scalar")[0].nonsmooth_margin:
            raise InputError("there are no rows, or the cost has kinks and so no Hessian")

    def costs(self, metric_kind: MetricKind) -> list[Objective]:
        pool = Pool(self._learners)
        pool.adopt(pool.agree(metric_kind))
        return [each.objective for each in pool.fits]

    def hessians(self, metric_kind: MetricKind) -> Array:
        """At the starting point, for a cost that is not quadratic."""
        costs = self.costs(metric_kind)
        return np.array([each.hessian(np.zeros(each.matrix.shape[1])) for each in costs])

    def describe(self, graph: "Graph") -> dict[str, Any]:
        raw, working = (np.linalg.eigvalsh(self.hessians(each)) for each in ("scalar", "full"))
        numbers = {
            "pooled": _condition(np.linalg.eigvalsh(self.hessians("scalar").sum(axis=0))),
            "all_nodes": _condition(raw),
            "all_nodes_in_the_metric": _condition(working),
            "by_node": dict(zip(self._names, map(_condition, raw), strict=True)),
        }
        return {"condition_numbers": numbers, "theory": theory(raw, *extremes(graph))}


def _condition(values: Array) -> float:
    if not values.size or values.min() <= 1e-15 * values.max():
        return math.inf
    return float(values.max() / values.min())


def theory(curvatures: Array, connectivity: float, largest: float) -> dict[str, Any]:
    """The scalar penalty that maximises the chapter's delta, and what that guarantees."""
    if not connectivity or math.isinf(condition := _condition(curvatures)):
        return {"note": "no linear rate is proved for a lone node, or if a node's cost is singular"}
    half = math.sqrt(largest / connectivity) / (2 * condition)
    root_mu = math.hypot(half, 1) + half
    delta = math.sqrt(connectivity / largest) / (condition * root_mu)
    return {
        "penalty": float(curvatures.max()) * root_mu / math.sqrt(largest * connectivity),
        "delta": delta,
        "contraction": 1 / (1 + delta),
        "most_rounds_to_1e-6": math.ceil(2 * math.log(1e6) / math.log1p(delta)),
    }
