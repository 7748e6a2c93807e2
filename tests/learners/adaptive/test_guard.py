"""Wild readings are set aside, and real extremes are learnt."""

import json

import numpy as np
import pytest

from node_service.service.outputs.rows import row_events
from node_service.solve.row_buffer import RowBuffer
from protocol.notices import texts
from tests.support.cli import ROOT, events_in, run_json
from tests.support.simulation import make_job, new_learner
from tests.support.streams import Streams, ticks, weighted_fit

CASE = ROOT / "tests/cases/streams/wild-readings"


def readings(count=1_000, seed=0):
    """A temperature, a column that tests fill in, and a power that follows the temperature."""
    chance = np.random.default_rng(seed)
    features = np.column_stack([chance.normal(20, 3, count), chance.normal(size=count)])
    return features, 100 + 5 * features[:, 0] + chance.normal(size=count)


def fed(features, target, learner=None, **data):
    learner = learner or new_learner(make_job(1, 2, learner={"kind": "rls"}, data=data))
    row_buffer = RowBuffer(learner, replay=True)
    row_buffer.put(ticks(features, target))
    while row_buffer.waiting():
        row_buffer.take(0, None, one_row=False)
    return learner


def rows_set_aside(learner):
    samples = (each for block in learner.news for each in row_events(block, "a", 0))
    return [each.row - 1 for each in samples if each.set_aside]


def test_the_case_gives_its_right_result_through_daemons(tmp_path):
    result = run_json(CASE / "job.toml", "--output", tmp_path / "log")
    right = json.loads((CASE / "right.json").read_text())
    assert result["estimate"] == pytest.approx([right["temperature"], right["intercept"]], rel=1e-6)
    assert [node["set_aside"] for node in result["nodes"].values()] == [1, 1, 0]
    assert sum(node["rows"] for node in result["nodes"].values()) == 898
    assert sum(each.get("set_aside", 0) for each in events_in(tmp_path / "log", "sample")) == 2
    assert len(result["warnings"]) == 2


def test_the_guard_can_be_turned_off():
    result = run_json(CASE / "job.toml", "--simulate", "--set", "learner.guard=false")
    assert result["estimate"][0] == pytest.approx(0.008, abs=1e-3)
    assert [each["key"] for each in result["notices"]] == ["worse than alone"]


@pytest.mark.parametrize("at", [0, 3, 20, 700])
@pytest.mark.parametrize("wild", [6553.5, -127, 1e12, 2_000])
def test_a_wild_reading_leaves_no_trace_however_early_it_comes(wild, at):
    features, target = readings()
    features[at, 0] = wild
    result = Streams([(features, target)], 2, learner={"kind": "rls", "forgetting": 1}).finish()
    features[at] = np.nan
    np.testing.assert_allclose(result.estimate, weighted_fit([(features, target)], 1), atol=1e-4)
    assert [(each.rows, each.set_aside) for each in result.nodes.values()] == [(999, 1)]


@pytest.mark.parametrize("wild", [-127, 4321.5])
def test_a_sensor_that_sticks_at_a_wild_value_is_never_believed(wild):
    features, target = readings()
    features[300:600, 0] = wild
    assert rows_set_aside(fed(features, target)) == list(range(300, 600))


REAL = {
    "rain": lambda chance: chance.gamma(0.4, 4, 1_000).round(1) * (chance.random(1_000) < 0.05),
    "rare flag": lambda chance: np.isin(np.arange(1_000), [400, 900]) * 1.0,
    "log-normal": lambda chance: chance.lognormal(0, 1.5, 1_000),
    "counter": lambda chance: np.arange(1_000.0) ** 2,
    "peaks": lambda chance: (
        chance.normal(5, 1, 1_000) * np.where(np.arange(1_000) % 250 == 99, 40, 1)
    ),
}


@pytest.mark.parametrize("kind", REAL)
def test_real_extremes_are_learnt(kind):
    count = 0
    for seed in range(10):
        features, target = readings(seed=seed)
        features[:, 1] = REAL[kind](np.random.default_rng(100 + seed))
        count += fed(features, target + 500 * features[:, 1]).counts.set_aside
    assert count <= 2


@pytest.mark.parametrize("slope", [0, 5], ids=["alone", "with the target"])
def test_learning_resumes_soon_after_a_lasting_tenfold_step(slope):
    features, target = readings()
    target[500:] += slope * 9 * features[500:, 0]
    features[500:, 0] *= 10
    assert set(rows_set_aside(fed(features, target))) <= set(range(500, 520))


def test_a_range_sets_hard_limits_in_place_of_the_guards():
    features, target = readings()
    features[[100, 200, 300], 0] = [-0.5, 5_000, 6_001]
    learner = fed(features, target, range={"x0": [0, 6_000], "y": [0, np.inf]})
    assert rows_set_aside(learner) == [100, 300]
    assert "'x0' was outside data.range" in texts(learner.notices)[0]


@pytest.mark.parametrize("kind", ["rls", "lms"])
def test_a_wild_target_is_no_lag_and_the_history_outlives_a_restart(kind):
    features, target = readings()
    target[500] = 50_000
    job = make_job(1, 2, learner={"kind": kind, "lags": 2})
    saved = json.dumps(fed(features[:500], target[:500], new_learner(job)).state())
    learner = new_learner(job)
    learner.restore(json.loads(saved))
    fed(features[500:], target[500:], learner)
    assert (learner.counts.rows, learner.counts.skipped, learner.counts.set_aside) == (995, 4, 1)
