"""The chapter's claims, checked on the iterates of real nodes."""

import numpy as np
import pytest

from node_service.solve.admm.iteration import Iteration
from node_service.solve.engines import solver
from tests.support.cli import run_json, write_job, write_parts
from tests.support.simulation import distance, network, regression, with_ones

PENALTY = 3.0
AS_PRINTED = {"mode": "lockstep", "metric": "scalar", "relaxation": 0.5, "penalty": PENALTY}


def recursion(costs, neighbours, steps):
    """D-BLUE as printed, from zero, for each node's (H'H, H'y)."""
    estimates = {name: np.zeros(len(moment)) for name, (_, moment) in costs.items()}
    multipliers = dict(estimates)
    for _ in range(steps):
        before = dict(estimates)
        for name, (hessian, moment) in costs.items():
            own, others = before[name], [before[other] for other in neighbours[name]]
            multipliers[name] = multipliers[name] + PENALTY * sum(own - other for other in others)
            estimates[name] = np.linalg.solve(
                hessian + 2 * PENALTY * len(others) * np.eye(len(own)),
                moment - multipliers[name] + PENALTY * sum(own + other for other in others),
            )
    return estimates


def least_squares_costs(names, parts):
    designs = [(with_ones(features), target) for features, target in parts]
    return {name: (h.T @ h, h.T @ y) for name, (h, y) in zip(names, designs, strict=True)}


@pytest.mark.parametrize("steps", [1, 2, 3, 10, 60])
@pytest.mark.parametrize("topology", ["ring", "star", "geometric"])
def test_lockstep_iterates_are_the_printed_recursion(topology, steps):
    parts = regression([12, 2, 30, 0, 8, 5, 40])
    run = AS_PRINTED | {"tolerance": 0, "max_steps": steps}
    simulator = network(parts, run=run, network={"topology": topology})
    result = simulator.finish()
    costs = least_squares_costs(result.nodes, parts)
    for name, expected in recursion(costs, simulator.topology.neighbours, steps).items():
        assert result.nodes[name].steps == steps
        np.testing.assert_allclose(result.nodes[name].estimate, expected, rtol=0, atol=1e-12)


def test_daemons_keep_to_the_recursion_even_when_messages_are_lost(tmp_path):
    parts = regression([12, 2, 30, 8])
    write_parts(tmp_path, parts)
    run = AS_PRINTED | {"tolerance": 0, "max_steps": 25}
    job = write_job(tmp_path, run=run, network={"topology": "line"}, faults={"loss": 0.2})
    result = run_json(job, expect=3)
    line = {"a": "b", "b": "ac", "c": "bd", "d": "c"}
    for name, expected in recursion(least_squares_costs("abcd", parts), line, 25).items():
        assert distance(result["nodes"][name]["estimate"], expected) < 1e-12


def test_averaging_is_the_printed_special_case():
    values = [3.0, -1.0, 8.0, 0.5, 2.0]
    parts = [(np.zeros((1, 0)), np.array([value])) for value in values]
    run = AS_PRINTED | {"tolerance": 0, "max_steps": 7}
    simulator = network(parts, run=run, learner={"kind": "average"}, network={"topology": "ring"})
    result = simulator.finish()
    costs = {name: (np.eye(1), y) for name, (_, y) in zip(result.nodes, parts, strict=True)}
    for name, expected in recursion(costs, simulator.topology.neighbours, 7).items():
        assert distance(result.nodes[name].estimate, expected) < 1e-12


def test_lockstep_gives_the_same_bits_whatever_the_network_does():
    parts = regression([12, 2, 30, 0, 8, 5, 40])
    results = [
        network(
            parts,
            run={"mode": "lockstep", "seed": seed},
            network={"topology": "ring"},
            faults=faults,
        ).finish()
        for seed, faults in enumerate([{}, {"loss": 0.3}, {"delay": 0.05, "loss": 0.1}])
    ]
    assert results[0].status == "converged"
    assert len({(tuple(each.estimate), each.nodes["n03"].rounds) for each in results}) == 1


@pytest.mark.parametrize("sections", [{"run": {"mode": "lockstep"}}, {"faults": {"loss": 0.3}}])
@pytest.mark.parametrize("features", [3, 40])
@pytest.mark.parametrize("kind", ["least-squares", "huber"])
def test_the_stacked_round_is_the_plain_round(monkeypatch, sections, features, kind):
    def estimates():
        run = sections.get("run", {}) | {"tolerance": 0, "max_steps": 8}
        parts = regression([120, 130, 110, 125], features)
        simulator = network(parts, **sections | {"run": run, "learner": {"kind": kind}})
        return [node.estimate for node in simulator.finish().nodes.values()]

    monkeypatch.setattr(Iteration, "step", None)
    stacked = estimates()
    monkeypatch.undo()
    monkeypatch.setattr(solver, "StackedIteration", Iteration)
    np.testing.assert_allclose(stacked, estimates(), rtol=1e-8)
