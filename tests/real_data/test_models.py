"""Classification and clustering on real data. The printed figures are those in the docs."""

import json
import warnings
from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from sklearn import cluster, linear_model, mixture

from onehop import fit
from tests.oracles.convex import NEWTON, by_scikit_learn
from tests.support.cli import SHARED, needs_real_data, onehop, run_json, write_job
from tests.support.simulation import distance

HEART = ["age", "sex", "cp", "trestbps", "restecg", "thalach", "exang", "oldpeak"]


@pytest.fixture(scope="module")
def hospitals():
    tables = {}
    for path in sorted((SHARED / "data" / "heart-disease").glob("processed.*.data")):
        table = pd.read_csv(path, header=None, na_values="?")[[0, 1, 2, 3, 6, 7, 8, 9, 13]].dropna()
        tables[path.suffixes[0][1:]] = (table.to_numpy()[:, :-1], 1 * (table[13].to_numpy() > 0))
    return tables


@needs_real_data
def test_the_heart_job_takes_at_most_100_rounds_and_newton_half_as_many(hospitals):
    pooled = map(np.concatenate, zip(*hospitals.values(), strict=True))
    expected = by_scikit_learn(linear_model.LogisticRegression(**NEWTON))(*pooled)
    rounds = {}
    for method in ("admm", "newton"):
        flags = ("--set", "run.mode=lockstep", "--set", f"run.method={method}")
        result = run_json(SHARED / "jobs" / "heart-logistic.toml", *flags)
        error = distance(result["estimate"], expected)
        rounds[method] = max(node["rounds"] for node in result["nodes"].values())
        print(f"{method}: {rounds[method]} rounds, error {error:.0e}")
        assert result["parameters"] == [*HEART, "intercept"]
        assert error < 1e-5
    assert rounds["admm"] <= 100
    assert rounds["newton"] <= rounds["admm"] / 2


@needs_real_data
def test_on_held_out_patients_the_network_beats_every_hospital_alone(hospitals):
    """Five folds: each holds out every fifth row at every hospital."""
    right = {name: {tested: [] for tested in hospitals} for name in ["network", *hospitals]}
    for fold in range(5):
        held = {name: np.arange(len(y)) % 5 == fold for name, (_, y) in hospitals.items()}
        training = {name: (x[~held[name]], y[~held[name]]) for name, (x, y) in hospitals.items()}
        for name in right:
            sites = training if name == "network" else [training[name]]
            model = fit(sites, learner="logistic", simulate=True)
            for tested, (x, y) in hospitals.items():
                right[name][tested] += list(model.predict(x[held[tested]]) == y[held[tested]])
    overall = {name: np.mean(np.concatenate(list(each.values()))) for name, each in right.items()}
    for name, each in right.items():
        print(
            name,
            *(f"{100 * np.mean(marks):.1f}" for marks in each.values()),
            f"{100 * overall[name]:.1f}",
        )
    assert max(overall, key=overall.get) == "network"


@needs_real_data
@pytest.mark.slow
@pytest.mark.parametrize("kind", ["kmeans", "gaussian-mixture"])
@pytest.mark.parametrize(
    ("count", "algorithm"), [(2, "tree"), (3, "tree"), (4, "tree"), (5, "tree"), (4, "admm")]
)
@pytest.mark.timeout(600)
def test_calcofi_over_20_nodes_split_by_position(tmp_path, kind, count, algorithm):
    table = pd.read_csv(SHARED / "data" / "calcofi" / "cc_bottle_2015.csv").sort_values(
        ["lon", "lat"]
    )
    for number, rows in enumerate(np.array_split(np.arange(len(table)), 20)):
        table.iloc[rows].to_csv(tmp_path / f"area{number:02}.csv", index=False)
    rows = table[["t_degc", "salinity"]].to_numpy()
    key = "n_clusters" if kind == "kmeans" else "n_components"
    learner = {"kind": kind, key: count, "standardise": kind == "kmeans", "algorithm": algorithm}
    faults = {"loss": 0.2, "restart_every": 0.1} if algorithm == "admm" else {}
    job = write_job(
        tmp_path,
        learner=learner,
        faults=faults,
        data={"target": None, "features": ["t_degc", "salinity"]},
    )
    # Twenty daemons are slow to start, so they run one size and the simulator the others.
    result = run_json(job, *([] if count == 3 else ["--simulate"]), timeout=550)
    assert bool(faults) == any(node["restarts"] for node in result["nodes"].values())

    centres, details = np.reshape(result["estimate"], (count, 2)), result["details"]
    if kind == "kmeans":
        scaled = rows / rows.std(axis=0)
        ours = ((scaled[:, None] - centres / rows.std(axis=0)) ** 2).sum(axis=2).min(axis=1).sum()
        theirs, reported = (
            cluster.KMeans(count, n_init=10, random_state=0).fit(scaled).inertia_,
            details["inertia"],
        )
    else:
        reference = mixture.GaussianMixture(count, n_init=10, random_state=0).fit(rows)
        theirs, reported = -reference.score(rows), -details["log_likelihood"]
        reference.weights_, reference.means_ = np.array(details["weights"]), centres
        reference.precisions_cholesky_ = np.linalg.cholesky(np.linalg.inv(details["covariances"]))
        ours = -reference.score(rows)
    excess = 100 * (ours / theirs - 1)
    print(f"{kind} {count}: {ours:.5g} beside {theirs:.5g}, {excess:+.2f}%")
    assert reported == pytest.approx(ours, rel=1e-4)
    assert ours < theirs + 0.01 * abs(theirs)


def test_soft_kmeans_ends_where_its_cost_is_stationary():
    from scipy.optimize import minimize

    rows = np.random.default_rng(0).normal(size=(120, 2)) + np.resize(
        [[0, 0], [4, 1], [1, 5]], (120, 2)
    )
    model = fit(
        np.split(rows, [50, 52]), learner="kmeans", n_clusters=3, fuzziness=2, simulate=True
    )

    def cost(centres):
        """With the best memberships, which sum to 1, put in."""
        return (
            1 / (1 / ((rows[:, None] - centres.reshape(3, 2)) ** 2).sum(axis=2)).sum(axis=1)
        ).sum()

    best = minimize(cost, model.estimate + 0.3)
    np.testing.assert_allclose(model.estimate, best.x, atol=1e-4)
    assert model.details["inertia"] == pytest.approx(best.fun)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "holds"),
    [
        (
            "svm",
            lambda cases: cases["network"] == pytest.approx(cases["all rows pooled"], abs=0.02),
        ),
        ("clustering", lambda cases: max(cases, key=cases.get) == "3 clusters"),
        ("decoding", lambda cases: cases["network"] < cases["one sensor alone"] / 10),
    ],
)
def test_the_demos_show_what_they_say(name, holds):
    done = onehop("demo", name, "--json")
    assert done.returncode == 0, done.stderr
    cases = json.loads(done.stdout)["details"]["cases"]
    assert holds({case: next(iter(figures.values())) for case, figures in cases.items()}), cases


COLUMNS = [
    "age",
    "sex",
    "cp",
    "trestbps",
    "chol",
    "fbs",
    "restecg",
    "thalach",
    "exang",
    "oldpeak",
    "slope",
    "ca",
    "thal",
    "num",
]


def doubts(features, **changes):
    """The warnings of sites that differ, once each hospital that is named has been changed."""
    frames = {}
    for path in sorted((SHARED / "data" / "heart-disease").glob("processed.*.data")):
        table = pd.read_csv(path, names=COLUMNS, na_values="?")
        name = path.suffixes[0][1:]
        frames[name] = table.assign(num=1 * (table.num > 0)).assign(**changes.get(name, {}))
    job = {"data": {"missing": {"chol": 0}}}
    with warnings.catch_warnings(action="ignore"):
        model = fit(frames, "num", features=features, learner="logistic", job=job, simulate=True)
    return [each for each in model.warnings if "other" in each]


MMOL = {"chol": lambda rows: rows.chol / 38.67}


@needs_real_data
def test_the_hospitals_as_they_are_get_no_warning():
    assert doubts(HEART) == doubts([*HEART, "chol"]) == []


@needs_real_data
@pytest.mark.parametrize("column", ["num", "sex"])
@pytest.mark.parametrize("name", ["cleveland", "hungarian", "switzerland", "va"])
def test_a_hospital_with_swapped_codes_is_named(name, column):
    (warning,) = doubts(HEART, **{name: {column: lambda rows: 1 - rows[column]}})
    assert f"node '{name}'" in warning
    assert f"'{column}'" in warning


@needs_real_data
@pytest.mark.parametrize(("unit", "swap"), list(permutations(["cleveland", "hungarian", "va"], 2)))
def test_a_unit_at_one_hospital_and_an_outcome_at_another_are_each_named(unit, swap):
    said = doubts([*HEART, "chol"], **{unit: MMOL, swap: {"num": lambda rows: 1 - rows.num}})
    assert any(f"at node '{unit}', 'chol' is about" in each for each in said)
    assert any(f"node '{swap}'" in each and "'num'" in each for each in said)
