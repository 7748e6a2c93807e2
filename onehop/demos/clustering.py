"""Buoys along a coast cluster temperature and salinity. Each sees only the water near it."""

import numpy as np

from onehop.demos.context import DemoContext, Showing

_NODES = 10
_ROWS = 200
# Temperature and salinity of three water masses, and their spread.
_MASSES = np.array([[7.0, 34.2], [12.0, 33.2], [18.0, 33.9]])
_SPREAD = np.array([1.0, 0.1])


def run(context: DemoContext) -> Showing:
    random = np.random.default_rng(5)
    points = []
    for number, place in enumerate(np.linspace(0, len(_MASSES) - 1, _NODES)):
        masses = np.floor(place + random.random(_ROWS)).astype(int).clip(max=len(_MASSES) - 1)
        rows = _MASSES[masses] + _SPREAD * random.normal(size=(_ROWS, 2))
        points += rows[::4].tolist()
        context.write(f"buoy{number}", ("temperature", "salinity"), rows)
    learner = {"kind": "kmeans", "n_clusters": [2, 3, 4, 5], "standardise": True}
    result = context.run({"learner": learner, "data": {"files": "*.csv"}})
    choices = result.details.get("choices", {})
    cases = {f"{k} clusters": {"Calinski-Harabasz index": each} for k, each in choices.items()}
    return Showing(
        result, {"true": _MASSES.ravel().tolist()}, cases=cases, truth={"points": points}
    )
