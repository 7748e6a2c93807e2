"""Whether a node's data is there, and fits the job."""

import dataclasses
import os
from collections.abc import Iterator

from node_service.data.feeds.address import Address
from node_service.data.feeds.sources.file import is_table, open_replayed
from node_service.data.tables.recoding import unused_names
from node_service.learners.jobs import as_live, columns_read, is_stream
from node_service.service.features import choose_features
from node_service.service.loading import load
from node_service.service.site import Site, check_source, schema_of
from onehop.deployment.findings import Finding, failed, failed_by, ok, skipped
from onehop.deployment.probes import probe_port
from protocol.errors import InputError, counted, quoted
from protocol.job import Job

_ADVICE = "correct the file or the flag, or ask the operator to change the job's [data]"


def check_data(job: Job | None, site: Site, timeout: float) -> Iterator[Finding]:
    """Nothing is taken from a live feed, which the node itself may be reading."""
    job = as_live(job) if job and site.is_live else job
    for source in site.sources:
        try:
            if job:
                check_source(job, site)
            if source.host:
                yield _check_server(source, timeout)
            elif source.scheme == "stdin" or source.path.is_fifo():
                yield skipped("data", f"{source} can be read only once")
            elif source.scheme == "follow" and not source.path.exists():
                yield skipped("data", f"{source} is not there yet")
            elif not os.access(source.path, os.R_OK):
                yield failed("data", f"cannot read {source}", "check its path and its permissions")
            elif job is None:
                yield skipped("data", f"{source} is there, but the job's columns are not known")
            elif is_stream(job):
                yield _check_header(site.view_of(job), site, source)
            else:
                yield _check_rows(job, site)
        except InputError as error:
            yield failed("data", error, _ADVICE)
    if job and job.data.features and site.mapping:
        for name in unused_names(site.mapping, columns_read(job)):
            yield skipped("data", f"the mapping names {quoted(name)}, which the job does not use")
    for output in site.outputs:
        if output.host:
            yield _check_server(output, timeout)


def _check_server(address: Address, timeout: float) -> Finding:
    if address.scheme == "tcp":
        return skipped("data", f"rows come to {address} only while the node runs")
    if fault := probe_port(address.endpoint, timeout):
        return failed_by("data", fault, str(address))
    return ok("data", f"{address} takes connections")


def _check_header(job: Job, site: Site, source: Address) -> Finding:
    """Another feed could bring a column that this one lacks."""
    is_whole = len(site.sources) == 1
    file = dataclasses.replace(source, scheme="file")
    if not (is_whole and file.path.stat().st_size and is_table(file, job.data)):
        return skipped("data", f"{source} is there, and its fields are checked as rows come")
    schema = schema_of(
        choose_features(job, [dataclasses.replace(site, source=file)], sort=True).job
    )
    if open_replayed(file, schema)[1] != schema.columns:
        return skipped(
            "data", f"{source} has no {quoted(str(job.data.target))}, so is only predicted"
        )
    return ok("data", f"{source} has the job's columns")


def _check_rows(job: Job, site: Site) -> Finding:
    learner = load(job, site).learner
    if learner.refusal:
        return failed("data", learner.refusal, "ask the operator to change the job")
    counts = learner.counts
    detail = f"{site.source} has {counted(counts.rows, 'usable row')}, {counts.skipped:,} skipped"
    if counts.skipped and not counts.rows:
        return failed("data", "; ".join([detail, *counts.by_cause()]), _ADVICE)
    return ok("data", detail)
