"""A sensor that goes bad harms only itself, and a change in the world is learnt."""

import json
from functools import cache

import msgspec
import numpy as np
import pytest
from scipy.special import expit

from node_service.learners.adaptive.poll import Poll, Report
from node_service.privacy.policy import Policy
from node_service.solve.row_buffer import RowBuffer
from protocol.errors import BadMessageError
from protocol.peer import Payload
from tests.support import sensor_faults
from tests.support.cli import ROOT, events_in, onehop, refusal, run_json, write_job, write_table
from tests.support.simulation import new_learner
from tests.support.streams import (
    AUTO,
    AUTO_LMS,
    LOCKSTEP,
    STALL,
    Streams,
    finished,
    sensors,
    ticks,
    weighted_fit,
)

CASES = ROOT / "tests/cases/sensors"
RLS = {"kind": "rls"}
# The rows within which each is alarmed.
DELAYS = {"fahrenheit": 30, "stuck": 30, "burst": 30, "drift": 150}


@cache
def tables_of(case):
    return [np.loadtxt(CASES / case / f"{x}.csv", delimiter=",", skiprows=1) for x in "abcde"]


def feeds_of(case):
    return [(table[:, :2], table[:, 2]) for table in tables_of(case)]


def spoilt(nodes=3, rows=450, bad=slice(200, None), size=5.0, **more):
    """The last node's target is off by ten times its noise."""
    feeds = sensors(nodes, rows, width=2, **more)
    feeds[-1][1][bad] += size
    return feeds


def told(network):
    return [(each.node, each.kind, each.state) for each in network.alarms()]


def accounted(node):
    return node.rows + node.skipped + node.set_aside + node.quarantined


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


def test_live_nodes_with_backlogs_are_compared_by_their_rows():
    feeds = sensors(3, 700, width=2)
    for _, target in feeds:
        target[400:] += 5
    network = Live(feeds)
    for name in ("n00", "n01"):
        network.learners[name].rows_at_once = lambda is_replay: 1
    network.give(1, each=700)
    network.run_for(5)
    assert {kind for _, kind, _ in told(network)} == {"network_change"}
    assert [each.rows for each in network.result().nodes.values()] == [700] * 3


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


class Live(Streams):
    """Its feeds stay open, and each node has as many rows as it is given."""

    def __init__(self, feeds, learner=RLS, policy=None, **sections):
        self._feeds, self._policy = dict(enumerate(feeds)), policy
        self._queues = [[] for _ in feeds]
        self._given = [0] * len(feeds)
        self.learners = {}
        output = {"estimate_interval": 1e6}
        super().__init__(range(len(feeds)), 2, learner=learner, output=output, **sections)

    def _start_on(self, name, number, state=None):
        self.learners[name] = learner = new_learner(self.job, policy=self._policy)
        if state:
            learner.restore(json.loads(msgspec.json.encode(state)))
        queue = self._queues[number]
        feed = iter(lambda: queue.pop(0) if queue else STALL, None)
        self.start(name, learner, RowBuffer(learner, replay=False), feed, self._listener)

    def give(self, rounds, each=1):
        for _ in range(rounds):
            for at, count in enumerate(np.broadcast_to(each, len(self._feeds))):
                rows = slice(self._given[at], self._given[at] + count)
                self._queues[at].append(ticks(*(column[rows] for column in self._feeds[at])))
                self._given[at] += count
                self.wake(f"n0{at}", self.now)
            self.run_for(0.03)
        return self.result().nodes


def test_on_live_feeds_it_is_alarmed_soon_and_the_operator_ends_it():
    network = Live(spoilt(nodes=4, rows=700), faults={"loss": 0.2})
    network.give(19, each=10)
    nodes = network.give(40)
    assert [(each.kind, each.since_row) for each in nodes["n03"].alarms] == [("quarantine", 201)]
    assert [each.rejoin() for each in network.learners.values()] == [False, False, False, True]
    nodes = network.give(40, each=10)
    assert told(network) == [("n03", "quarantine", "raised"), ("n03", "quarantine", "cleared")]
    assert (nodes["n03"].rows, nodes["n03"].quarantined) == (600, 30)


def test_a_fast_node_waits_for_the_slow_ones_word():
    feeds = sensors(3, 900, width=2)
    for (_, target), first in zip(feeds, [150, 150, 750], strict=True):
        target[first:] += 5
    network = Live(feeds)
    network.give(29, each=[5, 5, 25])
    for _ in range(30):
        network.give(4, each=[0, 0, 1])
        network.give(1)
    assert {kind for _, kind, _ in told(network)} == {"network_change"}


def test_a_slow_node_knows_a_change_that_the_fast_ones_are_long_past():
    feeds = sensors(3, 6_400, width=2)
    for (_, target), first in zip(feeds, [6_000, 6_000, 150], strict=True):
        target[first:] += 5
    network = Live(feeds)
    network.give(30, each=[200, 200, 5])
    for _ in range(10):
        network.give(3, each=[10, 10, 0])
        network.give(1, each=[10, 10, 1])
    assert [each for each in told(network) if each[0] == "n02"] == [
        ("n02", "network_change", "raised")
    ]


@pytest.mark.slow
@pytest.mark.parametrize("seed", [547, 578])
def test_a_change_that_goes_on_sets_no_sensitive_node_apart(seed):
    assert not sensor_faults.set_apart(sensor_faults.raised(sensor_faults.sound(seed)))


def test_a_burst_is_not_learnt_while_the_others_are_too_slow_to_say():
    network = Live(spoilt(rows=700, bad=slice(400, 420)))
    network.give(15, each=[10, 10, 20])
    nodes = network.give(35, each=[0, 0, 10])
    assert told(network)[0] == ("n02", "quarantine", "raised")
    assert nodes["n02"].rows <= 400


def test_a_fault_that_begins_in_an_outage_is_judged_when_the_others_return():
    network = Live(spoilt(nodes=4, rows=400), network={"peer_timeout": 0.5})
    network.give(19, each=10)
    network.severed = {pair for x in ("n00", "n01", "n02") for pair in [(x, "n03"), ("n03", x)]}
    network.run_for(2)
    nodes = network.give(40)
    assert "unplaced_fault" in [each.kind for each in nodes["n03"].alarms]
    network.severed = set()
    network.run_for(2)
    nodes = network.give(40)
    assert ([x.kind for x in nodes["n03"].alarms], nodes["n03"].rows) == (["quarantine"], 200)
    assert not any("cannot be placed" in each for each in network.result().warnings)


def test_an_outage_just_after_the_verdict_does_not_end_the_quarantine():
    network = Live(spoilt(rows=400), network={"peer_timeout": 0.5})
    network.give(19, each=10)
    network.give(35)
    network.severed = {pair for x in ("n00", "n01") for pair in [(x, "n02"), ("n02", x)]}
    network.run_for(2)
    assert "quarantine" in [each.kind for each in network.give(5)["n02"].alarms]


@pytest.mark.parametrize("stop", [203, 260], ids=["in doubt", "apart"])
@pytest.mark.parametrize("learner", [RLS, AUTO_LMS], ids=str)
def test_it_outlasts_a_restart(learner, stop):
    network = Live(spoilt(rows=500, bad=slice(200, 350)), learner)
    network.give(19, each=10)
    network.give(stop - 190)
    network.run_for(0.5)
    network._start_on("n02", 2, network.learners["n02"].state())
    nodes = network.give(340 - stop)
    assert [each.kind for each in nodes["n02"].alarms] == ["quarantine"]
    assert (195 < nodes["n02"].rows <= 200, accounted(nodes["n02"])) == (True, 340)
    assert network.give(16, each=10)["n02"].alarms == ()


def test_a_restart_between_the_break_and_the_verdict_of_a_far_column_goes_on():
    feeds = [(x, y + 500 * x[:, 0]) for x, y in sensors(3, 300, width=2)]
    feeds[2][0][200:, 0] += 1
    network = Live(feeds)
    network.give(20, each=10)
    network.give(7)
    network._start_on("n02", 2, network.learners["n02"].state())
    network.run_for(0.5)
    assert [(x.kind, x.column) for x in network.give(40)["n02"].alarms] == [("quarantine", "x0")]


def test_under_a_policy_rows_go_back_in_whole_lots_and_reports_are_as_rare():
    network = Live(spoilt(rows=400, bad=slice(205, None), size=1.8), policy=Policy())
    network.give(19, each=10)
    reports, released = set(), set()
    for _ in range(100):
        nodes = network.give(1)
        released.add(nodes["n02"].rows)
        reports.add(network.learners["n02"]._own_report().row)
    assert [each.kind for each in nodes["n02"].alarms] == ["quarantine"]
    assert (nodes["n02"].rows < max(released), accounted(nodes["n02"])) == (True, 290)
    assert min(np.diff(sorted(each)).min() for each in (reports, released)) >= 10


def test_rows_that_are_held_or_learnt_again_have_faded_with_the_time():
    feeds = spoilt(rows=300, size=1.8)
    weights = []
    for is_off in (False, True):
        network = Live(feeds, RLS | {"half_life": 2.0, "quarantine": not is_off})
        network.give(28, each=10)
        if not is_off:
            assert network.learners["n02"].conditions()
            feeds[2][1][network.learners["n02"].counts.rows :] = np.nan
        weights.append(network.learners["n02"]._stores[0].qr.weight)
    assert weights[0] == pytest.approx(weights[1], rel=0.03)


def test_a_sound_network_sends_no_report():
    network = Streams(sensors(3, 400, width=2), 2, learner=RLS)
    sent = []
    for node in network.nodes.values():
        node.on_send = lambda _, update: sent.append(update.payload)
    network.finish()
    assert set(sent) == {None}


def test_a_question_dies_out_and_a_malformed_report_is_refused():
    polls = [Poll(), Poll()]
    for poll, name in zip(polls, "ab", strict=True):
        poll.relink(name, [])
    payload = polls[0].message(Report("a", 1, "live"), is_asking=True)
    for at in range(1, 16):
        poll = polls[at % 2]
        poll.on_message("other", payload)
        assert poll.is_asked
        payload = poll.message(Report(poll.name, 1, "live"), is_asking=False)
    polls[0].on_message("other", payload)
    assert not polls[0].is_asked
    with pytest.raises(BadMessageError):
        polls[0].on_message("b", Payload(payload.kind, payload.data[:-1]))
