"""Terms that are each node's own, against statsmodels with a term for each site."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import Lasso

import onehop
from protocol.errors import InputError
from tests.oracles.formulas import clinics, fit, pooled, reference
from tests.support import cli
from tests.support.privacy import Recorded

SITES = clinics(apart=0.7)
TABLE = pooled(SITES)
TARGETS = {"gaussian": "y", "binomial": "ill", "poisson": "events", "gamma": "cost"}
TARGETS |= {"tweedie": "claim", "negative binomial": "visits"}
# What is local, and the same model with site terms.
MODELS = {
    "intercept": "0 + site + log(x) + z + sex",
    "z": "log(x) + site:z + sex",
    "intercept z": "0 + site + log(x) + site:z + sex",
    "intercept sex": "0 + site + log(x) + z + site:male",
}
THEIR_NAMES = {"intercept": "Intercept", "sex[M]": "sex[T.M]"}
OWN_NAMES = {"intercept": "site[{}]", "z": "site[{}]:z", "sex[M]": "site[{}]:male"}


def with_site_terms(family, local, **options):
    table = TABLE.assign(male=1.0 * (TABLE.sex == "M"))
    return reference(table, f"{TARGETS[family]} ~ {MODELS[local]}", family, **options)


def with_local(family, local, **options):
    formula = f"{TARGETS[family]} ~ log(x) + z + sex"
    return fit(SITES, formula, family, data={"local": local.split()}, **options)


def assert_same(model, expected):
    assert model.status == "converged"
    shared = [THEIR_NAMES.get(name, name) for name in model.parameters]
    assert_allclose(model.estimate, expected.params[shared], rtol=1e-5, atol=1e-7)
    assert_allclose(model.details["standard_errors"], expected.bse[shared], rtol=1e-5)
    assert model.details["metrics"]["aic"] == pytest.approx(expected.aic)
    for name, node in model.nodes.items():
        local, errors = node.details["local"], node.details["local_standard_errors"]
        own = [OWN_NAMES[each].format(name) for each in local]
        assert_allclose(list(local.values()), expected.params[own], rtol=1e-5, atol=1e-6)
        assert_allclose(list(errors.values()), expected.bse[own], rtol=1e-5)


@pytest.mark.parametrize("local", MODELS)
@pytest.mark.parametrize("family", TARGETS)
def test_local_terms_are_statsmodels_site_terms(family, local):
    assert_same(with_local(family, local), with_site_terms(family, local))


@pytest.mark.parametrize("simulate", [True, pytest.param(False, marks=pytest.mark.slow)])
@pytest.mark.parametrize("local", ["intercept", "z", "intercept z"])
@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_with_three_tenths_of_the_messages_lost(family, local, simulate):
    model = with_local(family, local, simulate=simulate, job={"faults": {"loss": 0.3}})
    assert_same(model, with_site_terms(family, local))


@pytest.mark.parametrize("family", ["gaussian", "binomial", "negative binomial"])
def test_robust_errors(family):
    expected = with_site_terms(
        family, "intercept z", cov_type="HC1" if family == "gaussian" else "HC0"
    )
    assert_same(with_local(family, "intercept z", standard_errors="robust"), expected)


@pytest.mark.parametrize("local", MODELS)
def test_a_nodes_model_predicts_as_the_site_terms_do(local):
    model = with_local("gaussian", local)
    expected = with_site_terms("gaussian", local).get_prediction().summary_frame()
    for name, rows in TABLE.groupby("site"):
        assert_allclose(model.predict(rows, node=name), expected["mean"][rows.index], rtol=1e-6)
        upper = model.at(name).predict_interval(rows)["upper"]
        assert_allclose(upper, expected.obs_ci_upper[rows.index], rtol=1e-6)
    with pytest.raises(InputError, match="name the node"):
        model.predict(TABLE)
    with pytest.raises(InputError, match="no node 'site7'"):
        model.at("site7")


def test_the_commands_take_the_nodes_name(tmp_path):
    model = with_local("gaussian", "intercept")
    model.save(tmp_path)
    SITES["site1"].to_csv(rows := tmp_path / "rows.csv", index=False)
    lines = cli.onehop("predict", tmp_path, rows, "--node", "site1").stdout.split()[1:]
    assert_allclose(list(map(float, lines)), model.predict(SITES["site1"], node="site1"))
    assert "name the node" in cli.refusal(cli.onehop("score", tmp_path, rows))
    assert "site1: intercept" in model.summary()


def test_no_message_changes_with_a_local_coefficient(tmp_path):
    """Each site's level moves, with their mean kept. Only rounding can then differ in a message."""
    sent = []
    for at, shift in enumerate([0, 1000]):
        tables = [
            each[:180].assign(y=each.y + shift * (k - 1)) for k, each in enumerate(SITES.values())
        ]
        data = {"features": ["x", "z"], "local": ["intercept"]}
        network = Recorded(tmp_path / str(at), tables, data=data, run={"mode": "lockstep"})
        result = network.finish()
        assert result.nodes["c"].details["local"]["intercept"] == pytest.approx(10 + shift, abs=3)
        sent.append([each.admm.edge_message for *_, each in network.sent if each.admm])
    assert np.shape(sent[0])[1:] == (2,)
    assert_allclose(np.abs(sent[0]), np.abs(sent[1]), atol=1e-8)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_a_site_with_one_outcome_has_no_finite_intercept(family):
    target = TARGETS[family]
    frames = SITES | {"site1": SITES["site1"].assign(**{target: 0})}
    model = fit(frames, f"{target} ~ z", family, data={"local": ["intercept"]})
    expected = reference(TABLE[TABLE.site != "site1"], f"{target} ~ site + z", family)
    assert model.estimate == pytest.approx([expected.params["z"]], rel=1e-5)
    assert any("at node 'site1', the local 'intercept' has no finite" in x for x in model.warnings)
    assert model.nodes["site1"].details["local_standard_errors"] == {}


def test_a_level_that_a_site_lacks_has_no_local_coefficient():
    model = fit(SITES, "y ~ z + ward", data={"local": ["intercept", "ward"]})
    assert list(model.nodes["site2"].details["local"]) == ["intercept", "ward[north]"]
    assert any("'site2' has no local 'ward[west]'" in each for each in model.warnings)
    assert np.array_equal(np.isnan(model.predict(TABLE, node="site2")), TABLE.ward == "west")
    expected = reference(TABLE, "y ~ z + site * ward")
    assert model.details["metrics"]["aic"] == pytest.approx(expected.aic)


def test_a_column_that_is_constant_at_each_site_is_collinear_with_local_intercepts():
    frames = {name: each.assign(beds=100.1 * len(each)) for name, each in SITES.items()}
    model = fit(frames, "y ~ z + beds", data={"local": ["intercept"]})
    assert any("collinear or constant columns ('beds')" in each for each in model.warnings)
    expected = reference(TABLE, "y ~ site + z").params["z"]
    assert model.coefficients["z"] == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("local", ["intercept", "z"])
def test_a_penalty_leaves_local_terms_and_the_intercept_alone(local):
    model = fit(SITES, "y ~ x + h + z", data={"local": [local]}, learner="lasso", alpha=0.05)
    sites = (TABLE.site.to_numpy()[:, None] == list(SITES)).astype(float)
    free = (
        sites
        if local == "intercept"
        else np.column_stack([sites * TABLE[["z"]].to_numpy(), sites.sum(axis=1)])
    )
    columns = TABLE[[*(name for name in "xhz" if name != local), "y"]].to_numpy()
    residuals = columns - free @ np.linalg.lstsq(free, columns)[0]
    expected = Lasso(0.05, fit_intercept=False, tol=1e-12).fit(residuals[:, :-1], residuals[:, -1])
    assert_allclose(model.estimate[: len(expected.coef_)], expected.coef_, atol=1e-6)


def test_held_out_rows_do_not_decide_their_own_intercept():
    model = fit(SITES, "y ~ z", data={"local": ["intercept"]}, fold_column="stage")
    errors = []
    for stage, rows in TABLE.groupby("stage"):
        others = reference(TABLE[TABLE.stage != stage], "y ~ site + z")
        errors.append(-np.mean((rows.y - others.predict(rows)) ** 2))
    assert_allclose(model.details["cross_validation"]["fold_scores"], errors, rtol=1e-6)


@pytest.mark.parametrize("simulate", [True, pytest.param(False, marks=pytest.mark.slow)])
@pytest.mark.parametrize("local", MODELS)
def test_rls_ends_at_the_site_terms(local, simulate):
    data = {"local": local.split(), "levels": {"sex": ["F", "M"]}}
    options = {"learner": "rls", "forgetting": 1, "guard": False, "simulate": simulate}
    model = fit(SITES, "y ~ log(x) + z + sex", data=data, **options)
    expected = with_site_terms("gaussian", local).fittedvalues
    assert model.status == "converged"
    for name, rows in TABLE.groupby("site"):
        assert_allclose(model.predict(rows, node=name), expected[rows.index], rtol=1e-6)


def test_a_stream_forecasts_with_its_own_intercept():
    frames = {
        name: each.assign(y=each.y + 50 * at) for at, (name, each) in enumerate(SITES.items())
    }
    model = fit(frames, "y ~ z", data={"local": ["intercept"]}, learner="rls", lags=1)
    assert all(node.mse < 3 for node in model.nodes.values())
    predicted = model.predict(frames["site2"], node="site2")
    assert np.nanmean((predicted - frames["site2"].y) ** 2) < 2


@pytest.mark.parametrize(
    ("local", "options", "words"),
    [
        (["zz"], {}, "no term 'zz'"),
        (["intercept", "z"], {}, "no coefficient for the nodes to share"),
        (["z"], {"learner": "huber"}, "data.local is for"),
        (["z"], {"learner": "lms"}, "data.local is for"),
        (["z"], {"folds": "site"}, "no rows would decide"),
        (["z"], {"job": {"privacy": {"masked": True}}}, "does not cover data.local"),
        (["z"], {"job": {"run": {"metric": "diagonal"}}}, 'needs run.metric = "full"'),
    ],
)
def test_what_cannot_be_local_is_refused(local, options, words):
    with pytest.raises(InputError, match=words):
        fit(SITES, "y ~ z", data={"local": local}, **options)


def test_a_node_can_join_with_no_change_to_the_job(tmp_path):
    data = {"features": ["z"], "local": ["intercept"]}
    network = Recorded(tmp_path, list(SITES.values()), data=data, network={"peer_timeout": 1})
    network.stop("c")
    assert network.finish().status == "partial"
    network.restart("c")
    model = onehop.Model(network.finish())
    expected = reference(TABLE, "y ~ 0 + site + z").params
    assert model.at("c").estimate == pytest.approx([expected["z"], expected["site[site2]"]])


def test_a_row_whose_local_term_no_other_fold_decides_is_not_scored():
    keys = {"data": {"local": ["intercept"]}, "fold_column": "stage"}
    model = fit(SITES | {"lone": SITES["site0"][:1].assign(y=1e3)}, "y ~ z", **keys)
    expected = fit(SITES, "y ~ z", **keys).details["cross_validation"]
    assert model.details["cross_validation"]["fold_scores"] == pytest.approx(
        expected["fold_scores"]
    )
    assert any("does not score 1 row" in each for each in model.warnings)
    frames = {name: rows.assign(place=name) for name, rows in SITES.items()}
    model = fit(frames, "y ~ z", **keys | {"fold_column": "place"})
    assert model.details["cross_validation"]["score"] is None
