"""The convex learners where data is awkward, and where they must not claim success."""

import unicodedata

import numpy as np
import pytest
from sklearn import datasets, linear_model, svm

from node_service.learners.glm.families.svm import wave_features
from node_service.learners.numerics.newton import Smooth
from onehop.api.model import Model
from protocol.errors import InputError
from tests.oracles.convex import (
    NEWTON,
    TIGHT,
    by_scikit_learn,
    case,
    heavy_tailed,
    huber,
    raw_parts,
    two_classes,
)
from tests.support.cli import onehop, refusal, run_json, write_job
from tests.support.simulation import distance, network, regression, stacked, worst_distance


@pytest.mark.parametrize("metric", ["full", "diagonal"])
def test_a_lasso_with_more_columns_than_rows(metric):
    parts = regression([8, 9, 7], width=40)
    expected = by_scikit_learn(linear_model.Lasso(0.5, **TIGHT))(*stacked(parts))
    result = network(
        parts, learner={"kind": "lasso", "alpha": 0.5}, run={"metric": metric}
    ).finish()
    assert result.status == "converged"
    assert worst_distance(result, expected) < 1e-6
    assert (np.array(result.estimate) == 0).tolist() == (expected == 0).tolist()


def test_a_lasso_strong_enough_to_leave_only_the_intercept():
    parts = regression([8, 9, 7])
    result = network(parts, learner={"kind": "lasso", "alpha": 1e3}).finish()
    assert result.estimate == [0, 0, 0, pytest.approx(stacked(parts)[1].mean())]


def test_nearly_separable_classes_at_sites_that_each_hold_one():
    features, target = datasets.load_breast_cancer(return_X_y=True)
    parts = [
        (features[target == label][half::2], target[target == label][half::2])
        for label in (0, 1)
        for half in (0, 1)
    ]
    expected = by_scikit_learn(linear_model.LogisticRegression(C=100, **NEWTON))(features, target)
    result = network(parts, learner={"kind": "logistic", "C": 100}).finish()
    assert result.status == "converged"
    assert worst_distance(result, expected) < 1e-6


def test_separable_classes_with_no_penalty_have_no_answer():
    parts = [(x, (x[:, 0] > 0).astype(float)) for x, _ in regression([30, 30], width=1, seed=2)]
    result = network(parts, learner={"kind": "mle", "likelihood": "bernoulli"}).finish()
    assert result.status == "unconverged"
    assert "no minimum" in result.reason


@pytest.mark.parametrize("name", ["lasso", "logistic", "huber", "svm"])
@pytest.mark.parametrize("fault", ["stuck", "biased"])
def test_a_local_solve_that_goes_wrong_is_never_called_converged(monkeypatch, name, fault):
    sound = Smooth.prox

    def step(cost, prox_point, rho, previous):
        return prox_point if fault == "stuck" else sound(cost, prox_point + 1e-2, rho, previous)

    monkeypatch.setattr(Smooth, "prox", step)
    learner, parts, _ = case(name)
    assert network(parts, learner=learner, run={"max_steps": 200}).finish().status == "unconverged"


def test_huber_is_scikit_learns_estimator_scale_and_all():
    parts = [(x / x.std() * 3, y) for x, y in regression([60, 5, 40])]
    parts[0][1][:5] += 50
    reference = linear_model.HuberRegressor(tol=1e-10, max_iter=1000).fit(*stacked(parts))
    result = network(parts, learner={"kind": "huber"}).finish()
    assert distance(result.estimate, [*reference.coef_, reference.intercept_]) < 1e-4
    assert result.details["scale"] == pytest.approx(reference.scale_, rel=1e-3)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_huber_in_any_unit(unit):
    parts, learner = raw_parts(heavy_tailed), {"kind": "huber", "alpha": 0}
    scaled = network([(x, y * unit) for x, y in parts], learner=learner).finish()
    assert scaled.status == "converged"
    assert (
        distance(
            np.array(scaled.estimate) / unit, network(parts, learner=learner).finish().estimate
        )
        < 1e-6
    )


def test_huber_with_sites_that_could_fit_their_rows_exactly():
    parts = raw_parts(heavy_tailed, seed=33, rows=(3, 1, 3, 190, 150, 1, 1))
    result = network(
        parts, learner={"kind": "huber", "alpha": 0.01}, network={"topology": "ring"}
    ).finish()
    assert result.status == "converged"
    assert worst_distance(result, huber(*stacked(parts))) < 1e-6


def test_a_kernel_svm_separates_rings_as_scikit_learns_does():
    features, target = datasets.make_circles(1150, noise=0.1, factor=0.4, random_state=0)
    parts = [(features[at:150:3], target[at:150:3]) for at in range(3)]
    learner = {"kind": "svm", "kernel": "rbf", "gamma": 1, "n_components": 40}
    result = network(parts, learner=learner).finish()
    assert result.status == "converged"
    exact = svm.SVC(gamma=1).fit(features[:150], target[:150]).predict(features[150:])
    assert np.mean(Model(result).predict(features[150:]) == exact) > 0.97
    mapped = wave_features(np.array(result.details["waves"]), features[:150])
    same_features = svm.SVC(kernel="linear", tol=1e-10).fit(mapped, target[:150])
    assert distance(result.estimate, [*same_features.coef_[0], *same_features.intercept_]) < 1e-3


def test_labels_may_be_text_and_stay_text(tmp_path):
    (tmp_path / "a.csv").write_text("x,y\n1,=cat\n2,=cat\n3,NA\n")
    (tmp_path / "b.csv").write_text('y,x\n"dog, big",8\n"dog, big",9\n')
    (tmp_path / "new.txt").write_text("x\n1\nNA\n9\n")
    job = write_job(tmp_path, learner={"kind": "logistic"})
    result = run_json(job, "--simulate", "--out", tmp_path)
    assert (result["details"]["classes"], result["nodes"]["a"]["skipped"]) == (
        ["=cat", "dog, big"],
        1,
    )
    assert (
        onehop("predict", tmp_path, tmp_path / "new.txt").stdout
        == 'prediction\n\'=cat\nNA\n"dog, big"\n'
    )


def test_labels_are_not_misread_in_silence(tmp_path):
    rows = "x,y\n1,злой\n2,добр\n3,злой\n4,добр\n"
    (tmp_path / "a.csv").write_text(unicodedata.normalize("NFD", rows), encoding="utf-8")
    (tmp_path / "b.csv").write_text(rows + "5,добр.\n", encoding="cp1251")
    job = write_job(tmp_path, learner={"kind": "logistic"})
    guessed = run_json(job, "--simulate")["warnings"]
    assert any("node 'b' has labels that are not Unicode" in each for each in guessed)
    result = run_json(job, "--set=data.code_page=1251")
    assert result["details"]["classes"] == ["добр", "добр.", "злой"]
    assert result["warnings"] == [
        "the labels 'добр' and 'добр.' look alike, but are taken as different classes"
    ]


def test_one_class_in_all_is_refused():
    parts = [(x, np.ones(len(x))) for x, _ in raw_parts(two_classes)]
    with pytest.raises(InputError, match="every row at every node has the label '1'"):
        network(parts, learner={"kind": "logistic"}).finish()


def test_a_negative_count_is_named_by_its_line(tmp_path):
    (tmp_path / "a.csv").write_text("x,y\n1,NA\n2,3\n3,-1\n")
    message = refusal(onehop("run", write_job(tmp_path, learner={"kind": "poisson"}), "--simulate"))
    assert "a.csv, line 4: a count cannot be negative" in message
