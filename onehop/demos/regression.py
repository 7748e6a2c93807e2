"""Weather stations fit one model of a pollutant. None sees enough weather to do it alone."""

import numpy as np

from onehop.demos.context import DemoContext, Showing
from onehop.jobs.job_file import Document
from protocol.peer import Array

_COLUMNS = ("temperature", "pressure", "humidity", "traffic", "pollutant")
_ROWS = {"airport": 4000, "centre": 2500, "coast": 600, "forest": 40, "harbour": 900, "hill": 8}
_TYPICAL = np.array([15.0, 101_300.0, 0.6, 2_000.0])
_SPREAD = np.array([6.0, 700.0, 0.1, 500.0])
_SLOPES = np.array([-0.8, 0.004, 25.0, 0.012])


def run(context: DemoContext) -> Showing:
    random = np.random.default_rng(1)
    tables = {}
    for name, count in _ROWS.items():
        climate = random.normal(size=4)
        weather = _TYPICAL + _SPREAD * (climate + 0.4 * random.normal(size=(count, 4)))
        pollutant = 60 + (weather - _TYPICAL) @ _SLOPES + 3 * random.normal(size=count)
        tables[name] = np.column_stack([weather, pollutant])
        context.write(name, _COLUMNS, tables[name])

    job: Document = {"data": {"files": "*.csv", "target": "pollutant"}, "faults": {"loss": 0.2}}
    result = context.run(job)
    if result.learner != "least-squares" or len(result.estimate or ()) != len(_COLUMNS):
        return Showing(result)
    pooled = _fit(np.vstack(list(tables.values())))
    gap = np.linalg.norm(np.array(result.estimate) - pooled) / np.linalg.norm(pooled)
    return Showing(
        result,
        {"all rows pooled": pooled.tolist(), "hill alone": _fit(tables["hill"]).tolist()},
        f"The sites sent only sums and estimates. Relative distance from the pooled fit: {gap:.0e}",
    )


def _fit(table: Array) -> Array:
    design = np.column_stack([table[:, :-1], np.ones(len(table))])
    return np.asarray(np.linalg.lstsq(design, table[:, -1])[0])
