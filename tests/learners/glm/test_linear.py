"""Each learner through real daemons, from a job file, beside another library's answer."""

import numpy as np
import pytest
import statsmodels.api as sm
from sklearn.linear_model import LinearRegression, Ridge

from tests.support.cli import onehop, refusal, run_json, write_job, write_table
from tests.support.simulation import regression, stacked, with_ones

PARTS = [(x * [1e3, 1, 1e-3] + [5e4, 0, 0], y) for x, y in regression([25, 3, 12])]
FEATURES, TARGET = stacked(PARTS)
WEIGHTS = [np.random.default_rng(len(y)).uniform(0.1, 5, len(y)) for _, y in PARTS]
USED = {"features": ["p", "q", "r"]}


@pytest.fixture(autouse=True)
def sites(tmp_path):
    for name, (x, y), w in zip("abc", PARTS, WEIGHTS, strict=True):
        write_table(tmp_path / f"{name}.csv", p=x[:, 0], y=y, q=x[:, 1], w=w, r=x[:, 2])


def assert_agrees(job, expected, *flags):
    result = run_json(job, *flags)
    assert result["status"] == "converged"
    for node in result["nodes"].values():
        np.testing.assert_allclose(node["estimate"], expected, rtol=1e-6)
    return result


def model_of(fitted):
    return [*fitted.coef_, fitted.intercept_] if fitted.fit_intercept else fitted.coef_


@pytest.mark.parametrize("intercept", [True, False])
def test_least_squares(tmp_path, intercept):
    expected = sm.OLS(TARGET, with_ones(FEATURES) if intercept else FEATURES).fit().params
    assert_agrees(write_job(tmp_path, data=USED | {"intercept": intercept}), expected)


@pytest.mark.parametrize(("key", "power"), [("weight", 1), ("variance", -1)])
def test_a_weight_or_variance_column(tmp_path, key, power):
    weights = np.concatenate(WEIGHTS) ** power
    expected = sm.WLS(TARGET, with_ones(FEATURES), weights).fit().params
    result = assert_agrees(write_job(tmp_path, learner={key: "w"}), expected)
    assert result["parameters"] == ["p", "q", "r", "intercept"]


@pytest.mark.parametrize("kind", ["least-squares", "average"])
def test_a_noise_covariance_for_each_node(tmp_path, kind):
    # Node a has correlated noise and one more row, which lacks a value and so is skipped.
    lags = np.abs(np.subtract.outer(np.arange(26), np.arange(26)))
    np.savetxt(tmp_path / "a.cov", 2 * 0.7**lags)
    lines = (tmp_path / "a.csv").read_text().splitlines()
    (tmp_path / "a.csv").write_text("\n".join([*lines[:4], "1,NA,1,1,1", *lines[4:]]))
    sigma = np.diag([0] * 25 + [0.5] * 3 + [4.0] * 12)
    sigma[:25, :25] = np.delete(np.delete(2 * 0.7**lags, 3, 0), 3, 1)

    averaging = kind == "average"
    design = np.ones(40) if averaging else with_ones(FEATURES)
    learner = {"kind": kind, "covariance": {"a": "a.cov", "b": 0.5, "c": 4}}
    job = write_job(tmp_path, learner=learner, data={"features": []} if averaging else USED)
    result = assert_agrees(job, sm.GLS(TARGET, design, sigma).fit().params)
    assert (result["nodes"]["a"]["rows"], result["nodes"]["a"]["skipped"]) == (25, 1)


@pytest.mark.parametrize("intercept", [True, False])
def test_ridge(tmp_path, intercept):
    reference = Ridge(alpha=7.0, fit_intercept=intercept, solver="svd")
    expected = model_of(reference.fit(FEATURES, TARGET, np.concatenate(WEIGHTS)))
    learner = {"kind": "ridge", "alpha": 7, "weight": "w"}
    assert_agrees(write_job(tmp_path, learner=learner, data={"intercept": intercept}), expected)


def test_average(tmp_path):
    job = write_job(tmp_path, learner={"kind": "average", "weight": "w"}, data={"target": None})
    columns = np.insert(FEATURES, 1, TARGET, axis=1)
    result = assert_agrees(job, np.average(columns, axis=0, weights=np.concatenate(WEIGHTS)))
    assert result["parameters"] == ["p", "y", "q", "r"]


def test_an_average_of_zero_converges(tmp_path):
    for name, value in zip("abc", [1.0, -3.0, 2.0], strict=True):
        write_table(tmp_path / f"{name}.csv", y=[value])
    result = run_json(write_job(tmp_path, learner={"kind": "average"}), "--simulate")
    assert abs(result["estimate"][0]) < 1e-12


def test_predictions_from_a_saved_result(tmp_path):
    run_json(
        write_job(tmp_path, data=USED | {"missing": [-9]}), "--simulate", "--out", tmp_path / "out"
    )
    (tmp_path / "new.tsv").write_text("note\tr\tq\tp\nfine\t0.001\t2\t50000\ngap\t0.001\t-9\t1\n")
    done = onehop("predict", tmp_path / "out", tmp_path / "new.tsv")
    header, first, second = done.stdout.splitlines()
    reference = LinearRegression().fit(FEATURES * [1e-3, 1, 1e3], TARGET)
    assert (header, second) == ("prediction", "NA")
    assert float(first) == pytest.approx(reference.predict([[50, 2, 1]])[0], rel=1e-5)


@pytest.mark.parametrize(
    ("matrix", "complaint"),
    [
        ("1 0\n0 1", "2 values, but the node's rows number 3"),
        ("1 0 0\n0 1 0", "must be 3 by 3"),
        ("1 0.5 0\n0 1 0\n0 0 1", "not symmetric"),
        ("1 2 0\n2 1 0\n0 0 1", "not positive definite"),
    ],
)
def test_a_matrix_that_is_no_covariance_is_refused(tmp_path, matrix, complaint):
    (tmp_path / "b.cov").write_text(matrix)
    job = write_job(tmp_path, learner={"covariance": {"a": 1, "b": "b.cov", "c": 1}})
    message = refusal(onehop("run", job, "--simulate"))
    assert "b.cov" in message
    assert complaint in message
