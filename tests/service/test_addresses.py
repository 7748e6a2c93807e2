"""Finding and reaching addresses, the limit on open files, and an early SIGHUP."""

import json
import socket
import subprocess

import numpy as np
import pytest

from tests.support.cli import (
    ONEHOP,
    finished,
    free_ports,
    refusal,
    status_is,
    write_job,
    write_table,
)
from tests.support.hosts import with_hosts_file


def test_a_node_on_every_interface_advertises_its_route_to_the_coordinator(hosts):
    hosts.plan("ab")
    hosts.make_keys()
    coordinator = hosts.coordinator()
    for name in "ab":
        hosts.node(name, "--bind", hosts.addresses[name].replace("127.0.0.1", "0.0.0.0"))
    hosts.reaches("converged", "ab")
    coordinator.terminate()
    assert f"'b' enrols, and is at {hosts.addresses['b']}" in finished(coordinator).stderr


@pytest.mark.parametrize("number", ["127.0.0.1", "::1"])
def test_every_address_of_a_host_name_is_tried(hosts, spawn, number):
    if number == "::1" and not socket.has_dualstack_ipv6():
        pytest.skip("this machine has no IPv6")
    command = with_hosts_file({"twin": ["127.0.0.9", "127.0.0.8", number]})
    place = f"[{number}]" if ":" in number else number
    hosts.plan("ab")
    hosts.coordinator("--bind", hosts.hub.replace("127.0.0.1", place))
    hub = hosts.hub.replace("127.0.0.1", "twin")
    for name in "ab":
        bind, advertise = (
            hosts.addresses[name].replace("127.0.0.1", each) for each in (place, "twin")
        )
        flags = ("--coordinator", hub, "--bind", bind, "--advertise", advertise)
        hosts.node(name, *flags, command=command)
    status_is(hosts.hub.replace("127.0.0.1", place), "converged")
    assert "converged" in finished(spawn("status", hub, "--json", command=command)).stdout


def test_sighup_in_a_nodes_first_moments_does_not_end_it(hosts):
    """It is sent as each of the libraries that make up those moments is imported."""
    hosts.plan("a")
    hosts.coordinator()
    script = (
        "import os, signal, sys\n"
        "def hang_up(event, arguments):\n"
        "    if event == 'import' and arguments[0] in ('click', 'numpy', 'zmq'):\n"
        "        os.kill(os.getpid(), signal.SIGHUP)\n"
        "sys.addaudithook(hang_up)\n"
        "from onehop.cli import main\n"
        "main()"
    )
    node = hosts.node("a", command=[ONEHOP[0], "-c", script])
    hosts.reaches("converged", "a")
    assert node.poll() is None


def limited(soft, hard):
    return ["sh", "-c", f'ulimit -S -n {soft}; ulimit -H -n {hard}; exec "$@"', "sh", *ONEHOP]


def star(hosts, count):
    """Only a and b are ever started. The others' addresses are closed ports."""
    (closed,) = free_ports(1)
    addresses = {name: hosts.addresses[name] for name in "ab"}
    addresses |= {f"n{at}": f"tcp://127.0.0.1:{closed}" for at in range(count - 2)}
    hosts.plan(addresses, topology="star", addresses=addresses, peer_timeout=4)


@pytest.mark.slow
def test_the_hub_of_a_star_of_500_raises_its_own_limits(hosts):
    star(hosts, 500)
    hosts.node("a", "--job", hosts.job, command=limited(1024, 4096), stderr=subprocess.DEVNULL)
    hosts.node("b", "--job", hosts.job)
    links = hosts.reaches("partial", "ab", node="a").nodes["a"].links
    assert sum("nothing answers" in state for state in links.values()) == 498


def test_or_refuses_in_one_sentence_if_it_may_not(hosts):
    star(hosts, 500)
    done = finished(hosts.node("a", "--job", hosts.job, command=limited(1024, 1024)))
    assert "with 499 neighbours, needs 2,559 open files, but the limit is 1,024" in refusal(done)


def many_files(folder, count):
    """Returns the rows, which are near y = 2x + 1."""
    random = np.random.default_rng(0)
    x = random.normal(size=(count, 4))
    y = 2 * x + 1 + random.normal(size=x.shape)
    for at in range(count):
        write_table(folder / f"n{at:03}.csv", x=x[at], y=y[at])
    return x.ravel(), y.ravel()


@pytest.mark.parametrize(
    ("topology", "complaint"), [("line", "a run of 40 nodes needs"), ("star", "39 neighbours")]
)
def test_a_run_that_would_lack_descriptors_is_refused(tmp_path, spawn, topology, complaint):
    many_files(tmp_path, 40)
    job = write_job(tmp_path, network={"topology": topology})
    limit = 100 if topology == "line" else 200
    assert complaint in refusal(finished(spawn("run", job, command=limited(limit, limit))))


@pytest.mark.slow
def test_a_run_raises_a_limit_that_is_too_low(tmp_path, spawn):
    x, y = many_files(tmp_path, 40)
    job = write_job(tmp_path, network={"topology": "star"})
    done = finished(spawn("run", job, "--json", command=limited(64, 1024)))
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["estimate"] == pytest.approx(np.polyfit(x, y, 1), rel=1e-5)
