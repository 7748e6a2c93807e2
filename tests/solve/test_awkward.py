"""Data on which a fit can look finished when it is not, or never finish."""

import json
from pathlib import Path

import numpy as np
import pytest
import statsmodels.api as sm
from msgspec.structs import replace
from sklearn import linear_model

import onehop
from node_service.learners.numerics import newton
from node_service.learners.numerics.l1 import minimise_with_l1
from node_service.learners.numerics.mean import MeanObjective
from node_service.solve.messages import Preconditioner
from node_service.solve.objective import Coordinates
from node_service.solve.stopping.criterion import StoppingTest
from node_service.solve.stopping.patience import Patience
from tests.oracles.awkward_costs import judge, judge_convex, simulate
from tests.oracles.convex import case
from tests.support.awkward import LEARNERS, awkward_problem
from tests.support.cli import run_json
from tests.support.simulation import distance, exact_fit, network, regression, stacked, with_ones

CASES = Path(__file__).parents[1] / "cases" / "fits"
BERNOULLI = {"kind": "mle", "likelihood": "bernoulli"}
CLUSTERINGS = ("kmeans", "gaussian-mixture")
both_ways = pytest.mark.parametrize("flags", [[], ["--simulate"]], ids=["daemons", "simulated"])


def run_case(name, flags, expect=0):
    """The result, its estimate by name, and the right answer."""
    result = run_json(CASES / name / "job.toml", *flags, expect=expect)
    estimate = dict(zip(result["parameters"], result["estimate"], strict=True))
    return result, estimate, json.loads((CASES / name / "right.json").read_text())


@both_ways
@pytest.mark.parametrize(
    ("name", "direction"), [("one-sided-group", "upwards"), ("all-zero-group", "downwards")]
)
def test_a_group_with_one_outcome_is_named(name, direction, flags):
    result, estimate, right = run_case(name, flags, expect=3)
    assert result["status"] == "unconverged"
    assert f"keeps falling as 'group' goes {direction};" in result["reason"]
    assert 10 < estimate["group"] * (1 if direction == "upwards" else -1) < 50
    for parameter in ("age", "intercept"):
        assert estimate[parameter] == pytest.approx(right[parameter], rel=1e-6)


@both_ways
@pytest.mark.parametrize(("name", "within"), [("zero-weight-row", 1e-6), ("huber-exact-fit", 1e-4)])
def test_cases_with_a_plain_answer(name, within, flags):
    result, estimate, right = run_case(name, flags)
    assert (result["status"], result["warnings"]) == ("converged", [])
    assert estimate == pytest.approx(right, rel=within)


@both_ways
def test_a_class_with_no_weight_is_left_out(flags):
    result, _, _ = run_case("zero-weight-class", flags)
    assert result["warnings"] == ["the class '1' is left out: none of its rows has weight"]
    assert result["details"]["classes"] == ["0", "2"]
    files = sorted((CASES / "zero-weight-class").glob("*.csv"))
    table = np.vstack([np.loadtxt(each, delimiter=",", skiprows=1) for each in files])
    x, y, weights = table[table[:, 2] > 0].T
    reference = linear_model.LogisticRegression(tol=1e-12).fit(x[:, None], y, weights)
    assert distance(result["estimate"], [*reference.coef_[0], *reference.intercept_]) < 1e-6


@both_ways
def test_many_clusters(flags):
    result, _, right = run_case("many-clusters", flags)
    assert result["details"]["inertia"] == pytest.approx(right["inertia"])


@pytest.mark.parametrize("first", range(len(LEARNERS)), ids=[each["kind"] for each in LEARNERS])
def test_generated_problems_get_a_true_verdict(first):
    judgements = [judge(first + turn * len(LEARNERS)) for turn in range(8)]
    assert [each for each in judgements if each.fault] == []


@pytest.mark.parametrize(
    "first", [at for at, each in enumerate(LEARNERS) if each["kind"] not in CLUSTERINGS]
)
def test_generated_problems_get_a_true_verdict_from_newton_alone(first):
    judgements = [judge(first + turn * len(LEARNERS), "newton") for turn in range(3)]
    assert [each for each in judgements if each.fault] == []


@pytest.mark.parametrize("seed", [0, 4, 9, 13])
def test_the_judge_notices_a_wrong_model(seed):
    problem = awkward_problem(seed)
    result = simulate(problem)
    wrong = replace(result, estimate=[1.05 * each for each in result.estimate])
    assert judge_convex(problem, wrong).startswith("wrong model")


def one_sided(rows=(60, 60, 60)):
    """The last column marks a few rows, all of class 1."""
    random = np.random.default_rng(0)
    parts = []
    for features, _ in regression(rows, width=2):
        target = (features[:, 0] + random.logistic(size=len(features)) > 0).astype(float)
        group = (target == 1) & (random.random(len(target)) < 0.1)
        parts.append((np.column_stack([features * [1, 1e3] + [0, 1e6], group]), target))
    return parts


@pytest.mark.parametrize(
    "run",
    [
        {},
        {"tolerance": 0.5},
        {"tolerance": 1e-12},
        {"metric": "diagonal"},
        {"max_steps": 10_000},
        {"penalty": 0.1},
    ],
    ids=str,
)
def test_separation_is_found_under_any_settings(run):
    parts = one_sided()
    result = network(parts, learner=BERNOULLI, run=run).finish()
    assert result.status == "unconverged"
    assert "keeps falling as 'x2' goes upwards;" in result.reason
    assert 'learner.kind = "map"' in result.reason
    features, target = stacked(parts)
    others = features[:, 2] == 0
    design = with_ones(features[others, :2] - [0, 1e6])
    expected = sm.Logit(target[others], design).fit(disp=False, tol=1e-12).params
    np.testing.assert_allclose(result.estimate[:2], expected[:2], rtol=1e-6)


def test_one_outcome_everywhere_blames_the_target():
    parts = [(features, np.ones(len(features))) for features, _ in regression([20, 20])]
    result = network(parts, learner=BERNOULLI).finish()
    assert "as 'intercept' goes upwards; every row with weight has the same" in result.reason


def test_a_light_row_on_the_wrong_side_gives_a_finite_optimum():
    parts = [(x, y, np.ones(len(y))) for x, y in one_sided()]
    parts.append((np.array([[0, 1e6, 1.0]]), np.zeros(1), np.array([1e-6])))
    result = network(parts, learner=BERNOULLI | {"weight": "w"}).finish()
    assert result.status == "converged"
    features, target, weights = stacked(parts)
    in_group = features[:, 2] == 1
    chances = 1 / (1 + np.exp(-with_ones(features[in_group]) @ result.estimate))
    assert weights[in_group] @ (target[in_group] - chances) == pytest.approx(0, abs=1e-11)


class OwnLogistic(onehop.Loss):
    kind = "own-logistic"

    def value_and_gradient(self, model, features, target):
        scores = features @ model
        chances = (1 + np.tanh(scores / 2)) / 2
        return np.sum(np.logaddexp(0, scores) - target * scores), (chances - target) @ features


def test_separation_is_found_for_a_loss_of_your_own():
    result = network(one_sided(), learner={"kind": "own-logistic"}).finish()
    assert "keeps falling as 'x2' goes upwards;" in result.reason


@pytest.mark.parametrize("metric", ["diagonal", "scalar"])
@pytest.mark.parametrize("gap", [1e-4, 1e-7, 1e-10, 1e-12])
def test_nearly_collinear_columns_are_verified_under_a_smaller_metric(metric, gap):
    random = np.random.default_rng(0)
    parts = []
    for _ in range(3):
        features = random.normal(size=(30, 1)) + gap * random.normal(size=(30, 3))
        parts.append((features, features @ [1, 2, 3]))
    result = network(parts, run={"metric": metric}).finish()
    assert any("finished with the full metric" in each for each in result.warnings)
    if gap > 1e-8:
        assert result.status == "converged"
        assert distance(result.estimate, exact_fit(parts)) < 1e-6
    else:
        assert result.status == "unconverged"
        assert "too ill-conditioned" in result.reason


@pytest.mark.parametrize("name", ["poisson", "huber", "multinomial", "svm", "lasso"])
def test_a_row_with_no_weight_changes_no_bit(name):
    learner, parts, _ = case(name)
    plain = [(x, y, np.ones(len(y))) for x, y in parts]
    wild = (np.full((1, 5), 1e90), np.array([-7.0]), np.zeros(1))
    extended = [*plain[:3], wild, *plain[4:]]
    first, second = (
        network(each, learner=learner | {"weight": "w"}, run={"mode": "lockstep"}).finish()
        for each in (plain, extended)
    )
    assert first.status == second.status == "converged"
    assert first.estimate == second.estimate


def test_a_probe_is_not_believed_after_one_with_a_lower_cost():
    ones = np.ones(1)
    objective = MeanObjective(ones, 1.0, Coordinates.plain(1))
    preconditioner = Preconditioner(np.zeros(0), ones, ones, curvature=1.0, strong_convexity=1.0)
    stationary = objective.evaluate(ones)._replace(value=5.0)
    verdicts = []
    for lowest_cost in (5.0, 4.0):
        test = StoppingTest(objective, preconditioner, 1e-6, ["x"], lowest_cost)
        verdicts.append(test.check(test.assess(ones, stationary), at_rounding_level=False))
    assert verdicts[0].outcome == "converged"
    assert verdicts[1] is None


@pytest.mark.parametrize(
    ("rate", "reason"),
    [
        (1.0, "the error stopped falling"),
        (0.999, "the error falls too slowly, by 9.5% in the last 100 checks"),
    ],
)
def test_giving_up_says_what_the_error_did(rate, reason):
    patience = Patience(100)
    for check in range(101):
        assert not patience.is_exhausted
        patience.record(rate**check)
    assert patience.is_exhausted
    assert patience.reason() == reason


def test_an_error_that_keeps_halving_is_never_given_up():
    patience = Patience(100)
    for check in range(2000):
        patience.record(0.99**check)
        assert not patience.is_exhausted


def test_a_slow_run_is_not_said_to_have_stopped():
    result = network(regression([20, 20, 20]), run={"penalty": 1e4}).finish()
    assert result.status == "unconverged"
    assert result.reason.startswith("the error falls too slowly")


@pytest.mark.parametrize(
    ("cap", "loop"), [("_MAX_ITERATIONS", "Newton's method"), ("_MAX_HALVINGS", "the line search")]
)
def test_an_inner_loop_at_its_cap_is_named_and_ends_the_run_sooner(monkeypatch, cap, loop):
    monkeypatch.setattr(newton, cap, 0)
    learner, parts, _ = case("logistic")
    result = network(parts[:1], learner=learner, run={"penalty": 1}).finish()
    assert result.status == "unconverged"
    assert f"(at node 'n00', {loop} reached its cap)" in result.reason
    assert result.nodes["n00"].steps < 150


def test_the_active_set_method_reports_its_cap():
    """It cycles on a cost that is not convex."""
    ones = np.ones(1)
    assert minimise_with_l1(np.eye(1), 3 * ones, ones, 0 * ones) == (pytest.approx([2]), False)
    assert minimise_with_l1(-np.eye(1), 3 * ones, ones, 0 * ones)[1]
