"""Categories whose levels are spread unevenly over the sites, against statsmodels' formulas."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as formulas

import onehop
from protocol.limits import MAX_LEVELS
from tests.support.cli import (
    SHARED,
    free_addresses,
    needs_real_data,
    refusal,
    run_json,
    status_is,
    write_job,
)
from tests.support.cli import onehop as command

# No site has every ward, and only one has the reference.
WARDS = [["north", "west"], ["west", "south"], ["east", "north"], ["south"]]
GRADES = [[2, 10], [1, 2, 10], [10], [1, 2]]
DATA = {"features": ["age", "ward", "grade"], "categorical": ["grade"]}
NO_PENALTY = {"least-squares": {}, "logistic": {"C": 1e12}, "poisson": {"alpha": 0}}
MODELS = {
    "least-squares": (formulas.ols, lambda random, mean: random.normal(mean)),
    "logistic": (formulas.logit, lambda random, mean: 1 * (random.logistic(mean) > 0)),
    "poisson": (formulas.poisson, lambda random, mean: random.poisson(np.exp(mean))),
}


def hospitals(kind="least-squares"):
    random = np.random.default_rng(1)
    for wards, grades in zip(WARDS, GRADES, strict=True):
        table = pd.DataFrame({"age": random.uniform(20, 80, 150)})
        table["ward"] = random.choice(wards, 150)
        table["grade"] = random.choice(grades, 150)
        mean = (table["age"] - 50) / 40 + (table["ward"] == "north") - table["grade"] / 20
        yield table.assign(y=MODELS[kind][1](random, mean))


def write_sites(folder, tables):
    for name, table in zip("abcd", tables, strict=True):
        table.to_csv(folder / f"{name}.csv", index=False)


def named(result):
    return dict(zip(result["parameters"], result["estimate"], strict=True))


def in_our_names(fit):
    names = fit.params.index.str.replace(r"C\((\w+).*\)", r"\1", regex=True)
    names = names.str.replace("[T.", "[").str.replace("Intercept", "intercept")
    return pytest.approx(dict(zip(names, fit.params, strict=True)), rel=1e-5, abs=1e-7)


@pytest.mark.parametrize("kind", MODELS)
def test_daemons_reach_the_formula_fit(tmp_path, kind):
    write_sites(tmp_path, tables := list(hospitals(kind)))
    learner = {"kind": kind} | NO_PENALTY[kind]
    result = run_json(write_job(tmp_path, learner=learner, data=DATA))
    expected = MODELS[kind][0]("y ~ age + ward + C(grade)", pd.concat(tables)).fit()
    assert named(result) == in_our_names(expected)


def start_apart(spawn, folder, data):
    """Each daemon sees only its own file. Returns the address of the first."""
    addresses = dict(zip("abcd", free_addresses(4), strict=True))
    network = {"nodes": list("abcd"), "addresses": addresses}
    job = write_job(folder, data=data | {"files": None}, network=network)
    for name in "abcd":
        spawn("node", "--name", name, "--job", job, "--data", folder / f"{name}.csv")
    return addresses["a"]


def test_daemons_started_apart_agree_on_the_levels(tmp_path, spawn):
    write_sites(tmp_path, tables := list(hospitals()))
    result = status_is(start_apart(spawn, tmp_path, DATA), "converged")
    expected = formulas.ols("y ~ age + ward + C(grade)", pd.concat(tables)).fit()
    assert dict(zip(result.parameters, result.estimate, strict=True)) == in_our_names(expected)


def test_a_column_that_is_text_at_only_some_sites_fails_by_name(tmp_path, spawn):
    a, b, c, d = hospitals()
    write_sites(tmp_path, [a, b, c.assign(ward=c["grade"]), d])
    result = status_is(start_apart(spawn, tmp_path, {"features": ["age", "ward"]}), "failed")
    assert "'ward'" in result.reason
    assert "data.categorical" in result.reason


def test_the_job_may_name_the_reference_and_spellings_are_one_level(tmp_path):
    a, b, c, d = tables = list(hospitals())
    write_sites(tmp_path, [a, b, c.assign(ward=c["ward"].replace("north", " NORTH ")), d])
    job = write_job(tmp_path, data=DATA | {"reference": {"ward": "west"}})
    expected = formulas.ols("y ~ age + C(ward, Treatment('west')) + C(grade)", pd.concat(tables))
    assert named(run_json(job, "--simulate")) == in_our_names(expected.fit())


def test_restarts_leave_the_formula_fit_as_it_is(tmp_path):
    write_sites(tmp_path, tables := list(hospitals("poisson")))
    faults = {"restart_every": 3.0, "delay": 0.1, "loss": 0.1}
    job = write_job(tmp_path, learner={"kind": "poisson", "alpha": 0}, data=DATA, faults=faults)
    result = run_json(job, "--simulate")
    expected = formulas.poisson("y ~ age + ward + C(grade)", pd.concat(tables)).fit()
    assert any(node["restarts"] for node in result["nodes"].values())
    assert named(result) == in_our_names(expected)


def test_a_saved_model_predicts_from_levels_and_refuses_an_unseen_one(tmp_path):
    write_sites(tmp_path, tables := list(hospitals()))
    run_json(write_job(tmp_path, data=DATA), "--simulate", "--out", saved := tmp_path / "fit.json")
    pooled = pd.concat(tables, ignore_index=True)
    expected = formulas.ols("y ~ age + ward + C(grade)", pooled).fit().predict(pooled)
    np.testing.assert_allclose(onehop.load(saved).predict(pooled), expected, atol=1e-5)
    (new := tmp_path / "new.txt").write_text("age,ward,grade\n50,west,2\n60,annex,2\n")
    done = command("predict", saved, new)
    assert done.returncode == 2
    assert "line 3, column 'ward': 'annex'" in done.stderr
    assert "'east', 'north'" in done.stderr


def test_a_stream_needs_its_levels_and_counts_rows_of_any_other(tmp_path):
    write_sites(tmp_path, tables := list(hospitals()))
    learner = {"kind": "rls", "forgetting": 1}
    data = {"features": ["age", "grade"], "categorical": ["grade"]}
    job = write_job(tmp_path, learner=learner, data=data)
    assert "data.levels" in refusal(command("run", job, "--simulate"))
    job = write_job(tmp_path, learner=learner, data=data | {"levels": {"grade": [1, 2]}})
    result = run_json(job, "--simulate")
    listed = pd.concat(tables).query("grade < 10")
    assert named(result) == in_our_names(formulas.ols("y ~ age + C(grade)", listed).fit())
    assert sum(node["skipped"] for node in result["nodes"].values()) == 600 - len(listed)
    assert "a level that data.levels does not list" in result["warnings"][0]


def test_a_stray_word_among_numbers_makes_no_category(tmp_path):
    a, b, c, d = hospitals()
    write_sites(
        tmp_path, [a, b.assign(age=b["age"].astype(object).mask(b.index == 5, "old")), c, d]
    )
    line = refusal(command("run", write_job(tmp_path, data=DATA), "--simulate"))
    assert "b.csv, line 7, column 'age': 'old'" in line


def test_a_number_among_words_is_a_level_and_levels_that_look_alike_get_a_warning(tmp_path):
    a, b, c, d = hospitals()
    wards = a["ward"].mask(a.index < 3, "7").mask(a.index > 140, "north.")
    write_sites(tmp_path, [a.assign(ward=wards), b, c, d])
    result = run_json(
        write_job(tmp_path, data=DATA | {"reference": {"ward": "east"}}), "--simulate"
    )
    assert "ward[7]" in result["parameters"]
    assert result["warnings"] == [
        "'north' and 'north.' look alike, but are different levels of 'ward'"
    ]


def test_a_category_has_a_limit_of_levels():
    table = pd.DataFrame({"name": [f"p{index}" for index in range(MAX_LEVELS + 1)], "y": 1.0})
    with pytest.raises(onehop.InputError, match=f"limit of {MAX_LEVELS} levels"):
        onehop.fit([table], "y", features=["name"], simulate=True)


@needs_real_data
def test_beijing_runs_with_its_wind_direction():
    job = SHARED / "jobs" / "beijing-batch.toml"
    result = run_json(job, "--set", 'data.features=["PM10", "TEMP", "WSPM", "wd"]')
    paths = (SHARED / "data" / "beijing-air").glob("*.csv.gz")
    pooled = pd.concat(map(pd.read_csv, paths), ignore_index=True).rename(columns={"PM2.5": "y"})
    assert named(result) == in_our_names(formulas.ols("y ~ PM10 + TEMP + WSPM + wd", pooled).fit())
