"""Nodes that come late, die and return, on the simulator."""

import pytest

from node_service.network.link import Identity, LinkState
from node_service.network.membership import Membership
from tests.support.simulation import exact_fit, make_learner, network, regression, worst_distance

PARTS = regression([20, 5, 30, 12, 8])
RIDGE = {"kind": "ridge", "alpha": 5.0}


@pytest.fixture(params=["arrival", "lockstep"])
def ring(request):
    def make(**options):
        return network(
            PARTS,
            learner=RIDGE,
            run={"mode": request.param},
            network={"topology": "ring", "peer_timeout": 1.0},
            faults={"loss": 0.1},
            **options,
        )

    return make


def assert_pools(simulator, status, members):
    simulator.run_for(6)
    result = simulator.result()
    assert result.status == status
    assert worst_distance(result, exact_fit([PARTS[at] for at in members], alpha=5.0)) < 1e-6


def restart(simulator, index):
    simulator.start(f"n{index:02}", make_learner(simulator.job, *PARTS[index]))


def test_a_late_node_is_waited_for_then_done_without_then_taken_in(ring):
    simulator = ring(absent=["n02"])
    simulator.run_for(0.9)
    assert simulator.result().status == "waiting"
    assert_pools(simulator, "partial", [0, 1, 3, 4])
    restart(simulator, 2)
    assert_pools(simulator, "converged", range(5))


@pytest.mark.parametrize("moment", [0.002, 0.03, 5.0])
def test_the_root_dies_and_returns(ring, moment):
    simulator = ring()
    simulator.run_for(moment)
    simulator.stop("n00")
    assert_pools(simulator, "partial", [1, 2, 3, 4])
    restart(simulator, 0)
    assert_pools(simulator, "converged", range(5))


@pytest.mark.parametrize("moment", [0.002, 0.03, 5.0])
def test_a_node_restarts_before_anyone_misses_it(ring, moment):
    simulator = ring()
    simulator.run_for(moment)
    restart(simulator, 3)
    assert_pools(simulator, "converged", range(5))


def test_a_link_that_works_one_way_is_done_without(ring):
    simulator = ring()
    simulator.run_for(0.02)
    simulator.severed = {("n01", "n02")}
    assert_pools(simulator, "converged", range(5))


def test_a_split_network_says_partial_on_both_sides_and_heals(ring):
    simulator = ring()
    simulator.run_for(0.02)
    simulator.severed = {("n01", "n02"), ("n02", "n01"), ("n04", "n00"), ("n00", "n04")}
    simulator.run_for(6)
    result = simulator.result()
    assert {node.status for node in result.nodes.values()} == {"partial"}
    assert result.reason == "the model pools 3 of the 5 nodes"
    simulator.severed = set()
    assert_pools(simulator, "converged", range(5))


def test_a_stopped_network_only_sends_heartbeats(ring):
    simulator = ring()
    simulator.run_for(6)
    before = simulator.result().nodes["n01"]
    simulator.run_for(10)
    after = simulator.result().nodes["n01"]
    assert after.steps == before.steps
    assert 0 < after.bytes_sent - before.bytes_sent < 2 * 200 * 150


def test_a_node_that_was_paused_does_not_blame_its_neighbours_for_the_silence():
    membership = Membership(Identity(1, "a", 1), ["b"], 5.0, False, 0.0)
    link = membership.links["b"]
    link.state = LinkState.UP
    assert membership.tick(60.0) == []
    dropped = [name for tenth in range(601, 700) for name in membership.tick(tenth / 10)]
    assert dropped == ["b"]
