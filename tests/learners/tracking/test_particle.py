"""The particle filter beside a central one, and on real robots."""

import numpy as np
import pytest
from filterpy.monte_carlo import systematic_resample
from pykalman import KalmanFilter
from scipy.stats import norm

import onehop
from tests.oracles.tracker_contracts import RADAR, radar
from tests.oracles.tracks import PROCESS_NOISE, TRANSITION, Trackers
from tests.support.cli import (
    ROOT,
    SHARED,
    events_in,
    needs_real_data,
    run_json,
    write_job,
    write_table,
)

TICKS, TRACKED = 15, 4


def bootstrap(tables, count, seed):
    """A plain central filter, with FilterPy's resampling."""
    np.random.seed(seed)
    particles, track = np.sqrt(RADAR["initial_covariance"]) * np.random.normal(size=(count, 4)), []
    for rows in np.stack(tables, axis=1):
        logs = np.zeros(count)
        for x, y, distance, bearing in rows:
            offsets = particles[:, 0] - x + 1j * (particles[:, 1] - y)
            logs += norm.logpdf(abs(offsets), distance, 1.0)
            logs += norm.logpdf(np.angle(offsets * np.exp(-1j * bearing)), 0, 0.03)
        weights = np.exp(logs - logs.max()) / np.exp(logs - logs.max()).sum()
        track.append(weights @ particles)
        kicks = np.random.multivariate_normal(np.zeros(4), PROCESS_NOISE, count)
        particles = particles[systematic_resample(weights)] @ TRANSITION.T + kicks
    return np.array(track)


def follow(tables, **settings):
    network = Trackers(tables, RADAR | settings, {"features": ["x", "y", "range", "bearing"]})
    return network, network.finish()


@pytest.mark.slow
@pytest.mark.timeout(600)
def test_it_is_as_good_as_a_central_filter_with_many_more_particles():
    errors = {"central, 4,000": [], "network, 200": [], "network, 200, no set step": []}
    for seed in range(50):
        states, tables = radar(TICKS, seed)
        tracks = [bootstrap(tables, 4000, seed)] + [
            follow(tables, particles=200, oversampling=each, random_state=100 + seed)[0].track()
            for each in (20, 1)
        ]
        for each, track in zip(errors.values(), tracks, strict=True):
            each.append(((track - states)[:, :2] ** 2).sum(axis=1))
    rmse = {name: float(np.sqrt(np.mean(each))) for name, each in errors.items()}
    print(rmse)
    assert rmse["network, 200"] < 1.1 * rmse["central, 4,000"]


def test_one_wild_outlier_leaves_the_weights_valid():
    states, tables = radar(TICKS, 0)
    tables[1][7, 2:] = [1e90, 3.0]
    network, result = follow(tables)
    (warning,) = result.warnings
    assert (result.status, "'n01'" in warning, "row 8" in warning) == ("converged", True, True)
    assert np.abs(network.track() - states)[5:, :2].max() < 2


def test_the_gate_sets_a_wild_row_aside_though_the_model_expects_none():
    states, tables = radar(TICKS, 0)
    tables[1][7, 2] += 300
    network, result = follow(tables, outliers=0, gate=True)
    assert [node.set_aside for node in result.nodes.values()] == [0, 1, 0]
    assert np.abs(network.track() - states)[5:, :2].max() < 2
    assert result.details["innovations"]["mean_square"] == pytest.approx(1, abs=0.4)


@pytest.mark.parametrize("seed", range(2))
def test_the_gate_finds_a_target_that_has_turned(seed):
    turn = np.outer(np.arange(24).clip(8) - 8, [6, -4])
    states, tables = radar(24, seed, turn)
    network, result = follow(tables, gate=True)
    assert np.abs(network.track() - states)[-5:, :2].max() < 2.5
    assert result.details["innovations"]["reacquisitions"] > 0


def test_degeneracy_is_reported():
    _, result = follow(radar(TICKS, 0)[1], range_noise=1e-6, outliers=0)
    assert result.details["degenerate_ticks"] > 0
    assert np.isfinite(result.estimate).all()
    assert any("degenerate" in warning for warning in result.warnings)


def test_a_model_of_ones_own_runs_in_daemons(tmp_path):
    random = np.random.default_rng(0)
    levels = np.cumsum(0.1 * random.normal(size=20))
    readings = levels[:, None] + 0.5 * random.normal(size=(20, 3))
    for name, each in zip("abc", readings.T, strict=True):
        write_table(tmp_path / f"{name}.csv", y=each)
    job = write_job(tmp_path, learner={"kind": "particle", "model": "tank", "particles": 2000})
    result = run_json(job, "--plugin", ROOT / "examples" / "tank.py")
    means, covariances = KalmanFilter([[1]], np.ones((3, 1)), [[0.01]], 0.25 * np.eye(3)).filter(
        readings
    )
    assert result["estimate"] == pytest.approx(means[-1], abs=0.02)
    assert result["details"]["innovations"]["count"] == 60
    assert result["details"]["covariance"][0] == pytest.approx(covariances[-1, 0], rel=0.15)


def test_a_model_that_draws_its_own_numbers_is_caught():
    class Unruly(onehop.StateModel):
        name, state = "unruly", ("level",)

        def initial(self, count, random):
            return np.random.normal(size=(count, 1))

        def log_likelihood(self, particles, row):
            return -((particles[:, 0] - row[0]) ** 2)

    with pytest.raises(onehop.InputError, match="drew different particles"):
        onehop.fit([np.ones(3)] * 2, learner="particle", model="unruly", simulate=True)
    with pytest.raises(onehop.InputError, match="gate needs the model to have"):
        onehop.fit([np.ones(3)] * 2, learner="particle", model="unruly", gate=True, simulate=True)


@needs_real_data
@pytest.mark.slow
def test_four_robots_track_a_fifth_from_their_real_sightings(tmp_path):
    def read(name):
        return np.loadtxt(SHARED / "data" / "mrclam7" / name)

    def pose(robot, times):
        truth = read(f"Robot{robot}_Groundtruth.dat.gz")
        truth[:, 3] = np.unwrap(truth[:, 3])
        return np.array([np.interp(times, truth[:, 0], each) for each in truth.T[1:]])

    barcode = dict(read("Barcodes.dat"))[TRACKED]
    for robot in {1, 2, 3, 4, 5} - {TRACKED}:
        seen = read(f"Robot{robot}_Measurement.dat.gz")
        t, _, distance, bearing = seen[seen[:, 1] == barcode].T
        x, y, heading = pose(robot, t)
        write_table(tmp_path / f"r{robot}.csv", t=t, x=x, y=y, r=distance, b=bearing, h=heading)
    learner = {"kind": "particle", "time": "t", "initial_covariance": [9, 9, 1e-3, 1e-3]}
    learner |= {"process_noise": 1e-3, "range_noise": 0.15**2, "bearing_noise": 0.02**2}
    job = write_job(tmp_path, learner=learner, data={"target": None, "features": list("xyrbh")})
    result = run_json(job, "--output", tmp_path / "{node}.jsonl")
    told = {
        each["at"]: each["estimate"][:2] for each in events_in(tmp_path / "r1.jsonl", "estimate")
    }
    errors = np.hypot(*(np.array(list(told.values())).T - pose(TRACKED, list(told))[:2]))
    rmse = np.sqrt(np.mean(errors**2))
    print(
        f"{len(told)} ticks: RMS {rmse:.3f} m, median {np.median(errors):.3f} m",
        result["details"]["degenerate_ticks"],
    )
    assert rmse < 0.25
