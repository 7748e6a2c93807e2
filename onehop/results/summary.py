"""The tables by which a model is judged, for the terminal, the report and `Model.summary`."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from node_service.data.design.stated import INTERCEPT
from onehop.results.scoring import scorable
from protocol.errors import counted
from protocol.result import Result

_METRICS = {
    "rows": "rows",
    "skipped": "skipped",
    "filtered": "filtered",
    "rmse": "RMSE",
    "r2": "R2",
    "d2": "D2",
    "accuracy": "accuracy",
    "log_loss": "log-loss",
    "auc": "AUC",
    "deviance": "deviance",
    "aic": "AIC",
}
_ERROR_KINDS = {
    "robust": "The standard errors are robust (HC1).",
    "clustered": "The standard errors are clustered by site.",
    "posterior": "The deviations and intervals are those of the posterior.",
}
_LARGEST_EXPONENT = 709


class Grid(NamedTuple):
    """A table of text. The first column holds names, and the others figures."""

    title: str
    headings: list[str]
    rows: list[list[str]]


def estimate_grid(result: Result, beside: Mapping[str, Sequence[float]] = {}) -> Grid:
    """The named coefficients, with other models' `beside` them, or else with their errors."""
    details = result.details
    estimate = result.estimate or []
    models: dict[str, Sequence[float]] = {"estimate": estimate}
    models |= {name: each for name, each in beside.items() if len(each) == len(estimate)}
    columns = {name: [f"{value:.7g}" for value in each] for name, each in models.items()}
    if "confidence_intervals" in details and len(models) == 1:
        is_posterior = details["inference"]["kind"] == "posterior"
        errors = [f"{error:.4g}" for error in details["standard_errors"]]
        columns["deviation" if is_posterior else "std. error"] = errors
        columns["2.5%"] = [f"{low:.4g}" for low, _ in details["confidence_intervals"]]
        columns["97.5%"] = [f"{high:.4g}" for _, high in details["confidence_intervals"]]
        if "p_values" in details:
            columns["p"] = [f"{p:.3g}" if p else "<1e-300" for p in details["p_values"]]
    rows = zip(result.parameters, *columns.values(), strict=False)
    return Grid("Estimate", ["parameter", *columns], list(map(list, rows)))


def local_grid(result: Result, most_rows: float = math.inf) -> Grid | None:
    """Each node's own coefficients, unless there are too many."""
    rows = []
    for name, node in result.nodes.items():
        errors = node.details.get("local_standard_errors", {})
        for parameter, value in node.details.get("local", {}).items():
            error = f"{errors[parameter]:.4g}" if parameter in errors else ""
            rows.append([f"{name}: {parameter}", f"{value:.7g}", error])
    width = 3 if any(error for *_, error in rows) else 2
    headings = ["local parameter", "estimate", "std. error"][:width]
    if not 0 < len(rows) <= most_rows:
        return None
    return Grid("Local terms", headings, [row[:width] for row in rows])


def ratio_grid(result: Result) -> Grid | None:
    """The slopes' exponentials, for a model that has intervals and a family that names them."""
    intervals = result.details.get("confidence_intervals")
    if not (intervals and (name := scorable(result).family.ratio_name)):
        return None
    entries = list(zip(result.parameters, result.estimate or (), intervals, strict=False))
    rows = [
        [parameter, *(f"{_exp(each):.4g}" for each in (value, *interval))]
        for parameter, value, interval in entries
        if not (result.data.intercept and parameter == INTERCEPT)
    ]
    title = f"{name.capitalize()}s"
    return Grid(title, ["parameter", name, "2.5%", "97.5%"], rows) if rows else None


def _exp(value: float) -> float:
    return math.inf if value > _LARGEST_EXPONENT else math.exp(value)


def metrics_grid(fits: Sequence[tuple[str, Mapping[str, float]]]) -> Grid:
    """A row for each set of rows that has been scored."""
    keys = [key for key in _METRICS if any(key in metrics for _, metrics in fits)]
    rows = [[name, *(_figure(metrics.get(key)) for key in keys)] for name, metrics in fits]
    return Grid("Fit", ["fit to", *(_METRICS[key] for key in keys)], rows)


def _figure(value: float | None) -> str:
    if value is None:
        return ""
    if isinstance(value, int):
        return f"{value:,}"
    return f"{value:.4g}" if abs(value) < 100 else f"{value:.6g}"


def case_grid(result: Result) -> Grid | None:
    """What a demo has compared."""
    cases = result.details.get("cases") or {}
    keys = list(dict.fromkeys(key for figures in cases.values() for key in figures))
    rows = [[name, *(_figure(each.get(key)) for key in keys)] for name, each in cases.items()]
    return Grid("Compared", ["case", *keys], rows) if rows else None


def fit_grid(result: Result, most_sites: float = math.inf) -> Grid | None:
    """The pooled metrics, and each site's unless there are too many."""
    if "metrics" not in result.details:
        return None
    sites = [
        (name, node.details["metrics"])
        for name, node in result.nodes.items()
        if "metrics" in node.details
    ]
    shown = sites if 1 < len(sites) <= most_sites else []
    held_out = result.details.get("cross_validation", {}).get("metrics")
    pooled = [
        ("all sites", result.details["metrics"]),
        *[("held-out folds", held_out)] * bool(held_out),
    ]
    return metrics_grid([*pooled, *shown])


def error_grid(result: Result, most_sites: float = math.inf) -> Grid | None:
    """A stream's recent mean squared errors at each node, beside those of learning alone."""
    rows = []
    for name, node in result.nodes.items():
        of_node = {
            "mse": node.mse,
            "mse_alone": node.mse_alone,
            "mse_persistence": node.mse_persistence,
        }
        horizons = node.details.get("horizons", {})
        named = {f"{name}, {horizon} ahead": each for horizon, each in horizons.items()}
        for label, errors in (named or {name: of_node}).items():
            if errors["mse_alone"] is not None:
                rows.append([label, *(_figure(errors[key]) for key in of_node)])
    width = 4 if any(row[-1] for row in rows) else 3
    if not rows or len(result.nodes) > most_sites:
        return None
    headings = ["recent error at", "mse", "alone", "persistence"]
    return Grid("Recent errors", headings[:width], [row[:width] for row in rows])


def remarks(result: Result) -> Iterator[str]:
    """Sentences on the standard errors, and on the choice of the penalty."""
    details = result.details
    if inference := details.get("inference"):
        if inference["kind"] == "none" and result.settings.get("standard_errors") != "none":
            yield f"No standard errors: {inference['reason']}."
        if inference["kind"] in _ERROR_KINDS:
            yield _ERROR_KINDS[inference["kind"]]
        yield from (f"A note on the errors: {note}." for note in inference.get("notes", ()))
    if "dispersion" in details:
        error = details.get("dispersion_standard_error")
        sure = "" if error is None else f", with a standard error of {error:.4g}"
        yield f"The dispersion is {details['dispersion']:.6g}{sure}."
    validation = details.get("cross_validation", {})
    if "score" in validation:
        score = "not defined" if validation["score"] is None else f"{validation['score']:.6g}"
        folds = counted(len(validation["folds"]), "fold")
        yield f"Cross-validation on {folds}: {validation['scoring']} is {score}."
    elif validation:
        setting = validation["setting"]
        chosen = details[setting]
        values = list(map(float, details["choices"]))
        yield (
            f"Cross-validation on {counted(len(validation['folds']), 'fold')} chose "
            f"{setting} = {chosen:.6g} among {counted(len(values), 'value')}: "
            f"{validation['scoring']} is {details['choices'][repr(chosen)]:.6g}."
        )
        if len(values) > 1 and chosen in (min(values), max(values)):
            yield "That is an end of the range, so a value beyond it may do better."


def summary_text(result: Result) -> str:
    status = f"{result.learner}: {result.status}"
    parts = [f"{status}: {result.reason}" if result.reason else status]
    grids = (estimate_grid(result), ratio_grid(result), local_grid(result), fit_grid(result))
    parts += [_as_text(grid) for grid in grids if grid and grid.rows]
    sentences = [*remarks(result), *(f"Warning: {each}" for each in result.warnings)]
    return "\n\n".join(filter(None, [*parts, "\n".join(sentences)]))


def _as_text(grid: Grid) -> str:
    rows = [grid.headings, *grid.rows]
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    lines = [
        "  ".join([name.ljust(first), *map(str.rjust, figures, widths)]).rstrip()
        for name, *figures in rows
    ]
    return "\n".join([lines[0], "-" * len(lines[0]), *lines[1:]])
