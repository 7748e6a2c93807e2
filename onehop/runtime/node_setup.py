"""From what a user says of one node, on a command line or in Python, to its daemon."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

from node_service.config import Site
from node_service.daemon import Daemon
from node_service.feeds.address import Address
from onehop.jobs.sites import check_outputs, feeds_of, outputs_of, site_of
from onehop.runtime.exposure import check_exposure, check_feed_exposure
from onehop.runtime.restarts import refuse_restarts
from protocol.control import Assignment
from protocol.errors import InputError, quoted, suggestion
from protocol.job import check_names
from protocol.transport.addresses import check_reachable, is_wildcard

if TYPE_CHECKING:
    from onehop.jobs.plan import Plan


@dataclass(frozen=True)
class NodeOptions:
    name: str
    coordinator: str | None
    job: Path | None
    bind: str | None
    advertise: str | None
    keys: Path | None = None
    state: Path | None = None
    insecure: bool = False
    side_file: Path | None = None
    outputs: Sequence[str] = ()
    settings: Sequence[str] = ()


def prepare_daemon(options: NodeOptions, sources: Sequence[Address]) -> Daemon:
    check_names((options.name,))
    if (options.job is None) == (options.coordinator is None):
        raise InputError("give either --coordinator or --job")
    assignment_source: str | Assignment
    if options.job is not None:
        from onehop.jobs.plan import plan_from_file

        plan = plan_from_file(options.job, options.settings, local=False)
        refuse_restarts(plan.job)
        assignment_source = _own_assignment(plan, options.name)
        listed = plan.job.network.addresses.get(options.name)
        sources = _required(sources or feeds_of(plan.job, plan.folder, options.name))
        site = site_of(plan.job, plan.folder, options.name, sources)
    elif options.settings:
        raise InputError("--set needs --job: with a coordinator, the job is set there")
    else:
        assignment_source = str(options.coordinator)
        check_reachable(assignment_source)
        first, *others = _required(sources)
        site = Site(options.name, first, more_feeds=tuple(others))
        listed = None
    site = replace(
        site,
        side_file=options.side_file or site.side_file,
        outputs=outputs_of(options.outputs, Path(), site.name) or site.outputs,
        keys=options.keys,
        state=options.state,
    )
    check_outputs([site])
    for source in site.sources:
        check_feed_exposure(source, options.keys, options.insecure)
    return Daemon(site, assignment_source, *_addresses(options, listed))


def _required(sources: Sequence[Address]) -> Sequence[Address]:
    if not sources:
        raise InputError("give this node its --data or its --feed")
    for source in sources:
        if source.scheme == "file" and not source.path.exists():
            raise InputError(f"no such file: {source}")
    return sources


def _addresses(options: NodeOptions, listed: str | None) -> tuple[str, str | None]:
    """Where to bind and what to advertise, given the address that the job has `listed`."""
    bind = options.bind or listed or "tcp://127.0.0.1:0"
    check_exposure(bind, options.keys, options.insecure)
    advertise = options.advertise or (listed if is_wildcard(bind) else None)
    if advertise:
        check_reachable(advertise)
    elif is_wildcard(bind):
        raise InputError(f"--bind {bind} does not tell neighbours where to go: add --advertise")
    return bind, advertise


def _own_assignment(plan: "Plan", name: str) -> "Assignment":
    names = plan.job.network.nodes
    if name not in names:
        raise InputError(f"the job has no node {quoted(name)}: {suggestion(name, names)}")
    assignment = plan.topology.assignment(
        plan.job, plan.topology.neighbours[name], plan.job.network.addresses
    )
    for neighbour, address in assignment.neighbours.items():
        if not address:
            raise InputError(
                f"network.addresses has no entry for the neighbour {quoted(neighbour)}"
            )
    return assignment
