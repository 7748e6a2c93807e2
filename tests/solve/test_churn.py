"""A fault stays local: progress during restarts, on the simulator."""

import itertools

import numpy as np
import pytest
from sklearn import cluster, datasets, mixture

from node_service.data.design.design import Batch
from node_service.service.loading import load
from onehop.jobs.plan import plan_from_file
from onehop.runtime.simulator import Simulator, simulate
from tests.oracles.convex import case
from tests.support.churn import bytes_a_second, idle_ring, thirty_nodes
from tests.support.cli import ROOT
from tests.support.fault_schedules import play
from tests.support.simulation import (
    distance,
    learner_of,
    make_learner,
    network,
    pooled_fit,
    regression,
    worst_distance,
)
from tests.support.streams import STALL, Streams, ticks

PARTS = regression([30] * 6)
RING = {"topology": "ring"}


@pytest.mark.parametrize("first", range(0, 120, 20))
def test_no_verdict_is_wrong_under_a_script_of_faults(first):
    for seed in range(first, first + 20):
        play(seed)


@pytest.mark.parametrize("seed", [147, 475])
def test_a_node_does_not_wait_for_state_that_everyone_has_lost(seed):
    play(seed)


@pytest.mark.parametrize("flapper", ["n00", "n03"], ids=["the root", "another"])
def test_steady_nodes_keep_stepping_and_converging_beside_one_that_flaps(flapper):
    def run(flaps):
        simulator = network(PARTS, network=RING, faults={"delay": 0.25}, run={"tolerance": 0})
        for _ in range(32):
            simulator.run_for(2)
            if flaps:
                simulator.stop(flapper)
            simulator.run_for(0.5)
            if flaps:
                simulator.restarters[flapper]()
        return {name: node for name, node in simulator.result().nodes.items() if name != flapper}

    calm = run(False)
    for name, node in run(True).items():
        assert node.steps > 0.7 * calm[name].steps
        assert distance(node.estimate, pooled_fit(PARTS)) < 1e-3


@pytest.mark.parametrize(
    "kind",
    [
        "least-squares",
        *(pytest.param(each, marks=pytest.mark.slow) for each in ("logistic", "lasso")),
    ],
)
def test_constant_restarts_at_most_double_the_time_to_a_verdict(kind):
    assert thirty_nodes(kind, 0, restart_every=0.4) <= 2 * thirty_nodes(kind, 0)


@pytest.mark.parametrize("restarted", [["n02"], ["n00"], ["n02", "n03"]])
def test_returning_nodes_take_their_state_from_their_neighbours(restarted):
    simulator = network(PARTS, network=RING, run={"tolerance": 0})
    simulator.run_for(0.3)
    for name in restarted:
        simulator.restarters[name]()
    for _ in range(40):
        simulator.run_for(0.002)
        for node in simulator.result().nodes.values():
            assert not node.steps or distance(node.estimate, pooled_fit(PARTS)) < 1e-9
    assert all(node.steps for node in simulator.result().nodes.values())


def test_a_verdict_outlives_a_restart_but_not_a_change_of_data():
    simulator = network(PARTS, network=RING)
    first = simulator.finish()
    simulator.restarters["n00"]()
    again = simulator.finish()
    assert again.nodes["n00"].estimate == first.estimate
    assert (again.nodes["n00"].restarts, again.nodes["n03"].restarts) == (1, 0)
    assert again.nodes["n03"].steps == first.nodes["n03"].steps

    changed = (PARTS[0][0], PARTS[0][1] + 1)
    simulator.start("n00", make_learner(simulator.job, *changed))
    assert worst_distance(simulator.finish(), pooled_fit([changed, *PARTS[1:]])) < 1e-6


def test_a_node_that_returns_with_a_new_class_is_counted_again():
    learner, parts, expected = case("multinomial")
    simulator = network([(x[y < 2], y[y < 2]) for x, y in parts], learner=learner)
    assert simulator.finish().details["classes"] == ["0", "1"]
    for name, part in zip(list(simulator.nodes), parts, strict=True):
        simulator.start(name, make_learner(simulator.job, *part))
        simulator.run_for(0.01)
    assert worst_distance(simulator.finish(), expected) < 1e-5


def test_the_newton_finish_goes_on_when_the_root_keeps_restarting():
    learner, parts, expected = case("svm")
    result = network(parts, learner=learner, faults={"restart_every": 0.02}).finish()
    assert result.nodes["n00"].restarts
    assert result.status == "converged"
    assert worst_distance(result, expected) < 1e-5


def test_the_step_limit_ends_a_run_whose_nodes_keep_restarting():
    run = {"tolerance": 0, "max_steps": 300}
    result = network(PARTS, run=run, faults={"restart_every": 0.02}).finish()
    assert result.reason == "stopped at run.max_steps = 300"


@pytest.mark.parametrize("kind", ["rls", "lms"])
def test_a_distant_restart_costs_a_stream_no_row_and_no_prediction(kind):
    simulator = Streams(regression([1000] * 6), 3, rate=200, learner={"kind": kind}, network=RING)
    simulator.run_for(1)
    for _ in range(6):
        before = len(simulator.samples("n03"))
        simulator.restarters["n00"]()
        simulator.run_for(0.5)
        assert len(simulator.samples("n03")) - before == pytest.approx(100, abs=2)
    assert simulator.finish().status == "converged"
    samples = simulator.samples("n03")
    assert [each.row for each in samples] == list(range(1, 1001))
    assert all(each.prediction is not None for each in samples[200:])


@pytest.mark.parametrize(("kind", "rows"), [("rls", 50), ("rls", 0), ("lms", 50)])
def test_an_idle_stream_node_sends_under_80_bytes_a_second(kind, rows):
    simulator = idle_ring(kind, rows)
    simulator.run_for(60)
    assert 0 < bytes_a_second(simulator) < 80


def test_a_row_after_a_long_rest_reaches_every_node():
    def late(rows):
        yield ticks(*PARTS[0])
        while simulator.now < 30:
            yield STALL
        yield from rows
        yield from itertools.repeat(STALL)

    feeds = [late([]), late([]), late([ticks(*PARTS[1])])]
    simulator = Streams(feeds, 3, learner={"kind": "rls", "forgetting": 1})
    simulator.run_for(45)
    assert worst_distance(simulator.result(), pooled_fit([PARTS[0]] * 3 + [PARTS[1]])) < 1e-6


def test_a_dead_neighbour_is_noticed_within_the_timeout():
    simulator = idle_ring("rls")
    simulator.run_for(31)
    simulator.stop("n02")
    simulator.run_for(7)
    assert simulator.result().nodes["n01"].links["n02"] == "up"
    simulator.run_for(3.001)
    assert simulator.result().nodes["n01"].links["n02"] == "silent"


def test_a_link_that_loses_most_messages_is_not_taken_for_dead():
    simulator = idle_ring("rls", faults={"loss": 0.7})
    for _ in range(1000):
        simulator.run_for(3)
    assert [node.progress().epoch for node in simulator.nodes.values()] == [0, 0, 0]


def test_each_change_is_reported_with_its_cause():
    simulator = network(PARTS, network=RING | {"peer_timeout": 1}, absent=["n01"])
    changes = []
    simulator.on_change = changes.append
    simulator.restarters["n01"]()
    simulator.run_for(1)
    assert {each.subject for each in changes} == {"parent", "members", "preconditioner", "verdict"}
    changes.clear()
    simulator.stop("n00")
    simulator.run_for(3)
    lines = list(map(str, changes))
    assert lines[0] == "n01: neighbours = n02, because n00 fell silent"
    assert "n01: verdict = none, because the members or their data have changed" in lines
    assert any("members = 5 of 6 nodes" in line for line in lines)


@pytest.mark.parametrize("algorithm", ["tree", "admm"])
@pytest.mark.parametrize("kind", ["kmeans", "gaussian-mixture"])
def test_clustering_goes_on_while_nodes_restart(kind, algorithm):
    rows = datasets.make_blobs(600, centers=4, random_state=3)[0]
    parts = [(part, None) for part in np.array_split(rows[np.argsort(rows[:, 0])], 5)]
    key = "n_clusters" if kind == "kmeans" else "n_components"
    result = network(
        parts,
        learner={"kind": kind, key: 4, "algorithm": algorithm, "n_init": 8},
        data={"target": None},
        faults={"loss": 0.2, "restart_every": 0.01},
    ).finish()
    assert result.status == "converged"
    assert result.nodes["n00"].restarts
    if kind == "kmeans":
        assert (
            result.details["inertia"]
            < 1.001 * cluster.KMeans(4, n_init=10, random_state=0).fit(rows).inertia_
        )
    else:
        reference = mixture.GaussianMixture(4, n_init=10, random_state=0).fit(rows)
        assert result.details["log_likelihood"] > reference.score(rows) - 1e-3


def test_admm_moves_the_clusters_with_no_help_from_the_root():
    """The root's probes only measure, so one exact update can only be small if ADMM has worked."""
    rows = datasets.make_blobs(600, centers=3, random_state=3)[0]
    parts = [(part, None) for part in np.array_split(rows[np.argsort(rows[:, 0])], 5)]
    learner = {"kind": "kmeans", "n_clusters": 3, "algorithm": "admm"}
    simulator = network(parts, learner=learner, data={"target": None}, run={"tolerance": 0.9})
    best = cluster.KMeans(3, n_init=10, random_state=0).fit(rows).inertia_
    assert simulator.finish().details["inertia"] < 1.001 * best


def with_a_restart(plan, name, after):
    """The result, when one node restarts after so many steps."""
    simulator = Simulator(plan.job, plan.topology)
    sites = {site.name: site for site in plan.sites}
    for site in plan.sites:
        simulator.start(site.name, load(plan.job, site).learner)
    while simulator.nodes[name].progress().steps < after:
        simulator.run_for(0.001)
    simulator.start(name, load(plan.job, sites[name]).learner)
    return simulator.finish()


def most(counter, result):
    return max(getattr(node, counter) for node in result.nodes.values())


@pytest.mark.parametrize("victim", [0, -1])
@pytest.mark.parametrize("example", ["anomalies", "cartography", "power-grid"])
def test_an_application_resumes_after_a_restart_at_its_midpoint(example, victim):
    settings = ["network.topology=line"] if example == "cartography" else []
    plan = plan_from_file(ROOT / "examples" / example / "job.toml", settings)
    calm = simulate(plan)
    halfway = most("steps", calm) / 2 + 2
    result = with_a_restart(plan, plan.sites[victim].name, halfway)
    print(example, *(most(each, run) for each in ("rounds", "steps") for run in (result, calm)))
    assert result.status == "converged"
    assert result.estimate[0] == pytest.approx(calm.estimate[0], rel=0.02)
    # An area of the grid loses its own part of V, which takes about as long to find as at first.
    if example != "power-grid":
        assert most("steps", result) <= 1.2 * most("steps", calm)
    if example == "anomalies":
        assert most("rounds", result) <= 1.3 * most("rounds", calm)
        assert result.details["cost"] == pytest.approx(calm.details["cost"], rel=1e-3)


def test_a_node_that_returns_with_other_labels_alone_is_fitted_again():
    parts = [(x, 1 * (y > np.median(y))) for x, y in regression([40, 40])]
    simulator = network(parts, learner={"kind": "logistic"})
    simulator.finish()
    features, labels = parts[1]
    parts[1] = features, np.roll(labels, 1)
    # The rows of a classifier's file have labels, and no numeric target.
    for each in (labels, parts[1][1]):
        simulator.start(
            "n01", learner_of(simulator.job, Batch(features, labels=list(map(str, each))))
        )
        result = simulator.finish()
    expected = network(parts, learner={"kind": "logistic"}).finish().estimate
    assert worst_distance(result, expected) < 1e-5
