"""The `rejoin` command: the operator's word that a sensor has been recalibrated."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from onehop.cli import options, services
from onehop.cli.remarks import printable
from protocol.errors import InputError, quoted

if TYPE_CHECKING:
    from protocol.transport.keys import Keyring

_OUTCOMES = {
    "quarantine": "was in quarantine, and has rejoined",
    "stuck": "was not in quarantine, and now takes its stuck readings for real",
    None: "is not in quarantine",
}


@click.command()
@click.argument("url")
@options.timeout
@options.keys
@options.node
def rejoin(url: str, timeout: float, keys: Path | None, node: str | None) -> None:
    """End the quarantine of the node that listens at URL, after a recalibration.

    With --keys, this takes the operator's key or the node's own. For a dial-only node, send its
    process SIGUSR1.
    """
    from onehop.runtime.client import ask_to_rejoin

    keyring = _keyring(keys, node, timeout) if keys else None
    name, ended = ask_to_rejoin(url, timeout, keyring, node)
    click.echo(printable(f"Node {quoted(name)} {_OUTCOMES[ended]}."))


def _keyring(keys: Path, node: str | None, timeout: float) -> "Keyring | None":
    from protocol.transport.key_files import secret_path
    from protocol.transport.keys import OPERATOR, Keyring

    if not node:
        raise InputError("with --keys, say which node it is: --node NAME")
    keyring = services.visitor(keys, node, timeout)
    if keyring and keyring.own.name not in (OPERATOR, node):
        if not secret_path(keys, node).exists():
            raise InputError(
                f"only the operator or {quoted(node)} itself may end its quarantine, "
                f"and {keys} has the secret key of neither"
            )
        return Keyring(keys, node)
    return keyring
