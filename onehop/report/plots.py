"""Which pictures suit a result, and the ones that are plots against one axis."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from onehop.report import maps
from onehop.results.prediction import predictor_of
from protocol.result import Result

STYLE: dict[Any, Any] = {
    "text.parse_math": False,
    "axes.formatter.use_mathtext": False,
    "figure.figsize": (7.5, 4.4),
    "figure.dpi": 110,
    "figure.constrained_layout.use": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
}
_MOST_NAMED = 8
_MOST_DRAWN = 100
_MOST_BARS = 40


def figures(result: Result) -> Iterator[tuple[str, Figure]]:
    suited = [_suited(result)] if result.estimate is not None else []
    if "cross_validation" in result.details:
        suited.append(("Cross-validation", _cross_validation))
    title = "Error rate" if result.learner == "decode" else "Learning curves"
    for name, draw in [*suited, (title, _curves)]:
        figure = Figure()
        draw(figure, result)
        yield name, figure


def _suited(result: Result) -> tuple[str, Callable[[Figure, Result], None]]:
    if "classes" in result.details and len(predictor_of(result).columns) == 2:
        return "Decision boundary", maps.boundary
    if "spectrum" in result.details:
        return "Spectrum", _spectrum
    return {
        "kmeans": ("Clusters", maps.clusters),
        "gaussian-mixture": ("Clusters", maps.clusters),
        "kalman": ("Track", _track),
        "particle": ("Track", _track),
        "kriged-kalman": ("Map", maps.field),
        "cartography": ("Power map", maps.power),
        "anomalies": ("Anomaly map", maps.anomalies),
        "power-grid": ("Bus voltages", _voltages),
        "decode": ("Bits", _bits),
    }.get(result.learner, ("Coefficients", _coefficients))


def _curves(figure: Figure, result: Result) -> None:
    axes = figure.subplots()
    curves = [(name, node.curve) for name, node in result.nodes.items() if node.curve]
    if not curves:
        axes.set_axis_off()
        axes.text(0.5, 0.5, "No node has recorded a curve.", ha="center")
        return
    if len(curves) > 1 and all(curve == curves[0][1] for _, curve in curves):
        curves = [("every node", curves[0][1])]
    is_few = len(curves) <= _MOST_NAMED
    values = [value for _, curve in curves for value in curve.values]
    if min(values) >= 0 < max(values) and result.learner != "decode":
        axes.set_yscale("log", nonpositive="mask")
    for at, (_, curve) in enumerate(curves[:_MOST_DRAWN]):
        axes.plot(curve.counts, curve.values, ".-", c=f"C{at * is_few}", alpha=1 if is_few else 0.3)
    axes.set(xlabel=curves[0][1].along, ylabel=curves[0][1].figure)
    if axes.get_yscale() == "log":
        maps.plain_ticks(axes.yaxis)
    if is_few:
        axes.legend(axes.lines, [maps.short(name) for name, _ in curves], frameon=False)
    else:
        axes.set_title(f"A line for each of {min(len(curves), _MOST_DRAWN)} nodes", size="medium")


def _coefficients(figure: Figure, result: Result) -> None:
    names = result.parameters[:_MOST_BARS]
    values = (result.estimate or [])[:_MOST_BARS]
    figure.set_figheight(1.2 + 0.28 * len(names))
    axes = figure.subplots()
    reach = None
    if intervals := result.details.get("confidence_intervals"):
        reach = np.abs(np.transpose(intervals[:_MOST_BARS]) - values)
        axes.set_xlabel("estimate, with its 95% interval")
    axes.bar_label(axes.barh(range(len(names)), values, xerr=reach), fmt="%.4g", padding=3)
    axes.set_yticks(range(len(names)), list(map(maps.short, names)))
    axes.axvline(0, c="black", lw=0.8)
    axes.use_sticky_edges = False
    axes.margins(x=0.15)
    axes.invert_yaxis()


def _cross_validation(figure: Figure, result: Result) -> None:
    validation = result.details["cross_validation"]
    setting = validation["setting"]
    values = np.array(list(validation["scores"]), float)
    scores = np.array(list(validation["scores"].values()), float)
    axes = figure.subplots()
    if values.min() > 0:
        axes.set_xscale("log")
    elif values.max() > 0:
        axes.set_xscale("symlog", linthresh=values[values > 0].min())
    is_few = scores.shape[1] <= _MOST_NAMED
    folds = axes.plot(values, scores, lw=1, alpha=0.6, c=None if is_few else "C0")
    (mean,) = axes.plot(values, scores.mean(axis=1), ".-", c="black", lw=2)
    chosen = axes.axvline(result.details[setting], c="black", ls=":")
    axes.set(xlabel=setting, ylabel=f"{validation['scoring']} on the fold left out")
    maps.plain_ticks(axes.xaxis)
    names = [f"fold {maps.short(name)}" for name in validation["folds"]] if is_few else ["a fold"]
    axes.legend(
        [mean, chosen, *folds[: len(names)]],
        ["mean", f"chosen: {result.details[setting]:.4g}", *names],
        frameon=False,
    )


def _spectrum(figure: Figure, result: Result) -> None:
    axes = figure.subplots()
    spectrum = result.details["spectrum"]
    axes.plot(spectrum["frequency"], 10 * np.log10(spectrum["power"]))
    for peak in spectrum["peaks"][:3]:
        axes.axvline(peak, c="C1", ls=":", label=f"peak at {peak:.3f}")
    axes.set(xlabel="radians a sample", ylabel="power (dB)")
    axes.legend(frameon=False)


def _bits(figure: Figure, result: Result) -> None:
    figure.set_figheight(3)
    axes = figure.subplots()
    posterior = np.array(result.details["posterior"][:120])
    labels = {"xlabel": "bit", "ylabel": "probability of a 1"}
    if posterior.ndim > 1:
        posterior = posterior.max(axis=1)
        labels = {"xlabel": "symbol", "ylabel": "probability of the likeliest value"}
    axes.plot(np.arange(len(posterior)) + 1, posterior, ".")
    axes.set(**labels, ylim=(-0.05, 1.05))


def _track(figure: Figure, result: Result) -> None:
    track = result.details["track"] or [[0, *(result.estimate or [])[:4]]]
    times = [each[0] for each in track]
    entries = np.array([each[1:] for each in track]).T
    if result.parameters[:2] == ["x", "y"]:
        maps.path(figure, result, entries[0], entries[1])
        return
    rows = figure.subplots(len(entries), sharex=True, squeeze=False)[:, 0]
    for axes, name, values in zip(rows, result.parameters, entries, strict=False):
        axes.plot(times, values)
        axes.set_ylabel(maps.short(name))
    rows[-1].set_xlabel("time")
    if isinstance(times[0], str):
        rows[-1].xaxis.set_major_locator(MaxNLocator(3, integer=True))


def _voltages(figure: Figure, result: Result) -> None:
    details = result.details
    rows = figure.subplots(2, sharex=True)
    for axes, part, unit in zip(rows, ("magnitude", "angle"), ("per unit", "degrees"), strict=True):
        buses = details["buses"]
        if truth := details.get("truth"):
            axes.plot(buses, truth[part], "_", c="black", ms=14, label="true")
        axes.plot(buses, details["relaxation"][part], "x", c="C1", label="relaxation")
        axes.plot(buses, details[part], "o", c="C0", ms=4, label="estimate")
        axes.set_ylabel(f"{part} ({unit})")
    rows[1].set_xlabel("bus")
    rows[0].legend(frameon=False, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))
