"""Coordinators and nodes that are started by hand, as on separate machines."""

import json
import signal

import pytest
import zmq
from commands import (
    free_addresses,
    onehop,
    refusal,
    status_is,
    status_when,
    write_job,
    write_parts,
)
from networks import distance, pooled_fit, regression, worst_distance

from protocol.limits import MAX_REPORT_BYTES

PARTS = regression([20, 30, 10])


class Sites:
    def __init__(self, folder, spawn):
        self.folder, self._spawn = folder, spawn
        self.hub, *addresses = free_addresses(4)
        self.addresses = dict(zip("abc", addresses, strict=True))
        write_parts(folder, PARTS)

    def coordinator(self, **network):
        network = {"nodes": list("abc"), "topology": "line"} | network
        job = write_job(self.folder, data={"files": None}, network=network)
        return self._spawn("coordinator", job, "--bind", self.hub)

    def node(self, name, *source):
        source = source or ("--coordinator", self.hub, "--bind", self.addresses[name])
        return self._spawn("node", "--name", name, "--data", self.folder / f"{name}.csv", *source)


@pytest.fixture
def sites(tmp_path, spawn):
    return Sites(tmp_path, spawn)


def assert_pooled(address):
    assert worst_distance(status_is(address, "converged"), pooled_fit(PARTS)) < 1e-6


def test_nodes_may_start_before_the_coordinator(sites):
    processes = []
    for name in "cab":
        processes.append(sites.node(name))
        status_is(sites.addresses[name], "waiting")
    processes.append(sites.coordinator())
    assert_pooled(sites.hub)

    own = json.loads(onehop("status", sites.addresses["b"], "--json").stdout)
    assert (own["status"], list(own["nodes"])) == ("converged", ["b"])
    assert distance(own["estimate"], pooled_fit(PARTS)) < 1e-6
    for process in processes:
        process.send_signal(signal.SIGTERM)
    assert [process.wait(2) for process in processes] == [0] * 4


def test_nodes_may_start_long_after_each_other(sites):
    sites.coordinator(peer_timeout=1)
    for name in "ca":
        sites.node(name)
        status_is(sites.addresses[name], "partial")
    assert status_is(sites.hub, "partial").nodes["b"].status == "absent"
    sites.node("b")
    assert_pooled(sites.hub)


def test_a_job_with_addresses_needs_no_coordinator(sites):
    job = write_job(sites.folder, data={"files": None}, network={"addresses": sites.addresses})
    for name in "abc":
        sites.node(name, "--job", job)
    for address in sites.addresses.values():
        assert_pooled(address)


def test_a_second_node_of_one_name_is_refused_but_a_restart_is_not(sites):
    sites.coordinator()
    first = [sites.node(name) for name in "abc"]
    assert_pooled(sites.hub)
    flags = ("--data", sites.folder / "a.csv", "--coordinator", sites.hub)
    assert "duplicate node name: 'a'" in refusal(onehop("node", "--name", "a", *flags))
    assert "no node 'aa': did you mean 'a'" in refusal(onehop("node", "--name", "aa", *flags))

    first[0].kill()
    again = sites.node("a", "--coordinator", sites.hub)
    status_when(sites.hub, lambda result: result.nodes["a"].pid == again.pid)
    assert_pooled(sites.hub)


def test_sites_that_choose_different_features_fail_by_name(sites):
    (sites.folder / "c.csv").write_text("x0,x1,x9,y\n1,2,3,4\n")
    sites.coordinator()
    for name in "abc":
        sites.node(name)
    assert "differ in the column 'x2'" in status_is(sites.hub, "failed").reason


def test_junk_does_not_stop_the_coordinator(sites):
    sites.coordinator()
    status_is(sites.hub, "waiting")
    with zmq.Context() as context, context.socket(zmq.DEALER) as socket:
        socket.linger = 0
        socket.connect(sites.hub)
        for junk in (b"", b"\xc1", b"\x92\x01\x80", b"\x92\x09\x80"):
            socket.send(junk)
        socket.send(b"\x92\x01\x81\xa4type\xadStatusRequest")
        assert socket.poll(30_000)
        socket.send(bytes(MAX_REPORT_BYTES + 1))
        for name in "abc":
            sites.node(name)
        assert_pooled(sites.hub)


def test_listening_beyond_loopback_must_be_asked_for(sites):
    job = write_job(sites.folder)
    assert "--insecure" in refusal(onehop("coordinator", job, "--bind", "tcp://0.0.0.0:0"))


def test_status_with_nobody_there(sites):
    assert "no coordinator or node answered" in refusal(
        onehop("status", sites.hub, "--timeout", 0.2)
    )
