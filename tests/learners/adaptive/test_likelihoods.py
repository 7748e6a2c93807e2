"""Logistic and Poisson regression on feeds, beside scikit-learn's batch fits and river."""

import json

import numpy as np
import pytest
from river import linear_model, optim, preprocessing
from scipy.special import expit
from sklearn.linear_model import LogisticRegression, PoissonRegressor
from sklearn.metrics import log_loss, mean_poisson_deviance

import onehop as api
from tests.support.cli import events_in, onehop, refusal, run_json, write_job, write_parts
from tests.support.live import LiveNode
from tests.support.simulation import stacked, with_ones
from tests.support.streams import finished

LOGISTIC = {"kind": "logistic", "live": True}
POISSON = {"kind": "poisson", "live": True}


def feeds_of(draw, nodes, rows, drift=0.0, level=-0.5):
    chance = np.random.default_rng(0)
    slopes = [1.0, -0.7, 0.4, 0] + drift * chance.normal(size=(rows, 4)).cumsum(axis=0)
    features = chance.normal(size=(nodes, rows, 4))
    scores = (features * slopes).sum(axis=2) + level
    raw = features * [1, 10, 0.5, 200] + [0, 50, 0, 1_000]
    return list(zip(raw, draw(chance, scores).astype(float), strict=True))


def classes(chance, scores):
    return chance.random(scores.shape) < expit(scores)


def counts(chance, scores):
    return chance.poisson(np.exp(scores))


def coefficients(model):
    return np.append(model.coef_, model.intercept_)


def batch_logistic(features, target, weights=None, strength=1.0):
    model = LogisticRegression(C=strength, solver="newton-cholesky", tol=1e-12)
    return coefficients(model.fit(features, target, weights))


@pytest.mark.parametrize("level", [-0.5, -4])
@pytest.mark.parametrize(
    "settings",
    [pytest.param({"sharing": "auto"}, marks=pytest.mark.slow), {"forgetting": 1}],
    ids=["auto", "all"],
)
def test_a_steady_stream_ends_at_the_batch_fits_log_loss(settings, level):
    feeds = feeds_of(classes, 2, 2_000, level=level)
    result = finished(feeds, LOGISTIC | settings).final
    features, target = stacked(feeds)
    live, batch = (
        log_loss(target, expit(with_ones(features) @ each))
        for each in (result.estimate, batch_logistic(features, target))
    )
    assert (result.status, live < 1.02 * batch) == ("converged", True)


def test_a_short_stream_ends_at_the_weighted_batch_fits_through_daemons(tmp_path):
    weights = np.tile(0.995 ** np.arange(300)[::-1], 3)
    feeds = feeds_of(classes, 3, 300)
    write_parts(tmp_path, feeds)
    result = run_json(write_job(tmp_path, learner=LOGISTIC | {"forgetting": 0.995, "C": 0.1}))
    assert result["estimate"] == pytest.approx(batch_logistic(*stacked(feeds), weights, 0.1), 1e-5)
    feeds = feeds_of(counts, 3, 300, level=4)
    write_parts(tmp_path, feeds)
    result = run_json(write_job(tmp_path, learner=POISSON | {"forgetting": 0.995}))
    model = PoissonRegressor(solver="newton-cholesky", tol=1e-12).fit(*stacked(feeds), weights)
    assert result["estimate"] == pytest.approx(coefficients(model), rel=1e-5)


@pytest.mark.parametrize("level", [-3, 1, 7])
def test_counts_of_any_size_are_predicted_nearly_as_well_as_by_the_batch_fit(level):
    feeds = feeds_of(counts, 2, 2_000, level=level)
    network = finished(feeds, POISSON | {"alpha": 0, "forgetting": 1})
    model = PoissonRegressor(alpha=0, solver="newton-cholesky").fit(*stacked(feeds))
    features, target = feeds[1]
    live = [each.prediction for each in network.samples("n01")[500:]]
    batch = model.predict(features[500:])
    deviances = [mean_poisson_deviance(target[500:], each) for each in (live, batch)]
    assert deviances[0] < 1.04 * deviances[1]
    assert network.final.estimate == pytest.approx(coefficients(model), rel=0.02, abs=2e-3)
    assert 0.88 < network.coverage(500) < 0.92


@pytest.mark.parametrize("drift", [0.02, 0.1])
@pytest.mark.parametrize("nodes", [1, pytest.param(3, marks=pytest.mark.slow)])
def test_it_follows_a_drifting_stream_as_well_as_river(nodes, drift):
    feeds = feeds_of(classes, nodes, 2_000, drift)
    network = finished(feeds, LOGISTIC)
    features, target = feeds[0]

    def by_river(rate):
        model = preprocessing.StandardScaler() | linear_model.LogisticRegression(optim.SGD(rate))
        for row, label in zip(features, target, strict=True):
            yield model.predict_proba_one(dict(enumerate(row)))[True]
            model.learn_one(dict(enumerate(row)), bool(label))

    ours = log_loss(target[300:], [each.prediction for each in network.samples("n00")[300:]])
    theirs = [log_loss(target[300:], list(by_river(x))[300:]) for x in (0.01, 0.03, 0.1, 0.3)]
    # The first rate is river's default. The best is known only in hindsight.
    assert ours <= min(theirs) * (1.08 if nodes == 1 else 1)
    assert ours < theirs[0]


@pytest.mark.parametrize("nodes", [1, 2])
@pytest.mark.parametrize("learner", [LOGISTIC, POISSON | {"alpha": 0}], ids=["classes", "counts"])
def test_after_a_run_of_zeros_it_soon_catches_up_and_stays_sane(learner, nodes):
    feeds = feeds_of(classes if learner is LOGISTIC else counts, nodes, 600, level=1)
    for _, target in feeds:
        target[:400] = 0
    network = finished(feeds, learner)
    predictions = np.array([each.prediction for each in network.samples("n00")[400:]])
    target = feeds[0][1][400:]
    assert predictions.max() < 100 * target.max()
    # Two nodes are in step again only once the preconditioner has followed the new curvature.
    late = slice(40 * nodes, None)
    assert predictions[late].max() < 5 * target.max()
    assert predictions[late].mean() == pytest.approx(target[late].mean(), rel=0.3)


def test_an_estimate_that_rests_on_stale_quadratics_has_a_warning():
    ((features, target),) = feeds_of(classes, 1, 3_000, level=-3)
    assert finished([(features, target)], LOGISTIC | {"forgetting": 1}).final.warnings == []
    target[2_000:] = 1 - target[2_000:]
    notices = finished([(features, target)], LOGISTIC | {"forgetting": 1}).final.notices
    assert {each.key for each in notices} == {"old rows", "unplaced fault"}


def test_a_live_feed_needs_no_key_and_takes_labels(spawn, tmp_path):
    ((features, target),) = feeds_of(classes, 1, 400)
    labels = np.where(target, "fault", np.resize(["fine", "idle"], 400))
    rows = [{"x": x, "y": y} for x, y in zip(features[:, 0].tolist(), labels.tolist(), strict=True)]
    (log := tmp_path / "log").write_text("".join(json.dumps(x) + "\n" for x in [*rows, {"x": 1}]))
    flags = (f"follow:{log}", "--output", tmp_path / "out")
    node = LiveNode(
        spawn, tmp_path, *flags, learner={"kind": "logistic"}, data={"positive": ["Fault"]}
    )
    expected = batch_logistic(features[:, :1], target, 0.999 ** np.arange(400)[::-1])
    node.when(lambda node: node.estimate == pytest.approx(expected, rel=2e-3) and node.predicted)
    (table := tmp_path / "rows.csv").write_text("x,y\n-3,fine\n3,fault\n")
    done = onehop("predict", node.address, table, "--probabilities")
    assert [line[:1] for line in done.stdout.split()] == ["p", "0", "1"]
    onehop("status", node.address, "--out", tmp_path)
    assert api.load(tmp_path).score(table) == 1
    node.stop()
    assert events_in(tmp_path / "out", "prediction")[0]["prediction"] == pytest.approx(
        expit(expected.sum()), abs=0.1
    )


def test_targets_that_cannot_be_are_skipped_with_a_word():
    ((features, target),) = feeds_of(classes, 1, 100)
    target[[5, 50]] = 2
    result = finished([(features, target)], LOGISTIC).final
    assert result.nodes["n00"].skipped_by == {"a target that the model cannot have": 2}
    assert "must be 0 or 1: for other labels, give data.positive" in result.warnings[0]


@pytest.mark.parametrize(
    ("learner", "words"),
    [
        ({"kind": "logistic", "forgetting": 0.9}, "set learner.live = true"),
        (LOGISTIC | {"folds": 3}, "unknown key 'learner.folds'"),
        ({"kind": "ridge", "live": True}, "learner.live is for logistic and poisson"),
        ({"kind": "poisson", "live": 1}, "true or false"),
    ],
)
def test_bad_settings(tmp_path, learner, words):
    write_parts(tmp_path, feeds_of(classes, 2, 10))
    assert words in refusal(onehop("run", write_job(tmp_path, learner=learner)))
