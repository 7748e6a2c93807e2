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


def said(learner, words):
    return [each for each in texts(learner.notices) if words in each]


def test_a_lasting_step_that_the_model_explains_is_learnt_at_once_with_a_word():
    features, target = readings()
    target[500:] += 45 * features[500:, 0]
    features[500:, 0] *= 10
    learner = fed(features, target)
    assert rows_set_aside(learner) == []
    assert said(learner, "new level of 'x0', since the rest of its rows explain it")


def test_one_that_nothing_explains_is_learnt_only_long_after_and_with_a_word():
    features, target = readings()
    features[500:, 0] *= 10
    assert not said(fed(features[:690], target[:690]), "new level")
    learner = fed(features, target)
    assert rows_set_aside(learner) == list(range(500, 700))
    assert said(learner, "new level of 'x0', since it has lasted 200 rows")


@pytest.mark.parametrize("column", [0, 1], ids=["that matters", "that does not"])
def test_one_that_the_other_nodes_see_too_is_soon_learnt(column):
    feeds = [readings(600, seed) for seed in range(3)]
    for features, _ in feeds:
        features[300:, column] += 5_000
    result = Streams(feeds, 2, learner={"kind": "rls"}, run={"mode": "lockstep"}).finish()
    assert all(0 < each.set_aside < 16 and not each.quarantined for each in result.nodes.values())
    assert any("since most nodes have seen a change too" in each for each in result.warnings)


def test_two_devices_at_different_levels_are_both_learnt():
    features, target = readings()
    target[::3] += 5_000
    assert fed(features, target).counts.set_aside == 0


@pytest.mark.parametrize("is_real", [True, False])
def test_a_machine_that_runs_for_the_first_time_is_soon_believed_and_garbage_is_not(is_real):
    chance = np.random.default_rng(0)
    features, target = chance.normal(size=(1_000, 2)), chance.normal(size=1_000)
    is_on = (np.arange(1_000) % 100 < 30) & (np.arange(1_000) >= 300)
    features[is_on, 0] = chance.uniform(400, 600, 210)
    target[is_on] += 4 * (features[is_on, 0] if is_real else chance.uniform(400, 600, 210))
    assert fed(features, target).counts.set_aside == (18 if is_real else 210)


def test_a_level_that_the_networks_model_explains_is_soon_learnt():
    chance = np.random.default_rng(0)
    features = chance.normal(size=(3, 600, 2)) * [[[2_000, 1]], [[2_000, 1]], [[0.01, 1]]]
    features[2, 300:, 0] += 1_000
    targets = features @ [0.2, 1.0] + chance.normal(size=(3, 600))
    network = Streams(list(zip(features, targets, strict=True)), 2, learner={"kind": "rls"})
    assert (0 < network.finish().nodes["n02"].set_aside < 25, network.alarms()) == (True, [])


@pytest.mark.parametrize(("length", "period"), [(20, 60), (150, 400)])
def test_bursts_that_recur_do_not_add_up_to_a_level(length, period):
    features, target = readings(2_000)
    is_wild = (np.arange(2_000) % period < length) & (np.arange(2_000) >= 400)
    features[is_wild, 0] += 6_500
    assert rows_set_aside(fed(features, target)) == np.flatnonzero(is_wild).tolist()


def test_a_burst_that_was_taken_for_a_level_does_not_widen_the_fence():
    features, target = readings()
    features[[*range(300, 550), 600, 900], 0] += 6_500
    assert rows_set_aside(fed(features, target)) == [*range(300, 500), 600, 900]


@pytest.mark.parametrize(
    ("case", "slope", "count"), [("power-on-85", "t", 3), ("wild-after-zeros", "irr", 4)]
)
def test_the_cases_of_a_lone_sensor_give_their_right_results(case, slope, count):
    folder = ROOT / "tests/cases/sensors" / case
    result = run_json(folder / "job.toml")
    right = json.loads((folder / "right.json").read_text())
    assert result["estimate"] == pytest.approx([right[slope], right["intercept"]], rel=1e-5)
    assert result["nodes"]["node"]["set_aside"] == right["set_aside"] == count


def alone(features, target, **sections):
    learner = {"kind": "rls", "forgetting": 1}
    return Streams([(features, target)], 2, learner=learner, **sections).finish()


@pytest.mark.parametrize("rows", [[0], [0, 1], [25, 90], [60, 61, 250]], ids=str)
@pytest.mark.parametrize(("column", "value"), [(0, 85.0), (0, -40.0), (2, 850.0)])
def test_a_power_on_value_that_its_row_refutes_is_set_aside(rows, column, value):
    table = np.column_stack(readings(300))
    table[rows, column] = value
    result = alone(table[:, :2], table[:, 2])
    table[rows] = np.nan
    right = weighted_fit([(table[:, :2], table[:, 2])], 1)
    np.testing.assert_allclose(result.estimate, right, atol=1e-4)
    assert result.nodes["n00"].set_aside == len(rows)


def sunlight(night, standby=0.0):
    """It begins with that many rows of night, and then has three days."""
    chance = np.random.default_rng(night)
    day = 800 * np.sin(np.linspace(0.1, 3, 50))
    light = np.concatenate([np.zeros(night), *[np.append(day, np.zeros(50))] * 3])
    light *= chance.uniform(0.8, 1, len(light))
    power = 4 * light + chance.normal(size=len(light)) * np.where(light > 0, 20, standby)
    return np.column_stack([light, chance.normal(size=len(light))]), power


@pytest.mark.parametrize("standby", [0, 0.1])
@pytest.mark.parametrize("night", [3, 29, 120, 900])
@pytest.mark.parametrize(("column", "value"), [(2, 6.5e8), (2, -2e5), (0, 4e6)])
def test_a_wild_first_reading_after_zeros_is_taken_back_and_lets_in_no_repeat(
    night, standby, column, value
):
    table = np.column_stack(sunlight(night, standby))
    table[night::100, column] = value
    result = alone(table[:, :2], table[:, 2])
    table[night::100] = np.nan
    right = weighted_fit([(table[:, :2], table[:, 2])], 1)
    np.testing.assert_allclose(result.estimate, right, atol=1e-3)
    assert (result.nodes["n00"].set_aside, result.nodes["n00"].alarms) == (3, ())


def test_one_that_is_too_old_to_take_back_alone_takes_the_older_rows_with_it():
    features, target = sunlight(900)
    target[100] = 6.5e8
    result = alone(features, target)
    node = result.nodes["n00"]
    assert result.estimate[0] == pytest.approx(4, rel=0.01)
    assert (node.set_aside, node.rows + node.skipped, node.rows > 500) == (1, len(target) - 1, True)
    assert "dropped rows" in {each.key for each in result.notices}


@pytest.mark.parametrize("kind", ["rls", "lms"])
@pytest.mark.parametrize(
    ("columns", "values"), [([0], [21.5]), ([0], [0.0]), ([2], [200.0]), ([0, 1, 2], [20, 1, 200])]
)
def test_a_stuck_sensor_is_not_learnt_from_the_first_time_or_the_next(kind, columns, values):
    table = np.column_stack(readings(1_200))
    stuck = np.r_[300:500, 800:900]
    table[np.ix_(stuck, columns)] = values
    network = Streams([(table[:, :2], table[:, 2])], 2, learner={"kind": kind})
    result = network.finish()
    assert (result.nodes["n00"].rows, result.nodes["n00"].set_aside) == (900, 300)
    alarms = [each for each in network.alarms() if each.kind == "stuck"]
    assert [each.state for each in alarms] == ["raised", "cleared"] * 2
    assert alarms[0].column == (None if columns[1:] else ["x0", "x1", "y"][columns[0]])
    if kind == "rls":
        table[stuck] = np.nan
        right = weighted_fit([(table[:, :2], table[:, 2])], 0.999)
        np.testing.assert_allclose(result.estimate, right, atol=1e-4)


def test_a_night_of_zeros_is_no_stuck_sensor():
    features, target = sunlight(0)
    network = Streams([(features, target)], 2, learner={"kind": "rls"})
    assert (network.finish().nodes["n00"].set_aside, network.alarms()) == (0, [])


def test_the_operator_may_vouch_for_a_value_that_seems_stuck():
    features, target = readings()
    features[300:, 1] = 2.5
    learner = fed(features[:400], target[:400])
    assert (learner.rejoin(), learner.conditions(), learner.rejoin()) == (True, [], False)
    assert fed(features[400:], target[400:], learner).counts.set_aside == 100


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
