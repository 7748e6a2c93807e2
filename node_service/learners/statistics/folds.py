"""Cross-validation: each row's fold, each fold's score, and the value that the scores choose."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from node_service.data.design.categories import key_of
from node_service.learners.statistics.metrics import FitSums, r_squared
from node_service.learners.statistics.settings import DEFAULT_FOLDS, Scoring, Tuning
from node_service.solve.learner import Rows
from protocol.errors import InputError
from protocol.peer import Moments, PenaltyPath

# Mean scores that differ by less than this share are a tie, which the stronger penalty wins.
_TIE = 1e-12
# The sum whose mean each scoring takes, and its sign.
_MEANS = {
    "neg_mean_squared_error": ("squared_error", -1),
    "neg_mean_absolute_error": ("absolute_error", -1),
    "neg_mean_poisson_deviance": ("deviance", -1),
    "neg_log_loss": ("log_loss", -1),
    "accuracy": ("correct", 1),
}


class RowFolds:
    """Puts one node's rows in folds, a block at a time."""

    def __init__(self, settings: Tuning) -> None:
        self._settings = settings
        self._dealt = 0

    def assign(self, rows: Rows, site: str) -> dict[str, np.ndarray]:
        """The numbers of this block's rows, by fold. A row with no weight is in none."""
        count = len(rows.features)
        kept = np.arange(count) if rows.weights is None else np.flatnonzero(rows.weights)
        settings = self._settings
        if settings.folds == "site":
            names = [site]
            places = np.zeros(len(kept), int)
        elif settings.fold_column:
            assert rows.extra is not None
            names = [key_of(level) for level in rows.fold_levels]
            places = rows.extra[kept, 0].astype(int)
        else:
            names = [str(at + 1) for at in range(settings.folds or DEFAULT_FOLDS)]
            places = (self._dealt + np.arange(len(kept))) % len(names)
            self._dealt += len(kept)
        return {names[at]: kept[places == at] for at in np.flatnonzero(np.bincount(places))}


def fold_names(pooled: Moments) -> list[str]:
    """Whole numbers come first, in their own order."""
    return sorted(
        pooled.fold_weights, key=lambda name: name.rjust(20) if name.isdecimal() else name
    )


def scoring_of(settings: Tuning) -> Scoring:
    return settings.scoring or settings.scorings[0]


def fold_score(settings: Tuning, sums: FitSums) -> float | None:
    """None if it is not defined on these rows."""
    scoring = scoring_of(settings)
    if scoring == "r2":
        return r_squared(sums)
    key, sign = _MEANS[scoring]
    return sign * sums[key] / sums["weight"]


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


def path_details(settings: Tuning, path: PenaltyPath) -> dict[str, Any]:
    keys = [repr(value) for value in path.values]
    return {
        settings.tuned_key: chosen_value(path),
        "choices": dict(zip(keys, map(_mean, path.scores), strict=True)),
        "cross_validation": {
            "setting": settings.tuned_key,
            "scoring": scoring_of(settings),
            "folds": fold_names(path.moments),
            "scores": dict(zip(keys, map(list, path.scores), strict=True)),
        },
    }
