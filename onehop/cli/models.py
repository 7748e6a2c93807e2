"""Commands that explain a job or its result: `predict`, `score`, `report` and `analyze`."""

import csv
import json
import re
import sys
from pathlib import Path
from typing import TYPE_CHECKING

import click

from onehop.cli import options
from protocol.errors import quoted

if TYPE_CHECKING:
    from protocol.result import Result

_node = click.option(
    "--node",
    metavar="NAME",
    help="The node whose local terms or blend to use. With --keys, the node that is at URL.",
)
_horizon = click.option(
    "--horizon", type=click.IntRange(1), help="For a forecast with several horizons: which one."
)


@click.command()
@click.argument("result_path", metavar="RESULT | URL")
@click.argument("file", type=options.PATH)
@click.option("--probabilities", is_flag=True, help="Add the probability of each class.")
@click.option("--interval", is_flag=True, help="Add intervals for a new row and for its mean.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON, not CSV.")
@_node
@_horizon
@options.mapping
@options.keys
@options.http_token
@options.timeout
@options.plugin
def predict(
    result_path: str,
    file: Path,
    probabilities: bool,
    interval: bool,
    as_json: bool,
    node: str | None,
    horizon: int | None,
    mapping: Path | None,
    keys: Path | None,
    token_file: Path | None,
    timeout: float,
) -> None:
    """Print a prediction for each row of FILE, or NA where the model does not cover the row.

    The model is a saved result's, or the present one of the node or coordinator at URL.
    """
    from node_service.data.design.stated import formula_of
    from onehop.results.answers import Question, answer
    from onehop.results.files import load_result

    is_running = "://" in result_path
    if is_running:
        result = _running_result(result_path, node, keys, token_file, timeout)
        node = node or (next(iter(result.nodes)) if len(result.nodes) == 1 else None)
    else:
        result = load_result(Path(result_path))
    result = _site_result(result, node, horizon, mapping)
    predictor = Question(probabilities, interval).predictor(result)
    # All of the file is read first, so that a bad line leaves no half-written output.
    answered = answer(result, file, predictor)
    predictions, others = answered["predictions"], answered.get("columns", {})
    if not (is_running and result.status == "running"):
        _warn_unless_converged(result.status)
    formula = formula_of(result.data)
    if formula and formula.target and formula.target.function and "classes" not in result.details:
        click.echo(f"onehop: the predictions are of {quoted(formula.target.text)}", err=True)
    if (result.data.where or formula or predictor.lagging) and (gaps := predictions.count(None)):
        why = "lack a value, are filtered out, or have a term that is undefined"
        if predictor.lagging:
            step = result.details.get("step", "row")
            apart = "" if step == "row" else f", at steps of {step:g} in time"
            why = f"lack a value or an earlier row for a lag{apart}, or are filtered out"
        click.echo(f"onehop: {gaps:,} of the rows {why}, and get NA", err=True)
    is_weighted = any(map(result.settings.get, ("weight", "variance", "covariance")))
    if interval and is_weighted and "mean_lower" in others and "lower" in others:
        click.echo("onehop: warning: lower and upper are for a new row of weight 1", err=True)
    if as_json:
        click.echo(json.dumps(answered))
    else:
        rows = [["prediction", *others], *zip(predictions, *others.values(), strict=True)]
        csv.writer(sys.stdout, lineterminator="\n").writerows(map(_cell, row) for row in rows)


def _running_result(
    url: str, node: str | None, keys: Path | None, token_file: Path | None, timeout: float
) -> "Result":
    """Only the model is fetched, so the rows stay on this machine."""
    from onehop.cli.services import visitor
    from onehop.runtime.client import ask_status
    from onehop.runtime.web import fetch_status

    if url.startswith(("http://", "https://")):
        return fetch_status(url, token_file, timeout)
    return ask_status(url, timeout, visitor(keys, node, timeout), node if keys else None)


def _site_result(
    result: "Result", node: str | None, horizon: int | None, mapping: Path | None
) -> "Result":
    from msgspec.structs import replace

    from node_service.data.design.design import Design
    from node_service.data.tables.recoding import unused_names
    from onehop.jobs.site_files import read_mapping
    from onehop.results.answers import result_ahead
    from onehop.results.local import result_at

    if node is None and any("blend" in each.details for each in result.nodes.values()):
        click.echo("onehop: this is the network's model: for a node's blend, give --node", err=True)
    result = result_ahead(result_at(result, node), horizon)
    if isinstance(horizons := result.settings.get("horizon"), list) and len(horizons) > 1:
        click.echo(
            "onehop: this is for the shortest horizon: for another, give --horizon", err=True
        )
    data = result.data.mapped_by(read_mapping(mapping))
    if mapping:
        used = [*Design.of(data).inputs, *map(str, [data.target, *result.settings.values()])]
        for name in unused_names(data.mapping, used):
            click.echo(
                f"onehop: warning: {mapping} names {quoted(name)}, which the model does not use",
                err=True,
            )
    return replace(result, data=data)


def _warn_unless_converged(status: str) -> None:
    if status != "converged":
        click.echo(f"onehop: warning: this model's status is {status}", err=True)


def _cell(value: object) -> object:
    """A label that a spreadsheet would run as a formula is marked as text."""
    if isinstance(value, str) and re.match(r"[=@]|[-+](?![\d.]+(e[-+]?\d+)?$)", value):
        return f"'{value}"
    return "NA" if value is None else value


@click.command()
@click.argument("result_path", metavar="RESULT", type=options.PATH)
@click.argument("file", type=options.PATH)
@click.option("--json", "as_json", is_flag=True, help="Print JSON, not a table.")
@_node
@_horizon
@options.mapping
@options.plugin
def score(
    result_path: Path,
    file: Path,
    as_json: bool,
    node: str | None,
    horizon: int | None,
    mapping: Path | None,
) -> None:
    """Say how well a model fits the rows of FILE, which must hold the target too."""
    from onehop.cli.display import show_score
    from onehop.results.files import load_result
    from onehop.results.scoring import metrics_on, observed_in

    result = _site_result(load_result(result_path), node, horizon, mapping)
    metrics = metrics_on(result, observed_in(result, file))
    _warn_unless_converged(result.status)
    if as_json:
        click.echo(json.dumps(metrics, indent=1))
    else:
        show_score(file.name, metrics)


@click.command()
@click.argument("result_path", metavar="RESULT", type=options.PATH)
@click.option(
    "--out", "-o", type=options.PATH, metavar="FILE | DIR", help="[default: beside RESULT]"
)
@click.option("--png", is_flag=True, help="Write each picture as a file, not one HTML page.")
@click.option("--data", type=options.PATH, help="Rows to draw under a boundary or clusters.")
@options.plugin
def report(result_path: Path, out: Path | None, png: bool, data: Path | None) -> None:
    """Draw a result: its learning curves, and the picture that suits its learner."""
    from onehop.report import with_points, write_page, write_pictures
    from onehop.results.files import load_result

    result = load_result(result_path)
    result = with_points(result, data) if data else result
    out = out or (result_path if result_path.is_dir() else result_path.parent)
    if png:
        paths = write_pictures(result, out)
    else:
        is_page = out.suffix.lower() in (".html", ".htm")
        paths = [write_page(result, out if is_page else out / "report.html")]
    for path in paths:
        click.echo(path)


@click.command()
@click.argument("job", type=options.PATH)
@options.settings
@options.as_json
@options.plugin
def analyze(job: Path, settings: tuple[str, ...], as_json: bool) -> None:
    """Say how fast JOB should converge, and what would help, without running it."""
    from onehop.analysis import analyse
    from onehop.cli.display import show_analysis

    findings = analyse(job, settings)
    if as_json:
        click.echo(json.dumps(findings, indent=1))
    else:
        show_analysis(findings)
