"""Commands that use a finished model: `predict`."""

import json
import math
from pathlib import Path

import click

from onehop.cli import options


@click.command()
@click.argument("result_path", metavar="RESULT", type=options.PATH)
@click.argument("file", type=options.PATH)
@click.option("--json", "as_json", is_flag=True, help="Print JSON, not CSV.")
def predict(result_path: Path, file: Path, as_json: bool) -> None:
    """Print a prediction for each row of FILE, or NA where the row lacks a feature."""
    from onehop.prediction import predictions
    from onehop.results import load_result

    result = load_result(result_path)
    # All of the file is read first, so that a bad line leaves no half-written output.
    blocks = list(predictions(result, file))
    if result.status != "converged":
        click.echo(f"onehop: warning: this model's status is {result.status}", err=True)
    if as_json:
        values = [None if math.isnan(each) else each for block in blocks for each in block.tolist()]
        click.echo(json.dumps({"predictions": values}))
        return
    click.echo("prediction")
    for block in blocks:
        click.echo("\n".join("NA" if math.isnan(each) else repr(each) for each in block.tolist()))
