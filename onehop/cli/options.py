"""Options that several commands share."""

from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import click

PATH = click.Path(path_type=Path, readable=False)

Callback = TypeVar("Callback", bound=Callable[..., None])

settings = click.option(
    "--set", "settings", multiple=True, metavar="SECTION.KEY=VALUE", help="Override a job's key."
)
as_json = click.option("--json", "as_json", is_flag=True, help="Print only the result, as JSON.")
out = click.option("--out", type=PATH, metavar="DIR", help="Save the result as DIR/result.json.")
simulate = click.option(
    "--simulate", is_flag=True, help="Run the same nodes in one process, on a virtual clock."
)
target = click.option("--target", metavar="COLUMN", help="The column to predict.")
formula = click.option("--formula", help='The model, such as "y ~ log(x) * sex".')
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


def _load_plugins(
    context: click.Context, option: click.Parameter, plugins: tuple[str, ...]
) -> None:
    context.meta["plugins"] = plugins
    if plugins:
        from node_service.learners.plugins import load_plugins

        load_plugins(plugins)


plugin = click.option(
    "--plugin",
    multiple=True,
    metavar="MODULE",
    expose_value=False,
    callback=_load_plugins,
    help="A module or .py file that defines a loss or a state model of your own.",
)
_seconds = partial(
    click.option, "--timeout", type=click.FloatRange(0, 3600), show_default=True, metavar="SECONDS"
)
timeout = _seconds(default=5.0, help="How long to wait for an answer.")
join_timeout = _seconds(default=30.0, help="How long to wait for the coordinator, the first time.")
folder = partial(click.option, type=PATH, show_default=True, metavar="DIR")

http = click.option(
    "--http", metavar="HOST:PORT", help="Serve the status and metrics over HTTP here."
)
http_token = click.option(
    "--http-token-file",
    "token_file",
    type=PATH,
    metavar="FILE",
    help="The token that --http asks for. Needed beyond loopback.",
)
debug = click.option(
    "--debug", is_flag=True, help="Log each change of parent, members, preconditioner or verdict."
)
log_format = click.option(
    "--log-format",
    type=click.Choice(["text", "json"]),
    default="text",
    show_default=True,
    help="How to write logs.",
)
install = click.option(
    "--install", is_flag=True, help="Run it as a systemd service, from now and at every boot."
)

policy = click.option(
    "--policy", type=PATH, metavar="FILE", help="The site's own rules on what a job may ask of it."
)

accept_slow_rows = click.option(
    "--accept-slow-rows",
    is_flag=True,
    help="Give no warning that neighbours can work out rows that come slowly.",
)

mapping = click.option(
    "--mapping",
    type=PATH,
    metavar="FILE",
    help="From the site's names, units and codes to the job's.",
)

# What a site chooses for its node. `node`, `join` and `doctor` all take these.
_SITE = (
    click.option("--data", type=PATH, help="This node's table."),
    click.option(
        "--feed",
        multiple=True,
        metavar="URL",
        help="Or its feed: -, follow:, tcp://, zmq:// or mqtt://. Repeat it to join several.",
    ),
    click.option("--history", type=PATH, help="Earlier rows, to learn before the live feed's."),
    output,
    click.option(
        "--covariance",
        "--routing",
        "--case",
        "side_file",
        type=PATH,
        help="Its copy of the file that the learner's key of that name means.",
    ),
    click.option("--bind", metavar="URL", help="Where to listen.  [default: 7001, or a free port]"),
    click.option(
        "--dial-only", is_flag=True, help="Listen on no port, as behind a firewall or NAT."
    ),
    click.option(
        "--advertise",
        metavar="URL",
        help="Where neighbours find it.  [default: --bind, or its route to the coordinator]",
    ),
    click.option("--state", type=PATH, metavar="DIR", help="Keep checkpoints here, and resume."),
    policy,
    accept_slow_rows,
    mapping,
    click.option(
        "--audit", type=PATH, metavar="FILE", help="Log what leaves the node, and for whom."
    ),
    http,
    http_token,
    keys,
    insecure,
    log_format,
    debug,
    plugin,
)
coordinator = click.option(
    "--coordinator", metavar="URL", help="Where to get the job and the neighbours."
)
job = click.option("--job", type=PATH, help="A job with network.addresses, for no coordinator.")


def site(command: Callback) -> Callback:
    for option in reversed(_SITE):
        command = option(command)
    return command


def plugins() -> tuple[str, ...]:
    """Those that the running command has loaded."""
    return tuple(click.get_current_context().meta.get("plugins", ()))


def command_line(command: click.Command, values: Mapping[str, Any]) -> list[str]:
    """The arguments of `onehop` that give the command these values, with paths made absolute."""
    values = {"plugin": plugins(), **values}
    words = [str(command.name)]
    for parameter in command.params:
        value = values.get(str(parameter.name))
        if not value or value == parameter.default:
            continue
        for each in value if parameter.multiple else [value]:
            text = str(each.absolute() if isinstance(each, Path) else each)
            if isinstance(parameter, click.Argument):
                words.append(text)
            else:
                words.append(parameter.opts[0] + ("" if each is True else f"={text}"))
    return words
