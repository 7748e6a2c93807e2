"""Commands for a network of machines: `coordinator`, `node`, `join`, `status` and `watch`."""

import logging
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from onehop.cli import options
from onehop.runtime.logs import log_to_stderr
from onehop.runtime.service import until_signalled
from protocol.errors import InputError, counted, naming, quoted

if TYPE_CHECKING:
    from node_service.data.feeds.address import Address
    from onehop.runtime.node_setup import NodeOptions
    from protocol.transport.keys import Keyring

log = logging.getLogger("onehop")


@click.command()
@click.argument("job", type=options.PATH)
@click.option("--bind", required=True, metavar="tcp://HOST:PORT", help="Where to listen.")
@click.option(
    "--state", type=options.PATH, metavar="DIR", help="Keep the dashboard's history here."
)
@options.settings
@options.keys
@options.insecure
@options.http
@options.http_token
@options.log_format
@options.plugin
@options.install
def coordinator(
    job: Path,
    bind: str,
    state: Path | None,
    settings: tuple[str, ...],
    keys: Path | None,
    insecure: bool,
    http: str | None,
    token_file: Path | None,
    log_format: str,
    install: bool,
) -> None:
    """Enrol nodes, hand out the topology and collect telemetry, until signalled."""
    from coordinator.registry import Registry
    from coordinator.server import listening
    from onehop.jobs.plan import plan_from_file
    from onehop.runtime.exposure import check_exposure
    from onehop.runtime.restarts import refuse_restarts
    from onehop.runtime.web import dashboard, http_from
    from protocol.job import MASKING_NEEDS_KEYS
    from protocol.transport.descriptors import reserve_descriptors
    from protocol.transport.keys import COORDINATOR, Keyring

    check_exposure(bind, keys, insecure)
    plan = plan_from_file(job, settings, local=False)
    refuse_restarts(plan.job)
    if plan.job.data.sites:
        raise InputError(f"{job}: data.sites is for onehop run: give each node its own --mapping")
    if plan.job.privacy.masked and not keys:
        raise InputError(MASKING_NEEDS_KEYS)
    count = len(plan.job.network.nodes)
    reserve_descriptors(count, f"a coordinator of {counted(count, 'node')}")
    keyring = Keyring(keys, COORDINATOR) if keys else None
    registry = Registry(plan.job, plan.topology)
    web = http_from(http, token_file)
    if install:
        from onehop.cli.installing import install_coordinator

        install_coordinator(coordinator, click.get_current_context().params, plan)
        return
    log_to_stderr(log_format)

    async def serve() -> None:
        with listening(registry, bind, keyring) as server:
            async with dashboard(registry, web, state):
                log.info("coordinating %d nodes at %s", count, server.address)
                await server.serve()

    until_signalled(serve())


@click.command()
@click.option("--name", required=True, help="This node's name in the job.")
@options.coordinator
@options.job
@options.settings
@options.site
@options.install
def node(install: bool, **values: Any) -> None:
    """Run one node beside its data, until signalled. SIGHUP makes it read its file again.

    SIGUSR1 ends a quarantine, as `onehop rejoin` does.
    """
    from node_service.service.daemon import Daemon
    from onehop.runtime.node_setup import node_setup
    from onehop.runtime.web import http_from, serve_node

    setup = node_setup(*node_options(values))
    web = http_from(values["http"], values["token_file"])
    if install:
        from onehop.cli.installing import install_node

        install_node(node, values, setup.site)
        return
    daemon = Daemon(*setup)
    log_to_stderr(values["log_format"], values["debug"])
    until_signalled(serve_node(daemon, setup.site, web), daemon.reload, daemon.rejoin)


def node_options(values: Mapping[str, Any]) -> tuple["NodeOptions", list["Address"]]:
    """From the values of `node`'s flags, the node's options and where its data comes from."""
    from node_service.data.feeds.address import Address, parse_address
    from onehop.runtime.node_setup import NodeOptions

    others: dict[str, Any] = {"job": None, **values}
    data = others.pop("data")
    feeds = others.pop("feed")
    del others["log_format"], others["debug"], others["http"], others["token_file"]
    if data and feeds:
        raise InputError("give either --data or --feed")
    sources = [Address("file", data)] if data else [parse_address(text) for text in feeds]
    return NodeOptions(**others), sources


@click.command()
@click.argument("file", type=options.PATH)
@options.site
@options.install
@options.join_timeout
def join(file: Path, install: bool, timeout: float, **values: Any) -> None:
    """Join a network with the invitation in FILE, or - for standard input, and run the node.

    The first time, it makes the site's secret key and has it admitted. The keys and the state are
    kept in onehop-NAME, and the same command starts the node again.
    """
    from onehop.deployment.install import Service
    from onehop.deployment.invitation import fingerprint, read_invitation
    from onehop.deployment.joining import has_joined, redeem, site_folder
    from onehop.deployment.records import write_record
    from onehop.runtime.node_setup import node_setup
    from onehop.runtime.web import http_from

    invitation = read_invitation(file)
    home = site_folder(invitation.name)
    keys = values["keys"] or home / "keys"
    if install:
        service = Service(invitation.name)
        service.check()
        if not (values["keys"] or has_joined(invitation, keys)):
            keys = service.keys
    else:
        values["state"] = values["state"] or home / "state"
    values |= {"name": invitation.name, "coordinator": invitation.coordinator, "keys": keys}
    http_from(values["http"], values["token_file"])
    node_setup(*node_options(values))  # so that a wrong flag is refused before anything is done
    if not has_joined(invitation, keys):
        redeem(invitation, keys, timeout)
        operator = fingerprint(invitation.trust)
        click.echo(f"Joined as {invitation.name}. The operator's key is {operator}.", err=True)
    if home.is_dir() and not install:
        write_record(home, options.command_line(node, values), Path.cwd())
    click.get_current_context().invoke(node, install=install, **values)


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
    from onehop.results.files import save_result, to_json
    from onehop.runtime.client import ask_status

    result = ask_status(url, timeout, visitor(keys, node, timeout), node)
    if as_json:
        click.echo(to_json(result))
    else:
        from onehop.cli.display import show_result
        from onehop.cli.remarks import show_remarks

        show_result(result)
        show_remarks(result)
    if out is not None:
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

    from onehop.cli.display import show_estimates
    from onehop.runtime.client import follow_estimates

    estimates = follow_estimates(url, timeout, visitor(keys, node, timeout), node)
    if not as_json:
        show_estimates(estimates)
    for estimate in estimates:
        click.echo(msgspec.json.encode(estimate))


def visitor(keys: Path | None, node: str | None, timeout: float) -> "Keyring | None":
    """The key of a node that joined by invitation is fetched from the coordinator."""
    from onehop.runtime.client import ask_briefing
    from protocol.transport.key_files import remembered_coordinator
    from protocol.transport.keys import Keyring

    if keys is None:
        return None
    keyring = Keyring(keys, None)
    if node and not keyring.key_of(node) and (address := remembered_coordinator(keys)):
        with naming(f"cannot get the key of {quoted(node)}"):
            ask_briefing(address, keyring, node, timeout)
    return keyring
