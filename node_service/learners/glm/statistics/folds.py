"""Cross-validation: each fold's score, and the value that the scores choose."""

import math
from collections.abc import Sequence
from typing import Any

from node_service.learners.glm.family import Family
from node_service.learners.glm.settings import MAX_FOLDS, Reporting, Tuning
from node_service.learners.glm.statistics.auc import pooled_auc
from node_service.learners.glm.statistics.metrics import FitSums, metrics_of, r_squared
from node_service.network.totals import Totals, values_of
from node_service.solve.messages import PenaltyPath
from protocol.errors import InputError, quoted

# Mean scores that differ by less than this share are a tie, which the stronger penalty wins.
_TIE = 1e-12
# The sum whose mean each scoring takes, and its sign. Any other is a family's deviance.
_MEANS = {
    "neg_mean_squared_error": ("squared_error", -1),
    "neg_mean_absolute_error": ("absolute_error", -1),
    "neg_log_loss": ("log_loss", -1),
    "accuracy": ("correct", 1),
}
_FOLD_METRICS = ("rmse", "r2", "d2", "accuracy", "auc", "log_loss")


def folds_in(totals: Totals) -> dict[str, float]:
    """The pooled weight of each fold. Whole numbers come first, in their own order."""
    weights = values_of(totals)["folds"].weights
    names = sorted(weights, key=lambda name: name.rjust(20) if name.isdecimal() else name)
    if len(names) < 2:
        raise InputError(
            "cross-validation needs two folds or more, but every usable row is in the fold "
            f"{quoted(names[0])}"
        )
    if len(names) > MAX_FOLDS:
        raise InputError(f"cross-validation: {len(names)} folds is past the limit of {MAX_FOLDS}")
    return {name: weights[name] for name in names}


def scoring_of(settings: Reporting) -> str:
    return settings.scoring or settings.allowed_scorings()[0]


def fold_metrics(family: Family, sums: FitSums) -> dict[str, float]:
    """Those that do not grow with the rows."""
    if any(each is None for each in sums.values()):
        return {}
    metrics = metrics_of(family, {"rows": 0.0} | sums, pooled_auc(sums))
    return {key: each for key, each in metrics.items() if key in _FOLD_METRICS}


def fold_score(settings: Reporting, sums: FitSums) -> float | None:
    """None if it is not defined on these rows."""
    scoring = scoring_of(settings)
    if any(each is None for each in sums.values()) or not sums["weight"]:
        return None
    if scoring == "roc_auc":
        return pooled_auc(sums)
    key, sign = _MEANS.get(scoring, ("deviance", -1))
    score = r_squared(sums) if scoring == "r2" else sign * sums[key] / sums["weight"]
    return score if score is not None and math.isfinite(score) else None


def _mean(scores: Sequence[float | None]) -> float | None:
    known = [score for score in scores if score is not None]
    return sum(known) / len(known) if len(known) == len(scores) else None


def chosen_value(path: PenaltyPath) -> float:
    means = zip(path.values, map(_mean, path.scores), strict=True)
    scored = {value: mean for value, mean in means if mean is not None}
    if not scored:
        raise InputError(
            "cross-validation gave no value a score on every fold: "
            "try other folds, or another learner.scoring"
        )
    best = max(scored.values())
    return next(value for value, mean in scored.items() if mean >= best - _TIE * abs(best))


def strength_on(path: PenaltyPath, settings: Tuning) -> float:
    """The value to try next, or the best once all are scored."""
    if path.is_finished:
        return chosen_value(path)
    return path.values[len(path.scores)] if path.scores else settings.strength


def path_details(settings: Reporting, path: PenaltyPath) -> dict[str, Any]:
    if (tuning := settings.tuning) is None:
        names = [name for name in _FOLD_METRICS if any(name in each for each in path.metrics)]
        by_fold = {name: [each.get(name) for each in path.metrics] for name in names}
        means = {name: _mean(each) for name, each in by_fold.items()}
        validation = {
            "scoring": scoring_of(settings),
            "score": _mean(path.scores[0]),
            "folds": list(path.folds),
            "fold_scores": list(path.scores[0]),
            "metrics": {name: mean for name, mean in means.items() if mean is not None},
            "fold_metrics": by_fold,
        }
        return {"cross_validation": validation}
    keys = [repr(value) for value in path.values]
    return {
        tuning.tuned_key: chosen_value(path),
        "choices": dict(zip(keys, map(_mean, path.scores), strict=True)),
        "cross_validation": {
            "setting": tuning.tuned_key,
            "scoring": scoring_of(settings),
            "folds": list(path.folds),
            "scores": dict(zip(keys, map(list, path.scores), strict=True)),
        },
    }
