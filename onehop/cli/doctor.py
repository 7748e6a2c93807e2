"""The `doctor` command: which node or coordinator to examine, and how to show what was found."""

from collections.abc import Iterable, Iterator
from contextlib import chdir
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from onehop.cli import options, services
from onehop.cli.remarks import printable
from protocol.errors import BAD_INPUT, InputError, counted

if TYPE_CHECKING:
    from onehop.deployment.findings import Finding
    from onehop.deployment.records import Record

# What is examined, and the findings, which are made as they are read.
Examination = tuple[str, Iterable["Finding"]]


@click.command()
@click.argument("invitation", type=options.PATH, required=False)
@click.option("--name", help="The node's name in the job.")
@options.coordinator
@options.job
@options.settings
@options.site
@options.timeout
@click.option("--json", "as_json", is_flag=True, help="Print only the findings, as JSON.")
def doctor(invitation: Path | None, timeout: float, as_json: bool, **values: Any) -> None:
    """Check keys, names, ports, the clock, data and each link, and say what to do.

    With no flags, it checks what has been installed on this host, or has joined from this folder.
    Otherwise give it the flags of `onehop node`, or an INVITATION. It exits with 2 on a failure.
    """
    import msgspec

    findings: list[dict[str, str]] = []
    for subject, examination in _examinations(invitation, values, timeout):
        if not as_json:
            click.echo(subject)
        for finding in examination:
            findings.append({"subject": subject} | msgspec.structs.asdict(finding))
            if not as_json:
                _show(finding)
    failures = sum(each["outcome"] == "failed" for each in findings)
    if as_json:
        click.echo(msgspec.json.encode({"findings": findings}))
    else:
        click.echo(f"{counted(failures, 'check')} failed." if failures else "No check failed.")
    if failures:
        raise SystemExit(BAD_INPUT)


def _show(finding: "Finding") -> None:
    outcome = "FAILED" if finding.outcome == "failed" else finding.outcome
    click.echo(printable(f"  {outcome:8} {finding.check:12} {finding.detail}"))
    if finding.advice:
        click.echo(printable(f"  {'':8} {'':12} To do: {finding.advice}."))


def _examinations(
    file: Path | None, values: dict[str, Any], timeout: float
) -> Iterator[Examination]:
    from onehop.deployment.doctor import examine_invitation
    from onehop.deployment.install import Service
    from onehop.deployment.invitation import read_invitation
    from onehop.deployment.joining import has_joined, site_folder

    if file:
        invitation = read_invitation(file)
        name = invitation.name
        folders = [values["keys"]] if values["keys"] else []
        folders = folders or [site_folder(name) / "keys", Service(name).keys]
        keys = next((each for each in folders if has_joined(invitation, each)), None)
        if keys is None:
            yield f"invitation {file}", examine_invitation(invitation, timeout)
            return
        values |= {"name": name, "coordinator": invitation.coordinator, "keys": keys}
    if values["coordinator"] or values["job"] or values["keys"]:
        yield _from_flags(values, timeout)
    else:
        yield from _from_records(values, timeout)


def _from_flags(values: dict[str, Any], timeout: float, key_name: str | None = None) -> Examination:
    from onehop.deployment.doctor import Doctor
    from protocol.transport.addresses import check_reachable
    from protocol.transport.key_files import remembered_coordinator

    name = values["name"] or ""
    address = values["coordinator"]
    if not (address or values["job"]) and values["keys"]:
        address = remembered_coordinator(values["keys"])
    if bool(address) == bool(values["job"]):
        raise InputError("give either --coordinator or --job")
    if address:
        check_reachable(address)
    node_options, sources = services.node_options(values | {"name": name, "coordinator": address})
    if not name and (sources or values["job"] or values["bind"] or values["advertise"]):
        raise InputError("say which node it is: --name NAME")
    subject = f"node {name}" if name else f"coordinator {address}"
    return subject, Doctor(node_options, sources, timeout, key_name).examine()


def _from_records(given: dict[str, Any], timeout: float) -> Iterator[Examination]:
    """Flags that are given stand in for those recorded."""
    from protocol.transport.addresses import seen_from_here
    from protocol.transport.keys import COORDINATOR

    name = given["name"]
    # Paths that are given start here, and not in the record's folder.
    overrides = options.command_line(services.node, given)[1:]
    records = [each for each in _records() if not name or f"--name={name}" in each.arguments]
    if not records:
        raise InputError(
            "found no such node that this user has installed, or that has joined from this folder: "
            "give the flags of `onehop node`, or an invitation"
        )
    for record in records:
        command, *arguments = record.arguments
        with chdir(record.folder if Path(record.folder).is_dir() else "."):
            if command == "node":
                yield _from_flags(_node_values([*arguments, *overrides]), timeout)
            else:
                values = services.coordinator.make_context(command, arguments).params
                own = {"coordinator": seen_from_here(values["bind"]), "keys": values["keys"]}
                yield _from_flags(_node_values(["--name="]) | own, timeout, COORDINATOR)


def _node_values(arguments: list[str]) -> dict[str, Any]:
    values = services.node.make_context("node", arguments).params
    del values["install"]
    return values


def _records() -> list["Record"]:
    from onehop.deployment.install import Places
    from onehop.deployment.joining import FOLDER_PREFIX
    from onehop.deployment.records import records_in

    installed = sorted(Places.of_caller().settings.glob("*"))
    names = {each.name for each in installed}
    joined = sorted(Path().glob(f"{FOLDER_PREFIX}*"))
    joined = [each for each in joined if each.name.removeprefix(FOLDER_PREFIX) not in names]
    return records_in(installed + joined)
