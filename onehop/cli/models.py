"""Commands that use a finished model: `predict`."""

import csv
import json
import re
import sys
from pathlib import Path

import click

from onehop.cli import options


@click.command()
@click.argument("result_path", metavar="RESULT", type=options.PATH)
@click.argument("file", type=options.PATH)
@click.option("--json", "as_json", is_flag=True, help="Print JSON, not CSV.")
@options.plugin
def predict(result_path: Path, file: Path, as_json: bool) -> None:
    """Print a prediction for each row of FILE, or NA where the row lacks a feature."""
    from onehop.prediction import prediction_table, predictor_of
    from onehop.results import load_result

    result = load_result(result_path)
    # All of the file is read first, so that a bad line leaves no half-written output.
    table, others = prediction_table(result, file), list(predictor_of(result).others)
    if result.status != "converged":
        click.echo(f"onehop: warning: this model's status is {result.status}", err=True)
    if as_json:
        columns = {"columns": dict(zip(others, table[1:], strict=True))} if others else {}
        click.echo(json.dumps({"predictions": table[0]} | columns))
    else:
        rows = [["prediction", *others], *zip(*table, strict=True)]
        csv.writer(sys.stdout, lineterminator="\n").writerows(map(_cell, row) for row in rows)


def _cell(value: object) -> object:
    """A label that a spreadsheet would run as a formula is marked as text."""
    if isinstance(value, str) and re.match(r"[=@]|[-+](?![\d.]+(e[-+]?\d+)?$)", value):
        return f"'{value}"
    return "NA" if value is None else value
