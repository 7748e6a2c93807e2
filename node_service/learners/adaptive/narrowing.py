"""What is left of a stream's state when its job drops some features.

Second moments hold those of any of their columns, so least squares goes on as if it had never had
the others. A model that is itself the state, as in LMS, passes their part to the columns that stay.
"""

from typing import Any

import numpy as np

from node_service.data.design.design import Design
from node_service.data.feeds.expansion import expanded_columns
from node_service.learners.adaptive.lags import lags_of
from node_service.learners.adaptive.presentation import names_by_horizon
from node_service.learners.adaptive.screen import screened_columns
from node_service.learners.adaptive.settings import FilterSettings
from node_service.learners.adaptive.upgrade import upgraded
from node_service.learners.glm.local_terms.elimination import Split
from node_service.learners.numerics.qr_moments import QRMoments
from node_service.learners.spec import Learnt, Narrowing
from node_service.linalg import column_norms, column_places
from protocol.peer import Array

# In a part's state: factors, and rows that begin with the regressors.
_FACTORS = ("scatter", "older")
_ROWS = ("waiting", "unfolded", "latest", "regressors")


def _lag_names(settings: FilterSettings, design: Design) -> list[str]:
    return [lag.name for lag in lags_of(settings, design.names, design.target_name)]


def _guarded(design: Design) -> list[str]:
    names = expanded_columns(design)
    return [names[at] for at in screened_columns(design)[1]]


def _selected(rows: list[list[Any]], places: np.ndarray, width: int) -> list[list[Any]]:
    """Of the first `width` cells of each row, those at the `places`. The others all stay."""
    return [[*(row[at] for at in places), *row[width:]] for row in rows]


class _Regressors:
    def __init__(self, places: np.ndarray, width: int, intercept: bool, scatter: Any) -> None:
        """`scatter` is the state of the moments by which models are projected."""
        self._places = places
        self._width = width
        self._intercept = intercept
        self._qr = self._factor(scatter)

    def _factor(self, state: dict[str, Any]) -> QRMoments:
        qr = QRMoments(self._width)
        qr.restore(state)
        return qr

    def projected(self, models: Any) -> Array:
        models = np.array(models, float).reshape(-1, self._width + self._intercept)
        origin = self._qr.mean() * self._intercept
        rows = self._qr.about(origin)[:, 1:-1]
        sizes = column_norms(rows[:, self._places])
        sizes[sizes == 0] = 1.0
        slopes = models[:, : self._width]
        kept = slopes[:, self._places]
        lost = np.nan_to_num(rows @ slopes.T - rows[:, self._places] @ kept.T)
        kept = kept + np.linalg.lstsq(rows[:, self._places] / sizes, lost, 1e-9)[0].T / sizes
        moved = slopes @ origin[:-1] - kept @ origin[self._places]
        return np.hstack([kept, models[:, self._width :] + moved[:, None]])

    def narrowed(self, part: dict[str, Any]) -> dict[str, Any]:
        """The state of a forecaster, or of any of its parts."""
        state = dict(part)
        for key, value in part.items():
            if key in _FACTORS:
                state[key] = self._factor(value).with_columns(self._places).state()
            elif key in _ROWS:
                state[key] = _selected(value, self._places, self._width)
            elif key == "magnitudes":
                state[key] = [value[at] for at in self._places]
            elif key == "models":
                state[key] = self.projected(value).tolist()
            elif key == "stores":
                state[key] = list(map(self.narrowed, value))
            elif key == "own":
                state[key] = self.narrowed(value)
        return state


def narrowed(learnt: Learnt, narrowing: Narrowing) -> Learnt | None:
    """None if the job has a lag that it had not."""
    old_settings, old, settings, new, intercept = narrowing
    old_lags, lags = _lag_names(old_settings, old), _lag_names(settings, new)
    places = column_places([*new.keys, *lags], [*old.keys, *old_lags])
    if (places < 0).any():
        return None
    width = len(old.keys) + len(old_lags)
    state = upgraded(learnt.state, old.target_name)
    horizons = state["horizons"]
    regressors = [
        _Regressors(places, width, intercept, x["stores"][0]["scatter"]) for x in horizons
    ]
    model = None
    if learnt.model is not None and not new.local:
        models = zip(regressors, np.array(learnt.model).reshape(len(horizons), -1), strict=True)
        model = np.concatenate([each.projected(x).ravel() for each, x in models]).tolist()
    before = [*expanded_columns(old), *old_lags]
    held = column_places([*expanded_columns(new), *lags], before)
    unanswered = state["unanswered"]
    state = state | {
        "horizons": [each.narrowed(x) for each, x in zip(regressors, horizons, strict=True)],
        "screen": _screen(state["screen"], column_places(_guarded(new), _guarded(old))),
        "learning": _learning(state["learning"], regressors[0], held, len(before)),
        "unanswered": unanswered | {"rows": _selected(unanswered["rows"], places, width)},
    }
    names = Split.of(new, intercept, lags).shared_names
    return Learnt(state, names_by_horizon(names, settings.horizons), model)


def _learning(
    state: dict[str, Any], regressors: _Regressors, places: np.ndarray, width: int
) -> dict[str, Any]:
    """Its journals begin again. So does its test for a break, unless the node is in quarantine."""
    quarantine = state["quarantine"]
    if quarantine and quarantine["is_apart"]:
        quarantine = quarantine | {
            "test": regressors.narrowed(quarantine["test"]) | {"first": None},
            "move": None,
        }
    else:
        quarantine = None
    return state | {
        "journals": [None for _ in state["journals"]],
        "doubted": [_selected(rows, places, width) for rows in state["doubted"]],
        "holding": _selected(state["holding"], places, width),
        "quarantine": quarantine,
    }


def _screen(state: dict[str, Any], places: np.ndarray) -> dict[str, Any]:
    """Its first rows are not judged again."""
    guard = state.get("guard") if (places >= 0).all() else None
    if guard:
        rows = {
            key: [[row[at] for at in places] for row in guard[key]]
            for key in ("window", "extremes")
        }
        guard = {"count": guard["count"], "evidence": [guard["evidence"][x] for x in places]} | rows
    return state | {"guard": guard, "first": None, "first_changes": None, "repeats": None}
