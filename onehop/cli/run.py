"""Commands that work on this machine's files: `run`, `check`, `demo` and `init`."""

import importlib
import json
import sys
import tempfile
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext, redirect_stdout
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from onehop.cli import options
from onehop.demos import DEMOS
from onehop.runtime.logs import log_to_stderr
from protocol.errors import BAD_INPUT, NOT_CONVERGED, InputError, quoted, suggestion, trying_to

if TYPE_CHECKING:
    from onehop.demos.context import Showing
    from onehop.jobs.plan import Plan
    from onehop.runtime.web import Http
    from protocol.result import Result

_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".data", ".gz", ".parquet", ".xlsx", ".npy")


@click.command()
@click.argument("paths", metavar="JOB | FILE...", nargs=-1, required=True, type=options.PATH)
@options.target
@options.formula
@options.learner
@options.settings
@options.simulate
@options.as_json
@options.out
@options.output
@options.policy
@options.accept_slow_rows
@options.keys
@options.insecure
@options.http
@options.http_token
@options.debug
@options.plugin
def run(
    paths: tuple[Path, ...],
    target: str | None,
    formula: str | None,
    learner: str | None,
    settings: tuple[str, ...],
    simulate: bool,
    as_json: bool,
    out: Path | None,
    outputs: tuple[str, ...],
    policy: Path | None,
    accept_slow_rows: bool,
    keys: Path | None,
    insecure: bool,
    http: str | None,
    token_file: Path | None,
    debug: bool,
) -> None:
    """Run a coordinator and one daemon per file, on this machine."""
    from msgspec.structs import replace

    from node_service.learners.jobs import is_stream
    from onehop.demos.context import Showing
    from onehop.jobs.site_files import read_policy
    from onehop.runtime.exposure import check_exposure, check_feed_exposure
    from onehop.runtime.web import http_from

    if debug:
        log_to_stderr("text", debug)
    plan = _plan(paths, _as_settings(target, formula, learner) + settings)
    plan = plan.with_outputs(outputs) if outputs else plan
    plan = plan.with_sites(
        keys=keys,
        policy=read_policy(policy),
        plugins=options.plugins(),
        accepts_slow_rows=accept_slow_rows,
    )
    for site in plan.sites:
        for source in site.sources:
            check_feed_exposure(source, keys, insecure)
        if not simulate and (address := plan.job.network.addresses.get(site.name)):
            check_exposure(address, keys, insecure)
    streams_to_stdout = any(each.scheme == "stdin" for site in plan.sites for each in site.outputs)
    if streams_to_stdout and as_json:
        raise InputError("--json and an output of - both want standard output: use --out")
    if http and simulate:
        raise InputError("--http shows real daemons, so it cannot go with --simulate")
    web = http_from(http, token_file)
    _prepare(out)
    seen: deque[Result] = deque(maxlen=1)
    try:
        result = _execute(plan, simulate, seen.append, web)
        status = None
    except SystemExit as signalled:
        # A live feed has no end, so a signal is how its run is ended. What it learnt is kept.
        if not (is_stream(plan.job) and seen):
            raise
        result = replace(seen[0], status="unconverged", reason="interrupted")
        status = signalled.code
    with redirect_stdout(sys.stderr if streams_to_stdout else sys.stdout):
        _conclude(Showing(result), as_json, out, status)


@click.command()
@click.argument("name", default="regression")
@click.option("--list", "listing", is_flag=True, help="Name the demos.")
@options.settings
@options.simulate
@options.as_json
@options.out
def demo(
    name: str,
    listing: bool,
    settings: tuple[str, ...],
    simulate: bool,
    as_json: bool,
    out: Path | None,
) -> None:
    """Run a worked case on generated data."""
    if listing:
        for each, description in DEMOS.items():
            click.echo(f"{each:14}{description}")
        return
    if name not in DEMOS:
        raise InputError(f"there is no demo {quoted(name)}: {suggestion(name, DEMOS)}")
    from onehop.demos.context import DemoContext

    _prepare(out)
    click.echo(f"{name}: {DEMOS[name]}", err=True)
    module = importlib.import_module(f"onehop.demos.{name.replace('-', '_')}")
    with tempfile.TemporaryDirectory(prefix="onehop-") as folder:
        execute = partial(_execute, simulate=simulate)
        showing = module.run(DemoContext(Path(folder), settings, simulate, execute))
    _conclude(showing, as_json, out, with_report=True)


@click.command()
@click.argument("paths", metavar="FILE...", nargs=-1, required=True, type=options.PATH)
@options.target
@options.formula
@options.learner
@options.settings
@click.option(
    "--out", "-o", type=options.PATH, metavar="JOB", default="job.toml", show_default=True,
    help="Where to write it; - for standard output.",
)  # fmt: skip
def init(
    paths: tuple[Path, ...],
    target: str | None,
    formula: str | None,
    learner: str | None,
    settings: tuple[str, ...],
    out: Path,
) -> None:
    """Write a commented job for some files."""
    from node_service.service.features import likely_categories
    from onehop.jobs.plan import plan_from_document
    from onehop.jobs.template import job_text, with_advised_settings

    document = _document(paths, _as_settings(target, formula, learner) + settings)
    plan = plan_from_document(document, Path())
    if {"features", "formula"}.isdisjoint(document["data"]) and plan.job.data.features:
        found = likely_categories(plan.job, plan.sites)
        if found:
            document["data"]["categorical"] = [*(plan.job.data.categorical or ()), *found]
            plan = plan_from_document(document, Path())
    document = with_advised_settings(document, plan.job)
    out = out / "job.toml" if out.is_dir() else out
    text = job_text(plan, document, out.parent)
    if out == Path("-"):
        click.echo(text, nl=False)
        return
    with trying_to(f"write {out}"), out.open("x", encoding="utf-8") as file:
        file.write(text)
    click.echo(f"Wrote {out}. Check its features, then: onehop run {out}", err=True)


@click.command()
@click.argument("paths", metavar="JOB | FILE...", nargs=-1, required=True, type=options.PATH)
@options.target
@options.formula
@options.learner
@options.settings
@options.as_json
@options.plugin
def check(
    paths: tuple[Path, ...],
    target: str | None,
    formula: str | None,
    learner: str | None,
    settings: tuple[str, ...],
    as_json: bool,
) -> None:
    """Say how each site's file is read, and where the sites disagree. It starts no daemon."""
    from onehop.cli.display import show_check
    from onehop.inspection import checking

    settings = _as_settings(target, formula, learner) + settings
    is_told = any(
        each.startswith(("data.target", "data.formula", "learner.kind")) for each in settings
    )
    if not (is_told or _is_job(paths, settings)):
        settings += _as_settings(None, None, "average")  # which needs no target
    findings = checking.check(_plan(paths, settings))
    if as_json:
        click.echo(json.dumps(findings, indent=1))
    else:
        show_check(findings)
    sys.exit(BAD_INPUT if findings["problems"] else 0)


def _is_job(paths: Sequence[Path], settings: Sequence[str]) -> bool:
    """A lone TOML file, or one that is not named like a table and has no table's settings."""
    first, *others = paths
    is_table = first.suffix.lower() in _TABLE_SUFFIXES or first.is_dir()
    is_told = any(each.startswith(("data.", "learner.kind")) for each in settings)
    return not others and (first.suffix.lower() == ".toml" or not (is_table or is_told))


def _plan(paths: Sequence[Path], settings: Sequence[str]) -> "Plan":
    from onehop.jobs.plan import plan_from_document, plan_from_file

    if _is_job(paths, settings):
        return plan_from_file(paths[0], settings)
    return plan_from_document(_document(paths, settings), Path())


def _as_settings(target: str | None, formula: str | None, learner: str | None) -> tuple[str, ...]:
    from onehop.jobs.job_file import toml_value

    given = {"data.target": target, "data.formula": formula, "learner.kind": learner}
    return tuple(f"{key}={toml_value(value)}" for key, value in given.items() if value is not None)


def _document(paths: Sequence[Path], settings: Sequence[str]) -> dict[str, Any]:
    from onehop.jobs.job_file import override

    document = {"data": {"files": [str(path) for path in paths]}}
    override(document, settings)
    return document


def _prepare(out: Path | None) -> None:
    from onehop.results.files import prepare_folder

    if out is not None:
        prepare_folder(out)


def _execute(
    plan: "Plan",
    simulate: bool,
    note: Callable[["Result"], None] = lambda result: None,
    http: "Http | None" = None,
) -> "Result":
    def watch(result: "Result") -> None:
        note(result)
        show(result)

    with _progress() as show:
        if simulate:
            from onehop.runtime import simulator

            return simulator.simulate(plan, watch)
        from onehop.runtime import local

        return local.run_daemons(plan, watch, http)


def _progress() -> AbstractContextManager[Callable[["Result"], None]]:
    """Rich is a tenth of a start-up, so it is imported only for something to show."""
    if not sys.stderr.isatty():
        return nullcontext(lambda result: None)
    from onehop.cli.display import live_progress

    return live_progress()


def _conclude(
    showing: "Showing",
    as_json: bool,
    out: Path | None,
    status: int | str | None = None,
    with_report: bool = False,
) -> None:
    from msgspec.structs import replace

    from onehop.cli.remarks import show_remarks
    from onehop.results.files import save_result, to_json

    result = showing.result
    extras = {"cases": showing.cases, "truth": showing.truth}
    result = replace(result, details=result.details | {k: v for k, v in extras.items() if v})
    if as_json:
        click.echo(to_json(result))
    else:
        from onehop.cli.display import show_result

        show_result(result, showing.beside)
    if showing.remark:
        click.echo(showing.remark, err=as_json)
    show_remarks(result)
    if out is not None:
        click.echo(f"Saved {save_result(result, out)}", err=True)
    if out is not None and with_report:
        from onehop.report import write_page

        try:
            click.echo(f"Saved {write_page(result, out / 'report.html')}", err=True)
        except InputError as error:
            click.echo(f"onehop: warning: no report: {error}", err=True)
    sys.exit(status or (0 if result.status == "converged" else NOT_CONVERGED))
