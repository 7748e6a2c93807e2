"""The estimators and `Model.to_sklearn`, against scikit-learn's own on the pooled rows."""

import pickle
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import cluster, linear_model, mixture, svm
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.metrics import adjusted_rand_score
from sklearn.model_selection import GridSearchCV, LeaveOneGroupOut, cross_val_score, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import onehop
from onehop import estimators

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(120, 3))
SCORE = X @ [1.0, 0.0, -0.5] + 0.5
AMOUNT = SCORE + RANDOM.normal(size=120)
COUNT = RANDOM.poisson(np.exp(SCORE))
COST = RANDOM.gamma(3, np.exp(SCORE) / 3)
FLAG = AMOUNT > 0.5
GRADE = np.digitize(AMOUNT, [0, 1])
BLOBS = X * [1, 3, 0.5] + 15 * np.eye(3)[GRADE]
WEIGHT = RANDOM.uniform(0.5, 2, 120)
SITE = RANDOM.choice(["north", "south", "west side"], 120)
TIGHT = {"tol": 1e-10, "max_iter": 10_000}


def rows_by_node(estimator):
    return [node.rows for node in estimator.model_.nodes.values()]


@pytest.mark.parametrize(
    ("weights", "intercept"), [(None, True), (WEIGHT, False)], ids=["plain", "weighted-origin"]
)
@pytest.mark.parametrize(
    ("name", "settings", "y"),
    [
        ("LinearRegression", {}, AMOUNT),
        ("Ridge", {"alpha": 20}, AMOUNT),
        ("Lasso", {"alpha": 0.2}, AMOUNT),
        ("ElasticNet", {"alpha": 0.2, "l1_ratio": 0.3}, AMOUNT),
        ("HuberRegressor", {"epsilon": 1.2}, AMOUNT),
        ("PoissonRegressor", {"alpha": 0.1}, COUNT),
        ("GammaRegressor", {}, COST),
        ("LogisticRegression", {"C": np.inf}, FLAG),
        ("LogisticRegression", {"C": 0.3, "class_weight": "balanced"}, GRADE),
        ("LogisticRegression", {"class_weight": {0: 3}}, GRADE),
    ],
)
def test_a_linear_model_is_the_pooled_one(name, settings, y, weights, intercept):
    settings = settings | {"fit_intercept": intercept}
    ours = getattr(estimators, name)(**settings, simulate=True).fit(X, y, SITE, weights)
    theirs = getattr(linear_model, name)(**settings)
    theirs.set_params(**{key: TIGHT[key] for key in TIGHT.keys() & theirs.get_params()})
    theirs.fit(X, y, sample_weight=weights)

    assert_allclose(ours.coef_, theirs.coef_, atol=1e-4, strict=True)
    assert_allclose(ours.intercept_, theirs.intercept_, atol=1e-4)
    assert_allclose(ours.predict(X), theirs.predict(X), rtol=1e-3, atol=1e-3)
    assert ours.score(X, y, weights) == pytest.approx(theirs.score(X, y, weights), abs=1e-4)
    assert ours.sites_.tolist() == ["north", "south", "west side"]
    assert rows_by_node(ours) == [(site == SITE).sum() for site in ours.sites_]


@pytest.mark.parametrize("name", sorted({*estimators.__all__} - {"NegativeBinomialRegressor"}))
def test_the_defaults_are_scikit_learns(name):
    (home,) = (each for each in (linear_model, svm, cluster, mixture) if hasattr(each, name))
    ours, theirs = getattr(estimators, name)().get_params(), getattr(home, name)().get_params()
    own = {"simulate": False, "job": None} | ({"n_components": 100} if name == "SVC" else {})
    assert ours == {key: theirs[key] for key in ours.keys() - own.keys()} | own


def test_a_linear_svm_is_the_pooled_one():
    ours = estimators.SVC(kernel="linear", C=0.5, simulate=True).fit(X, FLAG, SITE)
    theirs = svm.SVC(kernel="linear", C=0.5, tol=1e-9).fit(X, FLAG)
    assert_allclose(ours.coef_, theirs.coef_, atol=1e-4)
    assert_allclose(ours.decision_function(X), theirs.decision_function(X), atol=1e-3)


def test_the_rbf_kernel_is_near_the_exact_one():
    rows = 10 * X[:, :2]
    is_inside = np.hypot(*rows.T) < 12
    ours = estimators.SVC(random_state=0, simulate=True).fit(rows, is_inside, SITE)
    assert np.mean(ours.predict(rows) == svm.SVC().fit(rows, is_inside).predict(rows)) > 0.95
    assert not hasattr(ours, "coef_")


def test_kmeans_is_the_pooled_one():
    ours = estimators.KMeans(3, random_state=0, simulate=True)
    labels = ours.fit_predict(BLOBS, groups=SITE)
    theirs = cluster.KMeans(3, n_init=10, random_state=0).fit(BLOBS)
    assert_allclose(ours.cluster_centers_[labels], theirs.cluster_centers_[theirs.labels_])
    assert_allclose(np.sort(ours.transform(BLOBS)), np.sort(theirs.transform(BLOBS)))
    assert ours.inertia_ == pytest.approx(theirs.inertia_) == -ours.score(BLOBS)
    assert len(ours.model_.nodes) == 3


def test_standardised_centres_are_in_the_columns_own_units():
    job = {"learner": {"standardise": True}}
    ours = estimators.KMeans(3, random_state=0, simulate=True, job=job).fit(BLOBS, groups=SITE)
    assert_allclose(ours.cluster_centers_, pd.DataFrame(BLOBS).groupby(ours.labels_).mean())


def test_a_mixture_is_the_pooled_one():
    ours = estimators.GaussianMixture(3, random_state=0, simulate=True).fit(BLOBS, groups=SITE)
    theirs = mixture.GaussianMixture(3, n_init=5, random_state=0, **TIGHT).fit(BLOBS)
    assert adjusted_rand_score(ours.labels_, theirs.predict(BLOBS)) == 1
    assert_allclose(ours.score_samples(BLOBS), theirs.score_samples(BLOBS), atol=1e-4)
    assert_allclose(ours.precisions_ @ ours.covariances_, [np.eye(3)] * 3, atol=1e-9)
    assert ours.bic(BLOBS) == pytest.approx(theirs.bic(BLOBS))


@pytest.mark.parametrize(
    "y",
    [
        np.array(["a", "A", " a"])[GRADE],
        np.array(["NA", "None", ""], object)[GRADE],
        np.array([10, -999, 2], np.int16)[GRADE],
        np.arange(120) % 12,
        FLAG,
    ],
    ids=["case", "gaps", "int16", "twelve", "bool"],
)
def test_labels_come_back_as_they_were(y):
    ours = estimators.LogisticRegression(simulate=True).fit(X, y, SITE)
    theirs = linear_model.LogisticRegression(**TIGHT).fit(X, y)
    assert_array_equal(ours.classes_, theirs.classes_, strict=True)
    assert_array_equal(ours.predict(X), theirs.predict(X), strict=True)
    assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=1e-4)


def test_a_class_with_no_weight_is_left_out():
    y = np.array(["low", "middle", "high"])[GRADE]
    with pytest.warns(UserWarning, match="left out"):
        ours = estimators.LogisticRegression(simulate=True).fit(X, y, SITE, y != "low")
    theirs = linear_model.LogisticRegression(**TIGHT).fit(X[y != "low"], y[y != "low"])
    assert_array_equal(ours.predict(X), theirs.predict(X))


def test_columns_may_have_any_names():
    frame = pd.DataFrame(X, columns=["y", "Y ", "weight"])
    ours = estimators.Ridge(simulate=True).fit(frame, AMOUNT, pd.Series(SITE), WEIGHT)
    theirs = linear_model.Ridge().fit(frame, AMOUNT, WEIGHT)
    assert_array_equal(ours.feature_names_in_, theirs.feature_names_in_)
    assert_allclose(ours.predict(frame), theirs.predict(frame), atol=1e-4)
    assert_array_equal(ours.to_sklearn().predict(frame), ours.predict(frame))
    with pytest.raises(ValueError, match="same order"):
        ours.predict(frame.iloc[:, ::-1])


def test_groups_reach_a_bare_estimator_as_params():
    ours = estimators.Ridge(simulate=True)
    found = cross_validate(ours, X, AMOUNT, cv=2, params={"groups": SITE}, return_estimator=True)
    assert [len(each.sites_) for each in found["estimator"]] == [3, 3]


def test_no_groups_is_one_site():
    assert rows_by_node(estimators.Ridge(simulate=True).fit(X, AMOUNT)) == [120]


def test_daemons_fit_a_pipeline_in_a_cross_validation():
    ours = make_pipeline(StandardScaler(), estimators.Ridge(alpha=5))
    theirs = make_pipeline(StandardScaler(), linear_model.Ridge(alpha=5))
    scores = cross_val_score(ours, X, AMOUNT, cv=2, params={"ridge__groups": SITE})
    assert_allclose(scores, cross_val_score(theirs, X, AMOUNT, cv=2), atol=1e-5)
    nodes = ours.fit(X, AMOUNT, ridge__groups=SITE)[-1].model_.nodes
    assert len({node.pid for node in nodes.values()}) == 3


def test_routed_groups_reach_the_splitter_and_the_estimator():
    ours = make_pipeline(StandardScaler(), estimators.LogisticRegression(simulate=True))
    with sklearn.config_context(enable_metadata_routing=True):
        found = cross_validate(
            ours, X, FLAG, cv=LeaveOneGroupOut(), params={"groups": SITE}, return_estimator=True
        )
    assert [each[-1].sites_.tolist() for each in found["estimator"]] == [
        ["south", "west side"],
        ["north", "west side"],
        ["north", "south"],
    ]


@pytest.mark.parametrize("is_routed", [False, True])
def test_groups_reach_a_search_and_a_clustering_step(is_routed):
    lasso = make_pipeline(estimators.Lasso(simulate=True))
    search = GridSearchCV(lasso, {"lasso__alpha": [5, 0.01]}, cv=2)
    steps = make_pipeline(estimators.KMeans(3, simulate=True), linear_model.Ridge())
    with sklearn.config_context(enable_metadata_routing=is_routed):
        search.fit(X, AMOUNT, **{"groups" if is_routed else "lasso__groups": SITE})
        steps.fit(BLOBS, AMOUNT, **{"groups" if is_routed else "kmeans__groups": SITE})
    assert search.best_params_ == {"lasso__alpha": 0.01}
    assert len(search.best_estimator_[0].sites_) == len(steps[0].sites_) == 3


@pytest.mark.parametrize(
    ("name", "home"), [("KMeans", cluster), ("GaussianMixture", mixture)], ids=["kmeans", "mixture"]
)
def test_a_routed_pipeline_scores_a_clustering(name, home):
    ours = make_pipeline(getattr(estimators, name)(3, n_init=5, random_state=0, simulate=True))
    expected = cross_val_score(getattr(home, name)(3, n_init=5, random_state=0), BLOBS, cv=2)
    with sklearn.config_context(enable_metadata_routing=True):
        scores = cross_val_score(ours, BLOBS, cv=2, params={"groups": SITE})
    assert_allclose(scores, expected, rtol=1e-4)


def test_a_fit_that_stops_early_gives_one_convergence_warning():
    ours = estimators.Lasso(0.1, simulate=True, job={"run": {"max_steps": 2}})
    with pytest.warns(ConvergenceWarning, match="unconverged") as caught:
        ours.fit(X, AMOUNT, SITE)
    assert [each.filename for each in caught] == [__file__]
    assert_allclose(ours.predict(X), ours.model_.predict(X))


@pytest.mark.parametrize(
    ("estimator", "arguments", "complaint"),
    [
        (estimators.Ridge(), (AMOUNT, SITE[1:]), "groups has shape"),
        (estimators.Ridge(), (AMOUNT, [None, *SITE[1:]]), "missing value"),
        (estimators.Ridge(), (AMOUNT, np.array([1, *SITE[1:]], object)), "one type"),
        (estimators.Ridge(), (AMOUNT, SITE, -WEIGHT), "negative"),
        (estimators.Ridge(alpha=-1), (AMOUNT,), "alpha"),
        (estimators.Ridge(job={"data": {"categorical": ["x0"]}}), (AMOUNT,), "no data section"),
        (estimators.GammaRegressor(simulate=True), (AMOUNT,), "above 0"),
        (estimators.SVC(), (GRADE,), "binary"),
    ],
)
def test_bad_input_is_both_an_input_error_and_a_value_error(estimator, arguments, complaint):
    with pytest.raises(onehop.InputError, match=complaint) as caught:
        estimator.fit(X, *arguments)
    assert isinstance(caught.value, ValueError)
    with pytest.raises(NotFittedError):
        estimator.predict(X)


def checked(name):
    # The default gamma depends on the rows' variance, which repeating a row changes.
    return getattr(estimators, name)(simulate=True, **{"gamma": "auto"} if name == "SVC" else {})


@pytest.mark.slow
@parametrize_with_checks([checked(name) for name in estimators.__all__])
def test_scikit_learns_own_checks(estimator, check):
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        check(estimator)


class Squares(onehop.Loss):
    kind = "converted-squares"

    def value_and_gradient(self, model, features, target):
        residuals = features @ model - target
        return residuals @ residuals, 2 * residuals @ features


class Exponential(Squares):
    kind = "converted-exponential"

    def link(self, linear):
        return np.exp(linear)


class Clipped(Squares):
    kind = "converted-clipped"

    def link(self, linear):
        return linear.clip(max=1e6)


def model_of(learner, y, rows=X, **settings):
    sites = [rows[at::2] if y is None else (rows[at::2], y[at::2]) for at in range(2)]
    return onehop.fit(sites, learner=learner, simulate=True, **settings)


@pytest.mark.parametrize(
    ("learner", "y", "settings"),
    [
        ("least-squares", AMOUNT, {"job": {"data": {"intercept": False}}}),
        ("ridge", AMOUNT, {}),
        ("lasso", AMOUNT, {"alpha": 0.1}),
        ("elastic-net", AMOUNT, {"alpha": 0.1}),
        ("huber", AMOUNT, {}),
        ("poisson", COUNT, {}),
        ("gamma", COST, {}),
        ("mle", AMOUNT, {}),
        ("map", COUNT, {"likelihood": "poisson", "prior": "laplace"}),
        ("rls", AMOUNT, {}),
        ("lms", AMOUNT, {}),
        (Squares, AMOUNT, {}),
        (Exponential, AMOUNT, {}),
        ("logistic", FLAG, {"C": "inf"}),
        ("logistic", 5 * GRADE, {"job": {"data": {"intercept": False}}}),
        ("logistic", np.array(["low", "middle", "high"])[GRADE], {}),
        ("svm", FLAG, {}),
        ("svm", np.where(FLAG, "yes", "no"), {"kernel": "rbf", "n_components": 20}),
        ("kmeans", None, {"n_clusters": [2, 3], "fuzziness": 2}),
        ("kmeans", None, {"n_clusters": 3, "standardise": True, "rows": X * [1, 50, 0.1]}),
        ("kmeans", None, {"n_clusters": 3, "rows": X + 1e9}),
        ("gaussian-mixture", None, {"n_components": [2, 3], "standardise": True, "rows": BLOBS}),
    ],
)
def test_a_converted_model_predicts_the_same(learner, y, settings):
    model = model_of(learner, y, **settings)
    pickled = pickle.dumps(model.to_sklearn())
    assert not any(each in pickled for each in (b"onehop", b"node_service", b"protocol"))
    plain = pickle.loads(pickled)
    rows = settings.get("rows", X) + 0.1
    expected = model.predict(rows)
    if expected.dtype == float:
        assert_allclose(plain.predict(rows), expected, rtol=1e-12)
    else:
        assert_array_equal(plain.predict(rows), expected, strict=y is not None)
    if learner in ("logistic", "gaussian-mixture"):
        assert_allclose(plain.predict_proba(rows), model.predict_proba(rows), atol=1e-12)


def test_a_bernoulli_likelihood_becomes_a_classifier():
    model = model_of("mle", FLAG.astype(int), likelihood="bernoulli")
    plain = model.to_sklearn()
    assert_allclose(plain.predict_proba(X), model.predict_proba(X))
    assert_array_equal(plain.predict(X), model.predict(X) > 0.5)


def test_a_saved_model_converts_with_its_indicators_and_its_chosen_penalty(tmp_path):
    frame = pd.DataFrame({"size": X[:, 0], "place": SITE, "rent": AMOUNT})
    settings = {"learner": "ridge", "alpha": [1e4, 3], "features": ["size", "place"]}
    model = onehop.fit([frame[:60], frame[60:]], "rent", simulate=True, **settings)
    plain = onehop.load(model.save(tmp_path)).to_sklearn()
    indicators = pd.get_dummies(frame[["size", "place"]], drop_first=True, dtype=float)
    indicators.columns = model.parameters[:-1]
    assert_allclose(plain.predict(indicators), model.predict(frame))
    assert_allclose(sklearn.clone(plain).fit(indicators, AMOUNT).coef_, plain.coef_, atol=1e-4)


@pytest.mark.parametrize(
    ("learner", "settings", "reason"),
    [
        ("rls", {"lags": 2}, "with lags"),
        ("average", {}, "no features"),
        ("demodulate", {}, "only regressions"),
        (Clipped, {}, "its link"),
    ],
)
def test_what_cannot_be_converted_is_refused(learner, settings, reason):
    with pytest.raises(onehop.InputError, match=f"no scikit-learn form: .*{reason}"):
        model_of(learner, AMOUNT, **settings).to_sklearn()


@pytest.mark.parametrize("use", ["import onehop.estimators", "model.to_sklearn()"])
def test_only_these_need_the_extra(use):
    script = (
        "import sys; sys.modules['sklearn'] = None; import onehop\n"
        f"model = onehop.fit([([1, 2, 3], [2, 4, 7])], simulate=True); {use}"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stderr.endswith("needs an extra: pip install 'onehop[sklearn]'\n")
