"""The chapter's convergence analysis, as a tool for planning a job."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import networkx as nx

from onehop.analysis import conditioning, lms, spectral
from onehop.jobs.plan import plan_from_file
from protocol.errors import InputError


def analyse(path: Path, settings: Sequence[str] = ()) -> dict[str, Any]:
    """What needs the data is left out, with the reason under `note`, if that is not at hand."""
    plan = plan_from_file(path, settings, local=False)
    graph: nx.Graph[str] = nx.from_dict_of_lists(dict(plan.topology.neighbours))
    findings = spectral.describe(graph)
    try:
        pooled = conditioning.PooledCosts(plan_from_file(path, settings))
    except InputError as error:
        pooled = None
        findings["note"] = f"only the graph is analysed: {error}"
    parameters = len(pooled.parameters) if pooled else len(plan.job.data.features or ()) + 1
    is_known = pooled or plan.job.data.features
    findings |= spectral.expect(graph, plan.job.run, parameters if is_known else None)
    findings["added_links"] = spectral.helpful_links(graph, plan.job.run)
    if pooled:
        findings |= pooled.describe(graph)
        if plan.job.kind == "lms":
            findings["lms"] = lms.describe(plan.job, graph, pooled, plan.topology.penalty_scale)
    plain: dict[str, Any] = _finite(findings)
    return plain


def _finite(value: Any) -> Any:
    """JSON has no infinity, so a singular cost's condition number is null."""
    if isinstance(value, dict):
        return {key: _finite(each) for key, each in value.items()}
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    return value
