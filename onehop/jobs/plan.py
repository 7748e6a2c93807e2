"""A checked job, with its files found, its nodes named and its graph built."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import msgspec
from msgspec.structs import replace

from coordinator.topology import SHAPES, Topology, build_topology, check_hides_sites
from node_service.data.design.stated import spelt_out
from node_service.data.feeds.address import Address
from node_service.data.feeds.sources.file import is_table
from node_service.data.tables.recoding import check_mapping
from node_service.data.tables.table import Table
from node_service.learners.jobs import (
    annotations_of,
    as_live,
    columns_read,
    design_of,
    keys_for_a_stream,
    learner_settings,
)
from node_service.learners.registry import LIVE_LEARNERS
from node_service.service.features import choose_features
from node_service.service.site import Site, check_source
from onehop.jobs.job_file import Document, override, read_document
from onehop.jobs.sites import check_outputs, feeds_of, find_sources, outputs_of, site_of
from protocol.errors import InputError, naming, quoted, suggestion
from protocol.job import Job, Privacy, check_names, parse_job
from protocol.transport.addresses import check_reachable


@dataclass(frozen=True)
class Plan:
    job: Job
    topology: Topology
    # Relative paths in the job start here.
    folder: Path
    # Empty when the files are on other machines.
    sites: list[Site]

    def with_sites(self, **changes: Any) -> "Plan":
        sites = [dataclasses.replace(site, **changes) for site in self.sites]
        return dataclasses.replace(self, sites=sites)

    def coordinators_document(self) -> Document:
        """With the names, links and features spelt out, for a host that has none of the files."""
        job = replace(self.job.for_nodes(), network=self.job.network)
        sections: Document = msgspec.to_builtins(job)
        return {
            section: {key: value for key, value in table.items() if value is not None}
            for section, table in sections.items()
        }

    def unmasked(self) -> "Plan":
        """For looking at files that are all on this machine."""
        return dataclasses.replace(self, job=replace(self.job, privacy=Privacy()))

    def with_outputs(self, templates: Sequence[str]) -> "Plan":
        """With these in place of the job's. Their paths start at the working folder."""
        sites = [
            dataclasses.replace(site, outputs=outputs_of(templates, Path(), site.name))
            for site in self.sites
        ]
        check_outputs(sites)
        return dataclasses.replace(self, sites=sites)


def plan_from_file(path: Path, settings: Sequence[str] = (), *, local: bool = True) -> Plan:
    document = read_document(path)
    override(document, settings)
    with naming(f"{path}{' with --set' if settings else ''}"):
        job = job_of(document)
    return _plan(job, path.parent, local)


def plan_from_document(
    document: Document, folder: Path, files: Mapping[str, Path] | None = None
) -> Plan:
    """`files`, by node, stand in for `data.files`."""
    job = job_of(document)
    if files is None:
        return _plan(job, folder, local=True)
    sources = {name: (Address("file", path),) for name, path in files.items()}
    job = replace(job, network=replace(job.network, nodes=tuple(files)))
    return _plan(job, folder, True, sources)


def job_of(document: Document) -> Job:
    job = parse_job(document)
    job = replace(job, data=spelt_out(job.data))
    if _has_live_rows(job):
        job = as_live(job)
    design_of(job)
    for name, mapping in (job.data.sites or {}).items():
        with naming(f"data.sites, node {quoted(name)}"):
            check_mapping(mapping)
    for name, address in job.network.addresses.items():
        with naming(f"network.addresses, node {quoted(name)}"):
            check_reachable(address)
    return job


def _has_live_rows(job: Job) -> bool:
    """A coordinator's job names no feeds, so there only its keys can tell."""
    if not (job.data.files or job.data.feeds):
        return bool(keys_for_a_stream(job))
    feeds = (feed for name in job.data.feeds for feed in feeds_of(job, Path(), name))
    return job.kind in LIVE_LEARNERS and any(feed.scheme != "file" for feed in feeds)


def _check_target(job: Job, sites: Sequence[Site]) -> None:
    """A stream's table may lack the target, and is then only predicted. They cannot all."""
    if not (annotations_of(job) and all(is_table(site.source, job.data) for site in sites)):
        return
    target = str(job.data.target)
    tables = []
    for site in sites:
        data = site.view_of(job).data
        tables.append(Table(site.source.path, data, columns_read(job), complain=lambda *_: None))
        if tables[-1].has(target):
            return
    tables[0].position(target)


def _plan(
    job: Job, folder: Path, local: bool, sources: Mapping[str, Sequence[Address]] | None = None
) -> Plan:
    """`local` says that the data is here and will be read."""
    dial_only = job.network.dial_only or ()
    names = job.network.nodes
    if job.network.addresses and not (names or local):
        names = tuple(dict.fromkeys((*job.network.addresses, *dial_only)))
    sources = sources or (find_sources(job, folder) if local or not names else {})
    names = names or tuple(sources)
    check_names(names)
    _check_per_node("data.feeds", job.data.feeds, names)
    _check_per_node("data.history", job.data.history or (), names)
    _check_per_node("data.sites", job.data.sites or (), names)
    _check_per_node("network.addresses", job.network.addresses, names)
    _check_per_node("network.dial_only", dial_only, names)
    for name in set(dial_only).intersection(job.network.addresses):
        raise InputError(
            f"node {quoted(name)} is in network.dial_only, so it cannot be in network.addresses"
        )
    for key, table in learner_settings(job).per_node().items():
        _check_per_node(f"learner.{key}", table, names)

    network = replace(job.network, nodes=names)
    if network.topology is not None and network.topology not in SHAPES:
        from onehop.jobs.edge_file import read_edges

        edges = read_edges(_topology_file(network.topology, folder), names, job.data.code_page)
        network = replace(network, topology=None, edges=edges)
    job = replace(job, network=network)
    topology = build_topology(job)
    if job.privacy.masked:
        check_hides_sites(topology.neighbours, set(dial_only))
    if not local:
        return Plan(job, topology, folder, [])
    sites = [site_of(job, folder, name, sources[name]) for name in names]
    for site in sites:
        check_source(job, site)
    check_outputs(sites)
    _check_target(job, sites)
    job, notices = choose_features(job, sites)
    return Plan(job, topology, folder, sites).with_sites(feature_notices=notices)


def _check_per_node(key: str, table: Iterable[str], names: Sequence[str]) -> None:
    for name in table:
        if name not in names:
            raise InputError(f"{key}: there is no node {quoted(name)}: {suggestion(name, names)}")


def _topology_file(topology: str, folder: Path) -> Path:
    if "\0" not in topology and (path := folder / topology).is_file():
        return path
    raise InputError(
        f"network.topology: {quoted(topology)} is neither a shape nor a file: "
        f"{suggestion(topology, SHAPES)}"
    )
