"""The Kalman filter and smoother beside pykalman's and FilterPy's, on the pooled measurements."""

import json
import signal

import numpy as np
import pytest
from filterpy.common import Q_continuous_white_noise
from filterpy.kalman import KalmanFilter

from node_service.learners.jobs import learner_settings
from protocol.errors import InputError
from protocol.events import Smoothed
from protocol.job import parse_job
from tests.oracles.tracks import (
    COLUMNS,
    MODEL,
    PROCESS_NOISE,
    TRANSITION,
    Trackers,
    as_ticks,
    central,
    sightings,
    wander,
    write_sightings,
)
from tests.support.cli import (
    ROOT,
    events_in,
    eventually,
    free_addresses,
    onehop,
    refusal,
    run_json,
    status_is,
    status_when,
    write_job,
    write_table,
)
from tests.support.simulation import new_learner
from tests.support.streams import STALL


def scene(ticks, nodes=4, transitions=(TRANSITION,), noise=0.5):
    random = np.random.default_rng(0)
    states = wander(ticks, random, transitions)
    return states, sightings(states, nodes, random, noise)


def miss(track, truth):
    return np.sqrt(((track - truth)[:, :2] ** 2).sum(axis=1).mean())


def test_daemons_filter_and_smooth_with_a_transition_that_varies(tmp_path):
    transitions = np.array([np.eye(4) + step * np.eye(4, k=2) for step in (1, 0.3, 2)])
    _, tables = scene(30, transitions=transitions)
    tables[1][5:12, -1] = tables[2][-1, 0] = np.nan
    write_sightings(tmp_path, tables)
    learner = MODEL | {"transition": transitions.tolist(), "lag": 3}
    job = write_job(tmp_path, learner=learner, network={"topology": "line"}, faults={"loss": 0.2})
    result = run_json(job, "--output", tmp_path / "{node}.jsonl")
    model, readings = central(tables, np.resize(transitions, (29, 4, 4)))
    means, covariances = model.filter(readings)
    np.testing.assert_allclose(result["details"]["covariance"], covariances[-1], atol=1e-9)
    assert (result["nodes"]["b"]["rows"], result["nodes"]["b"]["skipped"]) == (23, 7)
    for name in "abcd":
        told = {each["at"]: each for each in events_in(tmp_path / f"{name}.jsonl", "estimate")}
        np.testing.assert_allclose([each["estimate"] for each in told.values()], means, atol=1e-9)
    smoothed = events_in(tmp_path / "d.jsonl", "smoothed")
    assert [each["at"] for each in smoothed] == list(range(1, 31))
    for tick, event in enumerate(smoothed):
        so_far = [table[: tick + 4] for table in tables]
        model, readings = central(so_far, np.resize(transitions, (len(so_far[0]) - 1, 4, 4)))
        means, covariances = model.smooth(readings)
        np.testing.assert_allclose(event["estimate"], means[tick], atol=1e-9)
        np.testing.assert_allclose(event["covariance"], covariances[tick], atol=1e-9)


def test_a_time_column_aligns_irregular_rows_with_fixed_observations(tmp_path):
    random, seen = np.random.default_rng(1), {"a": np.eye(4)[:2], "b": np.eye(4)[2:]}
    noises = {"a": np.array([[1, 0.4], [0.4, 0.5]]), "b": 0.1 * np.eye(2)}
    rows = {}
    for name in seen:
        times = 1e9 + np.sort(random.choice(np.arange(0, 40, 0.25), 25))
        rows[name] = np.column_stack([times, random.normal(size=(25, 2))])
        # A row from before the one above it is late.
        table = np.vstack([rows[name], [times[3], 50, 50]])
        write_table(tmp_path / f"{name}.csv", t=table[:, 0], u=table[:, 1], v=table[:, 2])
    learner = MODEL | {
        "time": "t",
        "observation": {name: each.tolist() for name, each in seen.items()},
        "measurement_noise": {"a": noises["a"].tolist(), "b": 0.1},
        "state": ["x", "y", "vx", "vy"],
    }
    result = run_json(write_job(tmp_path, learner=learner, data={"target": None}), "--simulate")
    reference = KalmanFilter(4, 2)
    reference.P *= 10
    pooled = sorted((row[0], name, row[1:].tolist()) for name in rows for row in rows[name])
    for (at, name, reading), (before, *_) in zip(pooled, [pooled[0], *pooled], strict=False):
        noise = Q_continuous_white_noise(2, at - before, 0.05, block_size=2, order_by_dim=False)
        reference.predict(F=np.eye(4) + (at - before) * np.eye(4, k=2), Q=noise)
        reference.update(np.array(reading)[:, None], noises[name], seen[name])
    np.testing.assert_allclose(result["estimate"], reference.x.ravel(), atol=1e-8)
    np.testing.assert_allclose(result["details"]["covariance"], reference.P, atol=1e-8)
    assert [node["skipped"] for node in result["nodes"].values()] == [1, 1]
    assert "after their tick" in result["warnings"][0]


def test_a_row_of_empty_cells_is_a_tick_unless_it_only_pads_the_end(tmp_path):
    (tmp_path / "a.csv").write_text("h,y\n1,3\n,\n\n1,3\n,\n,\n")
    job = write_job(tmp_path, learner={"kind": "kalman"}, data={"intercept": False})
    details = run_json(job, "--simulate")["details"]
    assert (details["ticks"], details["covariance"]) == (3, [[pytest.approx(2.5 / 3.5)]])


def test_daemons_with_enough_rounds_a_tick_come_near_the_pooled_filter(tmp_path):
    _, tables = scene(15, nodes=3)
    write_sightings(tmp_path, tables)
    result = run_json(write_job(tmp_path, learner=MODEL | {"rounds": 30}))
    model, readings = central(tables)
    for node in result["nodes"].values():
        np.testing.assert_allclose(node["estimate"], model.filter(readings)[0][-1], atol=1e-4)


def test_more_rounds_come_nearer_and_the_lag_is_spent_on_them():
    _, tables = scene(25, nodes=6)
    model, readings = central(tables)
    filtered, smoothed = model.filter(readings)[0], model.smooth(readings)[0]
    misses = []
    for rounds in (1, 4, 20):
        network = Trackers(tables, MODEL | {"rounds": rounds})
        assert network.finish().details["ticks"] == 25
        misses.append(miss(network.track(), filtered))
    assert misses[0] > 5 * misses[1] > 1e4 * misses[2]
    network = Trackers(tables, MODEL | {"rounds": 1, "lag": 8})
    assert "only near" in network.finish().warnings[0]
    assert miss(network.track(kind=Smoothed), smoothed) < misses[0] / 10


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ticks", "settings", "faults"),
    [
        (10_000, {}, {"loss": 0.2}),
        (600, {"rounds": 2}, {"noise": 1e-2, "loss": 0.2}),
    ],
)
def test_the_error_stays_bounded_on_bad_links(ticks, settings, faults):
    states, tables = scene(ticks, nodes=3)
    network = Trackers(tables, MODEL | settings, faults=faults)
    assert network.finish().status == "converged"
    track = network.track()
    early, late = (miss(track[part], states[part]) for part in np.split(np.arange(ticks), 2))
    assert late < min(1.2 * early, 1.5)


@pytest.mark.parametrize("settings", [{}, {"rounds": 3}])
def test_covariances_stay_covariances_with_very_small_noise(settings):
    states, tables = scene(40, noise=1e-18)
    tiny = {"measurement_noise": 1e-18, "initial_covariance": 1e8, "lag": 2}
    network = Trackers(tables, MODEL | tiny | settings | {"process_noise": [0, 0, 0.05, 0.05]})
    assert network.finish().status == "converged"
    for event in network.told() + network.told(kind=Smoothed):
        covariance = np.array(event.covariance)
        assert (covariance == covariance.T).all()
        assert np.linalg.eigvalsh(covariance)[0] >= -1e-15 * covariance.trace()
    assert miss(network.track(), states) < (1e-2 if settings else 1e-8)


@pytest.mark.parametrize("settings", [{}, {"rounds": 8}])
def test_a_stalled_feed_holds_the_others_up_only_for_their_patience(settings):
    _, tables = scene(12, nodes=3)
    resumed = []

    def live(table, stalls):
        yield as_ticks(table[:4])
        yield from iter(lambda: None if resumed or not stalls else STALL, None)
        yield as_ticks(table[4:])

    feeds = [live(table, stalls=at == 2) for at, table in enumerate(tables)]
    network = Trackers(feeds, MODEL | settings | {"patience": 2})
    network.run_for(1.9)
    assert len(network.told()) == 4
    network.run_for(3)
    model, readings = central([*tables[:2], np.vstack([tables[2][:4], np.full((8, 5), np.nan)])])
    assert miss(network.track("n02")[:12], model.filter(readings)[0]) < 1e-2
    resumed.append(True)
    result = network.finish()
    assert (result.status, result.nodes["n02"].skipped) == ("converged", 7)


def test_a_node_that_was_away_takes_the_state_from_the_others():
    _, tables = scene(50, nodes=3)
    network = Trackers(tables, MODEL, network={"peer_timeout": 1})
    network.stop("n00")
    assert network.finish().status == "partial"
    network.begin("n00", tables[0])
    network.run_for(2)
    result = network.finish()
    model, readings = central(tables[1:])
    np.testing.assert_allclose(result.nodes["n00"].estimate, model.filter(readings)[0][-1])
    assert "'n00' skipped rows" in result.warnings[0]


def test_a_killed_daemon_resumes_from_its_checkpoint(tmp_path, spawn):
    _, (table,) = scene(150, nodes=1)
    table[::2, :2], table[70, -1] = [0, 1], np.nan
    write_sightings(tmp_path, [table])
    (address,) = free_addresses(1)
    job = write_job(
        tmp_path, learner=MODEL, data=COLUMNS | {"rate": 60}, network={"addresses": {"a": address}}
    )
    command = [
        "node",
        "--name=a",
        "--job",
        job,
        "--data",
        tmp_path / "a.csv",
        "--state",
        tmp_path / "s",
    ]
    node = spawn(*command)
    status_when(address, lambda result: result.nodes["a"].rows > 10)
    eventually((tmp_path / "s" / "previous.json").exists)
    node.send_signal(signal.SIGKILL)
    node.wait()
    spawn(*command)
    result = status_is(address, "converged")
    model, readings = central([table])
    np.testing.assert_allclose(result.estimate, model.filter(readings)[0][-1], atol=1e-9)
    assert (result.nodes["a"].rows, result.nodes["a"].skipped) == (149, 1)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"transition": np.eye(3).tolist()}, "transition must be 4 by 4, but it is 3 by 3"),
        ({"transition": [[1, 0], [1]]}, "transition: its rows differ"),
        ({"transition": "I"}, "transition must be numbers"),
        ({"initial_mean": [0, 0]}, "initial_mean must be a list of 4"),
        ({"initial_mean": float("nan")}, "initial_mean: every number must be finite"),
        (
            {"process_noise": TRANSITION.tolist()},
            "process_noise is not a covariance: it is not sym",
        ),
        ({"process_noise": (-PROCESS_NOISE).tolist()}, "process_noise is not a covariance"),
        ({"initial_covariance": [1, 1, 1, -1e-30]}, "initial_covariance is not a covariance"),
        ({"measurement_noise": -1}, "measurement_noise is not a covariance"),
        ({"observation": {"a": [[1, 0, 0, 0]]}}, "observation.a must be 5 by 4"),
        ({"state": ["x", "x", "y", "z"]}, "state must be 4 different names"),
    ],
)
def test_a_wrong_model_is_refused_by_name(settings, words):
    with pytest.raises(InputError, match=f"learner.{words}"):
        learner_settings(parse_job({"learner": MODEL | settings, "data": COLUMNS}))


def test_a_state_that_overflows_fails_by_name(tmp_path):
    write_sightings(tmp_path, scene(200, nodes=1)[1])
    job = write_job(tmp_path, learner=MODEL | {"transition": [1, 1e3, 1, 1]})
    assert "learner.transition makes it grow" in run_json(job, "--simulate", expect=3)["reason"]
    setting = "--set=learner.measurement_noise={ z = 1 }"
    assert "there is no node 'z'" in refusal(onehop("run", job, setting))


@pytest.mark.parametrize(
    "stored", json.loads((ROOT / "tests/compatibility/released/earlier/trackers.json").read_text())
)
def test_what_a_tracker_stored_in_format_1_still_opens(stored):
    learner = new_learner(parse_job(stored["job"]))
    learner.restore(stored["saved"])
    np.testing.assert_allclose(learner.model_output().estimate, stored["estimate"])
