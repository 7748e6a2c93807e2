"""Tables as users have them: with words, truth values, record numbers and gaps."""

import json

import numpy as np
import pandas as pd
import pytest

import onehop
from node_service.data.tables.profile import Kind, profile_of
from node_service.data.tables.table import Table
from protocol.job import Data
from tests.support.cli import ROOT, refusal, run_json, write_job
from tests.support.cli import onehop as command

CASES = ROOT / "tests" / "cases" / "tables"


def case(name, *arguments):
    result = run_json(CASES / name / "job.toml", "--simulate", *arguments)
    assert result["status"] == "converged"
    return result


def total(result, field):
    return sum(node[field] for node in result["nodes"].values())


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("categories", []),
        ("cell-like-header", []),
        ("class-called-none", ["--set", 'data.not_missing=["None"]']),
        ("hash-in-parquet", []),
        ("quoted-line-break", []),
        ("text-left-out", []),
        ("true-false", []),
        ("true-false-parquet", []),
        ("yes-and-Yes", []),
    ],
)
def test_a_case_gives_its_right_model_from_all_its_rows(name, arguments):
    result = case(name, *arguments)
    right = json.loads((CASES / name / "right.json").read_text())
    expected = {key: value for key, value in right.items() if key not in ("rows", "warning names")}
    found = dict(zip(result["parameters"], result["estimate"], strict=True))
    assert found == pytest.approx(expected, rel=1e-5)
    assert (total(result, "rows"), total(result, "skipped")) == (90, 0)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("text-left-out", ["'ward'", "data.features"]),
        ("row-ids", ["'patient_id' looks like a record number", "'visit' looks like a date"]),
        ("sparse-column", ["84 of 90 rows", "'relapse'"]),
        ("class-called-none", ["'None'", "data.not_missing"]),
    ],
)
def test_what_a_model_leaves_out_or_should_is_named(name, words):
    warnings = " ".join(case(name)["warnings"])
    assert [word for word in words if word not in warnings] == []


def test_a_clean_table_gets_no_warning():
    assert case("true-false")["warnings"] == []


def test_skipped_rows_are_counted_by_cause():
    for node in case("sparse-column")["nodes"].values():
        assert node["skipped_by"] == {"no value of 'relapse'": node["skipped"]}


def test_sites_that_code_an_outcome_differently_are_named():
    line = refusal(command("run", CASES / "yes-and-1" / "job.toml", "--simulate"))
    assert "node 'b' has '0', '1'" in line
    both = case("yes-and-1", "--set", 'data.positive=["yes", "1"]')
    assert both["estimate"] == pytest.approx(case("yes-and-Yes")["estimate"], rel=1e-5)


@pytest.mark.parametrize("kind", ["least-squares", "rls"])
def test_truth_values_are_0_and_1_in_each_spelling(tmp_path, kind):
    spellings = [("TRUE", "FALSE"), ("True", "false"), ("yes", " No"), ("on", "OFF"), ("1", "0")]
    for index, (true, false) in enumerate(spellings):
        rows = [f"{true if row % 2 else false},{3 + 2 * (row % 2)}" for row in range(20)]
        (tmp_path / f"s{index}.csv").write_text("\n".join(["flag,y", *rows, ""]))
    result = run_json(write_job(tmp_path, learner={"kind": kind}), "--simulate")
    assert result["estimate"] == pytest.approx([2, 3], rel=1e-4)
    assert total(result, "rows") == 100


def test_a_stray_number_does_not_cost_a_stream_its_truth_values(tmp_path):
    lines = ["false,1", "true,3"] * 50
    (path := tmp_path / "a.csv").write_text("\n".join(["x,y", *lines, "7,NA", *lines, ""]))
    model = onehop.fit([path], "y", learner="rls", simulate=True)
    assert model.coefficients == LINE
    assert [node.rows for node in model.nodes.values()] == [200]


def test_an_early_word_does_not_cost_a_stream_its_numbers(tmp_path):
    lines = [f"{row},{2 * row + 1}" for row in range(2, 1500)]
    (path := tmp_path / "a.csv").write_text("\n".join(["x,y", "off,NA", *lines, "on,7", ""]))
    model = onehop.fit([path], "y", learner="rls", simulate=True)
    assert model.coefficients == LINE
    assert [node.rows for node in model.nodes.values()] == [len(lines)]


@pytest.mark.parametrize(
    ("first", "second"), [(["ill", "well"], ["sick", "fit"]), ([0, 1], [1, 2])]
)
def test_sites_with_different_pairs_of_labels_get_a_warning(first, second):
    sites = {
        "a": line_of_points().assign(y=first * 15),
        "b": line_of_points().assign(y=second * 15),
    }
    with pytest.warns(UserWarning, match="code the target differently: node 'b' has"):
        onehop.fit(sites, "y", learner="logistic", simulate=True)


def test_classes_that_are_split_over_the_sites_get_no_such_warning():
    random = np.random.default_rng(0)
    sites = [
        pd.DataFrame({"x": random.normal(size=30), "y": [first, first + 1] * 15})
        for first in (0, 2, 4)
    ]
    model = onehop.fit(sites, "y", learner="logistic", simulate=True)
    assert model.status == "converged"
    assert not [each for each in model.warnings if "code the target" in each]


@pytest.mark.parametrize("has_statistics", [True, False])
def test_parquet_statistics_choose_the_features_that_the_rows_would(tmp_path, has_statistics):
    table = line_of_points().assign(
        serial=np.arange(30.0), unused=np.nan, late=[np.nan] * 20 + [0.5, 1.0] * 5
    )
    table.to_parquet(tmp_path / "a.parquet", write_statistics=has_statistics, row_group_size=10)
    profiles = profile_of(Table(tmp_path / "a.parquet", Data(), []))
    assert {each.name: (each.kind, each.looks_like()) for each in profiles} == {
        "x": (Kind.NUMBER, None),
        "y": (Kind.NUMBER, None),
        "serial": (Kind.NUMBER, "a record number"),
        "unused": (Kind.EMPTY, None),
        "late": (Kind.NUMBER, None),
    }


def line_of_points(count=30):
    x = np.random.default_rng(0).normal(size=count)
    return pd.DataFrame({"x": x, "y": 2 * x + 1})


def fitted(*sites, **options):
    return onehop.fit(sites, "y", simulate=True, **options).coefficients


LINE = pytest.approx({"x": 2, "intercept": 1}, rel=1e-5)


@pytest.mark.parametrize("index_name", [None, "record"])
def test_a_pandas_index_is_no_feature(tmp_path, index_name):
    index = pd.Index(np.arange(30) ** 2, name=index_name)
    line_of_points().set_index(index).to_parquet(path := tmp_path / "a.parquet")
    assert fitted(path) == LINE


def test_unused_columns_of_any_type_do_not_stop_a_parquet_job(tmp_path):
    nanoseconds = pd.to_datetime(1_700_000_000_000_000_001 + np.arange(30))
    frame = line_of_points().assign(seen=nanoseconds, scan=[b"\xff" * 200_000] * 30)
    frame.to_parquet(path := tmp_path / "a.parquet")
    assert fitted(path) == LINE
    assert fitted(path, features=["x"]) == LINE


def test_a_folder_of_parquet_parts_is_one_site(tmp_path):
    frame = line_of_points().assign(ward=["east", "west"] * 15)
    frame["y"] += 5 * (frame["ward"] == "west")
    frame.to_parquet(folder := tmp_path / "site.parquet", partition_cols=["ward"])
    (folder / "_SUCCESS").touch()
    data = {"files": ["site.parquet"], "features": ["x", "ward"]}
    result = run_json(write_job(tmp_path, data=data), "--simulate")
    assert result["estimate"] == pytest.approx([2, 5, 1], rel=1e-5)
    assert [node["rows"] for node in result["nodes"].values()] == [30]


@pytest.mark.parametrize("features", [None, ["x", "twice"]])
def test_formulas_with_no_saved_values_are_refused_by_name(tmp_path, features):
    frame = line_of_points().assign(twice=[f"=2*A{row}" for row in range(2, 32)])
    frame.to_excel(path := tmp_path / "a.xlsx", index=False)
    with pytest.raises(onehop.InputError, match=r"'twice'.*formula"):
        fitted(path, features=features)


def test_check_tells_what_each_site_holds_and_fits_nothing():
    done = command("check", CASES / "sparse-column" / "job.toml", "--json")
    findings = json.loads(done.stdout)
    sites = findings["sites"].values()
    assert (done.returncode, findings["problems"]) == (0, [])
    assert [sum(site[key] for site in sites) for key in ("rows", "skipped")] == [6, 84]
    assert findings["sites"]["a"]["columns"]["y"] == {"holds": "numbers", "use": "target"}
    assert "'relapse'" in findings["warnings"][0]


def test_check_takes_files_and_shows_an_unused_column():
    done = command("check", *sorted((CASES / "text-left-out").glob("*.csv")), "--target", "y")
    assert done.returncode == 0, done.stderr
    assert "30 rows kept, 0 skipped" in done.stdout
    assert "left out of the default features: 'ward'" in done.stdout


def test_check_fails_where_sites_disagree():
    done = command("check", CASES / "yes-and-1" / "job.toml")
    assert done.returncode == 2
    assert "problem: the sites code the target differently: node 'b'" in done.stdout


def test_init_lists_categories(tmp_path):
    files = sorted((CASES / "categories").glob("*.csv"))
    command("init", *files, "--target", "y", "--out", job := tmp_path / "job.toml")
    assert 'features = ["age", "dose", "ward"]' in job.read_text()
    assert run_json(job, "--simulate")["estimate"] == pytest.approx(case("categories")["estimate"])
