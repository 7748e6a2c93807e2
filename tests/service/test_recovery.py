"""Real processes that are killed, paused, added and given new data."""

import signal
import subprocess
import sys

import pytest

from tests.support.cli import free_addresses, free_ports, status_when, write_job, write_parts
from tests.support.hosts import PARTS
from tests.support.live import LINE_JOB, connect, lines
from tests.support.simulation import exact_fit, worst_distance


def test_nodes_finish_without_the_coordinator_and_a_new_one_finds_them(hosts):
    hosts.plan(faults={"delay": 0.02})
    coordinator = hosts.coordinator()
    for name in "abc":
        hosts.node(name)
    hosts.when(
        lambda result: (
            result.status == "running" and all(each.steps for each in result.nodes.values())
        )
    )
    coordinator.kill()
    steps = {name: hosts.reaches("converged", "abc", node=name).nodes[name].steps for name in "abc"}
    hosts.coordinator()
    assert {
        name: node.steps for name, node in hosts.reaches("converged", "abc").nodes.items()
    } == steps


@pytest.mark.parametrize("moves", [False, True], ids=["same address", "new address"])
def test_survivors_refit_and_a_node_returns_with_the_coordinator_down(hosts, moves):
    hosts.plan("abcd", alpha=20.0, topology="ring", peer_timeout=1.5)
    hosts.make_keys()
    coordinator, state = hosts.coordinator(), ("--state", hosts.folder / "state")
    victim = hosts.node("a", *state)
    for name in "bcd":
        hosts.node(name)
    hosts.reaches("converged", "abcd")
    saved = hosts.folder / "state" / "checkpoint.json"
    hosts.when(lambda _: saved.exists() and '"model":[' in saved.read_text())
    victim.kill()
    assert hosts.reaches("partial", "bcd").nodes["a"].status == "lost"

    coordinator.kill()
    if moves:
        (hosts.addresses["a"],) = free_addresses(1)
    hosts.node("a", *state, *(() if moves else ("--bind", "tcp://127.0.0.1:0")))
    for name in "abcd":
        hosts.reaches("converged", "abcd", node=name)


def test_the_coordinator_mends_a_split(hosts):
    hosts.plan(peer_timeout=1)
    hosts.coordinator()
    middle = [hosts.node(name) for name in "abc"][1]
    hosts.reaches("converged", "abc")
    middle.kill()
    assert hosts.reaches("partial", "ac").nodes["a"].links["c"] == "up"
    hosts.node("b")
    hosts.reaches("converged", "abc")


def test_where_the_job_lists_its_links_each_part_says_partial(hosts):
    hosts.plan(peer_timeout=1, topology=None, edges=[["a", "b"], ["b", "c"]])
    hosts.coordinator()
    middle = [hosts.node(name) for name in "abc"][1]
    hosts.reaches("converged", "abc")
    middle.kill()
    result = hosts.when(lambda result: result.status == "partial")
    assert list(result.nodes["a"].links) == ["b"]
    for name in "ac":
        hosts.reaches("partial", name, node=name)


def test_a_newcomer_joins_and_outlasts_the_coordinator(hosts):
    hosts.plan(alpha=20.0)
    coordinator = hosts.coordinator()
    for name in "abc":
        hosts.node(name)
    hosts.reaches("converged", "abc")
    hosts.node("d")
    links = hosts.reaches("converged", "abcd").nodes["d"].links
    coordinator.kill()
    coordinator.wait()
    hosts.coordinator()
    assert hosts.reaches("converged", "abcd").nodes["d"].links == links


def test_a_restarted_coordinator_may_change_the_job(hosts):
    coordinator = hosts.coordinator()
    for name in "abc":
        hosts.node(name)
    hosts.reaches("converged", "abc")
    for settings in ({"peer_timeout": 7, "topology": "ring"}, {"alpha": 9.0}):
        coordinator.kill()
        coordinator.wait()
        hosts.plan(**settings)
        coordinator = hosts.coordinator()
        links = 2 if "topology" in settings else 1
        hosts.when(lambda result, links=links: len(result.nodes["a"].links) == links)
        hosts.reaches("converged", "abc")


def test_sighup_takes_new_data_and_keeps_the_old_if_the_new_is_bad(hosts):
    hosts.coordinator()
    node, _, _ = (hosts.node(name) for name in "abc")
    hosts.reaches("converged", "abc")
    (hosts.folder / "a.csv").write_text("x0,x1,x2,y\n1,2,oops,4\n1,2,3,4\n")
    node.send_signal(signal.SIGHUP)
    assert "keeps its old data" in hosts.when(lambda result: result.warnings).warnings[0]
    hosts.reaches("converged", "abc")
    write_parts(hosts.folder, [PARTS["e"]])
    node.send_signal(signal.SIGHUP)
    assert hosts.reaches("converged", "ebc").warnings == []


SLOW_SOLVER = """
import sys, time
from node_service.solve.admm.stacked import StackedIteration
from onehop.cli import main

quick = StackedIteration.step

def step(*arguments):
    StackedIteration.step, until = quick, time.monotonic() + 4
    while time.monotonic() < until:
        pass
    return quick(*arguments)

StackedIteration.step = step
main()
"""


def test_a_long_local_solve_is_not_taken_for_a_departure(hosts):
    hosts.plan("ab", peer_timeout=1.5)
    hosts.coordinator()
    hosts.node("a", command=[sys.executable, "-c", SLOW_SOLVER])
    hosts.node("b")
    hosts.when(lambda result: result.nodes["b"].steps and result.nodes["b"].links["a"] == "up")

    def finished(result):
        assert (result.nodes["a"].status, result.nodes["b"].links["a"]) in {
            (status, "up") for status in ("waiting", "running", "converged", "partial")
        }
        return result.status == "converged"

    result = hosts.when(finished)
    assert result.seconds > 3
    assert worst_distance(result, exact_fit([PARTS["a"], PARTS["b"]])) < 1e-6


def resident_kilobytes(pid):
    listing = subprocess.run(["ps", "-o", "rss=", "-p", str(pid)], capture_output=True, text=True)
    return int(listing.stdout)


@pytest.mark.slow
@pytest.mark.timeout(400)
def test_a_paused_node_costs_its_neighbour_no_memory_and_catches_up(spawn, tmp_path):
    addresses = dict(zip("ab", free_addresses(2), strict=True))
    # A timeout longer than the pause is the hard case: the neighbour goes on writing to it.
    network = {"addresses": addresses, "peer_timeout": 300}
    job = write_job(
        tmp_path, **LINE_JOB | {"learner": {"kind": "rls", "forgetting": 0.99}}, network=network
    )
    # The line changes its slope during the pause, which lasts 6,000 rows: a minute.
    rows = "".join(f"{x % 97},{5 * (x % 97)}\n" for x in range(7000))
    (tmp_path / "a.csv").write_text("x,y\n" + lines(0, 1000) + rows)
    (port,) = free_ports(1)
    busy = spawn("node", "--name", "a", "--job", job, "--feed", f"file:{tmp_path}/a.csv?rate=100")
    paused = spawn("node", "--name", "b", "--job", job, "--feed", f"tcp://127.0.0.1:{port}")
    connect(port).close()

    def after(rows):
        return status_when(
            addresses["a"], lambda result: result.nodes["a"].rows >= rows, 120, pause=0.5
        )

    after(500)
    paused.send_signal(signal.SIGSTOP)
    before, sent = resident_kilobytes(busy.pid), after(6500).nodes["a"].steps
    assert resident_kilobytes(busy.pid) - before < 2000
    paused.send_signal(signal.SIGCONT)
    result = status_when(addresses["b"], lambda result: abs(result.estimate[0] - 5) < 1e-3)
    print(resident_kilobytes(busy.pid) - before, "kB;", result.nodes["b"].steps, "steps of", sent)
    assert result.nodes["b"].steps < sent / 3
