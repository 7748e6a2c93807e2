"""Progress and results for a person at a terminal. Users' text is never read as markup."""

import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from rich import box
from rich.console import Console
from rich.live import Live
from rich.measure import Measurement
from rich.spinner import Spinner
from rich.table import Table
from rich.text import Text

from coordinator.dashboard.samples import disagreement
from onehop.cli.remarks import printable
from onehop.results import summary
from protocol.alarms import ActiveAlarm
from protocol.errors import counted, listed
from protocol.events import Estimate
from protocol.result import NodeResult, Result

if TYPE_CHECKING:
    from node_service.data.feeds.survey import Field

_WATCH_INTERVAL = 0.1
_LONGEST_TABLE = 100
_MOST_SITES = 20
_WIDEST_LINE = 200
_FEED_TROUBLES = ("waiting", "silent", "stuck")
_RARE_COUNTS = ("set_aside", "quarantined", "filtered")
_DETAILS_SHOWN = (
    "classes",
    "scale",
    "inertia",
    "sizes",
    "log_likelihood",
    "weights",
    "occupied",
    "cost",
    "gap",
    "forgetting",
    "step_size",
)
_COLOURS = {"converged": "green", "running": "cyan", "waiting": "cyan"}


def _text(words: str, style: str = "") -> Text:
    return Text(printable(words), style)


def _figure(value: object) -> str:
    if isinstance(value, list | None):
        return ", ".join(map(_figure, value or ())) or "none"
    return f"{value:.6g}" if isinstance(value, float) else str(value)


@contextmanager
def live_progress() -> Iterator[Callable[[Result], None]]:
    """A line on standard error that follows the run, if that is a terminal."""
    console = Console(stderr=True)
    if not console.is_terminal:
        yield lambda result: None
        return
    spinner = Spinner("dots", "starting")
    # With no thread of its own, so that daemons can still be forked.
    with Live(
        spinner, console=console, auto_refresh=False, transient=True, redirect_stdout=False
    ) as live:

        def show(result: Result) -> None:
            spinner.update(text=_progress_line(result))
            live.refresh()

        yield show


def _progress_line(result: Result) -> Text:
    nodes = result.nodes.values()
    statuses = Counter(node.status for node in nodes)
    parts = [", ".join(f"{count} {status}" for status, count in sorted(statuses.items()))]
    parts += [
        counted(sum(node.rows for node in nodes), "row"),
        f"step {max(node.steps for node in nodes):,}",
    ]
    if alarms := [f"{name} ({each.kind})" for name, each in _alarms(result)]:
        parts.append(f"alarms at {listed(alarms, 3)}")
    if apart := disagreement(result):
        parts.append(f"nodes differ by {apart:.0e}")
    return _text("  |  ".join(parts))


def _alarms(result: Result) -> list[tuple[str, ActiveAlarm]]:
    return [(name, alarm) for name, node in result.nodes.items() for alarm in node.alarms]


def show_result(result: Result, beside: Mapping[str, Sequence[float]] = {}) -> None:
    """The named coefficients, with other models' `beside` them, and how the run went."""
    console = Console(highlight=False)
    if own_table := _OWN_TABLES.get(result.learner if result.details else ""):
        console.print(own_table(result.details))
    elif result.estimate and len(result.estimate) > _LONGEST_TABLE:
        console.print(f"{len(result.estimate):,} parameters: see them with --json or --out")
    elif result.estimate:
        _show_grids(console, summary.estimate_grid(result, beside), summary.ratio_grid(result))
    _show_grids(console, summary.local_grid(result, _LONGEST_TABLE))
    _show_grids(console, summary.fit_grid(result, _MOST_SITES))
    _show_grids(console, summary.error_grid(result, _MOST_SITES))
    for remark in summary.remarks(result):
        console.print(_text(remark), soft_wrap=True)
    for key in _DETAILS_SHOWN:
        if key in result.details:
            console.print(_text(f"{key}: {_figure(result.details[key])}"), soft_wrap=True)
    _show_grids(console, summary.case_grid(result))
    if peaks := result.details.get("spectrum", {}).get("peaks"):
        listed = ", ".join(f"{peak:.3f}" for peak in peaks[:5])
        console.print(f"spectral peaks, strongest first: {listed} radians a sample")
    nodes = result.nodes.values()
    if result.status != "converged" or any(node.set_aside or node.quarantined for node in nodes):
        console.print(_node_table(result))
    for name, node in result.nodes.items():
        if trouble := _feed_trouble(node):
            console.print(_text(f"{name}: {trouble}", "yellow"), soft_wrap=True)
    for name, alarm in _alarms(result):
        since = f" since row {alarm.row:,}" if alarm.row else ""
        line = f"{name}: {alarm.kind} alarm{since}: {alarm.message}"
        console.print(_text(line, "red"), soft_wrap=True)
    left_out = f"{sum(node.skipped for node in nodes):,} skipped"
    if set_aside := sum(node.set_aside for node in nodes):
        left_out += f", {set_aside:,} set aside"
    if quarantined := sum(node.quarantined for node in nodes):
        left_out += f", {quarantined:,} quarantined"
    if result.data.where:
        left_out += f", {sum(node.filtered for node in nodes):,} filtered out"
    if predicted := sum(node.predicted for node in nodes):
        left_out += f", {predicted:,} only predicted"
    figures = (
        f"{counted(len(nodes), 'node')}, {counted(sum(node.rows for node in nodes), 'row')} "
        f"({left_out}), "
        f"{counted(max((node.steps for node in nodes), default=0), 'step')}, {result.seconds:.4g} s"
    )
    status = _text(result.status, f"bold {_COLOURS.get(result.status, 'red')}")
    console.print(status + Text(f": {figures}"), soft_wrap=True)


def show_score(name: str, metrics: Mapping[str, float]) -> None:
    _show_grids(Console(highlight=False), summary.metrics_grid([(name, metrics)]))


def _show_grids(console: Console, *grids: summary.Grid | None) -> None:
    for grid in filter(None, grids):
        table = _table(*grid.headings)
        for row in grid.rows:
            table.add_row(*map(_text, row))
        # On a narrow terminal a line may wrap, but no figure is cut short.
        least = Measurement.get(console, console.options.update_width(_WIDEST_LINE), table).maximum
        table.width = least if least > console.width else None
        console.print(table, crop=False)


def show_estimates(estimates: Iterable[Estimate]) -> None:
    """A line for each, but no more than can be read."""
    console = Console(highlight=False, soft_wrap=True)
    shown = None
    for each in estimates:
        if shown and shown.status == each.status and 0 <= each.time - shown.time < _WATCH_INTERVAL:
            continue
        shown = each
        parts = [time.strftime("%H:%M:%S", time.localtime(each.time)), each.node, each.status]
        if each.mse is not None:
            parts += [f"row {each.row:,}", f"mse {each.mse:.4g}"]
        if each.mse_alone is not None:
            parts.append(f"alone {each.mse_alone:.4g}")
        named = zip(each.parameters, each.estimate, strict=False)
        parts += [f"{name}={value:.6g}" for name, value in named]
        console.print(_text("  ".join(parts)))


def show_analysis(findings: Mapping[str, Any], indent: str = "") -> None:
    console = Console(highlight=False, soft_wrap=True)
    for key, value in findings.items():
        label = f"{indent}{key if len(indent) > 2 else key.replace('_', ' ')}"
        if isinstance(value, dict):
            console.print(_text(label, "bold"))
            show_analysis(value, indent + "  ")
        elif isinstance(value, list) and value and isinstance(value[0], dict):
            console.print(_text(label, "bold"))
            console.print(_records(value, *value[0]))
        else:
            console.print(_text(f"{label:36} {_figure(value)}"))


def show_check(findings: Mapping[str, Any]) -> None:
    """What `onehop check` found at each site, then its warnings and problems."""
    console = Console(highlight=False, soft_wrap=True)
    for name, site in findings["sites"].items():
        console.print(_text(f"{name}: {site['source']}", "bold"))
        if columns := site.get("columns"):
            table = Table("column", "holds", "use", box=box.SIMPLE_HEAD, pad_edge=False)
            table.columns[0].overflow = "fold"
            for column, found in columns.items():
                table.add_row(*map(_text, (column, found["holds"], found["use"])))
            console.print(table)
        if "rows" in site:
            filtered = f"{site['filtered']:,} filtered out, " if site["filtered"] else ""
            kept = counted(site["rows"], "row")
            console.print(f"  {kept} kept, {filtered}{site['skipped']:,} skipped")
            for cause, count in site["skipped_by"].items():
                console.print(_text(f"    {count:,}: {cause}"))
        console.print()
    for warning in findings["warnings"]:
        console.print(_text(f"warning: {warning}", "yellow"))
    for problem in findings["problems"]:
        console.print(_text(f"problem: {problem}", "red"))
    if not findings["problems"]:
        console.print("no problem found", style="green")


def show_fields(fields: Mapping[str, Sequence["Field"]]) -> None:
    table = Table("field", "holds", "seen", "latest", "from", box=box.SIMPLE_HEAD)
    table.columns[0].overflow = "fold"
    for name, same in fields.items():
        senders = listed(["/".join(field.origin) for field in same], 2)
        count = f"{sum(field.count for field in same):,}"
        latest = "" if same[-1].latest is None else str(same[-1].latest)[:40]
        table.add_row(*map(_text, (name, same[-1].holds, count, latest, senders)))
    Console(highlight=False, width=_WIDEST_LINE).print(table)


def _table(label: str, *figures: str) -> Table:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    table.add_column(label, overflow="fold")
    for heading in figures:
        table.add_column(_text(heading), justify="right", no_wrap=True)
    return table


def _records(records: Iterable[Mapping[str, Any]], *keys: str) -> Table:
    table = _table(*(key.replace("_", " ") for key in keys))
    for record in records:
        table.add_row(*(_text(_figure(record[key])) for key in keys))
    return table


def _voltages(details: Mapping[str, Any]) -> Table:
    keys = ("bus", "magnitude", "angle")
    rows = zip(*(details.get(key, ()) for key in ("buses", *keys[1:])), strict=True)
    return _records((dict(zip(keys, row, strict=True)) for row in rows), *keys)


# Results that read better in their field's own terms than as a list of parameters.
_OWN_TABLES: dict[str, Callable[[Mapping[str, Any]], Table]] = {
    "anomalies": lambda d: _records(d.get("anomalies", ())[:15], "flow", "time", "size", "score"),
    "cartography": lambda d: _records(d.get("transmitters", ()), "band", "x", "y", "power"),
    "power-grid": _voltages,
}


def _node_table(result: Result) -> Table:
    nodes = result.nodes.values()
    rare = [key for key in _RARE_COUNTS if any(getattr(node, key) for node in nodes)]
    keys = ["rows", "skipped", *rare, "steps"]
    table = _table("node", "status", *(key.replace("_", " ") for key in keys))
    for name, node in result.nodes.items():
        table.add_row(_text(name), node.status, *(f"{getattr(node, key):,}" for key in keys))
    return table


def _feed_trouble(node: NodeResult) -> str:
    if node.feed_state not in _FEED_TROUBLES:
        return ""
    trouble = f"its feed is {node.feed_state}"
    if node.row_age is None:
        return trouble
    since = "it was opened" if node.feed_state == "waiting" else "its last row came"
    return f"{trouble}, and {since} {node.row_age:,.0f} s ago"
