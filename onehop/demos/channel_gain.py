"""Radios track the shadowing around a transmitter with the kriged Kalman filter."""

import numpy as np

from node_service.learners.numerics.geometry import distances
from onehop.api.model import Model
from onehop.demos.context import DemoContext, Showing

_RADIOS = 20
_HELD_OUT = 200
_TICKS = 40
_SIDE = 100.0
_TRANSMITTER = [30.0, 60.0]
_GAIN_AT_ONE = -30.0
_EXPONENT = 3.0
_RANGE = 60.0
_VARIANCE = 36.0
_MEMORY = 0.95
_NOISE = 1.0


def run(context: DemoContext) -> Showing:
    random = np.random.default_rng(1)
    places = random.uniform(0, _SIDE, (_RADIOS + _HELD_OUT, 2))
    root = np.linalg.cholesky(_VARIANCE * np.exp(-distances(places, places) / _RANGE))
    shadows = random.normal(size=(_TICKS, len(places))) @ root.T
    for tick in range(1, _TICKS):
        shadows[tick] = _MEMORY * shadows[tick - 1] + np.sqrt(1 - _MEMORY**2) * shadows[tick]
    away = distances(places, np.array([_TRANSMITTER]))[:, 0]
    path_loss = _GAIN_AT_ONE - 10 * _EXPONENT * np.log10(away)
    gains = path_loss + shadows
    for number in range(_RADIOS):
        readings = gains[:, number] + np.sqrt(_NOISE) * random.normal(size=_TICKS)
        rows = np.column_stack([np.tile(places[number], (_TICKS, 1)), readings])
        context.write(f"radio{number:02}", ("x", "y", "gain"), rows)
    learner = {
        "kind": "kriged-kalman",
        "transmitter": _TRANSMITTER,
        "range": _RANGE,
        "variance": _VARIANCE,
        "memory": _MEMORY,
        "fleeting_variance": 0,
        "measurement_noise": _NOISE,
    }
    result = context.run({"learner": learner, "data": {"files": "*.csv", "target": "gain"}})
    if not result.estimate:
        return Showing(result)
    model = Model(result)
    elsewhere = slice(_RADIOS, None)
    guesses = {
        "the radios' mean": gains[-1, :_RADIOS].mean(),
        "true path loss alone": path_loss[elsewhere],
        "network": model.predict(places[elsewhere]),
    }
    errors = {name: np.mean((each - gains[-1, elsewhere]) ** 2) for name, each in guesses.items()}
    cases = {name: {"error elsewhere (dB)": float(np.sqrt(each))} for name, each in errors.items()}
    variances = model.predict(places[elsewhere], "variance")
    cases["network"]["its own forecast (dB)"] = float(np.sqrt(variances.mean()))
    return Showing(result, cases=cases)
