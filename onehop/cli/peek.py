"""`onehop peek`: what a feed sends."""

from pathlib import Path
from typing import get_args

import click

from onehop.cli import options
from protocol.errors import counted
from protocol.job import PayloadFormat

_LONGEST_WAIT = 60.0


@click.command()
@click.argument("feeds", nargs=-1, required=True, metavar="FEED...")
@options.target
@click.option(
    "--seconds",
    type=click.FloatRange(0, 86_400),
    help="How long to listen.  [default: until the feed pauses, and 60 at most]",
)
@click.option(
    "--format",
    "form",
    type=click.Choice(get_args(PayloadFormat)),
    default="auto",
    help="The payloads' format, as in data.format.",
)
@options.keys
@options.insecure
def peek(
    feeds: tuple[str, ...],
    target: str | None,
    seconds: float | None,
    form: PayloadFormat,
    keys: Path | None,
    insecure: bool,
) -> None:
    """Show the fields that a feed sends, and print a job's lines for them."""
    from node_service.data.feeds.address import parse_address
    from node_service.data.feeds.opening import Access
    from node_service.data.feeds.survey import Survey
    from node_service.learners.registry import spec_of
    from onehop.cli.display import show_fields
    from onehop.inspection.peeking import draft, listen
    from onehop.jobs.job_file import toml_text
    from onehop.runtime.exposure import check_feed_exposure
    from protocol.transport.keys import Keyring

    addresses = [parse_address(text) for text in feeds]
    for address in addresses:
        check_feed_exposure(address, keys, insecure)
    survey = Survey(form)
    access = Access(Keyring(keys, None) if keys else None)
    listen(addresses, survey, access, seconds or _LONGEST_WAIT, until_quiet=seconds is None)
    data = draft(survey, target)
    show_fields(survey.fields())
    for remark in survey.unread:
        click.echo(f"onehop: warning: {remark}", err=True)
    if not data:
        click.echo(f"No field of {counted(survey.lines, 'line')} holds numbers.")
        return
    choice = "" if target else " Choose the target with --target."
    click.echo(f"# For the job, from {counted(survey.lines, 'line')}.{choice}")
    data |= {} if form == "auto" else {"format": form}
    learner = {"kind": "rls", **spec_of("rls").advised}
    click.echo(toml_text({"learner": dict(learner), "data": data}).strip())
