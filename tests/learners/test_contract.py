"""What every registered learner must do."""

import json

import numpy as np
import pytest
from msgspec import to_builtins

from node_service.learners.registry import LEARNERS
from onehop.jobs.plan import plan_from_file
from onehop.results.prediction import prediction_table
from onehop.runtime.simulator import simulate
from tests.oracles.contracts import CONTRACTS
from tests.oracles.convex import CASES, case
from tests.support.cli import ROOT, onehop, run_json, write_job
from tests.support.simulation import (
    make_job,
    make_learner,
    network,
    objective_alone,
    worst_distance,
)

# Their unknowns are not a function of any row.
PREDICTS_NOTHING = {"anomalies", "lmmse", "particle", "power-grid"}
RELEASED_DETAILS = [
    json.loads(path.read_text()) for path in (ROOT / "tests/compatibility").rglob("details.json")
]


@pytest.mark.parametrize("kind", LEARNERS)
def test_a_lossy_simulated_network_agrees_with_a_reference(tmp_path, kind):
    sections, check = CONTRACTS[kind](tmp_path)
    result = simulate(plan_from_file(write_job(tmp_path, faults={"loss": 0.2}, **sections)))
    assert (result.learner, result.status) == (kind, "converged")
    for released in RELEASED_DETAILS:
        assert set(released.get(kind, ())) <= set(result.details)
    check(
        to_builtins(result),
        [] if kind in PREDICTS_NOTHING else prediction_table(result, tmp_path / "a.csv")[0],
    )


@pytest.mark.slow
@pytest.mark.parametrize("kind", LEARNERS)
def test_lossy_daemons_agree_with_a_reference(tmp_path, kind):
    sections, check = CONTRACTS[kind](tmp_path)
    result = run_json(write_job(tmp_path, faults={"loss": 0.2}, **sections), "--out", tmp_path)
    predicted = onehop("predict", tmp_path, tmp_path / "a.csv", "--json")
    assert predicted.returncode == (2 if kind in PREDICTS_NOTHING else 0), predicted.stderr
    check(result, json.loads(predicted.stdout or "{}").get("predictions"))


@pytest.mark.parametrize("name", CASES)
def test_convex_learners_match_in_lockstep_zeros_and_all(name):
    learner, parts, expected = case(name, seed=5)
    result = network(
        parts, learner=learner, run={"mode": "lockstep"}, network={"topology": "ring"}
    ).finish()
    assert result.status == "converged"
    assert worst_distance(result, expected) < (1e-3 if name == "svm" else 1e-5)
    assert (
        np.flatnonzero(np.array(result.estimate) == 0).tolist()
        == np.flatnonzero(abs(expected) < 1e-10).tolist()
    )


@pytest.mark.parametrize("name", [name for name in CASES if name != "svm"])
def test_a_step_is_the_minimiser_of_the_cost_plus_the_pull(name):
    section, parts, _ = case(name)
    learner = make_learner(make_job(1, 5, learner=section), *parts[0])
    cost = objective_alone(learner)
    random, size = np.random.default_rng(0), cost.matrix.shape[1]
    centre = 0.3 * random.normal(size=size)
    point = cost.prox(centre, 50.0, np.zeros(size))
    # With the pull added, the step that the root would still take is nil.
    evaluation = cost.evaluate(point)
    gradient = evaluation.gradient + 50.0 * (point - centre)
    pulled = type(evaluation)(0.0, gradient, hessian=evaluation.hessian + 50.0 * np.eye(size))
    assert np.abs(cost.newton_step(point, pulled, 50.0).direction).max() < 1e-6


def test_near_the_answer_a_step_takes_one_pass_over_the_rows_and_no_hessian():
    section, parts, _ = case("logistic")
    learner = make_learner(make_job(1, 5, learner=section), *parts[0])
    cost = objective_alone(learner)
    loss, calls = cost._loss, []

    def counted(point):
        calls.append("pass")
        terms = loss(point)
        return terms._replace(hessian=lambda: calls.append("hessian") or terms.hessian())

    cost._loss = counted
    centre = np.full(cost.matrix.shape[1], 0.1)
    point = cost.prox(centre, 50.0, 0 * centre)
    calls.clear()
    for step in range(1, 6):
        point = cost.prox(centre + 1e-4 * step, 50.0, point)
    assert calls == ["pass"] * 5
    gradient = cost.evaluate(point).gradient + 50.0 * (point - centre - 5e-4)
    assert np.abs(gradient).max() < 1e-7
