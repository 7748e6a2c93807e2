"""Low rank plus sparse: its special cases and its refusals. benchmarks/anomalies.py has Abilene."""

import numpy as np
import pandas as pd
import pytest

import onehop
from onehop.demos import anomalies as traffic
from onehop.demos.context import DemoContext
from onehop.jobs.plan import plan_from_file
from onehop.runtime.simulator import simulate
from tests.support.cli import write_job
from tests.support.simulation import distance


def low_rank():
    random = np.random.default_rng(0)
    return random.normal(size=(40, 2)) @ random.normal(size=(2, 18)), random


def cleansed(model):
    return np.hstack(
        [np.transpose([*each.details["cleansed"].values()]) for each in model.nodes.values()]
    )


def test_with_no_routing_it_is_robust_pca_in_any_unit():
    matrix, _ = low_rank()
    matrix[7, 8] += 30
    small, large = (
        onehop.fit(np.hsplit(unit * matrix, 3), learner="anomalies", simulate=True)
        for unit in (1e-6, 1e9)
    )
    assert small.parameters[0] == "site1: x2 at 8"
    assert small.estimate[0] == pytest.approx(30e-6, rel=0.1)
    assert distance(cleansed(small) * 1e15, cleansed(large)) < 1e-6


def test_with_no_anomalies_it_is_matrix_completion():
    matrix, random = low_rank()
    sites = np.hsplit(np.where(random.random(matrix.shape) < 0.25, np.nan, matrix), 3)
    settings = {"anomalies": False, "rank_weight": 0.3, "rank": 4}
    model = onehop.fit(sites, learner="anomalies", simulate=True, **settings)
    assert (model.details["rank"], model.details["anomalies"]) == (2, [])
    assert distance(cleansed(model), matrix) < 0.02


def test_too_low_a_rank_fails_the_optimality_test():
    sites, settings = np.hsplit(low_rank()[0], 2), {"anomalies": False, "rank": 1}
    with pytest.warns(UserWarning, match="raise learner.rank"):
        model = onehop.fit(sites, learner="anomalies", simulate=True, **settings)
    assert (model.status, model.details["optimality"] > 2) == ("unconverged", True)


@pytest.mark.parametrize(
    ("name", "change", "words"),
    [
        ("r1", lambda table: table[:-1], "'r0' and 'r1' have 12 and 11 rows"),
        (
            "r1",
            lambda table: table.assign(uplink=1),
            "column 'uplink', but .* has no such link",
        ),
        ("routing", lambda table: pd.concat([table, table]), "more than one row for the link"),
        ("routing", lambda table: table.replace(1, 2), "line 2: each share .* from 0 to 1"),
        (
            "routing",
            lambda table: table.iloc[1:, 1:].set_axis([0] * 12, axis=1),
            "has 10 rows, but the counts have 3 links",
        ),
    ],
)
def test_counts_that_do_not_fit_are_named(tmp_path, name, change, words):
    job, _ = traffic.write(DemoContext(tmp_path, (), True, None), routers=4, times=12)
    change(pd.read_csv(path := tmp_path / f"{name}.csv")).to_csv(path, index=False)
    job["data"]["target"] = None
    with pytest.raises(onehop.InputError, match=words):
        simulate(plan_from_file(write_job(tmp_path, **job)))


def test_a_row_of_empty_cells_is_a_time_with_no_counts(tmp_path):
    (tmp_path / "a.csv").write_text("p,q\n1,2\n,\n3,6\n\n4,8\n")
    (tmp_path / "b.csv").write_text('r\n1\n2\n3\n""\n')
    with pytest.warns(UserWarning, match="no alarm can be raised from fewer than 12 rows"):
        model = onehop.fit(sorted(tmp_path.iterdir()), learner="anomalies", simulate=True)
    assert [node.rows for node in model.nodes.values()] == [4, 4]
