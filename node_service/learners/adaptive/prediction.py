"""Predicting from a stream's result."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from msgspec.structs import replace

from node_service.data.ticks import Note
from node_service.learners.adaptive.lags import Lag, lags_of
from node_service.learners.adaptive.past import Past
from node_service.learners.adaptive.settings import FilterSettings
from node_service.learners.glm.family import Likelihood
from node_service.learners.glm.prediction import LinearPredictor, linear_predictor
from node_service.learners.spec import Lagging, Predictor, stored_design
from protocol.errors import InputError, listed
from protocol.peer import Array
from protocol.result import Result
from protocol.settings import parse_section


def _settings_of(result: Result) -> FilterSettings:
    keys = FilterSettings.__struct_fields__
    given = {key: value for key, value in result.settings.items() if key in keys}
    return parse_section(FilterSettings, "learner", given)


def at_horizon(result: Result, horizon: int) -> Result:
    """As if that were its only one."""
    horizons = _settings_of(result).horizons if "horizon" in result.settings else ()
    if horizon not in horizons:
        has = f"only {listed(list(map(str, horizons)))}" if horizons else "and is no forecast"
        raise InputError(f"the model has no horizon of {horizon}, {has}")
    if len(horizons) == 1:
        return result
    prefix = f"{horizon} ahead: "

    def named(values: dict[str, float]) -> dict[str, float]:
        return {name[len(prefix) :]: x for name, x in values.items() if name.startswith(prefix)}

    def narrowed(details: dict[str, Any]) -> dict[str, Any]:
        own = {key: each for key, each in details.items() if key != "horizons"}
        own |= {"blend": named(own["blend"])} if "blend" in own else {}
        return own | dict(details.get("horizons", {}).get(str(horizon), {}))

    estimate = named(dict(zip(result.parameters, result.estimate or (), strict=False)))
    return replace(
        result,
        settings=result.settings | {"horizon": horizon},
        parameters=list(estimate),
        estimate=list(estimate.values()),
        details=narrowed(result.details),
        nodes={name: replace(x, details=narrowed(x.details)) for name, x in result.nodes.items()},
    )


def stream_predictor(family: Likelihood, result: Result) -> Predictor:
    """With several horizons it is the shortest's, and each is among its other outputs."""
    settings = _settings_of(result)
    if len(settings.horizons) == 1:
        return _of_one_horizon(family, result, settings)
    each = {x: stream_predictor(family, at_horizon(result, x)) for x in settings.horizons}
    others = {f"{horizon} ahead": predictor.apply for horizon, predictor in each.items()}
    return dataclasses.replace(each[settings.horizons[0]], others=others)


def _of_one_horizon(
    family: Likelihood, result: Result, settings: FilterSettings
) -> LinearPredictor:
    if not result.details.get("has_model", True):
        result = replace(result, estimate=[np.nan] * len(result.parameters))
    plain = linear_predictor(result, family)
    if interval := result.details.get("interval"):
        plain = dataclasses.replace(plain, half_width=float(interval["half_width"]))
    if not (settings.lags or settings.horizon):
        return plain
    design = stored_design(result)
    if design is None:  # only an earlier release's has none, and its lags are a count
        assert isinstance(settings.lags, int)
        features, target, offset = plain.columns[: -settings.lags], str(result.data.target), []
    else:
        features, target = list(design.names), design.with_target(result.data).target_name
        offset = plain.columns[len(features) :]
    lags = lags_of(settings, features, target)
    step = result.details.get("step", "row")
    settings = replace(settings, step="row" if step == "row" else float(step))
    needs_target = any(lag.column == target for lag in lags)

    def start(is_for_scoring: bool) -> Any:
        delay = settings.horizons[0] * is_for_scoring
        wanted = [*(Lag(name, 0, 0) for name in features), *lags]
        delayed = [lag._replace(steps_back=lag.steps_back + delay) for lag in wanted]
        pasts: list[Past] = []

        def regressors(block: Array, notes: Sequence[Note]) -> Array:
            if not pasts:
                is_timed = any(note.at is not None for note in notes)
                given = settings if is_timed else replace(settings, time=None)
                pasts.append(Past(delayed, [*features, target], given))
            lagged = pasts[0].advance(block, notes).lagged
            return np.hstack([lagged, block[:, block.shape[1] - len(offset) :]])

        return regressors

    return dataclasses.replace(
        plain,
        columns=[*features, *[target] * needs_target, *offset],
        design=design.with_target(result.data) if design and needs_target else design,
        lagging=Lagging(settings.annotations(), start),
    )
