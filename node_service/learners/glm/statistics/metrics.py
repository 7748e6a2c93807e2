"""How well a model fits some rows: sums over the rows, and the metrics that follow from them.

Every sum adds over sites, so one function gives a site's metrics, the pooled ones and a file's.
Definitions are scikit-learn's with `sample_weight`, and statsmodels' for likelihoods.
"""

import math
from typing import TypeAlias, TypeGuard

import numpy as np

from node_service.data.design.classes import log_probabilities
from node_service.learners.glm.family import Family, Likelihood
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


def has_deviance(family: Family) -> TypeGuard[Likelihood]:
    """Whether a regression is judged by that, and not by its squared errors alone."""
    return isinstance(family, Likelihood) and not (family.is_linear or family.is_classifier)


def row_sums(
    family: Family,
    scores: Array,
    target: Array,
    weights: Array,
    level: float,
    dispersion: float | None = None,
) -> FitSums:
    """From each row's linear score. A class is given by its number.

    `level` is near the score of the target's mean, and is the same at every node.
    """
    sums = {"rows": float(len(weights)), "weight": float(weights.sum())}
    if family.is_classifier:
        return sums | _class_sums(family, scores, target.astype(int), weights)
    means = family.mean(scores)
    centre = float(family.mean(np.array([level]))[0]) if has_deviance(family) else level
    roots = np.sqrt(weights)
    sums |= residual_sums(roots, roots * (target - means), roots * (target - centre), centre)
    if has_deviance(family):
        return sums | _deviance_sums(family, scores, target, weights, level, dispersion)
    return sums | {
        "absolute_error": float(weights @ np.abs(target - means)),
        "log_weight": float(np.log(weights).sum()),
    }


def _class_sums(family: Family, scores: Array, classes: np.ndarray, weights: Array) -> FitSums:
    predicted = scores > 0 if scores.ndim == 1 else scores.argmax(axis=1)
    sums = {"correct": float(weights @ (predicted == classes))}
    if isinstance(family, Likelihood):
        logs = log_probabilities(scores)[np.arange(len(classes)), classes]
        sums["log_loss"] = -float(weights @ logs)
    return sums


def _deviance_sums(
    family: Likelihood,
    scores: Array,
    target: Array,
    weights: Array,
    level: float,
    dispersion: float | None,
) -> FitSums:
    losses, slopes, _ = family.derivatives(scores, target)
    information = np.maximum(family.information(scores, target), 1e-100)
    level_losses = family.derivatives(np.full(len(target), level), target)[0]
    sums = {
        "deviance": 2 * float(weights @ losses),
        "pearson": float(weights @ (slopes**2 / information)),
        # With these three, the deviance of the mean alone follows.
        "level_deviance": 2 * float(weights @ level_losses),
        "level": float(weights.sum()) * level,
        "target": float(weights @ target),
    }
    dispersion = family.dispersion or dispersion
    saturated = family.saturated(target, weights, dispersion) if dispersion else None
    return sums if saturated is None else sums | {"saturated": saturated}


def r_squared(sums: FitSums) -> float | None:
    """None if the target does not vary."""
    mean = sums["deviation"] / sums["weight"]
    scatter = sums["squared_deviation"] - mean * sums["deviation"]
    if scatter <= _ROUNDING * sums["squared_deviation"] + sums.get("rounding", 0.0):
        return None
    return 1 - sums["squared_error"] / scatter


def _d_squared(family: Likelihood, sums: FitSums) -> float | None:
    """The share of the deviance that the model explains.

    The deviance about any constant is that about the mean, plus the mean's own for every row.
    """
    if r_squared(sums) is None:
        return None
    level, mean = (np.array([sums[key] / sums["weight"]]) for key in ("level", "target"))
    null = sums["level_deviance"] - 2 * sums["weight"] * family.derivatives(level, mean)[0].item()
    return 1 - sums["deviance"] / null if null > 0 else None


def metrics_of(family: Family, sums: FitSums, auc: float | None = None) -> dict[str, float]:
    """A metric that is not defined on these rows is left out."""
    weight = sums["weight"]
    metrics: dict[str, float | None] = {"rows": round(sums["rows"]), "weight": weight}
    if weight and not family.is_classifier:
        metrics["rmse"] = math.sqrt(sums["squared_error"] / weight)
        metrics["r2"] = r_squared(sums)
    elif weight:
        metrics["accuracy"] = min(sums["correct"] / weight, 1.0)
        metrics["auc"] = auc
    if weight and has_deviance(family):
        metrics["d2"] = _d_squared(family, sums)
        metrics["deviance"] = sums["deviance"]
        metrics["pearson_chi2"] = None if family.dispersion else sums["pearson"]
    if weight and "log_loss" in sums:
        metrics["log_loss"] = sums["log_loss"] / weight
        metrics["deviance"] = 2 * sums["log_loss"]
    return defined(metrics)


def defined(metrics: dict[str, float | None]) -> dict[str, float]:
    return {key: each for key, each in metrics.items() if each is not None and math.isfinite(each)}


def headline(family: Family) -> str:
    """The metric that scikit-learn's `score` gives."""
    return "accuracy" if family.is_classifier else "d2" if has_deviance(family) else "r2"


def log_likelihood(family: Likelihood, sums: FitSums, dispersion: float | None) -> float | None:
    """`dispersion` is that for which the sums were made. A Gaussian's is the likeliest one."""
    if family.is_classifier:
        return -sums["log_loss"]
    dispersion = family.dispersion or dispersion
    if not family.is_linear:
        if dispersion and "saturated" in sums:
            return sums["saturated"] - sums["deviance"] / (2 * dispersion)
        return None
    variance = dispersion or sums["squared_error"] / sums["rows"]
    if not variance:
        return None
    spread = sums["rows"] * math.log(2 * math.pi * variance) - sums["log_weight"]
    return -(spread + sums["squared_error"] / variance) / 2
