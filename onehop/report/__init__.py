"""A result as pictures: one HTML page that needs nothing else, or PNG files."""

import base64
import io
import re
import warnings
from collections.abc import Iterator
from html import escape
from itertools import chain, islice, repeat
from pathlib import Path

from msgspec.structs import replace

from node_service.data.tables.table import Table
from onehop.results.files import save_file
from onehop.results.prediction import levels_of, reading_details
from onehop.results.summary import (
    case_grid,
    estimate_grid,
    fit_grid,
    local_grid,
    ratio_grid,
    remarks,
)
from protocol.errors import InputError, require_extra
from protocol.result import Result

_MOST_ROWS = 200
_MOST_POINTS = 5_000
_STYLE = """
body { max-width: 860px; margin: 24px auto; padding: 0 16px; font: 15px/1.45 sans-serif; }
img { max-width: 100%; } h2 { margin-top: 1.6em; font-size: 17px; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: 3px 12px; border-bottom: 1px solid #e2e6ec; text-align: right; }
th:first-child, td:first-child { text-align: left; overflow-wrap: anywhere; }
.remark { color: #8a5200; }
"""


def with_points(result: Result, path: Path) -> Result:
    """With some of a file's rows, as their first two features and their label if they have one."""
    columns = list(result.data.features or result.details.get("features") or result.parameters)[:2]
    if result.data.formula:
        raise InputError("--data draws the first two features, so the job must have no formula")
    if levels_of(result).keys() & columns:
        raise InputError("--data draws the first two features, so they must be numbers")
    label = result.data.target if "classes" in result.details else None
    blocks = Table(path, result.data, columns).blocks(columns, label)
    labelled = (zip(b.values.tolist(), b.labels or repeat(""), strict=False) for b in blocks)
    rows = ([*row, name] for row, name in chain.from_iterable(labelled))
    truth = {"points": list(islice(rows, _MOST_POINTS))}
    return replace(result, details=result.details | {"truth": truth})


def _pictures(result: Result) -> Iterator[tuple[str, bytes]]:
    require_extra("matplotlib", "report", "a report")
    import matplotlib as mpl

    from onehop.report.plots import STYLE, figures

    # A name may have a letter that the font lacks, and that is no reason to fail.
    with mpl.rc_context(STYLE), warnings.catch_warnings(action="ignore"), reading_details():
        for title, figure in figures(result):
            image = io.BytesIO()
            figure.savefig(image, format="png", metadata={"Software": None})
            yield title, image.getvalue()


def write_pictures(result: Result, folder: Path) -> list[Path]:
    pictures = list(_pictures(result))
    return [
        save_file(folder / f"{re.sub(' ', '-', title.lower())}.png", png) for title, png in pictures
    ]


def write_page(result: Result, path: Path) -> Path:
    nodes = result.nodes
    title = escape(f"{result.learner}: {result.status}")
    rows = sum(node.rows for node in nodes.values())
    parts = [
        f'<!doctype html><html lang="en"><meta charset="utf-8"><title>onehop {title}</title>',
        f"<style>{_STYLE}</style><h1>{title}</h1>",
        f"<p>{len(nodes):,} nodes, {rows:,} rows, {result.seconds:.3g} s</p>",
        *(
            f'<p class="remark">{escape(each)}</p>'
            for each in (result.reason, *result.warnings)
            if each
        ),
    ]
    for name, png in _pictures(result):
        source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
        parts.append(f'<h2>{name}</h2><img alt="{name}" src="{source}">')
    with reading_details():
        grids = [
            grid(result) for grid in (case_grid, estimate_grid, ratio_grid, local_grid, fit_grid)
        ]
        parts += [_table(*grid) for grid in grids if grid]
        parts += [f"<p>{escape(each)}</p>" for each in remarks(result)]
    keys = ["rows", "skipped", "steps", "bytes_sent"]
    counts = [[k, v.status, *(f"{getattr(v, key):,}" for key in keys)] for k, v in nodes.items()]
    headings = ["node", "status", *(key.replace("_", " ") for key in keys)]
    parts.append(_table("Nodes", headings, counts))
    return save_file(path, "\n".join(parts).encode(errors="xmlcharrefreplace"))


def _table(title: str, headings: list[str], rows: list[list[str]]) -> str:
    def line(tag: str, cells: list[str]) -> str:
        return f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in cells)}</tr>"

    body = "".join(line("td", row) for row in rows[:_MOST_ROWS])
    more = f"<p>The first {_MOST_ROWS}.</p>" if len(rows) > _MOST_ROWS else ""
    return f"<h2>{title}</h2><table>{line('th', headings)}{body}</table>{more}"
