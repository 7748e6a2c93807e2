"""Cross-validation in the network, against scikit-learn with the same folds."""

import numpy as np
import pytest
from sklearn import linear_model
from sklearn.model_selection import GridSearchCV, PredefinedSplit, cross_val_score

from node_service.data.design.folds import Dealer
from protocol.errors import InputError
from tests.oracles.convex import NEWTON
from tests.support.frames import NUMBERS, dealt, design, fit, pooled, sites
from tests.support.simulation import distance

SITES = sites()
TABLE = pooled(SITES)
FEATURES = [*NUMBERS, "ward"]
X = design(TABLE, FEATURES)
FOLDS = {
    "row": ({}, dealt(SITES, 5)),
    "three": ({"folds": 3}, dealt(SITES, 3)),
    "column": ({"fold_column": "part"}, TABLE.part),
    "site": ({"folds": "site"}, TABLE.site),
}
ALPHAS = [3.0, 1.0, 0.3, 0.1, 0.03, 0.01, 0.001]
CS = [0.001, 0.03, 0.3, 3.0, 100.0]
EXACT = {"tol": 1e-12, "max_iter": 100_000}
DAEMONS = pytest.param(False, marks=pytest.mark.slow)


def scores_of(model):
    return np.array(list(model.details["cross_validation"]["scores"].values()))


@pytest.mark.parametrize("alphas", [ALPHAS, "cv"])
@pytest.mark.parametrize("folds", FOLDS)
def test_lasso_chooses_as_lasso_cv(folds, alphas):
    settings, numbers = FOLDS[folds]
    model = fit(SITES, "y", FEATURES, learner="lasso", alpha=alphas, **settings)
    path = 100 if alphas == "cv" else alphas
    reference = linear_model.LassoCV(alphas=path, cv=PredefinedSplit(numbers), **EXACT)
    reference.fit(X, TABLE.y)
    assert model.details["alpha"] == pytest.approx(reference.alpha_)
    np.testing.assert_allclose(-scores_of(model), reference.mse_path_, rtol=1e-6)
    assert distance(model.estimate, [*reference.coef_, reference.intercept_]) < 1e-6


@pytest.mark.parametrize("simulate", [True, DAEMONS])
@pytest.mark.parametrize(
    ("kind", "target", "estimator", "scoring"),
    [
        ("ridge", "y", linear_model.Ridge(), "neg_mean_squared_error"),
        ("ridge", "y", linear_model.Ridge(), "r2"),
        ("elastic-net", "y", linear_model.ElasticNet(**EXACT), "neg_mean_squared_error"),
        ("poisson", "visits", linear_model.PoissonRegressor(**NEWTON), "neg_mean_poisson_deviance"),
    ],
)
def test_others_choose_as_a_grid_search(kind, target, estimator, scoring, simulate):
    settings = {"alpha": ALPHAS, "fold_column": "part", "scoring": scoring}
    model = fit(SITES, target, FEATURES, simulate, learner=kind, **settings)
    search = GridSearchCV(
        estimator, {"alpha": ALPHAS}, scoring=scoring, cv=PredefinedSplit(TABLE.part)
    )
    search.fit(X, TABLE[target])
    assert model.details["alpha"] == search.best_params_["alpha"]
    assert list(map(float, model.details["choices"])) == ALPHAS
    np.testing.assert_allclose(
        list(model.details["choices"].values()), search.cv_results_["mean_test_score"], rtol=1e-6
    )
    best = search.best_estimator_
    assert distance(model.estimate, [*best.coef_, best.intercept_]) < 1e-5


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize(
    ("target", "folds", "scoring", "options"),
    [
        ("ill", "row", "neg_log_loss", {}),
        ("ill", "column", "accuracy", {"job": {"run": {"method": "newton"}}}),
        ("ill", "site", "neg_log_loss", {"job": {"faults": {"loss": 0.2, "restart_every": 0.2}}}),
        ("grade", "three", "neg_log_loss", {"job": {"run": {"mode": "lockstep"}}}),
        pytest.param("ill", "site", "neg_log_loss", {"simulate": False}, marks=pytest.mark.slow),
    ],
)
def test_logistic_chooses_as_logistic_regression_cv(target, folds, scoring, options):
    settings, numbers = FOLDS[folds]
    model = fit(
        SITES, target, FEATURES, learner="logistic", C=CS, scoring=scoring, **settings, **options
    )
    reference = linear_model.LogisticRegressionCV(
        Cs=CS, cv=PredefinedSplit(numbers), scoring=scoring, use_legacy_attributes=False, **NEWTON
    ).fit(X, TABLE[target])
    assert (model.status, model.details["C"]) == ("converged", reference.C_)
    np.testing.assert_allclose(scores_of(model), reference.scores_[:, 0].T, rtol=1e-5)
    assert distance(model.estimate.reshape(-1, 6)[:, :-1], reference.coef_) < 1e-5


@pytest.mark.parametrize(
    ("kind", "target", "key", "values"),
    [
        ("ridge", "y", "alpha", "cv"),
        ("huber", "y", "alpha", [0.1, 1e4]),
        ("svm", "ill", "C", [1e-4, 1.0]),
        ("logistic", "ill", "C", "cv"),
    ],
)
def test_the_model_is_the_plain_fit_at_the_best_value(kind, target, key, values):
    model = fit(SITES, target, learner=kind, folds=2, **{key: values})
    choices = model.details["choices"]
    assert (model.status, model.warnings) == ("converged", [])
    assert choices[repr(model.details[key])] == max(choices.values())
    plain = fit(SITES, target, learner=kind, **{key: model.details[key]})
    assert distance(model.estimate, plain.estimate) < 1e-4


def test_a_column_of_folds_may_be_text_and_is_no_feature():
    frames = [each[["a", "y"]].assign(season=each.ward) for each in SITES]
    model = fit(frames, "y", None, learner="ridge", alpha=[1, 10], fold_column="season")
    assert model.parameters == ["a", "intercept"]
    assert model.details["cross_validation"]["folds"] == ["east", "north", "west"]


def test_one_fold_is_not_enough():
    with pytest.raises(InputError, match="two folds or more"):
        fit(SITES[:1], "y", learner="ridge", alpha=[1, 10], folds="site")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"alpha": []}, "learner.alpha"),
        ({"alpha": [1, -1]}, "learner.alpha"),
        ({"alpha": "cv", "folds": 1}, "learner.folds"),
        ({"alpha": "cv", "folds": 2, "fold_column": "part"}, "not both"),
        ({"alpha": "cv", "fold_column": "a"}, "also uses"),
        ({"alpha": "cv", "fold_column": "absent"}, "absent"),
        ({"alpha": "cv", "scoring": "accuracy"}, "does not suit"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        fit(SITES, "y", learner="lasso", **settings)


def test_a_value_that_has_no_score_is_named():
    frames = [each.copy() for each in SITES]
    frames[0].loc[0, "a"] = 1e4
    model = fit(frames, "visits", learner="poisson", alpha=[1e4, 0.1])
    assert model.details["choices"]["0.1"] is None
    assert any("passed over learner.alpha = 0.1" in each for each in model.warnings)


@pytest.mark.parametrize(
    ("target", "settings", "estimator", "scorings"),
    [
        (
            "y",
            {},
            linear_model.LinearRegression(),
            {"rmse": "neg_root_mean_squared_error", "r2": "r2"},
        ),
        (
            "ill",
            {"learner": "logistic", "C": np.inf},
            linear_model.LogisticRegression(C=np.inf, **NEWTON),
            {"auc": "roc_auc", "accuracy": "accuracy", "log_loss": "neg_log_loss"},
        ),
        (
            "visits",
            {"learner": "mle", "likelihood": "poisson"},
            linear_model.PoissonRegressor(alpha=0, **NEWTON),
            {"r2": "r2"},
        ),
    ],
)
@pytest.mark.parametrize("folds", ["three", "site"])
def test_a_fit_with_no_penalty_is_judged_and_keeps_its_errors(
    folds, target, settings, estimator, scorings
):
    keys, numbers = FOLDS[folds]
    model = fit(SITES, target, FEATURES, **settings, **keys)
    found = model.details["cross_validation"]
    for name, scoring in scorings.items():
        scores = cross_val_score(
            estimator, X, TABLE[target], scoring=scoring, cv=PredefinedSplit(numbers)
        )
        expected = -scores if scoring.startswith("neg") else scores
        np.testing.assert_allclose(
            found["fold_metrics"][name], expected, atol=1e-3 if name == "auc" else 1e-6
        )
        assert found["metrics"][name] == pytest.approx(expected.mean(), abs=1e-3)
    plain = fit(SITES, target, FEATURES, **settings)
    assert model.details["standard_errors"] == pytest.approx(
        plain.details["standard_errors"], rel=1e-5
    )
    assert "held-out folds" in model.summary()


@pytest.mark.parametrize("target", ["ill", "grade"])
def test_the_area_under_the_curve_can_choose(target):
    model = fit(
        SITES, target, FEATURES, learner="logistic", C=CS, fold_column="part", scoring="roc_auc"
    )
    scoring = "roc_auc" if target == "ill" else "roc_auc_ovr"
    estimator = linear_model.LogisticRegression(**NEWTON)
    search = GridSearchCV(estimator, {"C": CS}, scoring=scoring, cv=PredefinedSplit(TABLE.part))
    expected = search.fit(X, TABLE[target]).cv_results_["mean_test_score"]
    np.testing.assert_allclose(list(model.details["choices"].values()), expected, atol=1e-3)


def test_folds_are_even_whatever_the_blocks():
    whole = Dealer(5, "a").deal(103)
    dealer = Dealer(5, "a")
    np.testing.assert_array_equal(np.concatenate([dealer.deal(n) for n in (1, 7, 0, 95)]), whole)
    assert np.ptp(np.bincount(whole)) == 1
    assert len(set(whole[::5])) == 5
