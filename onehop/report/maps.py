"""The pictures that are drawn over a plane."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter, NullFormatter

from onehop.results.prediction import predictor_of
from protocol.peer import Array
from protocol.result import Result

_SIDE = 120
_MOST_BANDS = 6
_MOST_ANOMALIES = 40


def short(name: str) -> str:
    return name if len(name) <= 28 else f"{name[:27]}\N{HORIZONTAL ELLIPSIS}"


def plain_ticks(axis: Axis) -> None:
    """A log axis is labelled in mathematical markup, which is off so that names stay text."""
    low, high = axis.get_view_interval()
    axis.set_major_formatter(FormatStrFormatter("%g"))
    axis.set_minor_formatter(FormatStrFormatter("%g") if high < 10 * low else NullFormatter())


def _truth(result: Result, key: str) -> list[Any]:
    return list(result.details.get("truth", {}).get(key, []))


def _over(
    places: Array, read: Callable[[Array], Any], margin: float = 0.05
) -> tuple[Array, Array, Array]:
    """A function's values on a mesh that covers the places."""
    low = np.nanmin(places, axis=0)
    high = np.nanmax(places, axis=0)
    room = np.where(high > low, margin * (high - low), 1.0)
    east, north = np.meshgrid(*np.linspace(low - room, high + room, _SIDE).T)
    return east, north, np.reshape(read(np.column_stack([east.ravel(), north.ravel()])), east.shape)


def _label(axes: Axes, names: list[str]) -> None:
    axes.set(xlabel=short(names[0]), ylabel=short(names[1]) if len(names) > 1 else "")


def boundary(figure: Figure, result: Result) -> None:
    """With no rows to go by, it is drawn about the point of the boundary nearest the origin."""
    axes = figure.subplots()
    classes = result.details["classes"]
    points = _truth(result, "points")
    predictor = predictor_of(result)
    places = np.array([each[:2] for each in points], float)
    if not points:
        slopes = np.array((result.estimate or [])[:2])
        level = (result.estimate or [0])[-1]
        squared = slopes @ slopes or 1.0
        places = -level * slopes / squared + np.array([[-4, -4], [4, 4]]) / np.sqrt(squared)
    regions = _over(places, lambda mesh: [classes.index(each) for each in predictor.apply(mesh)])
    levels = np.arange(len(classes) + 1) - 0.5
    colours = [f"C{at}" for at in range(len(classes))]
    axes.contourf(*regions, levels, colors=colours, alpha=0.18)
    for name, colour in zip(classes, colours, strict=True):
        own = np.array([each[:2] for each in points if each[2] == name], float).reshape(-1, 2)
        axes.scatter(own[:, 0], own[:, 1], 12, colour, label=f"class {short(name)}")
    _label(axes, predictor.columns)
    axes.legend()


def clusters(figure: Figure, result: Result) -> None:
    """In the first two features."""
    axes = figure.subplots()
    names = result.details["features"]
    centres = np.pad(np.reshape(result.estimate or [], (-1, len(names))), ((0, 0), (0, 1)))
    rows = _truth(result, "points") if len(names) > 1 else []
    if (points := np.array([each[:2] for each in rows], float)).size:
        found = predictor_of(result).apply(points) if len(names) == 2 else [None] * len(points)
        axes.scatter(points[:, 0], points[:, 1], 8, [f"C{each or 0}" for each in found], alpha=0.5)
    turn = np.linspace(0, 2 * np.pi, 100)
    for centre, spread in zip(
        centres, result.details.get("covariances", ()) if len(names) > 1 else (), strict=False
    ):
        outline = 2 * np.linalg.cholesky(np.array(spread)[:2, :2]) @ [np.cos(turn), np.sin(turn)]
        axes.plot(*(centre[:2, None] + outline), c="black", lw=0.8)
    axes.scatter(centres[:, 0], centres[:, 1], 90, "black", marker="X", edgecolors="white")
    for number, centre in enumerate(centres):
        axes.annotate(
            str(number), centre[:2], (9, 9), textcoords="offset points", backgroundcolor="white"
        )
    _label(axes, names)


def path(figure: Figure, result: Result, east: Array, north: Array) -> None:
    axes = figure.subplots()
    if track := _truth(result, "track"):
        axes.plot(*np.transpose(track), c="black", lw=0.8, label="true", zorder=3)
    axes.plot(east, north, ".", c="C0", label="estimate")
    axes.plot(east[-1], north[-1], "o", c="C3", label="latest")
    if sensors := _truth(result, "sensors"):
        axes.plot(*np.transpose(sensors), "^", c="C1", label="sensors")
    axes.set(xlabel="x", ylabel="y", aspect="equal")
    figure.legend(frameon=False, loc="outside right center")


def field(figure: Figure, result: Result) -> None:
    predictor = predictor_of(result)
    knots = np.array(result.details["knots"])
    panels = {
        short(result.data.target or "field"): predictor.apply,
        "its standard deviation": lambda mesh: np.sqrt(predictor.others["variance"](mesh)),
    }
    figure.set_figheight(3.4)
    for axes, (title, read) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        figure.colorbar(axes.contourf(*_over(knots, read), 14), ax=axes, shrink=0.8)
        axes.plot(*knots.T, ".", c="white", mec="black", mew=0.5)
        axes.set(title=title, aspect="equal")
        _label(axes, predictor.columns)


def power(figure: Figure, result: Result) -> None:
    details = result.details
    predictor = predictor_of(result)
    bands = (details["occupied"] or result.parameters)[:_MOST_BANDS]
    columns = min(len(bands), 2)
    figure.set_figheight(3.3 * (rows := -(-len(bands) // columns)))
    for at, band in enumerate(bands):
        axes = figure.add_subplot(rows, columns, at + 1)
        mapped = _over(np.array(details["map"]["centres"]), predictor.others[band], 0)
        figure.colorbar(axes.contourf(*mapped, 14), ax=axes, shrink=0.8)
        found = [(each["x"], each["y"]) for each in details["transmitters"] if each["band"] == band]
        axes.plot(*np.reshape(found, (-1, 2)).T, "+", c="red", ms=11, label="likely transmitter")
        if true := [each[1:3] for each in _truth(result, "transmitters") if each[0] == band]:
            axes.plot(*np.transpose(true), "o", mfc="none", c="black", ms=11, label="true")
        axes.set(title=short(band), aspect="equal")
        _label(axes, predictor.columns)
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=2, frameon=False)


def anomalies(figure: Figure, result: Result) -> None:
    """The highest ranked, by flow and time. A mark's area is its score."""
    found = result.details["anomalies"][:_MOST_ANOMALIES]
    flows = sorted({each["flow"] for each in found})
    figure.set_figheight(1.6 + 0.2 * len(flows))
    axes = figure.subplots()
    sizes = np.array([each["size"] for each in found])
    scores = np.array([each["score"] for each in found])
    largest = np.abs(sizes).max(initial=1e-300)
    marks = axes.scatter(
        [each["row"] for each in found],
        [flows.index(each["flow"]) for each in found],
        150 * scores / scores.max(initial=1e-300),
        sizes,
        cmap="coolwarm",
        vmin=-largest,
        vmax=largest,
        edgecolors="grey",
    )
    planted = _truth(result, "anomalies")
    if true := [(row, flows.index(flow)) for flow, row in planted if flow in flows]:
        axes.plot(*np.transpose(true), "+", c="black", label="planted")
        figure.legend(frameon=False, loc="outside upper center")
    axes.set_yticks(range(len(flows)), list(map(short, flows)), size="small")
    axes.grid(axis="y", alpha=0.3)
    axes.set_xlabel("row")
    figure.colorbar(marks, label="size")
