"""Commands for a network of machines: `coordinator`, `node` and `status`."""

import logging
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from onehop.cli import options
from onehop.runtime.logs import log_to_stderr
from onehop.runtime.service import until_signalled
from protocol.errors import InputError, counted

if TYPE_CHECKING:
    from protocol.transport.keys import Keyring

log = logging.getLogger("onehop")


@click.command()
@click.argument("job", type=options.PATH)
@click.option("--bind", required=True, metavar="tcp://HOST:PORT", help="Where to listen.")
@options.settings
@options.keys
@options.insecure
@options.http
@options.http_token
@options.log_format
@options.plugin
def coordinator(
    job: Path,
    bind: str,
    settings: tuple[str, ...],
    keys: Path | None,
    insecure: bool,
    http: str | None,
    token_file: Path | None,
    log_format: str,
) -> None:
    """Enrol nodes, hand out the topology and collect telemetry, until signalled."""
    from coordinator.registry import Registry
    from coordinator.server import listening
    from onehop.jobs.plan import plan_from_file
    from onehop.runtime.exposure import check_exposure
    from onehop.runtime.restarts import refuse_restarts
    from onehop.runtime.web import dashboard, http_from
    from protocol.transport.descriptors import reserve_descriptors
    from protocol.transport.keys import COORDINATOR, Keyring

    check_exposure(bind, keys, insecure)
    plan = plan_from_file(job, settings, local=False)
    refuse_restarts(plan.job)
    count = len(plan.job.network.nodes)
    reserve_descriptors(count, f"a coordinator of {counted(count, 'node')}")
    keyring = Keyring(keys, COORDINATOR) if keys else None
    registry = Registry(plan.job, plan.topology)
    web = http_from(http, token_file)
    log_to_stderr(log_format)

    async def serve() -> None:
        with listening(registry, bind, keyring) as server:
            async with dashboard(registry, web):
                log.info("coordinating %d nodes at %s", count, server.address)
                await server.serve()

    until_signalled(serve())


@click.command()
@click.option("--name", required=True, help="This node's name in the job.")
@click.option("--coordinator", metavar="URL", help="Where to get the job and the neighbours.")
@click.option("--job", type=options.PATH, help="A job with network.addresses, for no coordinator.")
@click.option("--data", type=options.PATH, help="This node's table.")
@click.option(
    "--feed",
    multiple=True,
    metavar="URL",
    help="Or its feed: -, follow:, tcp://, zmq:// or mqtt://. Repeat it to join several.",
)
@options.output
@click.option(
    "--covariance",
    "--routing",
    "--case",
    "side_file",
    type=options.PATH,
    help="Its copy of the file that the learner's key of that name means.",
)
@click.option("--bind", metavar="URL", help="Where to listen.  [default: a free port]")
@click.option("--dial-only", is_flag=True, help="Listen on no port, as behind a firewall or NAT.")
@click.option(
    "--advertise",
    metavar="URL",
    help="Where neighbours find it.  [default: --bind, or its route to the coordinator]",
)
@options.settings
@click.option(
    "--state", type=options.PATH, metavar="DIR", help="Keep checkpoints here, and resume."
)
@options.keys
@options.insecure
@options.log_format
@options.debug
@options.plugin
def node(
    data: Path | None, feed: tuple[str, ...], log_format: str, debug: bool, **others: Any
) -> None:
    """Run one node beside its data, until signalled. SIGHUP makes it read its file again."""
    from node_service.feeds.address import Address, parse_address
    from onehop.runtime.node_setup import NodeOptions, prepare_daemon

    if data and feed:
        raise InputError("give either --data or --feed")
    sources = [Address("file", data)] if data else [parse_address(text) for text in feed]
    daemon = prepare_daemon(NodeOptions(**others), sources)
    log_to_stderr(log_format, debug)
    until_signalled(daemon.run(), on_hang_up=daemon.reload)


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
    from onehop.results import save_result, to_json
    from onehop.runtime.client import ask_status

    result = ask_status(url, timeout, _visitor(keys), node)
    if as_json:
        click.echo(to_json(result))
    else:
        from onehop.cli.display import show_remarks, show_result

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

    estimates = follow_estimates(url, timeout, _visitor(keys), node)
    if not as_json:
        show_estimates(estimates)
    for estimate in estimates:
        click.echo(msgspec.json.encode(estimate))


def _visitor(keys: Path | None) -> "Keyring | None":
    from protocol.transport.keys import Keyring

    return Keyring(keys, None) if keys else None
