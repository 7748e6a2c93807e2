"""The chapter's two Gaussian classes, spread thinly over thirty nodes."""

import numpy as np

from onehop.api.model import Model
from onehop.demos.context import DemoContext, Showing
from onehop.jobs.job_file import Document
from protocol.peer import Array

_NODES = 30
_ROWS = 10
_TEST_ROWS = 20_000
_COLUMNS = ("x1", "x2", "class")


def run(context: DemoContext) -> Showing:
    random = np.random.default_rng(4)
    tables = [_draw(random, _ROWS) for _ in range(_NODES)]
    for number, table in enumerate(tables):
        context.write(f"node{number:02}", _COLUMNS, table)
    context.write("pooled", _COLUMNS, np.vstack(tables))

    def job(files: str) -> Document:
        return {
            "learner": {"kind": "svm"},
            "data": {"files": files, "target": "class"},
            # Three digits draw the boundary, and an SVM's later ones come slowly.
            "run": {"mode": "lockstep", "tolerance": 1e-4},
        }

    results = {
        "network": context.run(job("node*.csv")),
        "all rows pooled": context.run_alone(job("pooled.csv")),
        "node00 alone": context.run_alone(job("node00.csv")),
    }
    test = _draw(random, _TEST_ROWS)
    models = {name: Model(result) for name, result in results.items() if result.estimate}
    is_wrong = {name: model.predict(test[:, :2]) != test[:, 2] for name, model in models.items()}
    cases = {name: {"test error (%)": 100 * float(each.mean())} for name, each in is_wrong.items()}
    network = results.pop("network")
    return Showing(
        network,
        {name: each.estimate or [] for name, each in results.items()},
        cases=cases,
        truth={"points": [[*row[:2], f"{row[2]:g}"] for row in np.vstack(tables).tolist()]},
    )


def _draw(random: np.random.Generator, count: int) -> Array:
    classes = np.resize([-1.0, 1.0], count)
    noise = random.normal(size=(count, 2)) * [1, np.sqrt(2)]
    return np.column_stack([classes[:, None] + noise, classes])
