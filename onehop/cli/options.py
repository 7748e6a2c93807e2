"""Options that several commands share."""

from pathlib import Path

import click

PATH = click.Path(path_type=Path, readable=False)

settings = click.option(
    "--set", "settings", multiple=True, metavar="SECTION.KEY=VALUE", help="Override a job's key."
)
as_json = click.option("--json", "as_json", is_flag=True, help="Print only the result, as JSON.")
out = click.option("--out", type=PATH, metavar="DIR", help="Save the result as DIR/result.json.")
simulate = click.option(
    "--simulate", is_flag=True, help="Run the same nodes in one process, on a virtual clock."
)
target = click.option("--target", metavar="COLUMN", help="The column to predict.")
learner = click.option("--learner", metavar="KIND", help="What to fit.  [default: least-squares]")
insecure = click.option(
    "--insecure", is_flag=True, help="Allow listening beyond loopback, open to anyone."
)
