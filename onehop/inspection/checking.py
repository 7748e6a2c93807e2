"""What a job's files hold, and where its sites disagree."""

from typing import Any

import numpy as np

from node_service.data.counts import EMPTY_ROW, NOT_A_ROW
from node_service.data.design.categories import key_of
from node_service.data.design.stated import conditions_of
from node_service.data.feeds.sources.file import is_table
from node_service.data.tables.dialect import locate
from node_service.data.tables.profile import profile_of
from node_service.data.tables.table import Table
from node_service.learners.adaptive.filter import AdaptiveFilter
from node_service.learners.jobs import columns_read
from node_service.learners.registry import spec_of_job
from node_service.privacy.disclosure import EXPOSURE
from node_service.service.loading import Loaded, load
from node_service.service.site import Site
from node_service.solve.learner import Learner, Minimiser
from node_service.solve.metric import metric_kind
from node_service.solve.stream import Stream
from onehop.inspection.pooling import Pool
from onehop.jobs.plan import Plan
from protocol.errors import InputError, listed, quoted
from protocol.job import Job
from protocol.notices import texts
from protocol.result import NodeResult, gap_notices


def check(plan: Plan) -> dict[str, Any]:
    """For each site its `columns` and its rows; and for all, the `warnings` and `problems`."""
    sites: dict[str, dict[str, Any]] = {}
    learners: dict[str, Learner] = {}
    problems = []
    for site in plan.sites:
        findings: dict[str, Any] = {"source": str(site.source)}
        sites[site.name] = findings
        if site.source.scheme != "file":
            continue
        try:
            findings |= {"columns": _columns(plan.job, site)}
            learners[site.name] = learner = _read(load(plan.unmasked().job, site))
        except InputError as error:
            problems.append(str(error))
            continue
        counts = learner.counts
        findings |= {"rows": counts.rows, "skipped": counts.skipped}
        findings["skipped_by"] = counts.by_cause()
        findings["filtered"] = counts.filtered
    said = (each.at(name) for name, learner in learners.items() for each in learner.notices)
    notices = [each for each in said if each.key != EXPOSURE]
    nodes = [
        NodeResult(
            status="waiting",
            rows=each["rows"],
            skipped=each["skipped"],
            skipped_by=each["skipped_by"],
        )
        for each in sites.values()
        if "rows" in each
    ]
    of_gaps = gap_notices(nodes, notices, plan.job.data.target)
    warnings = texts([*notices, *of_gaps]) + _differences_in_kind(sites)
    try:
        warnings += _pooled_warnings(plan.job, learners)
    except InputError as error:
        problems.append(str(error))
    return {"sites": sites, "warnings": list(dict.fromkeys(warnings)), "problems": problems}


def _columns(job: Job, site: Site) -> dict[str, dict[str, str]]:
    """What each column holds, and what it is used as."""
    if not is_table(site.source, job.data):
        return {}
    data = site.view_of(job).data
    uses = dict.fromkeys(columns_read(job), "a setting's column")
    uses |= {name: "filter" for each in conditions_of(data) for name in each.columns}
    uses |= dict.fromkeys(data.features or (), "feature")
    uses |= dict.fromkeys(data.categories, "category")
    if data.target:
        uses[data.target] = "target"
    table = Table(site.source.path, data, list(uses))
    used = {table.names[at]: use for name, use in uses.items() for at in locate(name, table.names)}
    return {
        each.name: {"holds": each.kind.value, "use": used.get(each.name, "not used")}
        for each in profile_of(table)
    }


def _read(loaded: Loaded) -> Learner:
    """A replay is only counted, as a stream would count it but for lags and late rows."""
    learner = loaded.learner
    for ticks in loaded.feed or ():
        gaps = np.isnan(ticks.values)
        keeps_gaps = spec_of_job(learner.setup.job).input.keeps_gaps
        is_gap = gaps.all(axis=1) if keeps_gaps else gaps.any(axis=1)
        learner.counts.rows += int((~is_gap).sum())
        learner.counts.skip(int((is_gap & ~ticks.broken).sum()))
        learner.counts.skip(int(ticks.broken.sum()), NOT_A_ROW)
        learner.counts.skip(ticks.empty_rows, EMPTY_ROW)
        if isinstance(learner, AdaptiveFilter):
            learner.count_gaps(ticks)
    return learner


def _differences_in_kind(sites: dict[str, dict[str, Any]]) -> list[str]:
    kinds: dict[str, dict[str, str]] = {}
    for name, findings in sites.items():
        for column, found in findings.get("columns", {}).items():
            if found["use"] != "not used":
                kinds.setdefault(column, {}).setdefault(found["holds"], name)
    return [
        f"{quoted(column)} holds "
        + ", but ".join(f"{kind} at node {quoted(name)}" for kind, name in found.items())
        for column, found in kinds.items()
        if len(found) > 1
    ]


def _pooled_warnings(job: Job, learners: dict[str, Learner]) -> list[str]:
    """What the root would say of the pooled moments, and each site of how it differs."""
    of_tables = {name: each for name, each in learners.items() if not isinstance(each, Stream)}
    batch = {name: each for name, each in of_tables.items() if isinstance(each, Minimiser)}
    if not batch:
        return []
    root = next(iter(batch.values()))
    kind = metric_kind(job.run, root)
    for name, learner in batch.items():
        if learner.parameters != root.parameters:
            raise InputError(
                f"node {quoted(name)} has other parameters than {quoted(root.setup.site)}"
            )
    pool = Pool(list(batch.values()))
    agreement = pool.agree(kind)
    own = dict(zip(batch, pool.shares, strict=True))
    doubts = {name: each.setup.columns.notices(agreement.columns) for name, each in batch.items()}
    if kind == "full" and spec_of_job(job).is_maskable:  # sums alone can then verify its fit
        with np.errstate(all="ignore"):
            verdict = pool.fit()
        for name, local in zip(batch, pool.fits, strict=True) if verdict.model is not None else ():
            doubts[name] += local.present_verdict(verdict).notices
    of_sites = (notice.at(name) for name, notices in doubts.items() for notice in notices)
    notes = texts([*agreement.preconditioner.notices, *of_sites])
    for name, totals in own.items() if agreement.levels else ():
        held = root.setup.design.pooled_levels(totals)
        for feature, levels in agreement.levels.items():
            keys = set(map(key_of, held.get(feature, ())))
            if lacking := [quoted(level) for level in levels if key_of(level) not in keys]:
                notes.append(
                    f"node {quoted(name)} has no row whose {quoted(feature)} is {listed(lacking)}"
                )
    return notes
