"""Standard errors, intervals and p-values, against statsmodels on the pooled rows."""

import math

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import linalg, stats

from node_service.learners.glm.statistics.student import critical_value, p_value
from protocol.errors import InputError
from tests.support.frames import NUMBERS, design, fit, pooled, sites
from tests.support.simulation import with_ones

SITES = sites()
TABLE = pooled(SITES)
FEATURES = [*NUMBERS, "ward"]
X = with_ones(design(TABLE, FEATURES))
MODELS = {
    "ols": ("y", {}, lambda: sm.OLS(TABLE.y, X)),
    "wls": ("y", {"weight": "w"}, lambda: sm.WLS(TABLE.y, X, TABLE.w)),
    "logit": ("ill", {"learner": "logistic", "C": math.inf}, lambda: sm.Logit(TABLE.ill, X)),
    "poisson": ("visits", {"learner": "poisson", "alpha": 0}, lambda: sm.Poisson(TABLE.visits, X)),
    "mle": ("y", {"learner": "mle"}, lambda: sm.OLS(TABLE.y, X)),
    "mle-logit": (
        "ill",
        {"learner": "mle", "likelihood": "bernoulli"},
        lambda: sm.Logit(TABLE.ill, X),
    ),
}
COVARIANCES = {
    "plain": {},
    "robust": {"cov_type": "HC1"},
    "clustered": {"cov_type": "cluster", "cov_kwds": {"groups": TABLE.site}, "use_t": True},
}


def check_against_statsmodels(name, kind, **options):
    target, settings, reference = MODELS[name]
    details = fit(SITES, target, FEATURES, standard_errors=kind, **settings, **options).details
    expected = reference().fit(disp=0, **COVARIANCES[kind])
    assert details["inference"]["kind"] == kind
    np.testing.assert_allclose(details["standard_errors"], expected.bse, rtol=1e-5)
    np.testing.assert_allclose(details["p_values"], expected.pvalues, rtol=1e-3)
    errors = expected.bse.to_numpy()[:, None]
    np.testing.assert_allclose(
        details["confidence_intervals"] / errors, expected.conf_int() / errors, atol=1e-4
    )
    scale = errors * errors.T
    np.testing.assert_allclose(
        details["covariance"] / scale, expected.cov_params() / scale, atol=1e-5
    )
    assert details["metrics"]["aic"] == pytest.approx(expected.aic, rel=1e-6)


@pytest.mark.parametrize("kind", COVARIANCES)
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("method", ["admm", pytest.param("newton", marks=pytest.mark.slow)])
def test_errors_are_those_of_statsmodels(name, kind, method):
    check_against_statsmodels(name, kind, job={"run": {"method": method}})


@pytest.mark.slow
@pytest.mark.parametrize("kind", COVARIANCES)
@pytest.mark.parametrize("name", ["ols", "wls", "logit", "poisson"])
def test_errors_through_daemons(name, kind):
    check_against_statsmodels(name, kind, simulate=False)


def test_errors_survive_loss_and_restarts():
    check_against_statsmodels(
        "logit", "robust", job={"faults": {"loss": 0.2, "restart_every": 0.1}}
    )


def test_blue_has_the_errors_of_generalised_least_squares(tmp_path):
    blocks = [0.6 ** np.abs(np.subtract.outer(*[range(len(each))] * 2)) for each in SITES]
    files = {f"site{at}": str(tmp_path / f"{at}.csv") for at in range(len(SITES))}
    for path, block in zip(files.values(), blocks, strict=True):
        np.savetxt(path, block, delimiter=",")
    details = fit(SITES, "y", FEATURES, covariance=files).details
    expected = sm.GLS(TABLE.y, X, linalg.block_diag(*blocks)).fit()
    np.testing.assert_allclose(details["standard_errors"], expected.bse, rtol=1e-5)
    assert details["metrics"]["aic"] == pytest.approx(expected.aic)


def test_rows_with_no_weight_are_not_counted():
    frames = [each.assign(w=each.w * (each.part > 0)) for each in SITES]
    kept = (TABLE.part > 0).to_numpy()
    expected = sm.WLS(TABLE.y[kept], X[kept], TABLE.w[kept]).fit(cov_type="HC1")
    model = fit(frames, "y", FEATURES, weight="w", standard_errors="robust")
    np.testing.assert_allclose(model.details["standard_errors"], expected.bse, rtol=1e-5)


def test_with_three_classes_differences_have_the_errors_of_mnlogit():
    covariance = np.array(
        fit(SITES, "grade", FEATURES, learner="logistic", C=math.inf).details["covariance"]
    )
    differences = np.kron([[-1, 1, 0], [-1, 0, 1]], np.eye(X.shape[1]))
    errors = np.sqrt(np.diag(differences @ covariance @ differences.T))
    expected = sm.MNLogit(TABLE.grade, X).fit(disp=0).bse.to_numpy().T.ravel()
    np.testing.assert_allclose(errors, expected, rtol=1e-5)


def test_a_gaussian_prior_gives_posterior_deviations():
    details = fit(SITES, "y", FEATURES, learner="map", prior_scale=0.2, noise_variance=2).details
    precision = X.T @ X / 2 + np.diag([25.0] * 5 + [0])
    assert details["inference"]["kind"] == "posterior"
    assert "p_values" not in details
    np.testing.assert_allclose(
        details["standard_errors"], np.sqrt(np.diag(np.linalg.inv(precision))), rtol=1e-5
    )


@pytest.mark.parametrize(
    ("target", "options", "reason"),
    [
        ("y", {"learner": "ridge"}, "a penalty"),
        ("y", {"learner": "lasso", "alpha": 0.1}, "a penalty"),
        ("y", {"learner": "map", "prior": "laplace"}, "a penalty"),
        ("ill", {"learner": "logistic"}, "learner.C = inf"),
        ("visits", {"learner": "poisson"}, "learner.alpha = 0"),
        ("y", {"learner": "huber"}, "not a likelihood"),
        ("y", {"features": ["a", "twice"]}, "collinear"),
        ("sign", {"learner": "logistic", "C": math.inf}, "no minimum"),
        ("ill", {"learner": "logistic", "C": math.inf, "class_weight": "balanced"}, "robust"),
        ("y", {"standard_errors": "none"}, '"none"'),
        ("y", {"job": {"run": {"max_steps": 2}}}, "max_steps"),
    ],
)
def test_where_errors_would_mislead_there_is_a_reason_instead(target, options, reason):
    frames = [each.assign(twice=2 * each.a, sign=each.a > 0) for each in SITES]
    details = fit(frames, target, **options).details
    assert not {"standard_errors", "p_values", "covariance"} & details.keys()
    assert reason in details["inference"]["reason"]


def test_too_few_rows_or_sites_give_a_reason():
    assert "no more rows" in fit(sites((2, 2)), "y").details["inference"]["reason"]
    assert "two sites" in fit(SITES[:1], "y", standard_errors="clustered").warnings[0]


def test_overdispersed_counts_get_a_note():
    frames = [each.assign(visits=5 * each.visits) for each in SITES]
    (note,) = fit(frames, "visits", learner="poisson", alpha=0).details["inference"]["notes"]
    assert "too small" in note


def test_map_refuses_robust_errors():
    with pytest.raises(InputError, match="posterior deviations"):
        fit(SITES, "y", learner="map", standard_errors="robust")


@pytest.mark.parametrize("degrees", [1, 2, 9, 150, 383_574])
def test_students_t_is_scipys(degrees):
    assert critical_value(degrees) == pytest.approx(stats.t.ppf(0.975, degrees), rel=1e-7)
    for statistic in (0.0, 0.01, 1.0, -2.5, 30.0):
        expected = 2 * stats.t.sf(abs(statistic), degrees)
        assert p_value(statistic, degrees) == pytest.approx(expected, rel=1e-7, abs=0)
