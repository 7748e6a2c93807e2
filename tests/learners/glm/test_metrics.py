"""The fit on the pooled rows and at each site, against scikit-learn."""

import numpy as np
import pytest
from scipy.special import expit, softmax
from sklearn import linear_model, metrics

from tests.oracles.convex import NEWTON
from tests.support.frames import design, fit, pooled, sites
from tests.support.simulation import distance, with_ones

SITES = sites()
TABLE = pooled(SITES)


def everywhere(model):
    """Each set of metrics, with the rows that it describes."""
    yield model.details["metrics"], TABLE
    for node, frame in zip(model.nodes.values(), SITES, strict=True):
        yield node.details["metrics"], frame


@pytest.mark.parametrize("weight", [None, "w"])
@pytest.mark.parametrize("kind", ["least-squares", "ridge", "lasso", "huber", "mle", "poisson"])
def test_regression(kind, weight):
    target = "visits" if kind == "poisson" else "y"
    model = fit(SITES, target, learner=kind, weight=weight)
    for found, rows in everywhere(model):
        pair = rows[target], model.predict(rows)
        weights = rows.w if weight else np.ones(len(rows))
        expected = {
            "rows": len(rows),
            "rmse": metrics.root_mean_squared_error(*pair, sample_weight=weights),
            "r2": metrics.r2_score(*pair, sample_weight=weights),
        }
        if kind == "poisson":
            mean = metrics.mean_poisson_deviance(*pair, sample_weight=weights)
            expected["deviance"] = mean * weights.sum()
            expected["d2"] = metrics.d2_tweedie_score(*pair, sample_weight=weights, power=1)
        assert {key: found[key] for key in expected} == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("weight", [None, "w"])
@pytest.mark.parametrize("target", ["ill", "grade"])
def test_classification(target, weight):
    model = fit(SITES, target, learner="logistic", weight=weight)
    for found, rows in everywhere(model):
        scores = with_ones(design(rows)) @ model.estimate.reshape(-1, 4).T
        chances = expit(scores[:, 0]) if target == "ill" else softmax(scores, axis=1)
        weights = {"sample_weight": rows.w if weight else None}
        truth = rows[target]
        accuracy = metrics.accuracy_score(truth, model.predict(rows), **weights)
        area = metrics.roc_auc_score(truth, chances, multi_class="ovr", **weights)
        assert found["accuracy"] == pytest.approx(accuracy, rel=1e-6)
        assert found["log_loss"] == pytest.approx(metrics.log_loss(truth, chances, **weights))
        assert found["auc"] == pytest.approx(area, abs=1e-3)


@pytest.mark.parametrize("kind", ["logistic", "svm"])
def test_auc_holds_when_a_wild_value_crowds_the_other_scores(kind):
    frames = [each.copy() for each in SITES]
    frames[0].loc[frames[0].ill.idxmax(), "a"] = 1e6
    model = fit(frames, "ill", learner=kind)
    table = pooled(frames)
    area = metrics.roc_auc_score(table.ill, with_ones(design(table)) @ model.estimate)
    assert model.details["metrics"]["auc"] == pytest.approx(area, abs=1e-3)


@pytest.mark.parametrize("target", ["ill", "grade"])
@pytest.mark.parametrize("weight", [None, "w"])
def test_balanced_classes_come_from_the_pooled_counts(target, weight):
    model = fit(SITES, target, learner="logistic", class_weight="balanced", weight=weight)
    reference = linear_model.LogisticRegression(class_weight="balanced", **NEWTON)
    reference.fit(design(TABLE), TABLE[target], TABLE.w if weight else None)
    slopes = model.estimate.reshape(-1, 4)[:, :-1]
    assert distance(slopes, reference.coef_) < 1e-5


@pytest.mark.parametrize(
    ("target", "kind", "change"),
    [
        ("y", "least-squares", lambda rows: {"y": 1.8 * rows.y + 32}),
        ("y", "least-squares", lambda rows: {"y": 10 * rows.y}),
        ("y", "huber", lambda rows: {"y": rows.y / 0.3048}),
        ("visits", "poisson", lambda rows: {"visits": 12 * rows.visits}),
    ],
)
def test_a_site_with_a_wrong_unit_is_named(target, kind, change):
    frames = sites([100] * 6)
    assert fit(frames, target, learner=kind).warnings == []
    frames[2] = frames[2].assign(**change(frames[2]))
    (warning,) = fit(frames, target, learner=kind).warnings
    assert "fits node 'site2' far worse" in warning


def test_a_site_with_its_classes_swapped_is_named():
    frames = sites([150] * 6)
    frames[4] = frames[4].assign(ill=1 - frames[4].ill)
    (warning,) = fit(frames, "ill", learner="logistic").warnings
    assert "'site4' far worse" in warning


def test_metrics_can_be_turned_off():
    model = fit(SITES, "y", metrics=False)
    assert "metrics" not in model.details
    assert "standard_errors" in model.details
    assert not any(node.details for node in model.nodes.values())


def test_a_metric_that_is_not_defined_is_left_out():
    frames = [SITES[0].assign(ill=0), *SITES[1:]]
    assert "auc" not in fit(frames, "ill", learner="logistic").nodes["site0"].details["metrics"]
    assert "r2" not in fit([each.assign(y=0.1) for each in SITES], "y").details["metrics"]
