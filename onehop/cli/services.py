"""Commands for a network of machines: `coordinator`, `node` and `status`."""

import asyncio
import logging
import os
import signal
import threading
from collections.abc import Coroutine
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import click

from onehop.cli import options
from protocol.errors import InputError, quoted, suggestion

if TYPE_CHECKING:
    from onehop.plan import Plan
    from protocol.control import Assignment


@click.command()
@click.argument("job", type=options.PATH)
@click.option("--bind", required=True, metavar="tcp://HOST:PORT", help="Where to listen.")
@options.settings
@options.insecure
def coordinator(job: Path, bind: str, settings: tuple[str, ...], insecure: bool) -> None:
    """Enrol nodes, hand out the topology and collect telemetry, until signalled."""
    from coordinator.roster import Roster
    from coordinator.server import Server
    from onehop.plan import plan_from_file

    _check_exposure(bind, insecure)
    plan = plan_from_file(job, settings, local=False)
    _log_to_stderr()
    with Server(Roster(plan.job, plan.topology), bind) as server:
        click.echo(
            f"coordinating {len(plan.job.network.nodes)} nodes at {server.address}", err=True
        )
        _until_signalled(server.serve())


@click.command()
@click.option("--name", required=True, help="This node's name in the job.")
@click.option("--coordinator", metavar="URL", help="Where to get the job and the neighbours.")
@click.option("--job", type=options.PATH, help="A job with network.addresses, for no coordinator.")
@click.option("--data", type=options.PATH, required=True, help="This node's table.")
@click.option("--covariance", type=options.PATH, help="Its noise covariance, if the job has one.")
@click.option("--bind", metavar="URL", help="Where to listen.  [default: a free loopback port]")
@click.option("--advertise", metavar="URL", help="Where neighbours find it, if not at --bind.")
@options.settings
@options.insecure
@click.option("--lifeline", type=int, hidden=True)
def node(
    name: str,
    coordinator: str | None,
    job: Path | None,
    data: Path,
    covariance: Path | None,
    bind: str | None,
    advertise: str | None,
    settings: tuple[str, ...],
    insecure: bool,
    lifeline: int | None,
) -> None:
    """Run one node beside its data, until signalled."""
    if lifeline is None:
        _log_to_stderr()
    else:
        threading.Thread(target=_die_with_parent, args=[lifeline], daemon=True).start()
    from node_service.daemon import Daemon
    from node_service.site import Site
    from protocol.addresses import check_reachable, is_wildcard
    from protocol.job import check_names

    check_names((name,))
    source: str | Assignment
    if job is not None and coordinator is None:
        from onehop.plan import covariance_file, plan_from_file

        plan = plan_from_file(job, settings, local=False)
        source = _own_assignment(plan, name)
        bind = bind or plan.job.network.addresses.get(name)
        covariance = covariance or covariance_file(plan.job, plan.folder, name)
    elif coordinator is not None and job is None:
        if settings:
            raise InputError("--set needs --job: with a coordinator, the job is set there")
        check_reachable(source := coordinator)
    else:
        raise InputError("give either --coordinator or --job")

    bind = bind or "tcp://127.0.0.1:0"
    _check_exposure(bind, insecure)
    if advertise:
        check_reachable(advertise)
    elif coordinator and is_wildcard(bind):
        raise InputError(f"--bind {bind} does not tell neighbours where to go: add --advertise")
    if not data.exists():
        raise InputError(f"no such file: {data}")
    _until_signalled(Daemon(Site(name, data, covariance), source, bind, advertise).run())


@click.command()
@click.argument("url")
@options.as_json
@options.out
@click.option(
    "--timeout", type=click.FloatRange(0, 3600), default=5.0, show_default=True, metavar="SECONDS",
    help="How long to wait for an answer.",
)  # fmt: skip
def status(url: str, as_json: bool, out: Path | None, timeout: float) -> None:
    """Ask a coordinator, or a node at its --bind address, how the job stands."""
    from onehop.results import prepare_folder, save_result, to_json
    from onehop.status import ask_status

    result = ask_status(url, timeout)
    if as_json:
        click.echo(to_json(result))
    else:
        from onehop.display import show_remarks, show_result

        show_result(result)
        show_remarks(result)
    if out is not None:
        prepare_folder(out)
        save_result(result, out)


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


def _check_exposure(bind: str, insecure: bool) -> None:
    from protocol.addresses import is_loopback

    if not (is_loopback(bind) or insecure):
        raise InputError(
            f"{bind} is beyond loopback, and links are neither encrypted nor authenticated: "
            "add --insecure if the network is trusted"
        )


def _log_to_stderr() -> None:
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(message)s")


def _die_with_parent(lifeline: int) -> None:
    os.read(lifeline, 1)
    os._exit(1)


def _until_signalled(service: Coroutine[None, None, None]) -> None:
    """A signal is the normal way for a service to end, so the exit status is 0."""

    async def serve() -> None:
        task = asyncio.ensure_future(service)
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, task.cancel)
        with suppress(asyncio.CancelledError):
            await task

    asyncio.run(serve())
