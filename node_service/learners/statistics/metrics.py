"""How well a model fits some rows: sums over the rows, and the metrics that follow from them.

Every sum adds over sites, so one function gives a site's metrics, the pooled ones and a file's.
Definitions are scikit-learn's with `sample_weight`, and statsmodels' for likelihoods.
"""

import math
from typing import TypeAlias

import numpy as np

from node_service.solve.learner import TargetKind
from protocol.peer import Array

FitSums: TypeAlias = dict[str, float]

# A scatter below this share of the second moment that it was taken from is rounding error.
_ROUNDING = 1e-13
# So is a deviation below this share of the centre.
_LAST_DIGITS = 1e-15


def residual_sums(ones: Array, residuals: Array, deviations: Array, centre: float) -> FitSums:
    """Each column has been multiplied by the roots of the weights, or has the same products.

    `deviations` are the targets, less a `centre` that is the same at every node.
    """
    return {
        "weight": float(ones @ ones),
        "squared_error": float(residuals @ residuals),
        "deviation": float(ones @ deviations),
        "squared_deviation": float(deviations @ deviations),
        "rounding": float(ones @ ones) * (_LAST_DIGITS * centre) ** 2,
    }


def row_sums(
    kind: TargetKind, scores: Array, target: Array, weights: Array, centre: float
) -> FitSums:
    """From each row's linear score. A class is given by its number.

    `centre` is near the target's mean, and is the same at every node.
    """
    sums = {"rows": float(len(weights)), "weight": float(weights.sum())}
    if kind in ("class", "margin"):
        return sums | _class_sums(kind, scores, target.astype(int), weights)
    means = np.exp(scores) if kind == "count" else scores
    roots = np.sqrt(weights)
    sums |= residual_sums(roots, roots * (target - means), roots * (target - centre), centre)
    if kind == "count":
        return sums | _count_sums(scores, target, weights, centre or 1.0)
    return sums | {
        "absolute_error": float(weights @ np.abs(target - means)),
        "log_weight": float(np.log(weights).sum()),
    }


def log_probabilities(scores: Array) -> Array:
    """A column for each class. One score a row means two classes, and is the second's log-odds."""
    if scores.ndim == 1:
        scores = np.column_stack([np.zeros(len(scores)), scores])
    return np.asarray(scores - np.logaddexp.reduce(scores, axis=1, keepdims=True))


def _class_sums(kind: TargetKind, scores: Array, classes: np.ndarray, weights: Array) -> FitSums:
    predicted = scores > 0 if scores.ndim == 1 else scores.argmax(axis=1)
    sums = {"correct": float(weights @ (predicted == classes))}
    if kind == "class":
        logs = log_probabilities(scores)[np.arange(len(classes)), classes]
        sums["log_loss"] = -float(weights @ logs)
    return sums


def _count_sums(logs: Array, counts: Array, weights: Array, centre: float) -> FitSums:
    means = np.exp(logs)
    log_counts = np.log(np.where(counts > 0, counts, 1.0))
    distinct, places = np.unique(counts, return_inverse=True)
    log_factorials = np.array([math.lgamma(count + 1) for count in distinct.tolist()])[places]
    squares = (counts - means) ** 2
    return {
        "deviance": 2 * float(weights @ (means - counts + counts * (log_counts - logs))),
        "pearson": float(weights @ (squares / np.maximum(means, 1e-100))),
        "saturated": float(weights @ (counts * (log_counts - 1) - log_factorials)),
        # With these three, the deviance of the mean alone follows.
        "count": float(weights @ counts),
        "count_over_centre": float(weights @ counts) / centre,
        "count_log_ratio": float(weights @ (counts * (log_counts - math.log(centre)))),
    }


def r_squared(sums: FitSums) -> float | None:
    """None if the target does not vary."""
    mean = sums["deviation"] / sums["weight"]
    scatter = sums["squared_deviation"] - mean * sums["deviation"]
    if scatter <= _ROUNDING * sums["squared_deviation"] + sums.get("rounding", 0.0):
        return None
    return 1 - sums["squared_error"] / scatter


def _d_squared(sums: FitSums) -> float | None:
    """The share of the Poisson deviance that the model explains."""
    if not sums["count"] or r_squared(sums) is None:
        return None
    log_mean = math.log(sums["count_over_centre"] / sums["weight"])
    null_deviance = 2 * (sums["count_log_ratio"] - sums["count"] * log_mean)
    return 1 - sums["deviance"] / null_deviance if null_deviance > 0 else None


def metrics_of(kind: TargetKind, sums: FitSums, auc: float | None = None) -> dict[str, float]:
    """A metric that is not defined on these rows is left out."""
    weight = sums["weight"]
    metrics: dict[str, float | None] = {"rows": round(sums["rows"]), "weight": weight}
    if weight and kind in ("number", "count"):
        metrics["rmse"] = math.sqrt(sums["squared_error"] / weight)
        metrics["r2"] = r_squared(sums)
    elif weight:
        metrics["accuracy"] = min(sums["correct"] / weight, 1.0)
        metrics["auc"] = auc
    if weight and kind == "count":
        metrics["d2"] = _d_squared(sums)
        metrics["deviance"] = sums["deviance"]
    if weight and kind == "class":
        metrics["log_loss"] = sums["log_loss"] / weight
        metrics["deviance"] = 2 * sums["log_loss"]
    return finite(metrics)


def finite(metrics: dict[str, float | None]) -> dict[str, float]:
    return {key: each for key, each in metrics.items() if each is not None and math.isfinite(each)}


def log_likelihood(kind: TargetKind, sums: FitSums, noise_variance: float | None) -> float:
    """A Gaussian's variance, if it is not known, is the likeliest one."""
    if kind == "class":
        return -sums["log_loss"]
    if kind == "count":
        return sums["saturated"] - sums["deviance"] / 2
    variance = noise_variance or sums["squared_error"] / sums["rows"]
    if not variance:
        return math.inf
    spread = sums["rows"] * math.log(2 * math.pi * variance) - sums["log_weight"]
    return -(spread + sums["squared_error"] / variance) / 2
