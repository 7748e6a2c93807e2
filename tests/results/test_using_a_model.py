"""Probabilities, intervals, scores and summaries, from Python and from the command line."""

import io
import json
import math
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from msgspec.structs import replace
from sklearn import linear_model, metrics

from onehop.api.model import Model, load
from onehop.cli.display import show_result
from onehop.report import write_page
from onehop.results.files import load_result
from protocol.errors import InputError
from protocol.result import NodeResult, Result
from tests.oracles.convex import NEWTON
from tests.support.cli import ROOT, onehop, refusal
from tests.support.frames import NUMBERS, design, fit, pooled, sites
from tests.support.simulation import with_ones

SITES = sites()
TABLE = pooled(SITES)
NEW = pooled(sites((30, 30), seed=1))
FEATURES = [*NUMBERS, "ward"]
X = design(TABLE, FEATURES)
NEW_X = design(NEW, FEATURES)


@pytest.fixture(scope="module")
def logit():
    return fit(SITES, "ill", FEATURES, learner="logistic", C=math.inf)


@pytest.fixture(scope="module")
def ols():
    return fit(SITES, "y", FEATURES)


@pytest.fixture
def new_file(tmp_path):
    """Its last row lacks a feature."""
    pd.concat([NEW, NEW[:1].assign(a=math.nan)]).to_csv(tmp_path / "new.csv", index=False)
    return tmp_path / "new.csv"


@pytest.mark.parametrize("target", ["ill", "grade"])
def test_a_classifier_has_the_probabilities_and_score_of_scikit_learn(target):
    model = fit(SITES, target, FEATURES, learner="logistic")
    reference = linear_model.LogisticRegression(**NEWTON).fit(X, TABLE[target])
    for rows in (NEW, NEW_X):
        np.testing.assert_allclose(
            model.predict_proba(rows), reference.predict_proba(NEW_X), atol=1e-6
        )
        expected = reference.score(NEW_X, NEW[target], NEW.w)
        assert model.score(rows, NEW[target], NEW.w) == pytest.approx(expected)
    assert model.score(NEW) == pytest.approx(reference.score(NEW_X, NEW[target]))
    assert np.isnan(model.predict_proba(NEW.assign(a=math.nan))).all()


@pytest.mark.parametrize(
    ("kind", "target", "reference"),
    [
        ("ridge", "y", linear_model.Ridge()),
        ("poisson", "visits", linear_model.PoissonRegressor(**NEWTON)),
    ],
)
def test_a_regression_has_the_score_of_scikit_learn(kind, target, reference):
    model = fit(SITES, target, FEATURES, learner=kind, weight="w")
    reference.fit(X, TABLE[target], TABLE.w)
    assert model.score(NEW_X, NEW[target]) == pytest.approx(reference.score(NEW_X, NEW[target]))
    assert model.score(NEW.drop(columns="w")) == pytest.approx(reference.score(NEW_X, NEW[target]))
    assert model.score(NEW) == pytest.approx(reference.score(NEW_X, NEW[target], NEW.w))


def test_labels_are_scored_through_data_positive():
    job = {"data": {"positive": ["B", "C"]}}
    model = fit(SITES, "grade", learner="logistic", job=job)
    own = model.nodes["site1"].details["metrics"]
    assert model.metrics(SITES[1]) == pytest.approx(own | {"skipped": 0})


def test_a_mixture_gives_the_probability_of_each_component():
    model = fit(SITES, None, ["a", "y"], learner="gaussian-mixture", n_components=2, n_init=2)
    chances = model.predict_proba(NEW)
    np.testing.assert_allclose(chances.sum(axis=1), 1)
    assert list(chances.argmax(axis=1)) == list(model.predict(NEW))
    with pytest.raises(InputError, match="cannot be scored"):
        model.score(NEW)


def test_intervals_keep_their_digits_under_a_large_offset():
    model = fit([each.assign(a=each.a + 1e8) for each in SITES], "y", FEATURES)
    expected = sm.OLS(TABLE.y, with_ones(X)).fit().get_prediction(with_ones(NEW_X)).conf_int()
    found = model.predict_interval(NEW.assign(a=NEW.a + 1e8))
    np.testing.assert_allclose(found["mean_upper"], expected[:, 1], rtol=1e-5)


def test_a_poisson_model_has_intervals_for_the_mean_alone():
    found = fit(SITES, "visits", FEATURES, learner="poisson", alpha=0).predict_interval(NEW)
    reference = sm.GLM(TABLE.visits, with_ones(X), sm.families.Poisson()).fit()
    expected = reference.get_prediction(with_ones(NEW_X)).conf_int()
    np.testing.assert_allclose(np.transpose(list(found.values())), expected, rtol=1e-5)


def test_predict_prints_the_intervals_of_statsmodels(ols, tmp_path, new_file):
    printed = onehop("predict", ols.save(tmp_path), new_file, "--interval").stdout
    found = pd.read_csv(io.StringIO(printed))
    expected = sm.OLS(TABLE.y, with_ones(X)).fit().get_prediction(with_ones(NEW_X)).summary_frame()
    order = ["mean", "obs_ci_lower", "obs_ci_upper", "mean_ci_lower", "mean_ci_upper"]
    assert list(found) == ["prediction", "lower", "upper", "mean_lower", "mean_upper"]
    np.testing.assert_allclose(found[:-1], expected[order], atol=1e-5)
    assert printed.endswith("NA,NA,NA,NA,NA\n")


def test_predict_prints_probabilities_and_score_prints_metrics(logit, tmp_path, new_file):
    saved = logit.save(tmp_path)
    found = json.loads(onehop("predict", saved, new_file, "--probabilities", "--json").stdout)
    chances = sm.Logit(TABLE.ill, with_ones(X)).fit(disp=0).predict(with_ones(NEW_X))
    assert list(found["columns"]) == ["P(0)", "P(1)"]
    assert found["columns"]["P(1)"] == pytest.approx([*chances, None], abs=1e-6)
    scores = json.loads(onehop("score", saved, new_file, "--json").stdout)
    assert (scores["rows"], scores["skipped"]) == (len(NEW), 1)
    assert scores["log_loss"] == pytest.approx(metrics.log_loss(NEW.ill, chances))
    assert scores["auc"] == pytest.approx(metrics.roc_auc_score(NEW.ill, chances))
    assert f"{scores['auc']:.4g}" in onehop("score", saved, new_file).stdout
    assert "for regression" in refusal(onehop("predict", saved, new_file, "--interval"))


def test_what_a_model_cannot_give_is_refused(ols, logit):
    with pytest.raises(InputError, match="gives no probabilities"):
        ols.predict_proba(NEW)
    with pytest.raises(InputError, match="there are none: a penalty"):
        fit(SITES, "y", learner="ridge").predict_interval(NEW)
    with pytest.raises(InputError, match="row 1: the model has no class '7'"):
        logit.score(NEW.assign(ill=7))
    with pytest.raises(InputError, match="no column 'y'"):
        ols.score(NEW.drop(columns="y"))
    with pytest.raises(InputError, match="no row to score"):
        ols.score(NEW.assign(y=math.nan))
    with pytest.raises(InputError, match="differ in length"):
        ols.score(NEW_X, NEW.y[1:])
    with pytest.raises(InputError, match="give the target"):
        ols.score(NEW_X)


def test_edited_details_get_a_message(ols, tmp_path):
    result = load_result(ols.save(tmp_path))
    broken = Model(replace(result, details=result.details | {"covariance": [1], "metrics": 3}))
    for use in (broken.summary, lambda: broken.predict_interval(NEW)):
        with pytest.raises(InputError, match="do not fit"):
            use()


def test_a_result_from_before_there_were_metrics_can_be_judged():
    folder = ROOT / "tests" / "compatibility" / "released" / "results"
    model = load(folder / "logistic.json")
    assert "intercept" in model.summary()
    np.testing.assert_allclose(model.predict_proba(folder / "rows.csv").sum(axis=1), 1)


def test_the_summary_and_the_terminal_show_errors_ratios_and_fit(logit, tmp_path, capsys):
    reference = sm.Logit(TABLE.ill, with_ones(X)).fit(disp=0)
    low, high = reference.conf_int().iloc[0]
    slope = reference.params.iloc[0]
    expected = [
        f"a {slope:.7g} {reference.bse.iloc[0]:.4g} {low:.4g} {high:.4g} "
        f"{reference.pvalues.iloc[0]:.3g}",
        "parameter odds ratio 2.5% 97.5%",
        " ".join(["a", *(f"{each:.4g}" for each in np.exp([slope, low, high]))]),
        "fit to rows accuracy log-loss AUC deviance AIC",
    ]
    show_result(load_result(logit.save(tmp_path)))
    for text in (logit.summary(), capsys.readouterr().out):
        assert set(expected) <= {" ".join(line.split()) for line in text.splitlines()}


def test_a_narrow_terminal_cuts_no_figure(ols, tmp_path, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "40")
    show_result(load_result(ols.save(tmp_path)))
    words = capsys.readouterr().out.split()
    assert {"ward[north]", f"{ols.details['p_values'][0]:.3g}"} <= set(words)


def test_the_report_draws_the_scores_of_cross_validation(tmp_path):
    model = fit(SITES, "y", learner="ridge", alpha=[0, 1, 100], folds="site")
    page = write_page(load_result(model.save(tmp_path)), tmp_path / "page.html").read_text()
    assert "Cross-validation" in re.findall(r'<img alt="(.*?)"', page)
    assert f"chose alpha = {model.details['alpha']:g} among 3 values" in page
    assert "<td>all sites</td>" in page


def test_the_terminal_shows_rows_set_aside_and_feeds_in_trouble(capsys):
    nodes = {
        "roof": NodeResult(status="running", set_aside=3, feed_state="live", row_age=0.1),
        "yard": NodeResult(status="running", feed_state="silent", row_age=62.0),
    }
    show_result(Result(status="running", parameters=[], estimate=None, nodes=nodes))
    shown = " ".join(capsys.readouterr().out.split())
    assert "roof running 0 0 3 0" in shown
    assert "yard: its feed is silent, and its last row came 62 s ago" in shown
    assert "roof: " not in shown
