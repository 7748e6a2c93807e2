"""Sites that spell their data differently, and sites that disagree."""

import json
import logging
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from msgspec.structs import replace
from numpy.testing import assert_allclose

from node_service.privacy.policy import Policy
from node_service.service.loading import load
from node_service.solve.messages import PooledDesign
from onehop.inspection.checking import check
from onehop.inspection.pooling import Pool
from onehop.jobs.plan import plan_from_file
from onehop.jobs.site_files import read_mapping
from onehop.runtime.simulator import simulate
from protocol.errors import BadMessageError, InputError
from protocol.job import SiteMapping
from tests.oracles.formulas import clinics, fit, pooled
from tests.support import cli
from tests.support.privacy import MASKED, Recorded

CASES = Path(__file__).parents[1] / "cases" / "models"
SITES = clinics([300] * 4)
FORMULA = "y ~ log(x) + h + z + sex"
MAPPING = {
    "names": {"h": "height_in", "sex": "Geschlecht", "y": "outcome"},
    "units": {"h": "h * 2.54"},
    "codes": {"sex": {"1": "F", "2": "M"}},
}


def foreign(frame):
    changed = frame.assign(h=frame.h / 2.54, sex=frame.sex.map({"F": 1, "M": 2}))
    return changed.rename(columns=MAPPING["names"])


@pytest.mark.parametrize("learner", [{}, {"learner": "rls", "forgetting": 1, "guard": False}])
def test_a_mapping_gives_the_same_model(learner):
    data = {"levels": {"sex": ["F", "M"]}, "where": "h > 160"}
    expected = fit(SITES, FORMULA, data=data, **learner)
    frames = SITES | {"site2": foreign(SITES["site2"])}
    model = fit(frames, FORMULA, data=data | {"sites": {"site2": MAPPING}}, **learner)
    assert_allclose(model.estimate, expected.estimate, rtol=1e-6)
    assert model.warnings == []
    assert "height_in" not in repr(model._result)


def test_a_site_keeps_its_mapping_in_a_file_of_its_own(spawn, tmp_path):
    (address,) = cli.free_addresses(1)
    data = {"files": None, "target": None, "formula": FORMULA}
    job = cli.write_job(tmp_path, data=data, network={"addresses": {"a": address}})
    foreign(SITES["site0"]).to_csv(rows := tmp_path / "rows.csv", index=False)
    (mapping := tmp_path / "mapping.toml").write_text(
        '[names]\nh = "height_in"\nsex = "Geschlecht"\ny = "outcome"\n'
        '[units]\nh = "height_in * 2.54"\n[codes.sex]\n1 = "F"\n2 = "M"\n'
    )
    spawn("node", "--name", "a", "--job", job, "--data", rows, "--mapping", mapping)
    expected = fit([SITES["site0"]], FORMULA)
    assert_allclose(cli.status_is(address, "converged").estimate, expected.estimate, rtol=1e-6)
    expected.save(tmp_path)
    done = cli.onehop("score", tmp_path, rows, "--mapping", mapping, "--json")
    assert json.loads(done.stdout)["r2"] == pytest.approx(expected.details["metrics"]["r2"])


@pytest.mark.parametrize(
    ("sites", "words"),
    [
        ({"site9": {}}, "no node 'site9'"),
        ({"site0": {"units": {"h": "z * 2"}}}, "no other column"),
        ({"site0": {"units": {"h": "center(h)"}}}, "arithmetic on one number"),
        ({"site0": {"units": {"sex": "sex + 1"}}}, "map its codes"),
        ({"site0": {"names": {"h": "z", "x": "z"}}}, "just one column"),
        ({"site0": {"names": {"h": "tall"}}}, "no column 'tall'"),
    ],
)
def test_a_bad_mapping_is_refused(sites, words):
    with pytest.raises(InputError, match=words):
        fit(SITES, FORMULA, data={"sites": sites})


def test_a_mapping_of_a_column_that_is_not_used_is_named():
    (warning,) = fit(
        SITES, FORMULA, data={"sites": {"site1": {"units": {"hh": "hh * 2"}}}}
    ).warnings
    assert "the mapping of node 'site1' names 'hh'" in warning


def test_the_wrong_unit_case():
    plan = plan_from_file(CASES / "wrong-unit" / "job.toml")
    for warnings in (simulate(plan).warnings, check(plan)["warnings"]):
        (warning,) = warnings
        assert "at node 'e', 'temperature' is about" in warning


FAULTS = {
    "inches": ("y", lambda rows: {"h": rows.h / 2.54}, "'h' is about"),
    "a unit under a logarithm": ("y", lambda rows: {"x": rows.x * 1000}, "'x' is about"),
    "an origin": ("y", lambda rows: {"z": rows.z + 273}, "'z' is about"),
    "a marker": ("y", lambda rows: {"h": 0 * rows.h}, "'h' keeps one value"),
    "codes from 1": ("y", lambda rows: {"male": rows.male + 1}, "'male' has other codes"),
    "a flag swapped": ("y", lambda rows: {"rare": 1 - rows.rare}, "'rare' has its upper value"),
    "the sexes swapped": ("y", lambda rows: {"male": 1 - rows.male}, "the slope of 'male'"),
    "the outcome swapped": ("sick", lambda rows: {"sick": 1 - rows.sick}, "'sick' goes against"),
}


def with_fault(name, count=4):
    target, change, _ = FAULTS[name]
    frames = {
        site: rows.assign(male=1 * (rows.sex == "M"), y=rows.y + (rows.sex == "M") / 2)
        for site, rows in clinics([300] * count).items()
    }
    frames = {
        site: rows.assign(sick=1 * (rows.y > 11), rare=1 * (rows.age < 20))
        for site, rows in frames.items()
    }
    frames["site1"] = frames["site1"].assign(**change(frames["site1"]))
    return (
        frames,
        f"{target} ~ log(x) + h + z + male + C(rare)",
        "gaussian" if target == "y" else "binomial",
    )


@pytest.mark.parametrize("count", [3, 8])
@pytest.mark.parametrize("name", FAULTS)
def test_a_site_that_disagrees_is_named_with_its_column(name, count):
    (warning,) = fit(*with_fault(name, count)).warnings
    assert "node 'site1'" in warning
    assert FAULTS[name][2] in warning


@pytest.mark.parametrize("name", ["inches", "the sexes swapped"])
def test_check_says_it_too(tmp_path, name):
    frames, formula, _ = with_fault(name)
    for site, rows in frames.items():
        rows.to_csv(tmp_path / f"{site}.csv", index=False)
    done = cli.onehop("check", *tmp_path.glob("*.csv"), "--formula", formula, "--json")
    (warning,) = json.loads(done.stdout)["warnings"]
    assert "node 'site1'" in warning
    assert FAULTS[name][2] in warning


@pytest.mark.parametrize("name", ["inches", "the sexes swapped"])
def test_under_masking_a_site_tells_only_its_own_log(caplog, name):
    with caplog.at_level(logging.WARNING, "onehop"):
        assert fit(*with_fault(name, 8), job=MASKED).warnings == []
    (line,) = caplog.messages
    assert "node 'site1'" in line
    assert FAULTS[name][2] in line


def one_population(seed):
    """Sites of many sizes, with columns that are skewed, heavy-tailed, rare or of no effect."""
    random = np.random.default_rng(seed)
    frames = []
    for count in random.choice([15, 30, 60, 200, 600], random.integers(2, 9)):
        x = {
            "normal": random.normal(50, 10, count),
            "skewed": random.lognormal(0, 1.5, count),
            "heavy": random.standard_t(2, count),
            "flag": 1 * (random.random(count) < 0.15),
            "grade": random.integers(1, 5, count),
            "rain": random.exponential(3, count) * (random.random(count) < 0.45),
        }
        score = 0.05 * (x["normal"] - 50) + 0.5 * x["flag"] + 0.05 * x["grade"]
        targets = [
            score + random.normal(size=count),
            1 * (score + random.logistic(size=count) > 0),
            random.poisson(np.exp(score)),
        ]
        frames.append(pd.DataFrame(x | {"y": targets[seed % 3]}))
    return frames, ["gaussian", "binomial", "poisson"][seed % 3]


@pytest.mark.parametrize("trials", [30, pytest.param(600, marks=pytest.mark.slow)])
def test_sites_from_one_population_are_seldom_warned_of(trials):
    warned = 0
    for seed in range(trials):
        frames, family = one_population(seed)
        model = fit(frames, None, family, target="y", job={"run": {"method": "newton"}})
        warned += any("other" in each for each in model.warnings)
    print(f"{warned} of {trials} trials")
    assert warned < 0.02 * trials


def under_a_policy(folder, formula, where=None, **sections):
    data = {"features": None, "target": None, "formula": formula, "where": where}
    policies = dict.fromkeys("abcd", Policy())
    return Recorded(folder, list(SITES.values()), policies, data=data, **sections)


@pytest.mark.parametrize(
    ("formula", "where", "words"),
    [
        ("y ~ I(h > 193)", None, "a smaller group in 'I\\(h > 193\\)'"),
        ("y ~ maximum(h - 193, 0)", None, "a smaller group in 'maximum"),
        ("y ~ C(stage):ward:sex:smokes", None, "a smaller group in 'C\\(stage\\):ward:sex:smokes'"),
        ("y ~ z + offset(1000 * (h > 193))", None, "a smaller group in 'offset"),
        ("y ~ center(z):I(center(h) > 23)", None, "refuses the job.*a smaller group"),
        ("y ~ h + minimum(h, 193)", None, "terms set a smaller group apart"),
        ("y ~ z + I(z + (h > 193))", None, "terms set a smaller group apart"),
        ("y ~ z", "h < 193", "data.where leaves out a smaller group"),
        ("y ~ z", "h > 193", "min_rows"),
        ("y ~ bs(x, 4)", None, "needs knots, lower_bound and upper_bound, or masking"),
    ],
)
def test_a_formula_cannot_single_out_rows_under_a_policy(tmp_path, formula, where, words):
    with pytest.raises(InputError, match=words):
        under_a_policy(tmp_path, formula, where).finish()


def test_a_policy_allows_what_singles_nobody_out(tmp_path):
    formula = "y ~ poly(x, 2) + sex * ward"
    result = under_a_policy(tmp_path, formula, "age > 18").finish()
    expected = fit([pooled(SITES).query("age > 18")], formula)
    assert_allclose(result.estimate, expected.estimate, rtol=1e-5)


def test_masking_refuses_a_term_that_sets_few_of_all_the_rows_apart():
    tallest = pooled(SITES).h.nlargest(2).min()
    with pytest.raises(InputError, match="stand apart in 'maximum"):
        fit(SITES, f"y ~ maximum(h - {tallest - 1e-3}, 0)", job=MASKED)


@pytest.mark.parametrize("learner", [{}, {"learner": "rls", "forgetting": 1, "guard": False}])
def test_a_spreadsheets_days_are_not_taken_for_seconds_in_silence(learner):
    rows = SITES["site0"]
    days = [rows.assign(t=(rows.t - pd.Timestamp("1899-12-30")) / pd.Timedelta(days=1))]
    warnings = fit(days, "y ~ cycle(t, 'day')", **learner).warnings
    assert any("may hold a spreadsheet's days" in each for each in warnings)
    sites = {"site0": {"units": {"t": "(t - 25569) * 86400"}}}
    model = fit(days, "y ~ cycle(t, 'day')", data={"sites": sites}, **learner)
    assert model.warnings == []
    assert_allclose(model.estimate, fit([rows], "y ~ cycle(t, 'day')").estimate, rtol=1e-5)


def test_a_coordinator_cannot_carry_mappings_and_a_testbed_has_a_file_for_each(tmp_path):
    for name in ("site0", "site1"):
        foreign(SITES[name]).to_csv(tmp_path / f"{name}.csv", index=False)
    data = {"target": None, "formula": FORMULA, "sites": dict.fromkeys(["site0", "site1"], MAPPING)}
    job = cli.write_job(tmp_path, data=data)
    done = cli.onehop("coordinator", job, "--bind", cli.free_addresses(1)[0], timeout=30)
    assert "give each node its own --mapping" in cli.refusal(done)
    assert cli.onehop("compose", job, "--out", out := tmp_path / "out").returncode == 0
    assert read_mapping(out / "node-site1.mapping.toml") == SiteMapping(**MAPPING)
    assert "./node-site1.mapping.toml" in (out / "docker-compose.yml").read_text()
    assert plan_from_file(out / "job.toml", local=False).job.data.formula == FORMULA


def test_a_policy_that_keeps_scores_back_refuses_to_choose_by_them(tmp_path):
    learner = {"kind": "logistic", "C": [1, 10], "scoring": "roc_auc"}
    with pytest.raises(InputError, match="keeps its scores back"):
        under_a_policy(tmp_path, "ill ~ z", learner=learner).finish()


@pytest.mark.parametrize(
    "design",
    [
        PooledDesign(found={"poly(x, 2)": (1.0, 2.0, 3.0)}),
        PooledDesign(found={"poly(x, 2)": ()}),
        PooledDesign(found={"poly(x, 2)": (-1.0, 0.0, 1.0, 0.0, 1.0)}),
        None,
    ],
)
def test_constants_that_do_not_fit_their_call_are_a_bad_message(tmp_path, design):
    plan = under_a_policy(tmp_path, "y ~ poly(x, 2)").plan
    learner = load(plan.job, plan.sites[0]).learner
    agreement = Pool([learner]).agree("full")
    with pytest.raises(BadMessageError):
        learner.local_fit(replace(agreement, design=design), 1)


def test_a_verdict_whose_arrays_do_not_fit_is_not_taken(tmp_path):
    plan = under_a_policy(tmp_path, "y ~ x + z").plan
    pool = Pool([load(plan.job, plan.sites[0]).learner])
    verdict = pool.fit()
    assert pool.local.fits(verdict)
    for pooled_arrays in ({"votes": np.zeros(2)}, {"covariance": np.eye(3)}):
        assert not pool.local.fits(replace(verdict, pooled=pooled_arrays))


def test_a_stream_holds_rows_that_its_terms_set_apart_and_says_so(tmp_path):
    learner = {"kind": "rls", "forgetting": 1}
    result = under_a_policy(tmp_path, "y ~ h + minimum(h, 193)", learner=learner).finish()
    assert any("is holding back many rows" in each for each in result.warnings)
    first_tall = SITES["site0"].h.gt(193).idxmax()
    assert result.nodes["a"].rows <= first_tall


def test_a_masked_job_with_several_searches_outlives_a_restart(tmp_path):
    data = {"features": None, "target": None, "formula": "y ~ bs(x, df=4) + center(z)"}
    network = Recorded(tmp_path, list(SITES.values()), data=data, **MASKED)
    first = network.finish()
    network.restart("b")
    again = network.finish()
    assert again.status == "converged"
    assert again.estimate == pytest.approx(first.estimate)


def test_a_column_that_only_the_filter_reads_is_compared_too():
    frames = SITES | {"site2": SITES["site2"].assign(h=lambda rows: 10 * rows.h)}
    (warning,) = fit(frames, "y ~ z", data={"where": "h > 165"}).warnings
    assert "at node 'site2', 'h' is about" in warning


def test_predict_names_a_key_of_a_mapping_that_it_does_not_use(tmp_path):
    fit(SITES, "y ~ h").save(tmp_path)
    SITES["site0"].to_csv(rows := tmp_path / "rows.csv", index=False)
    (mapping := tmp_path / "mapping.toml").write_text('units = { hh = "hh * 2", y = "y" }')
    (line,) = cli.onehop("predict", tmp_path, rows, "--mapping", mapping).stderr.splitlines()
    assert line.endswith("names 'hh', which the model does not use")
