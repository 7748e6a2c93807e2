"""Gamma regression is only a family. All else that a GLM has must follow from that."""

import inspect
import json
from pathlib import Path

import numpy as np
import pytest
import statsmodels.api as sm
from sklearn.linear_model import GammaRegressor
from sklearn.model_selection import GridSearchCV, PredefinedSplit

import onehop
from node_service.learners.glm.families.gamma import Gamma
from protocol.errors import InputError
from tests.oracles.convex import NEWTON
from tests.support.cli import onehop as run_cli
from tests.support.cli import write_job
from tests.support.frames import NUMBERS, design, fit, pooled, sites
from tests.support.simulation import distance, with_ones

_RANDOM = np.random.default_rng(1)
SITES = [
    each.assign(cost=_RANDOM.gamma(0.7, 900 * np.exp(0.5 * each.a + 0.4 * (each.ward == "north"))))
    for each in sites()
]
TABLE = pooled(SITES)
FEATURES = [*NUMBERS, "ward"]
X = design(TABLE, FEATURES)
COVARIANCES = {
    "plain": {},
    "robust": {"cov_type": "HC1"},
    "clustered": {"cov_type": "cluster", "cov_kwds": {"groups": TABLE.site}, "use_t": True},
}
DAEMONS = pytest.param(False, marks=pytest.mark.slow)


def gamma(frames=SITES, **options):
    return fit(frames, "cost", FEATURES, learner="gamma", **{"alpha": 0} | options)


def by_statsmodels(matrix, target=TABLE.cost, weights=None, errors="plain"):
    family = sm.families.Gamma(sm.families.links.Log())
    return sm.GLM(target, matrix, family, var_weights=weights).fit(tol=1e-12, **COVARIANCES[errors])


def check(model, expected):
    details = model.details
    np.testing.assert_allclose(model.estimate, expected.params, rtol=1e-4)
    np.testing.assert_allclose(details["standard_errors"], expected.bse, rtol=1e-5)
    np.testing.assert_allclose(details["p_values"], expected.pvalues, rtol=1e-3)
    assert details["inference"]["dispersion"] == pytest.approx(expected.scale, rel=1e-5)
    for name, value in (("deviance", expected.deviance), ("log_likelihood", expected.llf)):
        assert details["metrics"][name] == pytest.approx(value, rel=1e-6)
    assert details["metrics"]["aic"] == pytest.approx(expected.aic, rel=1e-6)


@pytest.mark.parametrize("simulate", [True, DAEMONS])
@pytest.mark.parametrize("weight", [None, "w"])
@pytest.mark.parametrize("errors", COVARIANCES)
def test_errors_and_deviance_are_those_of_statsmodels(errors, weight, simulate):
    model = gamma(standard_errors=errors, weight=weight, simulate=simulate)
    check(model, by_statsmodels(with_ones(X), weights=TABLE.get(weight), errors=errors))


@pytest.mark.parametrize("simulate", [True, DAEMONS])
@pytest.mark.parametrize("errors", ["plain", "robust"])
def test_masking_keeps_them(errors, simulate):
    model = gamma(standard_errors=errors, job={"privacy": {"masked": True}}, simulate=simulate)
    check(model, by_statsmodels(with_ones(X), errors=errors))


@pytest.mark.parametrize("method", ["admm", "newton"])
@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_the_targets_unit_moves_only_the_intercept(unit, method):
    frames = [each.assign(cost=each.cost * unit) for each in SITES]
    model = gamma(frames, job={"run": {"method": method}})
    expected = by_statsmodels(with_ones(X))
    shift = np.log(unit) * np.eye(X.shape[1] + 1)[-1]
    np.testing.assert_allclose(model.estimate - shift, expected.params, rtol=1e-4)
    np.testing.assert_allclose(model.details["standard_errors"], expected.bse, rtol=1e-5)


def test_with_no_intercept():
    model = fit(SITES, "cost", learner="gamma", alpha=0, job={"data": {"intercept": False}})
    check(model, by_statsmodels(design(TABLE)))


@pytest.mark.parametrize("simulate", [True, DAEMONS])
def test_cross_validation_chooses_as_a_grid_search(simulate):
    alphas = [3.0, 0.3, 0.03, 0.001]
    model = gamma(alpha=alphas, fold_column="part", simulate=simulate)
    centre = X.mean(axis=0)  # scikit-learn's solver needs it
    search = GridSearchCV(
        GammaRegressor(**NEWTON),
        {"alpha": alphas},
        scoring="neg_mean_gamma_deviance",
        cv=PredefinedSplit(TABLE.part),
    ).fit(X - centre, TABLE.cost)
    assert model.details["cross_validation"]["scoring"] == "neg_mean_gamma_deviance"
    scores = list(model.details["choices"].values())
    np.testing.assert_allclose(scores, search.cv_results_["mean_test_score"], rtol=1e-6)
    best = search.best_estimator_
    assert distance(model.estimate, [*best.coef_, best.intercept_ - best.coef_ @ centre]) < 1e-5


def test_a_model_predicts_and_scores_as_the_others_do():
    new = pooled(sites(seed=5)).assign(cost=TABLE.cost)
    matrix = design(new, FEATURES)
    reference = GammaRegressor(alpha=0, **NEWTON).fit(X, TABLE.cost)
    model = gamma()
    np.testing.assert_allclose(model.predict(new), reference.predict(matrix), rtol=1e-5)
    assert model.score(new, new.cost) == pytest.approx(reference.score(matrix, new.cost), rel=1e-4)
    intervals = by_statsmodels(with_ones(X)).get_prediction(with_ones(matrix)).conf_int()
    given = model.predict_interval(new)
    assert set(given) == {"mean_lower", "mean_upper"}
    np.testing.assert_allclose([given["mean_lower"], given["mean_upper"]], intervals.T, rtol=1e-4)
    assert "mean ratio" in model.summary()


@pytest.mark.parametrize("cost", [0, -3])
def test_a_target_that_is_not_positive_is_refused_by_its_line(tmp_path, cost):
    (tmp_path / "a.csv").write_text(f"x,cost\n1,2\n2,{cost}\n3,5\n")
    with pytest.raises(InputError, match=r"a\.csv, line 3.*a gamma target must be above 0"):
        onehop.fit([tmp_path / "a.csv"], "cost", learner="gamma", simulate=True)


OWN_GAMMA = """
import onehop

class Own(onehop.Loss):
    kind = "gamma"

    def value_and_gradient(self, model, features, target):
        residuals = features @ model - target
        return residuals @ residuals / 2, residuals @ features
"""


def test_a_loss_of_ones_own_that_was_called_gamma_keeps_the_name(tmp_path):
    (plugin := tmp_path / "own.py").write_text(OWN_GAMMA)
    (rows := tmp_path / "a.csv").write_text("x,y\n1,3\n2,5\n3,7\n4,9\n")
    job = write_job(tmp_path, learner={"kind": "gamma"})
    for name, flags in (("own", ["--plugin", plugin]), ("built-in", [])):
        assert run_cli("run", job, "--simulate", "--out", tmp_path / name, *flags).returncode == 0
    own = json.loads((tmp_path / "own" / "result.json").read_text())
    assert own["estimate"] == pytest.approx([2, 1], rel=1e-5)

    # Each result is read by the learner that made it.
    assert "give its --plugin" in run_cli("predict", tmp_path / "own", rows).stderr
    predict = ("predict", tmp_path / "built-in", rows)
    assert run_cli(*predict, "--plugin", plugin).stdout == run_cli(*predict).stdout != ""


def test_the_worked_example_is_the_code():
    assert inspect.getsource(Gamma) in (Path(__file__).parents[3] / "CONTRIBUTING.md").read_text()


def alike(count, rows, shape, seed=0):
    random = np.random.default_rng(seed)
    frames = sites([rows] * count, seed)
    return [each.assign(cost=random.gamma(shape, np.exp(0.5 * each.a))) for each in frames]


@pytest.mark.parametrize("count", [3, 4, 12])
@pytest.mark.parametrize("unit", [0.001, 10, 1000, 1e6])
def test_a_site_with_a_wrong_unit_is_named(unit, count):
    frames = alike(count, 150, shape=3)
    frames[1] = frames[1].assign(cost=unit * frames[1].cost)
    (warning,) = gamma(frames).warnings
    assert "fits node 'site1' far worse" in warning


@pytest.mark.parametrize(("rows", "shape"), [(25, 0.3), (25, 1), (60, 0.5)])
def test_a_long_tail_is_no_wrong_unit(rows, shape):
    for seed in range(4):
        frames = alike(10, rows, shape, seed)
        assert not [each for each in gamma(frames).warnings if "far worse" in each]
