"""Options that several commands share."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from protocol.errors import InputError

if TYPE_CHECKING:
    from node_service.feeds.address import Address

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
    "--insecure", is_flag=True, help="Allow unauthenticated sockets beyond loopback."
)
keys = click.option("--keys", type=PATH, metavar="DIR", help="Keys, as `onehop keys` makes them.")
node = click.option("--node", metavar="NAME", help="With --keys: the node that is at URL.")
output = click.option(
    "--output",
    "outputs",
    multiple=True,
    metavar="TO",
    help="Write estimates and predictions as JSON lines: a file, - or an MQTT topic.",
)
timeout = click.option(
    "--timeout",
    type=click.FloatRange(0, 3600),
    default=5.0,
    show_default=True,
    metavar="SECONDS",
    help="How long to wait for an answer.",
)


def check_exposure(bind: str, keys: Path | None, insecure: bool) -> None:
    from protocol.addresses import is_loopback

    if not (is_loopback(bind) or keys or insecure):
        raise InputError(
            f"{bind} is beyond loopback: give --keys, or --insecure if the network is trusted"
        )


def check_feed_exposure(source: "Address", keys: Path | None, insecure: bool) -> None:
    from protocol.addresses import is_loopback

    if source.scheme not in ("tcp", "zmq") or insecure or is_loopback(source.endpoint):
        return
    if source.scheme == "tcp":
        raise InputError(f"anyone who can reach {source} could send it rows: this needs --insecure")
    if keys and not source.publisher:
        raise InputError(f"{source} is not authenticated: add ?publisher=NAME to it, or --insecure")
