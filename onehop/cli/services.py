"""Commands for a network of machines: `coordinator`, `node` and `status`."""

import logging
from pathlib import Path
from typing import TYPE_CHECKING

import click

from onehop.cli import options
from onehop.service import until_signalled
from protocol.errors import InputError, quoted, suggestion

if TYPE_CHECKING:
    from onehop.plan import Plan
    from protocol.control import Assignment
    from protocol.keys import Keyring


@click.command()
@click.argument("job", type=options.PATH)
@click.option("--bind", required=True, metavar="tcp://HOST:PORT", help="Where to listen.")
@options.settings
@options.keys
@options.insecure
def coordinator(
    job: Path, bind: str, settings: tuple[str, ...], keys: Path | None, insecure: bool
) -> None:
    """Enrol nodes, hand out the topology and collect telemetry, until signalled."""
    from coordinator.roster import Roster
    from coordinator.server import listening
    from onehop.plan import plan_from_file
    from protocol.keys import COORDINATOR, Keyring

    options.check_exposure(bind, keys, insecure)
    plan = plan_from_file(job, settings, local=False)
    keyring = Keyring(keys, COORDINATOR) if keys else None
    _log_to_stderr()
    with listening(Roster(plan.job, plan.topology), bind, keyring) as server:
        click.echo(
            f"coordinating {len(plan.job.network.nodes)} nodes at {server.address}", err=True
        )
        until_signalled(server.serve())


@click.command()
@click.option("--name", required=True, help="This node's name in the job.")
@click.option("--coordinator", metavar="URL", help="Where to get the job and the neighbours.")
@click.option("--job", type=options.PATH, help="A job with network.addresses, for no coordinator.")
@click.option("--data", type=options.PATH, help="This node's table.")
@click.option("--feed", metavar="URL", help="Or its feed: -, follow:, tcp://, zmq:// or mqtt://.")
@options.output
@click.option("--covariance", type=options.PATH, help="Its noise covariance, if the job has one.")
@click.option("--bind", metavar="URL", help="Where to listen.  [default: a free loopback port]")
@click.option("--advertise", metavar="URL", help="Where neighbours find it, if not at --bind.")
@options.settings
@click.option(
    "--state", type=options.PATH, metavar="DIR", help="Keep checkpoints here, and resume."
)
@options.keys
@options.insecure
def node(
    name: str,
    coordinator: str | None,
    job: Path | None,
    data: Path | None,
    feed: str | None,
    outputs: tuple[str, ...],
    covariance: Path | None,
    bind: str | None,
    advertise: str | None,
    settings: tuple[str, ...],
    state: Path | None,
    keys: Path | None,
    insecure: bool,
) -> None:
    """Run one node beside its data, until signalled. SIGHUP makes it read its file again."""
    from node_service.daemon import Daemon
    from node_service.feeds.address import Address, parse_address
    from node_service.site import Site
    from onehop.sites import check_outputs, outputs_of, site_of
    from protocol.addresses import check_reachable, is_wildcard
    from protocol.job import check_names

    check_names((name,))
    if (job is None) == (coordinator is None):
        raise InputError("give either --coordinator or --job")
    if data and feed:
        raise InputError("give either --data or --feed")
    source = Address("file", data) if data else parse_address(feed) if feed else None
    orders: str | Assignment
    if job is not None:
        from onehop.plan import plan_from_file

        plan = plan_from_file(job, settings, local=False)
        orders, listed = _own_assignment(plan, name), plan.job.network.addresses.get(name)
        advertise = advertise or (listed if bind and is_wildcard(bind) else None)
        bind = bind or listed
        if source is None and name in plan.job.data.feeds:
            source = parse_address(plan.job.data.feeds[name], plan.folder)
    elif settings:
        raise InputError("--set needs --job: with a coordinator, the job is set there")
    else:
        check_reachable(orders := str(coordinator))
    if source is None:
        raise InputError("give this node its --data or its --feed")
    if source.scheme == "file" and not source.path.exists():
        raise InputError(f"no such file: {source}")
    site = site_of(plan.job, plan.folder, name, source) if job else Site(name, source)
    written = outputs_of(outputs, Path(), name) or site.outputs
    site = Site(name, source, covariance or site.covariance, written, keys, state)
    check_outputs([site])

    bind = bind or "tcp://127.0.0.1:0"
    options.check_exposure(bind, keys, insecure)
    options.check_feed_exposure(source, keys, insecure)
    if advertise:
        check_reachable(advertise)
    elif is_wildcard(bind):
        raise InputError(f"--bind {bind} does not tell neighbours where to go: add --advertise")
    _log_to_stderr()
    until_signalled(Daemon(site, orders, bind, advertise).run())


@click.command()
@click.argument("url")
@options.as_json
@options.out
@options.timeout
@options.keys
@options.node
def status(
    url: str, as_json: bool, out: Path | None, timeout: float, keys: Path | None, node: str | None
) -> None:
    """Ask a coordinator, or a node at its --bind address, how the job stands."""
    from onehop.results import prepare_folder, save_result, to_json
    from onehop.status import ask_status

    result = ask_status(url, timeout, _visitor(keys), node)
    if as_json:
        click.echo(to_json(result))
    else:
        from onehop.display import show_remarks, show_result

        show_result(result)
        show_remarks(result)
    if out is not None:
        prepare_folder(out)
        save_result(result, out)


@click.command()
@click.argument("url")
@click.option("--json", "as_json", is_flag=True, help="Print every estimate, as a JSON line.")
@options.timeout
@options.keys
@options.node
def watch(url: str, as_json: bool, timeout: float, keys: Path | None, node: str | None) -> None:
    """Follow the estimate of the node that listens at URL, until interrupted."""
    import msgspec

    from onehop.display import show_estimates
    from onehop.status import follow_estimates

    estimates = follow_estimates(url, timeout, _visitor(keys), node)
    if not as_json:
        show_estimates(estimates)
    for estimate in estimates:
        click.echo(msgspec.json.encode(estimate))


def _visitor(keys: Path | None) -> "Keyring | None":
    from protocol.keys import Keyring

    return Keyring(keys, None) if keys else None


def _own_assignment(plan: "Plan", name: str) -> "Assignment":
    names = plan.job.network.nodes
    if name not in names:
        raise InputError(f"the job has no node {quoted(name)}: {suggestion(name, names)}")
    assignment = plan.topology.assignment(plan.job, name, plan.job.network.addresses)
    for neighbour, address in assignment.neighbours.items():
        if not address:
            raise InputError(
                f"network.addresses has no entry for the neighbour {quoted(neighbour)}"
            )
    return assignment


def _log_to_stderr() -> None:
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(message)s")
