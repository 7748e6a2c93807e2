"""The test of each innovation, the gate, and measurements with no noise."""

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter

from protocol.events import Sample, Smoothed
from tests.oracles.tracks import (
    FIX_COLUMNS,
    FIXES,
    MODEL,
    PROCESS_NOISE,
    TRANSITION,
    Trackers,
    central,
    central_fixes,
    fixes,
    sightings,
    wander,
)
from tests.support.cli import ROOT, events_in, run_json

ZERO_FIX = ROOT / "tests" / "cases" / "field" / "kalman-zero-fix" / "job.toml"


def follow(tables, **settings):
    network = Trackers(tables, FIXES | settings, FIX_COLUMNS)
    return network, network.finish()


def set_aside(result):
    return [node.set_aside for node in result.nodes.values()]


def test_a_fix_at_zero_gets_a_warning_and_with_the_gate_is_set_aside(tmp_path):
    warning = run_json(ZERO_FIX, "--simulate")["warnings"][0]
    assert all(words in warning for words in ("'s0'", "row 21", "learner.gate"))
    result = run_json(ZERO_FIX, "--set=learner.gate=true", "--output", tmp_path / "{node}.jsonl")
    assert np.hypot(*np.subtract(result["estimate"][:2], [-1112.98, 65.48])) < 5
    assert [(n["rows"], n["set_aside"]) for n in result["nodes"].values()] == [
        (20, 1),
        (39, 0),
        (30, 0),
    ]
    samples = events_in(tmp_path / "s0.jsonl", "sample")
    assert {each["row"] for each in samples if each["set_aside"]} == {21}
    assert samples[-2]["innovation"] > 100


def test_normalised_innovations_are_filterpys():
    _, (table,) = fixes(12, 1)
    noise = np.array([[1, 0.6], [0.6, 0.5]])
    network, result = follow([table], measurement_noise=noise.tolist())
    models = [central_fixes([table[: end + 1]], noise) for end in range(12)]
    squares = [(model.y.T @ model.SI @ model.y).item() for model in models]
    told = np.reshape([e.innovation for e in network.events if type(e) is Sample], (12, 2))
    np.testing.assert_allclose((told**2).sum(axis=1), squares)
    assert result.details["innovations"]["mean_square"] == pytest.approx(np.mean(squares) / 2)


def test_each_node_shows_whether_its_own_noise_fits():
    noises = {"n00": 0.5, "n01": 0.5, "n02": 5}
    _, result = follow(fixes(300)[1], measurement_noise=noises)
    means = [node.details["innovations"]["mean_square"] for node in result.nodes.values()]
    assert (means, result.warnings) == (pytest.approx([1, 1, 0.14], rel=0.15), [])


@pytest.mark.parametrize(("gate", "share"), [(2, 0.0455), (0.9, 0.1), (True, 0)])
def test_the_gate_takes_its_stated_share_of_sound_rows(gate, share):
    _, result = follow(fixes(300, 2)[1], gate=gate)
    assert sum(set_aside(result)) / 600 == pytest.approx(share, rel=0.4)


def test_the_gated_filter_is_the_central_one_without_the_wild_rows():
    random = np.random.default_rng(0)
    tables = sightings(wander(80, random), 4, random)
    wild = [(0, 9), (1, 9), (3, 10), (2, 40), (2, 41), (2, 42), (0, 79)]
    spoilt = [table.copy() for table in tables]
    for (node, tick), error in zip(wild, [50, -1e9, 30, 1e90, 99, -40, 20], strict=True):
        spoilt[node][tick, -1] += error
        tables[node][tick] = np.nan
    network = Trackers(spoilt, MODEL | {"gate": True}, faults={"loss": 0.1})
    assert set_aside(network.finish()) == [2, 1, 3, 1]
    model, readings = central(tables)
    np.testing.assert_allclose(network.track("n02"), model.filter(readings)[0], atol=1e-9)


TURN = np.outer(np.arange(45).clip(20) - 20, [12, -7])
LEAP = np.outer(np.arange(45) >= 20, [1e4, 0])


@pytest.mark.parametrize("detour", [TURN, LEAP])
@pytest.mark.parametrize(("nodes", "settings"), [(1, {}), (3, {"lag": 2}), (3, {"rounds": 10})])
def test_the_filter_finds_a_real_manoeuvre_again(detour, nodes, settings):
    states, tables = fixes(45, nodes, detour=detour)
    network, result = follow(tables, gate=True, **settings)
    assert np.abs(network.track() - states)[28:, :2].max() < 3
    assert max(set_aside(result)) <= 4
    assert "manoeuvre" in " ".join(result.warnings)
    if "lag" in settings:
        assert np.abs(network.track(kind=Smoothed) - states)[25:, :2].max() < 2


def test_a_manoeuvre_that_only_one_sensor_can_see_is_found():
    random = np.random.default_rng(0)
    states = wander(45, random)
    states[:, :2] += LEAP
    network = Trackers(sightings(states, 2, random), MODEL | {"gate": True})
    assert set_aside(network.finish()) == [4, 0]
    assert np.abs(network.track() - states)[28:, :2].max() < 3


@pytest.mark.parametrize("settings", [{}, {"rounds": 10}])
def test_a_sensor_that_sticks_is_no_manoeuvre_while_others_contradict_it(settings):
    states, tables = fixes(40)
    tables[1][10:, :2] = 500
    network, result = follow(tables, gate=True, **settings)
    assert set_aside(result) == [0, 30, 0]
    assert np.abs(network.track() - states)[:, :2].max() < 3


def test_a_lone_sensor_may_be_wild_for_longer_if_the_job_says_so():
    _, (table,) = fixes(40, 1)
    spoilt = table.copy()
    spoilt[10:22, :2] = 1e4
    _, result = follow([spoilt], gate=True, reacquire_after=20)
    expected = central_fixes([np.delete(table, range(10, 22), axis=0)]).x.ravel()
    np.testing.assert_allclose(result.estimate, expected)


def constrained_scene():
    """Two sensors with noise, and a third node which knows that x + y is 3."""
    random = np.random.default_rng(0)
    states = wander(25, random)
    states[:, 1] = 3 - states[:, 0]
    return [*sightings(states, 2, random), np.tile([1.0, 1, 0, 0, 3], (25, 1))]


@pytest.mark.parametrize(("settings", "within"), [({"lag": 1}, 1e-9), ({"rounds": 60}, 1e-3)])
def test_a_measurement_with_no_noise_is_an_exact_constraint(settings, within):
    tables = constrained_scene()
    noises = {"n00": 0.5, "n01": 0.5, "n02": 0}
    network = Trackers(tables, MODEL | settings | {"measurement_noise": noises})
    result = network.finish()
    model = KalmanFilter(4, 3)
    model.F, model.Q, model.P = TRANSITION, PROCESS_NOISE, 10 * np.eye(4)
    model.H, model.R = np.array([table[0, :4] for table in tables]), np.diag([0.5, 0.5, 0])
    readings = np.stack([table[:, 4:] for table in tables], axis=1)
    means, covariances, *_ = model.batch_filter(readings, update_first=True)
    np.testing.assert_allclose(network.track(), means[..., 0], atol=within)
    np.testing.assert_allclose(result.details["covariance"], covariances[-1], atol=within)


@pytest.mark.parametrize("constraint", [[1, 0, 0, 0, 3], [1, 1, 0, 0, 3]])
def test_a_constraint_that_is_repeated_says_nothing_new(constraint):
    """The state stands still, so the textbook filter would divide by zero from the second tick."""
    random = np.random.default_rng(0)
    design = random.normal(size=(30, 4))
    readings = design @ [3, 0, 1, 2] + np.sqrt(0.5) * random.normal(size=30)
    exact = np.tile(np.array(constraint, float), (30, 1))
    noises = {"n00": 0.5, "n01": 0, "n02": 0}
    still = MODEL | {"transition": [1] * 4, "process_noise": 0, "measurement_noise": noises}
    result = Trackers([np.column_stack([design, readings]), exact, 7 * exact], still).finish()
    curvature = design.T @ design / 0.5 + np.eye(4) / 10
    system = np.block([[curvature, exact[:1, :4].T], [exact[:1, :4], np.zeros((1, 1))]])
    expected = np.linalg.solve(system, np.append(readings @ design / 0.5, 3))[:4]
    assert (result.estimate, result.warnings) == (pytest.approx(expected, abs=1e-9), [])


@pytest.mark.parametrize("noise", [0, [0, 0.5], [[0.5, 0.5], [0.5, 0.5]]])
def test_a_singular_noise_is_accepted(noise):
    _, (table,) = fixes(15, 1)
    _, result = follow([table], measurement_noise=noise)
    model = central_fixes([table], np.array(noise) if np.ndim(noise) == 2 else np.eye(2) * noise)
    np.testing.assert_allclose(result.estimate, model.x.ravel(), atol=1e-8)


def test_exact_measurements_that_disagree_get_a_warning():
    _, result = follow(fixes(5, 2)[1], measurement_noise=0)
    assert "contradict" in " ".join(result.warnings)


def test_kriging_with_no_noise_passes_through_the_readings_and_gates_a_wild_one():
    random = np.random.default_rng(0)
    places = random.uniform(0, 10, (3, 2))
    tables = [np.column_stack([np.tile(at, (12, 1)), random.normal(-40, 1, 12)]) for at in places]
    tables[1][6, 2] = 0
    learner = {"kind": "kriged-kalman", "measurement_noise": 0, "gate": True}
    result = Trackers(tables, learner, {"features": ["x", "y"], "target": "gain"}).finish()
    assert set_aside(result) == [0, 1, 0]
    assert sorted(result.estimate) == pytest.approx(sorted(table[-1, 2] for table in tables))
