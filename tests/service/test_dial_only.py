"""Nodes that listen on no port."""

import asyncio
import itertools
import shutil
import time

import networkx as nx
import numpy as np
import pytest
import zmq

import onehop as api
from coordinator.registry import Registry
from coordinator.topology import SHAPES, build_topology
from node_service.service.transport.publisher import Publisher
from protocol.codec import encode
from protocol.control import DIAL_ONLY, Assignment, Progress, Refusal, Report
from protocol.job import parse_job
from protocol.peer import Envelope
from protocol.transport import topics
from protocol.transport.curve import dial_securely, guarded_context
from protocol.transport.keys import Keyring
from tests.support.cli import (
    eventually,
    onehop,
    refusal,
    run_json,
    write_job,
    write_parts,
)
from tests.support.hosts import PARTS, listening_ports
from tests.support.simulation import distance, pooled_fit


def test_five_nodes_converge_and_the_two_dial_only_ones_listen_nowhere(hosts):
    hosts.plan("abcde", topology=None)
    hosts.coordinator()
    nodes = {name: hosts.node(name, *(["--dial-only"] if name in "de" else [])) for name in "abcde"}
    result = hosts.reaches("converged", "abcde")
    assert result.nodes["d"].links == dict.fromkeys("abc", "up")
    assert [len(listening_ports(node.pid)) for node in nodes.values()] == [1, 1, 1, 0, 0]

    flags = ("--data", hosts.folder / "d.csv", "--coordinator", hosts.hub, "--dial-only")
    assert "duplicate node name: 'd'" in refusal(onehop("node", "--name", "d", *flags))


def test_the_coordinators_job_makes_a_node_dial_only(hosts):
    hosts.plan("ab", dial_only=["b"])
    hosts.coordinator()
    _, node = hosts.node("a"), hosts.node("b")
    hosts.reaches("converged", "ab")
    eventually(lambda: listening_ports(node.pid) == [])


@pytest.mark.parametrize("mode", ["arrival", "lockstep"])
def test_a_local_run_with_messages_of_many_frames(tmp_path, mode):
    random = np.random.default_rng(0)
    parts = [(random.normal(size=(80, 40)), random.normal(size=80)) for _ in range(4)]
    write_parts(tmp_path, parts)
    network = {"topology": "ring", "dial_only": ["a", "b"]}
    result = run_json(write_job(tmp_path, network=network, run={"mode": mode}))
    assert list(result["nodes"]["a"]["links"]) == ["d"]
    assert distance(result["estimate"], pooled_fit(parts)) < 1e-6


def test_an_embedded_node_with_no_coordinator(hosts):
    hosts.plan("ab", addresses={"a": hosts.addresses["a"]}, dial_only=["b"])
    hosts.node("a", "--job", hosts.job)

    async def learn():
        async with api.Node(
            "b", job=hosts.job, data=hosts.folder / "b.csv", dial_only=True
        ) as node:
            return await node.finish()

    assert asyncio.run(learn()).status == "converged"
    hosts.reaches("converged", "ab", node="a")


def job_of(names, **network):
    return parse_job({"network": {"nodes": list(names)} | network})


def assert_works(graph, dial_only):
    assert nx.is_connected(graph)
    assert not graph.subgraph(dial_only).edges


@pytest.mark.parametrize("shape", SHAPES)
def test_every_shape_stays_connected_whoever_is_dial_only(shape):
    names = "abcdefg"
    for count in range(1, len(names)):
        for dial_only in itertools.combinations(names, count):
            job = job_of(names, topology=shape, dial_only=list(dial_only))
            assert_works(nx.Graph(build_topology(job).neighbours), dial_only)


def enrol(registry, name, dial_only, held=None):
    address = DIAL_ONLY if name in dial_only else f"tcp://{name}:1"
    recalled = {}
    if held:
        recalled = {"topology_digest": held.topology_digest, "neighbours": tuple(held.neighbours)}
    report = Report(
        name=name,
        incarnation=1,
        address=address,
        pid=1,
        assignment=0,
        progress=Progress(),
        **recalled,
    )
    return registry.on_message(report, now=0.0)


@pytest.mark.parametrize("rewire", [True, False])
@pytest.mark.parametrize("shape", SHAPES)
def test_so_it_does_if_they_only_say_so_on_enrolling_and_a_new_coordinator_agrees(shape, rewire):
    random = np.random.default_rng(0)
    job = job_of("abcdefg", topology=shape, rewire=rewire)
    for count in list(range(1, 7)) * 4:
        names = [*map(str, random.permutation(list("abcdefg"))), "newcomer"]
        dial_only = [*random.choice(names[:-1], count, replace=False), "newcomer"]
        registry = Registry(job, build_topology(job))
        for name in names:
            enrol(registry, name, dial_only)
        held = {name: enrol(registry, name, dial_only) for name in names}
        assert_works(nx.Graph({name: list(held[name].neighbours) for name in names}), dial_only)

        restarted = Registry(job, build_topology(job))
        for name in reversed(names):
            assignment = enrol(restarted, name, dial_only, held[name])
            assert list(assignment.neighbours) == list(held[name].neighbours)


@pytest.mark.parametrize(
    ("network", "complaint"),
    [
        ({"dial_only": ["a", "b", "c"]}, "every node would be dial-only"),
        (
            {"dial_only": ["a", "b"], "edges": [["a", "b"], ["b", "c"]]},
            "links 'a' and 'b', but both",
        ),
        ({"dial_only": ["aa"]}, "no node 'aa': did you mean 'a'"),
        ({"dial_only": ["a"], "addresses": {"a": "tcp://127.0.0.1:1"}}, "cannot be in network.add"),
    ],
)
def test_a_graph_that_cannot_work_is_refused(tmp_path, network, complaint):
    write_parts(tmp_path, [PARTS[name] for name in "abc"])
    assert complaint in refusal(onehop("run", write_job(tmp_path, network=network)))


@pytest.mark.parametrize(
    ("job", "complaint"),
    [
        (job_of("ab"), "every node would be dial-only"),
        (job_of("abc", edges=[["a", "b"], ["b", "c"]]), "links 'a' and 'b', but both"),
    ],
)
def test_so_is_a_node_that_would_make_it_so(job, complaint):
    registry = Registry(job, build_topology(job))
    assert isinstance(enrol(registry, "a", "ab"), Assignment)
    answer = enrol(registry, "b", "ab")
    assert isinstance(answer, Refusal)
    assert complaint in answer.reason


def test_a_dialled_link_checks_names_and_revocations(hosts):
    hosts.plan("abc", topology="star", peer_timeout=2)
    hosts.make_keys()
    shutil.copytree(hosts.keys, theirs := hosts.folder / "theirs")
    hosts.coordinator()
    hosts.node("a")
    hosts.node("b", "--dial-only")
    revoked = hosts.node("c", "--dial-only", "--keys", theirs)
    hosts.reaches("converged", "abc")

    # Believed, this would pass for a later start of b, and b's own messages would be stale.
    job = parse_job({"learner": {"kind": "ridge", "alpha": 0.0}, "data": {"target": "y"}})
    forged = encode(Envelope(job.fingerprint(), "b", 2**62, 0, 1, 0.0, 0.0, 0, False, None))
    with zmq.Context() as context, context.socket(zmq.XSUB) as socket:
        socket.linger = 0
        dial_securely(socket, Keyring(theirs, "c"), "a")
        socket.connect(hosts.addresses["a"])
        socket.send_multipart(topics.upstream_frames("b", forged))
        result = hosts.when(lambda result: result.nodes["a"].dropped.get("sender"), "a")
    assert result.nodes["a"].dropped["sender"] == 1
    assert result.nodes["a"].links == {"b": "up", "c": "up"}

    assert onehop("keys", "--revoke", "c", "--keys", hosts.keys).returncode == 0
    assert "revoked" in hosts.reaches("partial", "ab").nodes["a"].links["c"]
    assert any(f"{hosts.addresses['a']} refuses our key" in line for line in revoked.stderr)


def test_a_subscription_behind_a_dialled_message_is_never_granted_to_another():
    """The pause lets both subscriptions queue up. If they do not, the test is only weaker."""

    async def check():
        with guarded_context(None) as context:
            heard = []
            publisher = Publisher(context, None, heard.append, lambda *each: heard.append(each))
            publisher.listen("tcp://127.0.0.1:0")
            sockets = {name: context.socket(zmq.XSUB) for name in "abc"}
            for socket in sockets.values():
                socket.connect(publisher.address)
            for _ in range(100):
                waiting = [name for name in "bc" if topics.mailbox(name) not in heard]
                sockets["a"].send_multipart(topics.upstream_frames("a", bytes(9000)))
                # Polling queues what has come, and reads none of it.
                assert publisher.socket.poll(30_000)
                for name in waiting:
                    sockets[name].send(topics.SUBSCRIBE + topics.mailbox(name))
                time.sleep(0.05)
                publisher.tick()
                if not waiting:
                    break
            assert ("a", [bytes(9000)]) in heard
            for name in "bc":
                publisher.publish(topics.mailbox(name), b"")
            for name in "bc":
                assert sockets[name].poll(30_000)
                assert sockets[name].recv() == topics.mailbox(name)
            assert not any(socket.poll(20) for socket in sockets.values())

    asyncio.run(check())
