"""From a command's own flags to the service that `--install` makes of it."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import click

from node_service.data.feeds.address import Address
from node_service.service.site import Site
from onehop.cli import options
from onehop.deployment.install import Service
from onehop.jobs.job_file import toml_text
from onehop.jobs.plan import Plan
from protocol.errors import InputError
from protocol.transport.key_files import admitted_folder
from protocol.transport.keys import Keyring


def install_coordinator(command: click.Command, given: Mapping[str, Any], plan: Plan) -> None:
    """It gets copies of the job and the keys, so it needs no way into the operator's folder."""
    service = Service(None)
    service.check()
    job = service.take_file("job.toml", toml_text(plan.coordinators_document()).encode())
    values = {**given, "job": job, "settings": (), "install": False}
    values["state"] = given["state"] or service.state
    if given["token_file"]:
        values["token_file"] = service.take_file("http.token", given["token_file"].read_bytes())
    writes = [values["state"], *([admitted_folder(service.keys)] if given["keys"] else [])]
    _install(service, command, values, [], writes)


def install_node(command: click.Command, given: Mapping[str, Any], site: Site) -> None:
    service = Service(site.name)
    service.check()
    if site.keys:
        Keyring(site.keys, site.name)
    for address in (*site.sources, *site.outputs):
        if address.password:
            raise InputError(
                f"{address}: any user can read a unit, so give the password as password_file, "
                "or in ONEHOP_MQTT_PASSWORD"
            )
    if any(source.scheme == "stdin" for source in site.sources):
        raise InputError("a service has no standard input to read")
    values = {**given, "state": given["state"] or service.state}
    if given["token_file"]:
        values["token_file"] = service.take_file("http.token", given["token_file"].read_bytes())
    others = [site.side_file, given.get("mapping"), site.history]
    reads = [*_files_of(site.sources), *filter(None, others)]
    reads += [path for each in (*site.sources, *site.outputs) for path in each.files.values()]
    writes = [values["state"], *(path.parent for path in _files_of(site.outputs))]
    writes += [site.audit.parent] if site.audit else []
    _install(service, command, values, reads, writes)


def _files_of(addresses: Sequence[Address]) -> list[Path]:
    return [each.path for each in addresses if each.scheme in ("file", "follow")]


def _install(
    service: Service,
    command: click.Command,
    values: dict[str, Any],
    reads: list[Path],
    writes: list[Path],
) -> None:
    if values["keys"]:
        service.take_keys(values["keys"])
        values["keys"] = service.keys
    reads += [Path(each) for each in options.plugins() if each.endswith(".py")]
    reads += [each for each in values.values() if isinstance(each, Path) and each not in writes]
    # A path that is a flag's whole value is made absolute. One within an address is not.
    flags = [each for each in values.values() if isinstance(each, Path)]
    is_relative = any(not each.is_absolute() for each in (*reads, *writes) if each not in flags)
    line = options.command_line(command, values)
    folder = Path.cwd() if is_relative else Path("/")
    read, written = [each.absolute() for each in reads], [each.resolve() for each in writes]
    for remark in service.install(line, folder, read, written):
        click.echo(remark, err=True)
