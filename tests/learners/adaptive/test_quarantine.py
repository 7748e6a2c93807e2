"""A sensor that goes bad harms only itself, and a change in the world is learnt."""

from functools import cache

import numpy as np
import pytest
from scipy.special import expit

from tests.support import sensor_faults
from tests.support.cli import ROOT, events_in, onehop, refusal, run_json, write_job, write_table
from tests.support.quarantine import RLS, accounted, spoilt, told
from tests.support.streams import (
    AUTO,
    AUTO_LMS,
    LOCKSTEP,
    Streams,
    finished,
    sensors,
    weighted_fit,
)

CASES = ROOT / "tests/cases/sensors"
# The rows within which each is alarmed.
DELAYS = {"fahrenheit": 30, "stuck": 30, "burst": 30, "drift": 150}


@cache
def tables_of(case):
    return [np.loadtxt(CASES / case / f"{x}.csv", delimiter=",", skiprows=1) for x in "abcde"]


def feeds_of(case):
    return [(table[:, :2], table[:, 2]) for table in tables_of(case)]


@pytest.mark.parametrize("mode", ["arrival", pytest.param("lockstep", marks=pytest.mark.slow)])
@pytest.mark.parametrize("case", DELAYS)
def test_a_case_gives_its_right_slope_and_one_alarm_through_daemons(tmp_path, case, mode):
    flags = ("--output", tmp_path / "log", "--set", f"run.mode={mode}")
    result = run_json(CASES / case / "job.toml", *flags)
    assert result["estimate"][0] == pytest.approx(2, rel=0.003)
    alarms = events_in(tmp_path / "log", "alarm")
    (raised,) = (x for x in alarms if (x["kind"], x["state"]) == ("quarantine", "raised"))
    assert ({each["node"] for each in alarms}, raised["column"]) == ({"e"}, "temperature")
    assert 500 < raised["row"] <= 500 + DELAYS[case]
    node = result["nodes"]["e"]
    assert node["rows"] + node["set_aside"] + node["quarantined"] == 1_000
    assert bool(node["alarms"]) == (case != "burst")
    samples = [each for each in events_in(tmp_path / "log", "sample") if each["node"] == "e"]
    is_apart = [each.get("quarantined") or each["set_aside"] for each in samples]
    assert all(is_apart[raised["row"] :][:30])
    assert not any(each.get("quarantined") for each in samples[: raised["row"]])


@pytest.mark.parametrize("mode", ["arrival", pytest.param("lockstep", marks=pytest.mark.slow)])
def test_the_real_change_is_learnt_through_daemons(tmp_path, mode):
    flags = ("--output", tmp_path / "log", "--set", f"run.mode={mode}")
    result = run_json(CASES / "real-change/job.toml", *flags)
    right = weighted_fit(feeds_of("real-change"), 0.999)
    assert result["estimate"] == pytest.approx(right, rel=1e-5)
    assert {each["kind"] for each in events_in(tmp_path / "log", "alarm")} == {"network_change"}


def worst_ratio(case, learner, mode):
    """Of a sound node's error over any 100 rows, to what it is with no fault."""

    def windows(feeds):
        network = finished(feeds, learner, run={"mode": mode})
        squares = [[x.residual**2 for x in network.samples(f"n0{at}")[400:]] for at in range(4)]
        return np.array([np.convolve(each, np.ones(100), "valid") for each in squares]), network

    feeds = feeds_of(case)
    # Only the temperature is spoilt, and the case of a real change has it as it was.
    sound, calm = windows([*feeds[:4], (feeds_of("real-change")[4][0], feeds[4][1])])
    assert calm.alarms() == []
    errors, network = windows(feeds)
    return (errors / sound).max(), network.alarms("raised")[0].row - 500


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["lockstep", "arrival"])
@pytest.mark.parametrize("learner", sensor_faults.LEARNERS)
@pytest.mark.parametrize("case", DELAYS)
def test_the_sound_nodes_hardly_notice(case, learner, mode):
    ratio, delay = worst_ratio(case, sensor_faults.LEARNERS[learner], mode)
    print(f"ratio {ratio:.3f}, alarmed after {delay} rows")
    assert (ratio < 1.5, delay <= DELAYS[case]) == (True, True)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(28))
def test_seeded_faults_are_named_and_seeded_changes_set_nobody_apart(seed):
    scenario = sensor_faults.faulty(seed)
    assert sensor_faults.named(sensor_faults.raised(scenario)) == scenario.faults.keys()
    assert not sensor_faults.set_apart(sensor_faults.raised(sensor_faults.sound(seed)))


@pytest.mark.parametrize("size", [1.5, 5.0], ids=["learnt and taken back", "held"])
@pytest.mark.parametrize("learner", [RLS, AUTO, RLS | {"forgetting": 1}], ids=str)
def test_the_estimate_is_the_pooled_fit_of_the_rows_that_are_counted(learner, size):
    feeds = spoilt(size=size)
    result = finished(feeds, learner).final
    node = result.nodes["n02"]
    assert (120 < node.rows <= 200, node.rows + node.quarantined) == (True, 450)
    feeds[2][1][node.rows :] = np.nan
    forgetting = learner.get("forgetting", 0.999)
    right = weighted_fit(feeds, result.details.get("forgetting", forgetting))
    assert result.estimate == pytest.approx(right, rel=1e-5)


@pytest.mark.parametrize("learner", [RLS, {"kind": "lms"}, AUTO, AUTO_LMS], ids=str)
def test_it_goes_on_relaying_and_predicting_and_returns_by_itself(learner):
    feeds = spoilt(rows=700, bad=slice(200, 350))
    feeds[1:] = feeds[:0:-1]
    network = finished(feeds, learner, network={"topology": "line"})
    assert told(network) == [("n01", "quarantine", "raised"), ("n01", "quarantine", "cleared")]
    raised, cleared = network.alarms()
    assert (raised.column, 398 <= cleared.row < 430) == ("y", True)
    samples = network.samples("n01")
    assert np.isfinite([each.prediction for each in samples[100:]]).sum() == 600
    # Its own models have dropped the bad rows too.
    assert network.final.nodes["n01"].mse_alone < 0.45
    assert (network.final.status, network.final.nodes["n01"].alarms) == ("converged", ())


def test_with_its_own_blend_it_soon_predicts_well_on_the_new_calibration():
    network = finished(spoilt(), AUTO)
    assert np.mean([each.residual**2 for each in network.samples("n02")[300:]]) < 0.4


def test_a_relapse_must_fit_for_longer():
    feeds = spoilt(rows=800, bad=np.r_[200:230, 400:430])
    _, first, _, second = finished(feeds, RLS, run=LOCKSTEP).alarms()
    assert (first.row - 230, second.row - 430) == (48, 96)


def test_it_returns_though_the_noise_has_grown_everywhere_meanwhile():
    feeds = spoilt(nodes=4, rows=900, bad=slice(200, 500), size=20.0)
    for at, (_, target) in enumerate(feeds):
        target[300:] += 1.5 * np.random.default_rng(at).normal(size=600)
    network = finished(feeds, RLS)
    _, cleared = (each for each in network.alarms() if each.node == "n03")
    assert (cleared.kind, 500 < cleared.row < 700) == ("quarantine", True)


def test_a_later_change_in_the_world_does_not_let_it_back():
    feeds = spoilt(nodes=4, rows=600)
    for _, target in feeds:
        target[350:] -= 30
    result = finished(feeds, RLS).final
    assert [bool(each.quarantined) for each in result.nodes.values()] == [False] * 3 + [True]
    assert [each.kind for each in result.nodes["n03"].alarms] == ["quarantine"]


def test_a_change_that_reaches_one_node_first_ends_its_quarantine():
    feeds = spoilt(nodes=4, bad=slice(200, None))
    for _, target in feeds[:-1]:
        target[235:] += 5
    network = finished(feeds, RLS, run=LOCKSTEP)
    kinds = [(kind, state) for node, kind, state in told(network) if node == "n03"]
    assert kinds[:3] == [
        ("quarantine", "raised"),
        ("quarantine", "cleared"),
        ("network_change", "raised"),
    ]
    assert network.final.nodes["n03"].quarantined < 50


def test_three_neighbours_that_fail_together_are_outvoted_by_the_nodes_beyond():
    feeds = sensors(9, 300, width=2)
    for _, target in feeds[3:6]:
        target[200:] += 5
    network = finished(feeds, RLS, network={"topology": "ring"})
    assert sorted(told(network)) == [(f"n0{at}", "quarantine", "raised") for at in (3, 4, 5)]


def test_the_end_of_a_long_line_hears_enough_of_the_others():
    network = finished(spoilt(17, 260), RLS, network={"topology": "line"}, run=LOCKSTEP)
    assert told(network) == [("n16", "quarantine", "raised")]
    assert network.alarms()[0].row < 250


@pytest.mark.parametrize("is_real", [False, True])
def test_a_replay_that_is_far_ahead_waits_for_the_others(is_real):
    feeds = spoilt(rows=700, bad=slice(400, None))
    for _, target in feeds[:2] if is_real else ():
        target[400:] += 5
    network = Streams(feeds, 2, learner=RLS)
    for name in ("n00", "n01"):
        network._node_io[name].row_buffer.learner.rows_at_once = lambda is_replay: 1
    network.finish()
    kinds = {kind for _, kind, _ in told(network)}
    assert kinds == {"network_change" if is_real else "quarantine"}


def test_nodes_that_fail_one_after_another_do_not_become_a_majority():
    feeds = sensors(5, 1_000, width=2)
    for at, first in enumerate([200, 500, 800]):
        feeds[at][1][first:] += 5
    assert told(finished(feeds, RLS)) == [(f"n0{at}", "quarantine", "raised") for at in range(3)]


def test_a_node_that_has_always_differed_is_learnt_and_so_is_a_lone_outlier():
    feeds = spoilt(bad=slice(None))
    feeds[0][1][[300, 449]] += 4
    network = finished(feeds, RLS)
    assert network.alarms() == []
    assert network.final.estimate == pytest.approx(weighted_fit(feeds, 0.999), rel=1e-5)


def test_a_flag_that_is_first_raised_at_one_node_is_no_fault():
    feeds = sensors(3, 400, width=2)
    feeds = [(np.column_stack([features, np.zeros(400)]), target) for features, target in feeds]
    feeds[0][0][250:300, 2] = 1
    feeds[0][1][250:300] += 8
    network = finished(feeds, RLS)
    assert (network.alarms(), network.final.estimate[2]) == ([], pytest.approx(8, abs=0.3))


@pytest.mark.parametrize("nodes", [1, 2])
def test_with_too_few_nodes_it_says_that_the_fault_cannot_be_placed(nodes):
    feeds = spoilt(nodes)
    network = finished(feeds, RLS, run=LOCKSTEP)
    name = f"n0{nodes - 1}"
    assert told(network) == [(name, "unplaced_fault", state) for state in ("raised", "cleared")]
    assert network.alarms()[0].row < 230
    assert any("cannot be placed" in each for each in network.final.warnings)
    assert network.final.estimate == pytest.approx(weighted_fit(feeds, 0.999), rel=1e-5)


def test_nodes_that_only_predict_are_no_witnesses():
    feeds = spoilt(nodes=4)
    for _, target in feeds[:2]:
        target[:] = np.nan
    assert told(finished(feeds, RLS, run=LOCKSTEP))[0] == ("n03", "unplaced_fault", "raised")


def test_bad_rows_at_the_very_end_are_left_out_with_a_word():
    feeds = spoilt(bad=slice(444, None))
    network = finished(feeds, RLS, run=LOCKSTEP)
    assert (told(network), network.final.nodes["n02"].quarantined) == (
        [("n02", "unplaced_fault", "raised")],
        6,
    )
    feeds[2][1][444:] = np.nan
    assert network.final.estimate == pytest.approx(weighted_fit(feeds, 0.999), rel=1e-5)


@pytest.mark.parametrize("setting", ["quarantine", "guard"])
def test_a_setting_turns_it_off(setting):
    feeds = spoilt()
    network = finished(feeds, RLS | {setting: False})
    assert network.alarms() == []
    assert network.final.estimate == pytest.approx(weighted_fit(feeds, 0.999), rel=1e-5)


def test_it_cannot_be_asked_for_with_no_guard():
    flags = ("--set", "learner.guard=false", "--set", "learner.quarantine=true")
    assert "turns learner.quarantine off" in refusal(
        onehop("run", CASES / "drift/job.toml", *flags)
    )


@pytest.mark.parametrize("fault", ["target", "feature"])
@pytest.mark.parametrize("kind", ["logistic", "poisson"])
def test_classes_and_counts_are_guarded_too(kind, fault):
    chance = np.random.default_rng(0)
    features = chance.normal(size=(3, 600, 2))
    if kind == "logistic":
        target = (chance.random((3, 600)) < expit(features @ [2.0, -1.0])) * 1.0
    else:
        target = chance.poisson(np.exp(1.5 + features @ [0.6, -0.3])) * 1.0
    if fault == "feature":
        features[2, 300:, 0] = 1.8 * features[2, 300:, 0] + 3
    else:
        target[2, 300:] = 1 - target[2, 300:] if kind == "logistic" else 3 * target[2, 300:]
    learner = {"kind": kind, "live": True, "forgetting": 1}
    network = finished(list(zip(features, target, strict=True)), learner)
    assert told(network) == [("n02", "quarantine", "raised")]
    kept = network.final.nodes["n02"].rows
    target[2, kept:] = np.nan
    right = finished(list(zip(features, target, strict=True)), learner).final.estimate
    assert (200 < kept < 315, network.final.estimate) == (True, pytest.approx(right, rel=1e-3))


@pytest.mark.parametrize("horizon", [None, [1, 120]], ids=str)
def test_no_bad_reading_is_learnt_as_a_lag_or_by_a_forecast(horizon):
    chance = np.random.default_rng(0)
    feeds = []
    for _ in range(3):
        features = chance.normal(size=(700, 1))
        feeds.append((features, 3 * np.roll(features[:, 0], 1) + 0.3 * chance.normal(size=700)))
    feeds[2][0][300:400] += 6
    learner = RLS | ({"horizon": horizon} if horizon else {"lags": {"x0": 1}})
    network = finished(feeds, learner)
    assert [state for _, _, state in told(network)] == ["raised", "cleared"]
    assert accounted(network.final.nodes["n02"]) == 700
    for horizon in network.nodes["n02"]._engine.learner._forecasters:
        assert horizon.shared.stores[0].qr.mean()[0] == pytest.approx(0, abs=0.15)


@pytest.mark.parametrize("start", ["outliers", "settling", "noisy"])
def test_a_bad_start_does_not_blind_it(start):
    feeds = spoilt(rows=400, bad=slice(300, None), size=3.0)
    features, target = feeds[2]
    if start == "outliers":
        target[[20, 50]] += 15
    elif start == "settling":
        target += 40 * np.exp(-np.arange(400) / 15)
    else:
        features[:60, 0] += 0.03 * np.random.default_rng(0).normal(size=60)
    network = finished(feeds, RLS, run=LOCKSTEP)
    assert [(x.node, x.kind, x.row < 330) for x in network.alarms()] == [
        ("n02", "quarantine", True)
    ]


def solar(gain=1.0):
    """Noise that grows with the light, and nights of zeros. The last node changes at a noon."""
    chance = np.random.default_rng(2)
    light = np.sin(2 * np.pi * np.arange(3_000) / 1_000).clip(0) * chance.uniform(7, 9, (3, 3_000))
    power = 0.2 * light * chance.normal(1, 0.03, light.shape)
    power[2, 1_250:] *= gain
    return list(zip(light[..., None], power, strict=True))


def test_a_first_morning_is_no_break_and_a_night_is_no_recovery():
    assert finished(solar(), RLS).alarms() == []
    assert told(finished(solar(0.5), RLS)) == [("n02", "quarantine", "raised")]


def test_a_column_that_matters_little_keeps_it_apart_while_it_is_far_off():
    chance = np.random.default_rng(0)
    features = chance.normal(size=(3, 1_800, 1))
    targets = 0.13 * features[..., 0] + chance.normal(size=(3, 1_800))
    features[2, 1_200:1_600] += 30
    targets[2, 1_230:1_600] += 0.13 * 27
    network = finished(list(zip(features, targets, strict=True)), RLS)
    raised, cleared = network.alarms()
    assert (raised.kind, raised.column, cleared.row > 1_600) == ("quarantine", "x0", True)


@pytest.mark.parametrize("low", [5, 8])
def test_it_returns_though_a_feature_and_the_target_have_really_fallen_meanwhile(low):
    chance = np.random.default_rng(1)
    levels = np.interp(np.arange(700), [300, 500], [60, low])
    features = chance.normal(size=(3, 700, 1)) + levels[:, None]
    targets = 2 * features[..., 0] + chance.normal(0, 0.3, (3, 700))
    targets[2, 320:500] += 10
    raised, cleared = finished(list(zip(features, targets, strict=True)), RLS).alarms()
    assert (raised.kind, 540 < cleared.row < 600) == ("quarantine", True)


def weather(nodes, rows=450):
    chance = np.random.default_rng(1)
    features = chance.normal([20, 50], [3, 10], (nodes, rows, 2))
    return features, 10 + features @ [2, -0.5] + chance.normal(size=(nodes, rows))


@pytest.mark.parametrize("mode", ["lockstep", "arrival"])
@pytest.mark.parametrize("gap", [8, 15, 22])
def test_a_gross_fault_just_after_a_change_at_every_node_is_no_part_of_it(gap, mode):
    features, targets = weather(4)
    targets[:, 200:] += 8
    features[3, 200 + gap :, 0] = 32 + 1.8 * features[3, 200 + gap :, 0]
    network = finished(list(zip(features, targets, strict=True)), RLS, run={"mode": mode})
    assert sensor_faults.set_apart(network.alarms()) == {"n03"}
    assert network.final.estimate[0] == pytest.approx(2, rel=0.05)


def test_a_change_at_most_nodes_vouches_only_for_the_columns_that_were_far_in_it():
    features, targets = weather(4)
    targets[:, 200:] += 8
    features[3, 212:214, 1] = 50_000
    network = finished(list(zip(features, targets, strict=True)), RLS, run=LOCKSTEP)
    assert [each.row for each in network.samples("n03") if each.set_aside] == [213, 214]


def test_a_column_that_stops_at_zero_everywhere_is_learnt_with_a_warning():
    features, targets = weather(3)
    features[:, 200:, 0] = 0
    result = finished(list(zip(features, targets, strict=True)), RLS, run=LOCKSTEP).final
    assert any("'x0' stopped at 0 or 1" in each for each in result.warnings)


def test_weights_that_grow_are_no_break(tmp_path):
    for at, (features, target) in enumerate(sensors(3, 400, width=1)):
        weights = np.where(np.arange(400) < 200, 1, 100 if at == 2 else 1)
        write_table(tmp_path / f"{at}.csv", x=features[:, 0], y=target, w=weights)
    result = run_json(write_job(tmp_path, learner=RLS | {"weight": "w"}), "--simulate")
    assert [each["rows"] for each in result["nodes"].values()] == [400] * 3


def test_under_a_formula_the_alarm_names_the_tables_column(tmp_path):
    formula = "data.formula=y ~ I(temperature / 2) + humidity"
    result = run_json(CASES / "drift/job.toml", "--simulate", "--set", formula)
    assert result["nodes"]["e"]["alarms"][0]["column"] == "temperature"
