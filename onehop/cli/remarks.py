"""What a result has to say on standard error, beside a table or JSON."""

import os
from typing import TYPE_CHECKING

import click

from protocol.errors import counted

if TYPE_CHECKING:
    from protocol.result import Result


def printable(words: str) -> str:
    """Users' text must not reach a terminal as control codes."""
    return "".join(each if each.isprintable() else "?" for each in words)


def show_remarks(result: "Result") -> None:
    """Warnings, and why the run fell short."""
    for warning in result.warnings:
        _say(f"warning: {warning}", "yellow")
    if overflow := sum(node.overflow for node in result.nodes.values()):
        _say(f"warning: {counted(overflow, 'row')} came too fast and were dropped", "yellow")
    if result.reason:
        _say(f"{result.status}: {result.reason}", "red")


def _say(words: str, colour: str) -> None:
    is_plain = os.environ.get("NO_COLOR")
    click.secho(f"onehop: {printable(words)}", fg=None if is_plain else colour, err=True)
