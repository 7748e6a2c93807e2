"""The trackers' contracts: see contracts.py."""

import numpy as np
from filterpy.kalman import KalmanFilter, MerweScaledSigmaPoints, UnscentedKalmanFilter
from scipy.linalg import block_diag, solve
from scipy.spatial.distance import cdist

from tests.oracles.tracks import (
    MODEL,
    PROCESS_NOISE,
    TRANSITION,
    central,
    sightings,
    wander,
    write_sightings,
)
from tests.support.cli import write_table
from tests.support.simulation import distance


def kalman(folder):
    """No node alone can observe the state."""
    random = np.random.default_rng(0)
    write_sightings(folder, tables := sightings(wander(40, random), 3, random))
    model, readings = central(tables)
    latest = model.filter(readings)[0][-1]

    def check(result, predicted):
        assert all(distance(node["estimate"], latest) < 1e-9 for node in result["nodes"].values())
        np.testing.assert_allclose(predicted, tables[0][:, :4] @ latest)

    return {"learner": MODEL}, check


def kriged(folder):
    """The textbook form: a filter on the lasting part, then kriging of what that leaves."""
    random, transmitter = np.random.default_rng(0), [[3.0, 4.0]]
    radios = random.uniform(0, 10, (5, 2))
    readings = -40 + 5 * random.normal(size=(12, 5))
    for name, (x, y), each in zip("abcde", radios, readings.T, strict=True):
        write_table(folder / f"{name}.csv", x=np.full(12, x), y=np.full(12, y), gain=each)

    def central_map(places):
        points = np.vstack([radios, places])
        kernel, count = np.exp(-cdist(points, points) / 6), len(points)
        design = np.hstack(
            [np.ones((count, 1)), -10 * np.log10(cdist(points, transmitter)), np.eye(count)]
        )
        noise = 4 * kernel[:5, :5] + 0.5 * np.eye(5)
        states = KalmanFilter(count + 2, 5)
        states.F, states.H, states.R = np.diag([1, 1] + [0.9] * count), design[:5], noise
        states.P = block_diag(4e7, 4e7, 36 * kernel)
        states.Q = block_diag(0, 0, (1 - 0.9**2) * 36 * kernel)
        means, covariances, *_ = states.batch_filter(readings[..., None], update_first=True)
        weights = solve(noise, 4 * kernel[:5, 5:]).T
        rest = design[5:] - weights @ design[:5]
        variance = np.diag(rest @ covariances[-1] @ rest.T + 4 - 4 * weights @ kernel[:5, 5:])
        return rest @ means[-1, :, 0] + weights @ readings[-1], variance

    def check(result, predicted, places=radios[:1], model=None):
        mean, variance = central_map(places)
        np.testing.assert_allclose(model.predict(places) if model else predicted[0], mean, 1e-6)
        if model:
            np.testing.assert_allclose(model.predict(places, "variance"), variance, 1e-6)

    learner = {"kind": "kriged-kalman", "transmitter": transmitter[0], "range": 6, "memory": 0.9}
    learner |= {"fleeting_variance": 4, "measurement_noise": 0.5}
    return {"learner": learner, "data": {"target": "gain"}}, check


RADAR = {
    "kind": "particle",
    "initial_covariance": [10, 10, 0.25, 0.25],
    "process_noise": 0.05,
    "bearing_noise": 9e-4,
}


def radar(ticks, seed, detour=0):
    """A target, and three sensors' rows of x, y, range and bearing."""
    random = np.random.default_rng(seed)
    states, tables = wander(ticks, random, spread=RADAR["initial_covariance"]), []
    states[:, :2] += detour
    for sensor in 80 * np.exp(2j * np.pi * np.arange(3) / 3):
        offsets = states[:, 0] + 1j * states[:, 1] - sensor
        readings = np.column_stack([abs(offsets), np.angle(offsets)])
        readings += random.normal(size=(ticks, 2)) * [1, 0.03]
        tables.append(np.hstack([np.tile([sensor.real, sensor.imag], (ticks, 1)), readings]))
    return states, tables


def particle(folder):
    """So far from the sensors the model is nearly linear, and FilterPy's UKF all but exact."""
    _, tables = radar(10, 0)
    for name, table in zip("abc", tables, strict=True):
        write_table(
            folder / f"{name}.csv",
            **dict(zip(["x", "y", "range", "bearing"], table.T, strict=True)),
        )

    def seen(state):
        offsets = np.array([complex(*(state[:2] - table[0, :2])) for table in tables])
        # Measured from each sensor's bearing to the middle, so that none wraps round.
        inward = np.array([-complex(*table[0, :2]) for table in tables])
        return np.append(abs(offsets), np.angle(offsets / inward) + np.angle(inward))

    points = MerweScaledSigmaPoints(4, alpha=0.5, beta=2, kappa=0)
    ukf = UnscentedKalmanFilter(4, 6, 1, seen, lambda state, step: state, points)
    ukf.P, ukf.Q, ukf.R = (
        np.diag(RADAR["initial_covariance"]),
        np.zeros((4, 4)),
        np.diag([1] * 3 + [9e-4] * 3),
    )
    for tick, rows in enumerate(np.stack(tables, axis=1)):
        if tick:
            ukf.x, ukf.P = TRANSITION @ ukf.x, TRANSITION @ ukf.P @ TRANSITION.T + PROCESS_NOISE
        ukf.predict()
        expected = seen(ukf.x)
        turns = np.angle(np.exp(1j * (rows[:, 3] - expected[3:])))
        ukf.update(np.append(rows[:, 2], expected[3:] + turns))

    def check(result, predicted):
        np.testing.assert_allclose(result["estimate"], ukf.x, atol=0.15)

    return {"learner": RADAR | {"particles": 3000}, "data": {"target": None}}, check
