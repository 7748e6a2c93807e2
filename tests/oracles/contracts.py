"""For every registered learner: a job's files, and a check against something we did not write."""

import itertools

import numpy as np
import padasip
import pytest
from scipy.linalg import solve
from scipy.special import expit, softmax
from sklearn import cluster, datasets, linear_model, mixture

from onehop import Loss
from tests.oracles.application_contracts import anomalies, cartography, power_grid
from tests.oracles.convex import by_scikit_learn, case, gaussian, raw_parts
from tests.oracles.tracker_contracts import kalman, kriged, particle
from tests.support.cli import write_parts, write_table
from tests.support.simulation import distance, regression, stacked, with_ones
from tests.support.streams import weighted_fit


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
                links = dict.fromkeys(("poisson", "gamma", "tweedie", "negative-binomial"), np.exp)
                link = (links | {"mle": expit}).get(name, np.asarray)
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


class Squares(Loss):
    """A loss of one's own, which no list of the project's names."""

    kind = "own-squares"

    def value_and_gradient(self, model, features, target):
        residuals = features @ model - target
        return residuals @ residuals / 2, residuals @ features


def by(estimator):
    return lambda parts: by_scikit_learn(estimator)(*stacked(parts))


CONTRACTS = {
    **{name: convex(name) for name in ("lasso", "elastic-net", "poisson", "huber", "svm", "mle")},
    **{name: convex(name) for name in ("gamma", "tweedie", "negative-binomial")},
    "logistic": convex("multinomial"),
    "map": convex("laplace prior"),
    "least-squares": linear({}, by(linear_model.Ridge(0, solver="svd"))),
    Squares.kind: linear({"kind": Squares.kind}, by(linear_model.Ridge(0, solver="svd"))),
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
    "anomalies": anomalies,
    "cartography": cartography,
    "power-grid": power_grid,
    "lmmse": lmmse,
    "decode": decode,
    "demodulate": demodulate,
}
