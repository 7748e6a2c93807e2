"""For every registered learner: a job's files, and a check against something we did not write."""

import itertools

import numpy as np
import padasip
import pytest
from commands import write_parts, write_table
from filterpy.kalman import KalmanFilter, MerweScaledSigmaPoints, UnscentedKalmanFilter
from networks import distance, regression, stacked, with_ones
from references import by_scikit_learn, case, gaussian, raw_parts
from scipy.linalg import block_diag, solve
from scipy.spatial.distance import cdist
from scipy.special import softmax
from sklearn import cluster, datasets, linear_model, mixture
from streams import weighted_fit
from tracks import MODEL, PROCESS_NOISE, TRANSITION, central, sightings, wander, write_sightings


def near(expected, tolerance):
    def check(result, predicted):
        for node in result["nodes"].values():
            assert distance(node["estimate"], expected) < tolerance

    return check


def convex(name):
    def prepare(folder):
        learner, parts, expected = case(name)
        write_parts(folder, parts)
        linear = with_ones(parts[0][0]) @ expected.reshape(-1, 6).T

        def check(result, predicted):
            near(expected, 1e-3 if name == "svm" else 1e-5)(result, predicted)
            if "classes" in result["details"]:
                best = linear.argmax(axis=1) if linear.shape[1] > 1 else linear[:, 0] > 0
                assert np.mean(np.array(predicted, float) == best) > 0.99
            else:
                link = {"poisson": np.exp, "mle": lambda odds: 1 / (1 + np.exp(-odds))}.get(
                    name, np.asarray
                )
                np.testing.assert_allclose(predicted, link(linear[:, 0]), atol=1e-4)

        return {"learner": learner}, check

    return prepare


def linear(learner, reference):
    def prepare(folder):
        write_parts(folder, parts := raw_parts(gaussian))
        return {"learner": learner}, near(reference(parts), 1e-6)

    return prepare


def lms(folder):
    """A central LMS over the same samples ends about as near the truth."""
    write_parts(folder, parts := regression([600] * 3))
    features, target = (
        np.stack(each, axis=1).reshape(1800, -1) for each in zip(*parts, strict=True)
    )
    central = padasip.filters.FilterLMS(4, mu=0.005, w="zeros")
    central.run(target[:, 0], with_ones(features))
    return {"learner": {"kind": "lms"}, "run": {"mode": "lockstep"}}, near(central.w, 0.05)


def clusters(learner, reference):
    def prepare(folder):
        rows = (
            datasets.make_blobs(300, centers=3, cluster_std=0.7, random_state=2)[0] * [1, 2] + 1e3
        )
        rows = rows[np.argsort(rows[:, 0])]
        for name, part in zip("abc", np.split(rows, [150, 160]), strict=True):
            write_table(folder / f"{name}.csv", p=part[:, 0], q=part[:, 1])
        labels = reference.fit_predict(rows)
        centres = getattr(reference, "cluster_centers_", getattr(reference, "means_", None))
        order = np.argsort(centres[:, 0])

        def check(result, predicted):
            np.testing.assert_allclose(result["estimate"], centres[order].ravel(), atol=2e-3)
            assert order[np.array(predicted, int)].tolist() == labels[:150].tolist()

        return {"learner": learner, "data": {"target": None}}, check

    return prepare


def lmmse(folder):
    """A field with a Gaussian covariance, read at eight places. One reading is missing."""
    places, wanted = np.linspace(0, 5, 8), np.array([1.3, 4.1])
    covariance = np.exp(-(np.subtract.outer(places, places) ** 2)) + 0.1 * np.eye(8)
    cross, readings = np.exp(-(np.subtract.outer(places, wanted) ** 2)), np.sin(places)
    readings[5] = np.nan
    for name, own in zip("abc", np.split(np.arange(8), [3, 4]), strict=True):
        columns = {str(at): covariance[own, at] for at in range(8)}
        write_table(
            folder / f"{name}.csv",
            id=own,
            y=readings[own],
            s=cross[own, 0],
            t=cross[own, 1],
            **columns,
        )
    seen = ~np.isnan(readings)
    expected = cross[seen].T @ solve(covariance[np.ix_(seen, seen)], readings[seen], assume_a="pos")
    return {"learner": {"kind": "lmmse", "unknowns": ["s", "t"]}}, near(expected, 1e-6)


def decode(folder):
    random = np.random.default_rng(0)
    words = random.integers(0, 2, (40, 60))
    samples = 1 - 2 * words[7] + 8 * random.normal(size=(4, 60))
    for name, each in zip("abcd", samples, strict=True):
        write_table(folder / f"{name}.csv", y=each)
    logs = -((samples[:, None, :] - (1 - 2 * words)) ** 2).sum(axis=(0, 2)) / (2 * 64)

    def check(result, predicted):
        assert result["estimate"] == list(map(int, predicted)) == words[logs.argmax()].tolist()
        np.testing.assert_allclose(result["details"]["posterior"], softmax(logs) @ words, atol=1e-6)

    codebook = ["".join(map(str, word)) for word in words]
    return {"learner": {"kind": "decode", "codebook": codebook, "noise_variance": 64}}, check


def likeliest(channel, received, alphabet):
    """By trying every vector of symbols."""
    candidates = np.array(list(itertools.product(alphabet, repeat=channel.shape[1])))
    return candidates[np.linalg.norm(candidates @ channel.T - received, axis=1).argmin()]


def demodulate(folder):
    random, alphabet = np.random.default_rng(0), [-3, -1, 1, 3]
    sent = random.choice(alphabet, 5)
    parts = [(each, each @ sent + random.normal(size=2)) for each in random.normal(size=(3, 2, 5))]
    write_parts(folder, parts)
    expected = likeliest(*stacked(parts), alphabet)

    def check(result, predicted):
        assert result["estimate"] == expected.tolist()
        assert predicted == pytest.approx(parts[0][0] @ expected)

    return {"learner": {"kind": "demodulate", "alphabet": alphabet}}, check


def kalman(folder):
    """No node alone can observe the state."""
    random = np.random.default_rng(0)
    write_sightings(folder, tables := sightings(wander(40, random), 3, random))
    model, readings = central(tables)
    latest = model.filter(readings)[0][-1]

    def check(result, predicted):
        near(latest, 1e-9)(result, predicted)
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


def radar(ticks, seed):
    """A target, and three sensors' rows of x, y, range and bearing."""
    random = np.random.default_rng(seed)
    states, tables = wander(ticks, random, spread=RADAR["initial_covariance"]), []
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


def by(estimator):
    return lambda parts: by_scikit_learn(estimator)(*stacked(parts))


CONTRACTS = {
    **{name: convex(name) for name in ("lasso", "elastic-net", "poisson", "huber", "svm", "mle")},
    "logistic": convex("multinomial"),
    "map": convex("laplace prior"),
    "least-squares": linear({}, by(linear_model.Ridge(0, solver="svd"))),
    "ridge": linear({"kind": "ridge"}, by(linear_model.Ridge(solver="svd"))),
    "average": linear(
        {"kind": "average"}, lambda parts: np.column_stack(stacked(parts)).mean(axis=0)
    ),
    "rls": linear({"kind": "rls"}, lambda parts: weighted_fit(parts, 0.999)),
    "lms": lms,
    "kmeans": clusters(
        {"kind": "kmeans", "n_clusters": [2, 3, 4]}, cluster.KMeans(3, n_init=10, random_state=0)
    ),
    "gaussian-mixture": clusters(
        {"kind": "gaussian-mixture", "n_components": [2, 3, 4], "n_init": 5},
        mixture.GaussianMixture(3, tol=1e-9, random_state=0),
    ),
    "kalman": kalman,
    "kriged-kalman": kriged,
    "particle": particle,
    "lmmse": lmmse,
    "decode": decode,
    "demodulate": demodulate,
}
