"""Commands that prepare a deployment: `keys`, `invite` and `compose`."""

from collections.abc import Sequence
from pathlib import Path

import click

from onehop.cli import options
from protocol.errors import InputError, quoted

_coordinator = click.option(
    "--coordinator",
    metavar="URL",
    help="Where the sites reach the coordinator.  [default: as in the last invitation]",
)


@click.command()
@click.argument("job", type=options.PATH, required=False)
@click.option("--name", "names", multiple=True, help="Make a key for this name too.")
@click.option(
    "--revoke", multiple=True, metavar="NAME", help="Withdraw its key and invitations for good."
)
@options.folder("--out", "--keys", "folder", default="keys", help="Where the keys are kept.")
@_coordinator
@options.timeout
@options.plugin
def keys(
    job: Path | None,
    names: tuple[str, ...],
    revoke: tuple[str, ...],
    folder: Path,
    coordinator: str | None,
    timeout: float,
) -> None:
    """Make the keys that JOB lacks: its nodes', the coordinator's and an operator's."""
    from onehop.deployment import operator
    from onehop.jobs.plan import plan_from_file
    from protocol.job import check_names
    from protocol.transport.key_files import remembered_coordinator
    from protocol.transport.keys import names_for

    if not (job or names or revoke):
        raise InputError("give a job, --name NAME or --revoke NAME")
    check_names(names)
    wanted = names_for(plan_from_file(job, local=False).job.network.nodes) if job else ()
    for name in revoke:
        operator.revoke(folder, name)
        click.echo(f"revoked {name}")
    invited = operator.invited_names(folder)
    for name in invited.intersection(names):
        raise InputError(f"{quoted(name)} has been invited: revoke that before making it a key")
    if wanted or names:
        _make_keys(folder, [name for name in (*wanted, *names) if name not in invited])
    if not coordinator and operator.signing_path(folder).exists():
        coordinator = remembered_coordinator(folder)
    if revoke and coordinator:
        _send_revocations(folder, revoke, coordinator, timeout)
    if wanted or names or not coordinator:
        click.echo(f"Copy {folder / 'public'} to every host, and each secret to its own.", err=True)


def _make_keys(folder: Path, names: Sequence[str]) -> None:
    from onehop.deployment.operator import make_signing_key, signing_path
    from protocol.transport.key_files import secret_path
    from protocol.transport.keys import make_key

    for name in names:
        if make_key(folder, name):
            click.echo(f"made {secret_path(folder, name)}")
    if make_signing_key(folder):
        click.echo(f"made {signing_path(folder)}")


def _send_revocations(folder: Path, names: Sequence[str], coordinator: str, timeout: float) -> None:
    from onehop.deployment.operator import send_revocation

    try:
        for name in names:
            send_revocation(folder, name, coordinator, timeout)
    except InputError as error:
        raise InputError(
            f"it is revoked in {folder}, but the coordinator has not been told ({error}): "
            f"run this again, or copy {folder / 'public'} to the coordinator"
        ) from None
    click.echo("The coordinator has been told, and tells the nodes.", err=True)


@click.command()
@click.argument("names", nargs=-1, required=True, metavar="NAME...")
@_coordinator
@options.folder(
    "--keys", "folder", default="keys", help="The operator's keys. They are made if there are none."
)
@options.folder("--out", default=".", show_default="here", help="Where to write each NAME.invite.")
@click.option(
    "--expires", default="3d", show_default=True, metavar="TIME", help="Such as 30m, 12h or 7d."
)
def invite(
    names: tuple[str, ...], coordinator: str | None, folder: Path, out: Path, expires: str
) -> None:
    """Write a file for each site, with which it can join once: see `onehop join`."""
    from node_service.data.time_form import utc
    from onehop.deployment import operator
    from onehop.deployment.invitation import fingerprint
    from protocol.storage import path_safe
    from protocol.transport.addresses import check_reachable
    from protocol.transport.key_files import remembered_coordinator, trust_path
    from protocol.transport.keys import COORDINATOR, OPERATOR

    coordinator = coordinator or remembered_coordinator(folder)
    if not coordinator:
        raise InputError("say where the sites reach the coordinator: --coordinator tcp://HOST:PORT")
    check_reachable(coordinator)
    seconds = operator.seconds_in(expires)
    operator.check_invitable(folder, names)
    is_older_network = (folder / "public").exists() and not trust_path(folder).exists()
    _make_keys(folder, (COORDINATOR, OPERATOR))
    for name in names:
        path = out / f"{path_safe(name)}.invite"
        invitation = operator.invite(folder, name, coordinator, seconds, path)
        click.echo(f"wrote {path}")
    click.echo(
        f"Each works once, until {utc(invitation.grant.expires)}, so send it privately. "
        f"The operator's key is {fingerprint(invitation.trust)}.",
        err=True,
    )
    if is_older_network:
        click.echo(f"This once, copy {trust_path(folder)} to every host that has keys.", err=True)


@click.command()
@click.argument("job", type=options.PATH)
@options.folder("--out", default="testbed", help="Where to write it.")
@click.option(
    "--image", default="onehop", show_default=True, help="The image that deploy/Dockerfile built."
)
@options.settings
@options.insecure
def compose(job: Path, out: Path, image: str, settings: tuple[str, ...], insecure: bool) -> None:
    """Write a Docker Compose testbed for JOB, with keys and a container for each node."""
    from onehop.deployment.compose import write_testbed
    from onehop.jobs.plan import plan_from_file

    path = write_testbed(plan_from_file(job, settings), out, image, insecure)
    click.echo(f"Wrote {path}. Start it with: docker compose -f {path} up -d", err=True)
