"""Formulas, filters and offsets, against statsmodels on the pooled rows."""

import json
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score

import onehop
from onehop.jobs.plan import plan_from_file
from onehop.runtime.simulator import simulate
from protocol.errors import InputError
from tests.oracles.formulas import (
    LEARNERS,
    assert_same_fit,
    clinics,
    fit,
    intercept_last,
    pooled,
    reference,
)
from tests.support.cli import run_json, write_job

CASES = Path(__file__).parents[1] / "cases" / "models"
SITES = clinics()
TABLE = pooled(SITES)
EXPOSURE = " + offset(log(years))"


class Case(NamedTuple):
    family: str
    formula: str
    # As patsy must have it, if that differs.
    theirs: str = ""
    where: str = ""


FORMULAS = [
    Case("gaussian", "y ~ log(x) * sex + I(h ** 2) + C(ward)"),
    Case("gaussian", "log(y) ~ x + z", where="age >= 18 and ward != 'east'"),
    Case("gaussian", "y ~ 0 + sex:ward + z"),
    Case("gaussian", "y ~ sex:ward + x:sex"),
    Case("gaussian", "y ~ (x + z + sex) ** 2 - x:z"),
    Case("gaussian", "y ~ ward / z"),
    Case("gaussian", "y ~ bs(x, df=5) + z", where="age > 30"),
    Case("gaussian", "y ~ poly(h, 3) + center(x) * standardize(z)"),
    Case("gaussian", "y ~ bs(center(age), df=4, degree=2):sex"),
    Case("gaussian", "y ~ C(stage, Treatment(3)) + I(age > 65)"),
    Case("gaussian", "y ~ cut(age, [0, 18, 65, 100]) + z", "y ~ pd.cut(age, [0, 18, 65, 100]) + z"),
    Case("gaussian", "y ~ C(weekday(t)) + hour(t)", "y ~ C(t.dt.weekday) + t.dt.hour"),
    Case("gaussian", "standardize(y) ~ z:smokes + sqrt(x)"),
    Case("gaussian", "I(y - z) ~ z + maximum(age - 40, 0)", where="stage in [1, 2, 4]"),
    Case("gaussian", "y ~ smokes:ward"),
    Case("binomial", "ill ~ log(x) + sex * z"),
    Case("binomial", "I(y > 11) ~ z + C(stage)", "I(1 * (y > 11)) ~ z + C(stage)"),
    Case("binomial", "ill ~ z + smokes" + EXPOSURE, where="not (age < 10 or h > 190)"),
    Case("binomial", "ill ~ merge(ward, ['east', 'north']) + x", "ill ~ I(ward == 'west') + x"),
    Case("binomial", "ill ~ bs(z, knots=[-0.5, 0.5], degree=1)"),
    Case("poisson", "events ~ log(x) + sex" + EXPOSURE),
    Case("poisson", "events ~ C(month(t)) + z" + EXPOSURE, "events ~ C(t.dt.month) + z"),
    Case("poisson", "events ~ 0 + ward + np.log1p(x)" + EXPOSURE, where="20 < age <= 80"),
    Case(
        "poisson",
        "events ~ cut(h, 3) + where(sex == 'M', z, 0)",
        "events ~ pd.cut(h, 3) + where(sex == 'M', z, 0)",
    ),
    Case("gamma", "cost ~ log(x) + sex:z", where="t >= '2026-03-01'"),
    Case(
        "gamma",
        "cost ~ cycle(age, 20) + z" + EXPOSURE,
        "cost ~ sin(2 * pi * age / 20) + cos(2 * pi * age / 20) + z",
    ),
    Case("gamma", "I(cost / years) ~ poly(z, 2) * sex"),
    Case("tweedie", "claim ~ log(x) + z" + EXPOSURE),
    Case("tweedie", "claim ~ C(stage) * smokes", where="sex == 'F'"),
    Case("negative binomial", "visits ~ log(x) + z + sex" + EXPOSURE),
    Case("negative binomial", "visits ~ bs(x, df=4) + C(ward)", where="years > 1"),
    Case("negative binomial", "visits ~ z * smokes + abs(z)" + EXPOSURE, where="stage != 2"),
]


def check(model, case):
    rows = TABLE.query(case.where) if case.where else TABLE
    offset = np.log(rows.years) if EXPOSURE in case.formula else None
    formula = case.theirs or case.formula.removesuffix(EXPOSURE)
    expected = reference(rows, formula, case.family, offset)
    if "classes" in model.details:
        model.predict = lambda table: model.predict_proba(table)[:, 1]
    if case.family == "negative binomial":
        assert model.details["dispersion"] == pytest.approx(expected.params["alpha"], rel=1e-6)
        error = model.details["dispersion_standard_error"]
        assert error == pytest.approx(expected.bse["alpha"], rel=1e-5)
    assert_same_fit(model, expected, rows)
    assert sum(node.filtered for node in model.nodes.values()) == len(TABLE) - len(rows)


@pytest.mark.parametrize("case", FORMULAS, ids=lambda case: case.formula)
def test_a_formula_gives_statsmodels_fit(case):
    check(
        fit(SITES, case.formula, case.family, data={"where": case.where} if case.where else {}),
        case,
    )


@pytest.mark.slow
@pytest.mark.parametrize("case", FORMULAS, ids=lambda case: case.formula)
def test_a_formula_gives_statsmodels_fit_through_daemons(tmp_path, case):
    for name, frame in SITES.items():
        frame.to_csv(tmp_path / f"{name}.csv", index=False)
    learner = dict(LEARNERS[case.family])
    learner |= {"kind": learner.pop("learner")} | ({"C": "inf"} if "C" in learner else {})
    data = {"target": None, "formula": case.formula, "where": case.where or None}
    run_json(write_job(tmp_path, learner=learner, data=data), "--out", tmp_path / "out")
    check(onehop.load(tmp_path / "out"), case)


@pytest.mark.parametrize(
    "case", [FORMULAS[at] for at in (0, 7, 8, 20, 24, 30)], ids=lambda x: x.formula
)
@pytest.mark.parametrize(
    "job",
    [
        {"privacy": {"masked": True}},
        {"faults": {"loss": 0.3, "restart_every": 0.5}, "network": {"peer_timeout": 1}},
        {"run": {"mode": "lockstep"}},
    ],
    ids=["masked", "lossy", "lockstep"],
)
def test_however_the_job_is_run(case, job):
    data = {"where": case.where} if case.where else {}
    check(fit(SITES, case.formula, case.family, data=data, job=job), case)


@pytest.mark.parametrize("family", ["gaussian", "poisson", "negative binomial"])
def test_robust_errors_with_an_offset(family):
    formula = f"{'y' if family == 'gaussian' else 'visits'} ~ z + sex"
    model = fit(SITES, formula + EXPOSURE, family, standard_errors="robust")
    if family == "gaussian":
        expected = reference(TABLE, "I(y - log(years)) ~ z + sex", cov_type="HC1")
    else:
        expected = reference(TABLE, formula, family, np.log(TABLE.years), cov_type="HC0")
    assert_allclose(model.details["standard_errors"], intercept_last(expected.bse), rtol=1e-5)


def test_an_offset_is_in_the_intervals_and_the_score():
    model = fit(SITES, "events ~ z" + EXPOSURE, "poisson")
    expected = reference(TABLE, "events ~ z", "poisson", np.log(TABLE.years))
    ends = model.predict_interval(TABLE)
    assert_allclose(
        np.transpose(list(ends.values())),
        expected.get_prediction(TABLE, offset=np.log(TABLE.years)).conf_int(),
        rtol=1e-5,
    )
    assert model.metrics(TABLE)["deviance"] == pytest.approx(expected.deviance)
    assert model.metrics(TABLE)["d2"] == pytest.approx(model.details["metrics"]["d2"])


def test_a_huge_offset_costs_nothing():
    frames = {name: each.assign(base=600 + np.log(each.years)) for name, each in SITES.items()}
    model = fit(frames, "events ~ z + offset(base)", "poisson")
    expected = reference(TABLE, "events ~ z", "poisson", np.log(TABLE.years))
    assert_allclose(model.estimate, intercept_last(expected.params) - [0, 600], rtol=1e-6)


def test_counts_with_no_overdispersion_give_the_poisson_fit_and_say_so():
    frames = {name: each.assign(events=each.stage) for name, each in SITES.items()}
    model = fit(frames, "events ~ z", "negative binomial")
    expected = reference(pooled(frames), "events ~ z", "poisson")
    assert model.details["dispersion"] == 0
    assert "the dispersion is 0" in model.warnings[0]
    assert_allclose(model.details["standard_errors"], intercept_last(expected.bse), rtol=1e-5)


def test_an_undefined_term_skips_its_rows_under_its_name():
    model = fit(SITES, "y ~ log(z) + x")
    expected = reference(TABLE[TABLE.z > 0], "y ~ log(z) + x")
    assert_allclose(model.estimate, intercept_last(expected.params), rtol=1e-5)
    lost = int((SITES["site1"].z <= 0).sum())
    assert model.nodes["site1"].skipped_by == {"an undefined 'log(z)'": lost}
    assert "an undefined 'log(z)'" in model.warnings[0]
    assert np.array_equal(np.isnan(model.predict(TABLE)), TABLE.z <= 0)


def test_two_models_can_keep_the_same_rows():
    frames = {name: each.assign(h=each.h.mask(each.age < 20)) for name, each in SITES.items()}
    small = fit(frames, "y ~ z", data={"where": "complete(h)"})
    assert small.details["metrics"]["rows"] == fit(frames, "y ~ z + h").details["metrics"]["rows"]
    expected = reference(TABLE[TABLE.age >= 20], "y ~ z")
    assert small.details["metrics"]["aic"] == pytest.approx(expected.aic)


def test_a_marker_of_one_column_leaves_the_others_alone():
    frames = {name: each.assign(h=each.h * (each.age > 20)) for name, each in SITES.items()}
    model = fit(frames, "y ~ h + ill", data={"missing": {"h": 0}})
    expected = reference(TABLE[TABLE.age > 20], "y ~ h + ill")
    assert_allclose(model.estimate, intercept_last(expected.params), rtol=1e-5)
    assert np.isnan(model.predict({"h": [0, 170], "ill": [1, 0]})).tolist() == [True, False]
    (warning,) = fit(SITES, "y ~ h", data={"missing": {"hh": 0}}).warnings
    assert "data.missing names 'hh'" in warning


def test_a_filter_needs_no_formula():
    model = fit(SITES, None, target="y", features=["z", "ward"], data={"where": "ward != 'east'"})
    rows = TABLE[TABLE.ward != "east"]
    assert_allclose(model.predict(rows), reference(rows, "y ~ ward + z").predict(), rtol=1e-6)
    assert np.array_equal(np.isnan(model.predict(TABLE)), TABLE.ward == "east")
    assert model.metrics(TABLE)["filtered"] == len(TABLE) - len(rows)
    assert model.metrics(TABLE, TABLE.y)["rmse"] == pytest.approx(model.details["metrics"]["rmse"])


def test_a_filter_that_leaves_no_row_is_named():
    (warning,) = fit(SITES, "y ~ z", data={"where": "ward == 'west'"}).warnings
    assert warning == "data.where leaves out every row of node 'site2'"
    with pytest.raises(InputError, match="filtered out"):
        fit(SITES, "y ~ z", data={"where": "age > 200"})


def test_a_computed_target_is_scored_as_computed():
    for formula, family in (("log(y) ~ z", "gaussian"), ("I(y > 11) ~ z", "binomial")):
        model = fit(SITES, formula, family)
        found = model.metrics(TABLE)
        key = "r2" if family == "gaussian" else "log_loss"
        assert found[key] == pytest.approx(model.details["metrics"][key])
        with pytest.raises(InputError, match="give it among the rows"):
            model.metrics(TABLE, TABLE.y)


def test_an_array_is_never_taken_for_a_formulas_terms():
    with pytest.raises(InputError, match="give a data frame"):
        fit(SITES, "y ~ log(x)").predict([[1.0]])
    pairs = [(each[["x"]].to_numpy(), each.y) for each in SITES.values()]
    model = fit(pairs, "y ~ log(x0)")
    assert model.predict([[1.0]]) == pytest.approx(model.coefficients["intercept"])


def test_averages_and_clusters_take_formulas():
    data = {"levels": {"ward": ["east", "north", "west"]}}
    means = fit(SITES, "~ log(x) + ward", learner="average", data=data).coefficients
    shares = TABLE.ward.value_counts(normalize=True)
    expected = {f"ward[{level}]": share for level, share in shares.items()}
    assert means == pytest.approx(expected | {"log(x)": np.log(TABLE.x).mean()})

    frames = {name: each.assign(u=np.exp(each.z + 9 * each.ill)) for name, each in SITES.items()}
    table = pooled(frames)
    model = fit(frames, "~ standardize(log(u))", learner="kmeans", n_clusters=2)
    expected = KMeans(2, random_state=0).fit_predict(np.log(table[["u"]]))
    assert adjusted_rand_score(model.predict(table), expected) == 1


@pytest.mark.parametrize(
    ("formula", "settings", "words"),
    [
        ("y ~ log(nope)", {}, "no column 'nope'"),
        ("y ~ log(ward)", {}, "column 'ward'"),
        ("y ~ y", {}, "on both sides"),
        ("y ~ z", {"features": ["x"]}, "leave out data.features"),
        ("C(stage) ~ z", {}, "needs a target that is a number"),
        ("ill ~ z + offset(x)", {"learner": "svm"}, "takes no offset"),
        ("ward ~ z + offset(x)", {"learner": "logistic"}, "need two classes"),
        ("y ~ bs(x, 4)", {"learner": "rls"}, "needs knots"),
        ("y ~ C(stage)", {"learner": "rls"}, "data.levels"),
        ("y ~ z", {"learner": "kalman"}, "data.formula is for|learner"),
        ("y ~ poly(ill, 2)", {}, "too few different values"),
        ("y ~ C(ward, levels=['east', 'north'])", {}, "'west' is not one of the known levels"),
        ("y ~ C(ward, Treatment('south'))", {}, "no level 'south'"),
        ("I(y - 11) ~ center(z)", {"learner": "poisson"}, "a count cannot be negative"),
    ],
)
def test_what_cannot_be_fitted_is_refused(formula, settings, words):
    with pytest.raises(InputError, match=words):
        fit(SITES, formula, **settings)


def right(case):
    result = simulate(plan_from_file(CASES / case / "job.toml"))
    return result, json.loads((CASES / case / "right.json").read_text())


def test_the_exposure_case():
    result, expected = right("exposure")
    assert_allclose(result.estimate, [expected["x"], expected["intercept"]], rtol=1e-6)
    assert_allclose(result.details["standard_errors"], expected["standard_errors"], rtol=1e-5)
    assert result.details["metrics"]["aic"] == pytest.approx(expected["aic"])


def test_folds_do_not_follow_a_cycle_in_the_rows():
    result, expected = right("weekday-folds")
    assert result.details["metrics"]["r2"] == pytest.approx(expected["r2"], abs=1e-3)


def test_only_a_model_that_scikit_learn_can_hold_has_a_sklearn_form():
    with pytest.raises(InputError, match="it has an offset"):
        fit(SITES, "events ~ z" + EXPOSURE, "poisson").to_sklearn()
    local = fit(SITES, "visits ~ z", "negative binomial", data={"local": ["intercept"]})
    with pytest.raises(InputError, match="it has local terms"):
        local.to_sklearn()
    for model in (local.at("site1"), fit(SITES, "claim ~ z", "tweedie")):
        assert_allclose(model.to_sklearn().predict(TABLE[["z"]]), model.predict(TABLE))
