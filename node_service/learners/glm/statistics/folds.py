"""Cross-validation: each fold's score, and the value that the scores choose."""

import math
from collections.abc import Sequence
from typing import Any

from node_service.learners.glm.settings import MAX_FOLDS, Tuning
from node_service.learners.glm.statistics.metrics import FitSums, r_squared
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


def scoring_of(settings: Tuning) -> str:
    return settings.scoring or settings.scorings[0]


def fold_score(settings: Tuning, sums: FitSums) -> float | None:
    """None if it is not defined on these rows."""
    scoring = scoring_of(settings)
    if any(each is None for each in sums.values()):
        return None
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


def path_details(settings: Tuning, path: PenaltyPath) -> dict[str, Any]:
    keys = [repr(value) for value in path.values]
    return {
        settings.tuned_key: chosen_value(path),
        "choices": dict(zip(keys, map(_mean, path.scores), strict=True)),
        "cross_validation": {
            "setting": settings.tuned_key,
            "scoring": scoring_of(settings),
            "folds": list(path.folds),
            "scores": dict(zip(keys, map(list, path.scores), strict=True)),
        },
    }
