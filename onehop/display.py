"""Progress and results for a person at a terminal. Users' text is never read as markup."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager

import numpy as np
from rich import box
from rich.console import Console
from rich.live import Live
from rich.spinner import Spinner
from rich.table import Table
from rich.text import Text

from protocol.result import Result

_COLOURS = {"converged": "green", "running": "cyan", "waiting": "cyan"}


def _text(words: str, style: str = "") -> Text:
    return Text("".join(each if each.isprintable() else "?" for each in words), style)


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


@contextmanager
def live_progress() -> Iterator[Callable[[Result], None] | None]:
    """A line on standard error that follows the run, if that is a terminal."""
    console = Console(stderr=True)
    if not console.is_terminal:
        yield None
        return
    spinner = Spinner("dots", "starting")
    with Live(spinner, console=console, transient=True, redirect_stdout=False):
        yield lambda result: spinner.update(text=_progress_line(result))


def _progress_line(result: Result) -> Text:
    nodes = result.nodes.values()
    statuses = Counter(node.status for node in nodes)
    parts = [", ".join(f"{count} {status}" for status, count in sorted(statuses.items()))]
    parts += [f"step {max(node.steps for node in nodes):,}"]
    estimates = [node.estimate for node in nodes if node.estimate]
    if len(estimates) > 1 and (size := np.abs(estimates).max()):
        parts.append(f"nodes differ by {np.ptp(estimates, axis=0).max() / size:.0e}")
    return Text("  |  ".join(parts))


def show_result(result: Result, beside: Mapping[str, Sequence[float]] = {}) -> None:
    """The named coefficients, with other models' `beside` them, and how the run went."""
    console = Console(highlight=False)
    if result.estimate is not None:
        models = {"estimate": result.estimate, **beside}
        table = _table("parameter", *models)
        for name, *values in zip(result.parameters, *models.values(), strict=True):
            table.add_row(_text(name), *(f"{value:.7g}" for value in values))
        console.print(table)
    if result.status != "converged":
        console.print(_node_table(result))
    nodes = result.nodes.values()
    figures = (
        f"{_count(len(nodes), 'node')}, {_count(sum(node.rows for node in nodes), 'row')} "
        f"({sum(node.skipped for node in nodes):,} skipped), "
        f"{_count(max((node.steps for node in nodes), default=0), 'step')}, {result.seconds:.2f} s"
    )
    status = _text(result.status, f"bold {_COLOURS.get(result.status, 'red')}")
    console.print(status + Text(f": {figures}"), soft_wrap=True)


def show_remarks(result: Result) -> None:
    """Warnings, and why the run fell short, on standard error."""
    console = Console(stderr=True, highlight=False, soft_wrap=True)
    for warning in result.warnings:
        console.print(_text(f"onehop: warning: {warning}", "yellow"))
    if result.reason:
        console.print(_text(f"onehop: {result.status}: {result.reason}", "red"))


def _table(label: str, *figures: str) -> Table:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    table.add_column(label, overflow="fold")
    for heading in figures:
        table.add_column(_text(heading), justify="right", no_wrap=True)
    return table


def _node_table(result: Result) -> Table:
    table = _table("node", "status", "rows", "skipped", "steps")
    for name, node in result.nodes.items():
        figures = (f"{count:,}" for count in (node.rows, node.skipped, node.steps))
        table.add_row(_text(name), node.status, *figures)
    return table
