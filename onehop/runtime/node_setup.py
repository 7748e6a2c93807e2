"""From what a user says of one node, on a command line or in Python, to its daemon."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from node_service.data.feeds.address import Address
from node_service.service.site import Site
from node_service.service.transport.listening import Listening
from onehop.jobs.site_files import read_mapping, read_policy
from onehop.jobs.sites import check_outputs, feeds_of, outputs_of, site_of
from onehop.runtime.exposure import check_exposure, check_feed_exposure
from onehop.runtime.restarts import refuse_restarts
from protocol.control import Assignment
from protocol.errors import InputError, quoted, suggestion
from protocol.job import check_names
from protocol.transport import addresses

if TYPE_CHECKING:
    from onehop.jobs.plan import Plan

# So that a firewall can be told which port to open.
USUAL_PORT = 7001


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
    dial_only: bool = False
    side_file: Path | None = None
    outputs: Sequence[str] = ()
    settings: Sequence[str] = ()
    policy: Path | None = None
    audit: Path | None = None
    mapping: Path | None = None
    history: Path | None = None
    accept_slow_rows: bool = False


class NodeSetup(NamedTuple):
    site: Site
    # A coordinator's address, or an assignment outright.
    assignment_source: str | Assignment
    # None for a dial-only node.
    listening: Listening | None


def node_setup(options: NodeOptions, sources: Sequence[Address]) -> NodeSetup:
    check_names((options.name,))
    if (options.job is None) == (options.coordinator is None):
        raise InputError("give either --coordinator or --job")
    assignment_source: str | Assignment
    if options.job is not None:
        from onehop.jobs.plan import plan_from_file

        plan = plan_from_file(options.job, options.settings, local=False)
        refuse_restarts(plan.job)
        assignment_source = own_assignment(plan, options.name)
        if options.dial_only and not assignment_source.dial_only:
            raise InputError(
                f"with no coordinator, neighbours learn only from the job that "
                f"{quoted(options.name)} is dial-only: list it in network.dial_only"
            )
        options = replace(options, dial_only=assignment_source.dial_only)
        listed = plan.job.network.addresses.get(options.name)
        sources = _required(sources or feeds_of(plan.job, plan.folder, options.name))
        site = site_of(plan.job, plan.folder, options.name, sources)
    elif options.settings:
        raise InputError("--set needs --job: with a coordinator, the job is set there")
    else:
        assignment_source = str(options.coordinator)
        addresses.check_reachable(assignment_source)
        first, *others = _required(sources)
        site = Site(options.name, first, more_feeds=tuple(others))
        listed = None
    site = replace(
        site,
        side_file=options.side_file or site.side_file,
        outputs=outputs_of(options.outputs, Path(), site.name) or site.outputs,
        keys=options.keys,
        state=options.state,
        policy=read_policy(options.policy),
        audit=options.audit,
        mapping=read_mapping(options.mapping) or site.mapping,
        history=options.history or site.history,
        accepts_slow_rows=options.accept_slow_rows,
    )
    check_outputs([site])
    for source in site.sources:
        check_feed_exposure(source, options.keys, options.insecure)
    return NodeSetup(site, assignment_source, listening_of(options, listed))


def _required(sources: Sequence[Address]) -> Sequence[Address]:
    if not sources:
        raise InputError("give this node its --data or its --feed")
    for source in sources:
        if source.scheme == "file" and not source.path.exists():
            raise InputError(f"no such file: {source}")
    return sources


def listening_of(options: NodeOptions, listed: str | None = None) -> Listening | None:
    """Where to bind and what to advertise, given the address that the job has `listed`."""
    if options.dial_only:
        if options.bind or options.advertise:
            raise InputError("a dial-only node listens nowhere: leave out --bind and --advertise")
        return None
    bind = options.bind or listed or _default_bind(options)
    check_exposure(bind, options.keys, options.insecure)
    advertise = options.advertise or (listed if addresses.is_wildcard(bind) else None)
    if advertise:
        addresses.check_reachable(advertise)
    elif addresses.is_wildcard(bind) and not options.coordinator:
        raise InputError(f"--bind {bind} does not tell neighbours where to go: add --advertise")
    is_open = addresses.is_wildcard(bind) and not options.bind
    return Listening(bind, advertise, USUAL_PORT if is_open else 0)


def _default_bind(options: NodeOptions) -> str:
    """Beyond loopback only if the coordinator is, and that is allowed."""
    is_remote = options.coordinator and not addresses.is_loopback(options.coordinator)
    if not (is_remote and (options.keys or options.insecure)):
        return "tcp://127.0.0.1:0"
    return addresses.everywhere(
        addresses.split_address(options.advertise)[1] if options.advertise else 0
    )


def own_assignment(plan: "Plan", name: str) -> "Assignment":
    names = plan.job.network.nodes
    if name not in names:
        raise InputError(f"the job has no node {quoted(name)}: {suggestion(name, names)}")
    assignment = plan.topology.assignment(
        plan.job, plan.topology.neighbours[name], plan.job.network.addresses, name
    )
    for neighbour, address in assignment.neighbours.items():
        if not address:
            raise InputError(
                f"network.addresses has no entry for the neighbour {quoted(neighbour)}"
            )
    return assignment
