"""The operator's word that ends a quarantine: who may give it, and that it acts once."""

import asyncio
import os
import shutil
import signal
import sys
from functools import partial

import numpy as np
import pytest
import zmq

import onehop as api
from onehop.runtime.client import credentials_for, dial
from protocol.alarms import Condition
from protocol.transport import topics
from protocol.transport.keys import Keyring, make_key
from tests.support.cli import (
    events_in,
    eventually,
    free_addresses,
    free_ports,
    onehop,
    refusal,
    status_when,
    write_job,
)
from tests.support.live import LINE_JOB, LiveNode

# `onehop`, where a tracker is in quarantine while there is a file of that name.
_SCRIPT = """
from pathlib import Path
from node_service.solve.stream import Stream
from onehop.cli import main
from protocol.alarms import Condition

mark = Path("quarantine")
Stream.conditions = lambda self: [Condition("quarantine", "set apart")] * mark.exists()
Stream.rejoin = lambda self: mark.exists() and not mark.unlink()
main()
"""
SCRIPTED = [sys.executable, "-c", _SCRIPT]
TRACKER = {"kind": "kalman"}


class Faulty(LiveNode):
    def __init__(self, spawn, folder, keys=None):
        feed = f"tcp://127.0.0.1:{free_ports(1)[0]}"
        flags = ("--output", "out", *(("--keys", keys) if keys else ()))
        super().__init__(spawn, folder, feed, *flags, learner=TRACKER, command=SCRIPTED, cwd=folder)
        self.mark = folder / "quarantine"
        self._credentials = {"keyring": Keyring(keys, None), "node": "a"} if keys else {}

    def set_apart(self):
        self.mark.touch()
        return self.when(lambda node: node.alarms, **self._credentials).alarms[0]

    def subscribe(self, topic, keyring=None):
        """Whether that is answered before a status that is asked for after it."""
        with dial(zmq.SUB, self.address, credentials_for(keyring, "a")) as (socket, _):
            socket.rcvtimeo = 60_000
            socket.subscribe(topic)
            heard = []
            for _ in range(2):  # those that come together are answered in any order
                socket.subscribe(topics.STATUS)
                while not (frame := socket.recv()).startswith(topics.STATUS):
                    heard.append(frame)
                socket.unsubscribe(topics.STATUS)
            return bool(heard)


def test_the_command_says_whether_there_was_a_quarantine(spawn, tmp_path):
    node = Faulty(spawn, tmp_path)
    node.set_apart()
    assert "is 'a', not 'b'" in refusal(onehop("rejoin", node.address, "--node", "b"))
    for said in ("was in quarantine, and has rejoined", "is not in quarantine"):
        done = onehop("rejoin", node.address)
        assert (done.returncode, done.stdout) == (0, f"Node 'a' {said}.\n")
    node.stop()
    assert [each["state"] for each in events_in(tmp_path / "out", "alarm")] == ["raised", "cleared"]
    assert "at which the node listens" in refusal(onehop("rejoin", node.address, "--timeout", 0.2))


@pytest.mark.parametrize(
    ("fault", "kind", "said"),
    [
        (lambda x: 1.8 * x + 32, "quarantine", "has rejoined"),
        (lambda x: np.full_like(x, 0.5), "stuck", "stuck readings for real"),
    ],
)
@pytest.mark.slow
def test_a_real_fault_outlasts_a_restart_and_ends_on_the_word(spawn, tmp_path, fault, kind, said):
    addresses = dict(zip("abcd", free_addresses(4), strict=True))
    job = write_job(tmp_path, network={"addresses": addresses, "topology": "complete"}, **LINE_JOB)
    chance = np.random.default_rng(0)

    def start(name):
        own = ("--state", tmp_path / f"state-{name}", "--output", tmp_path / f"{name}.jsonl")
        return spawn("node", "--name", name, "--job", job, "--feed", f"follow:{logs[name]}", *own)

    def give(count, is_faulty):
        for name, path in logs.items():
            x = chance.normal(size=count)
            y = 2 * x + 1 + 0.3 * chance.normal(size=count)
            with path.open("a") as file:
                read = fault(x) if is_faulty and name == "a" else x
                np.savetxt(file, np.column_stack([read, y]), delimiter=",")

    def at_a(condition):
        return status_when(addresses["a"], lambda it: condition(it.nodes["a"])).nodes["a"]

    def has_it(node):
        return kind in {each.kind for each in node.alarms}

    logs = {name: tmp_path / f"{name}.log" for name in addresses}
    for path in logs.values():
        path.write_text("x,y\n")
    first, *_ = map(start, addresses)
    at_a(lambda node: list(node.links.values()) == ["up"] * 3)
    at_a(lambda node: give(10, False) or node.rows > 400)
    at_a(lambda node: has_it(node) or give(5, True))
    first.terminate()
    assert first.wait(30) == 0
    start("a")
    node = at_a(lambda node: node.status == "running")
    assert has_it(node)
    assert node.feed_state == ("stuck" if kind == "stuck" else "live")
    expected = "has rejoined" if any(x.kind == "quarantine" for x in node.alarms) else said
    assert expected in onehop("rejoin", addresses["a"]).stdout
    at_a(lambda node: not has_it(node))
    alarms = partial(events_in, tmp_path / "a.jsonl", "alarm")
    eventually(lambda: [x["state"] for x in alarms() if x["kind"] == kind] == ["raised", "cleared"])


def test_a_word_that_is_repeated_does_not_end_a_later_quarantine(spawn, tmp_path):
    node = Faulty(spawn, tmp_path)
    word = topics.rejoin(node.set_apart().time)
    assert node.subscribe(word)
    assert not node.mark.exists()
    node.set_apart()
    assert node.subscribe(word)
    assert node.mark.exists()


@pytest.mark.parametrize("name", ["operator", "a", "b", "coordinator"])
def test_with_keys_only_the_operator_and_the_node_itself_may(spawn, tmp_path, name):
    for each in ("operator", "a", "b", "coordinator"):
        make_key(tmp_path / "keys", each)
    node = Faulty(spawn, tmp_path, tmp_path / "keys")
    shutil.copytree(tmp_path / "keys", theirs := tmp_path / "theirs")
    for path in (theirs / "secret").iterdir():
        if path.stem != name:
            path.unlink()
    alarm = node.set_apart()
    done = onehop("rejoin", node.address, "--keys", theirs, "--node", "a")
    if name in ("operator", "a"):
        assert "has rejoined" in done.stdout
        assert not node.mark.exists()
    else:
        assert "only the operator or 'a' itself" in refusal(done)
        assert not node.subscribe(topics.rejoin(alarm.time), Keyring(theirs, name))
        assert node.mark.exists()


def test_a_signal_reaches_a_daemon_of_a_local_run(spawn, tmp_path):
    (address,) = free_addresses(1)
    (tmp_path / "log").touch()
    (mark := tmp_path / "quarantine").touch()
    data = {"files": None, "features": ["x"], "feeds": {"a": "follow:log"}}
    job = write_job(tmp_path, learner=TRACKER, data=data, network={"addresses": {"a": address}})
    spawn("run", job, command=SCRIPTED, cwd=tmp_path)
    os.kill(status_when(address, lambda it: it.nodes["a"].alarms).nodes["a"].pid, signal.SIGUSR1)
    eventually(lambda: not mark.exists())


def test_a_node_in_python_is_told_and_goes_on_predicting(tmp_path, monkeypatch):
    network = {"addresses": {"a": free_addresses(1)[0]}}
    job = write_job(tmp_path, network=network, **LINE_JOB)

    async def main():
        async with api.Node("a", job=job) as node:
            for x in range(50):
                await node.push([x], 2 * x + 1)
            assert not node.rejoin()
            learner = node._daemon._runner._loaded.learner
            held = [Condition("quarantine", "set apart")]
            monkeypatch.setattr(learner, "conditions", held.copy)
            monkeypatch.setattr(learner, "rejoin", lambda: bool(held.pop()))
            assert await node.push([3]) == pytest.approx(7, abs=0.01)
            assert [each.kind for each in node.model.nodes["a"].alarms] == ["quarantine"]
            assert node.rejoin()
            return node.model.nodes["a"].alarms

    assert asyncio.run(main()) == ()
