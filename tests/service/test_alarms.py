"""Alarms: each is raised once and cleared once, whatever happens to the node meanwhile."""

import itertools
import json
import time
from contextlib import suppress
from functools import partial

import msgspec
import numpy as np
import pytest

from node_service.data.feeds.sources.base import Lines
from node_service.service.loading import load
from node_service.service.outputs.rows import row_events
from node_service.solve.stream import Forecasts, Stream
from onehop.cli.display import show_result
from onehop.jobs.plan import plan_from_file
from protocol.alarms import ActiveAlarm, Condition
from protocol.events import Alarm
from protocol.notices import NODE
from protocol.result import NodeResult, Result
from tests.support.cli import (
    events_in,
    eventually,
    free_addresses,
    free_ports,
    run_json,
    status_when,
    write_job,
    write_parts,
    write_table,
)
from tests.support.live import LINE_JOB, LiveNode, connect, lines
from tests.support.streams import Streams, sensors

RLS = {"kind": "rls"}
TRACKER = {"kind": "kalman"}


def told(path):
    return [(each["kind"], each["state"], each.get("subject")) for each in events_in(path, "alarm")]


def kinds(node):
    return [(alarm.kind, alarm.subject) for alarm in node.alarms]


def lines_of(network):
    return [each for each in network.events if isinstance(each, Alarm)]


def test_a_condition_that_holds_for_two_rows_is_raised_and_cleared_at_them():
    network = Streams(sensors(2, 200), 4, learner=RLS, run={"mode": "lockstep"})
    name, node = next(iter(network.nodes.items()))
    learner = node._engine.learner
    apart = Condition("quarantine", f"{NODE} is set apart", "x1", since_row=90)
    learner.conditions = lambda: [apart] if 100 <= learner.last_row < 102 else []
    assert network.finish().nodes[name].alarms == ()
    raised, cleared = lines_of(network)
    assert (raised.node, raised.state, raised.row, raised.column) == (name, "raised", 100, "x1")
    assert (raised.message, raised.since_row) == (f"node '{name}' is set apart", 90)
    assert (cleared.kind, cleared.state, cleared.row) == ("quarantine", "cleared", 102)
    assert "is out of quarantine" in cleared.message


@pytest.mark.parametrize("listen", [True, False])
def test_a_neighbour_is_lost_and_returns(listen):
    network = Streams(
        sensors(2, 2_000), 4, listen=listen, rate=10, learner=RLS, network={"peer_timeout": 1}
    )
    a, b = network.nodes
    network.run_for(1)
    network.stop(b)
    network.run_for(5)
    assert kinds(network.result().nodes[a]) == [("lost_neighbour", b)]
    network.restarters[b]()
    network.run_for(2)
    assert kinds(network.result().nodes[a]) == []
    expected = [(a, "raised"), (a, "cleared")] if listen else []
    assert [(each.node, each.state) for each in lines_of(network)] == expected


def test_a_neighbour_that_starts_late_or_leaves_after_the_end_is_not_lost():
    network = Streams(sensors(2, 100), 4, rate=10, learner=RLS, network={"peer_timeout": 1})
    a, b = network.nodes
    network.stop(b)
    network.run_for(3)
    assert network.result().nodes[a].links == {b: "silent"}
    network.restarters[b]()
    assert network.finish().status == "converged"
    network.stop(b)
    network.run_for(3)
    assert network.result().nodes[a].links == {b: "silent"}
    assert lines_of(network) == []


@pytest.mark.parametrize("flags", [(), ("--simulate",)])
def test_a_sound_run_has_none(tmp_path, flags):
    write_parts(tmp_path, sensors(3, 300))
    result = run_json(write_job(tmp_path, learner=RLS), "--output", tmp_path / "out", *flags)
    assert len(events_in(tmp_path / "out", "sample")) == 900
    assert told(tmp_path / "out") == []
    assert [node["alarms"] for node in result["nodes"].values()] == [[], [], []]


@pytest.mark.parametrize("flags", [(), ("--simulate",)])
def test_a_trackers_replay_that_ends_stuck_says_so(tmp_path, flags):
    readings = np.r_[np.random.default_rng(0).normal(size=100), np.full(100, 0.5)]
    write_table(tmp_path / "a.csv", y=readings)
    result = run_json(write_job(tmp_path, learner=TRACKER), "--output", tmp_path / "out", *flags)
    assert [each["kind"] for each in result["nodes"]["a"]["alarms"]] == ["stuck"]
    assert told(tmp_path / "out") == [("stuck", "raised", None)]


def test_a_stuck_sensor_stays_so_across_a_restart(spawn, tmp_path):
    (port,) = free_ports(1)
    out = tmp_path / "out"

    def start():
        flags = ("--state", tmp_path / "state", "--output", out)
        return LiveNode(spawn, tmp_path, f"tcp://127.0.0.1:{port}", *flags, learner=TRACKER)

    def stuck_lines(count):
        return "".join(f"{x},5\n" for x in range(count)).encode()

    node = start()
    with connect(port) as sender:
        sender.sendall(lines(0, 50).encode() + stuck_lines(50))
        (alarm,) = node.has_read(100).alarms
    assert (alarm.kind, alarm.column) == ("stuck", "y")
    node.stop()
    node = start()
    with connect(port) as sender:
        sender.sendall(stuck_lines(5))
        state = node.has_read(105)
        assert (state.alarms, state.feed_state) == ((alarm,), "stuck")
        sender.sendall(lines(0, 5).encode())
        assert node.has_read(110).alarms == ()
    node.stop()
    assert told(out) == [("stuck", "raised", None), ("stuck", "cleared", None)]


def test_a_silence_reaches_mosquitto_once_across_a_restart(spawn, tmp_path, broker):
    def start():
        flags = ("--state", tmp_path / "state", "--output", broker.url("out"))
        return LiveNode(spawn, tmp_path, broker.url("in"), *flags, data={"silent_after": 2})

    alarms = []

    def has_heard(count):
        while not heard.empty():
            if (line := json.loads(heard.get()))["type"] == "alarm":
                alarms.append(line)
        return len(alarms) >= count

    with broker.listening("out") as heard:
        node = start()
        eventually(lambda: has_heard(1))
        node.stop()
        assert "alarm raised: at node 'a'" in node.process.stderr.read()
        node = start()
        assert kinds(node.when(lambda node: node.feed_state)) == [("silent", None)]
        broker.publish([("in", "1,3")])
        eventually(lambda: has_heard(2))
    raised, cleared = alarms[:2]
    assert set(raised) == {"type", "node", "time", "kind", "row", "state", "column", "message"}
    assert (raised["kind"], raised["state"], raised["column"]) == ("silent", "raised", None)
    assert (cleared["state"], cleared["row"]) == ("cleared", 1)
    assert cleared["message"] == "the feed of node 'a' is no longer silent"


def test_one_silent_topic_is_named_until_it_speaks_or_is_given_up(spawn, tmp_path, broker):
    out = tmp_path / "out"

    values = itertools.count()

    def start(topic):
        flags = ("--state", tmp_path / "state", "--output", out)
        return LiveNode(spawn, tmp_path, broker.url(topic), *flags, data={"silent_after": 2})

    def sends_until(topics, condition):
        messages = ((topic, lines(x, 1)) for x in values for topic in topics)
        batch = partial(itertools.islice, messages, len(topics))
        return node.when(lambda node: broker.publish(batch()) or condition(node))

    def of_two():
        return [state for _, state, subject in told(out) if subject == "in/two"]

    node = start("in/#")
    sends_until(["in/one", "in/two"], lambda node: node.rows >= 2)
    rows = sends_until(["in/one"], lambda node: ("silent", "in/two") in kinds(node)).rows
    node.stop()
    node = start("in/#")
    assert ("silent", "in/two") in kinds(sends_until(["in/one"], lambda it: it.rows > rows + 3))
    sends_until(["in/one", "in/two"], lambda node: ("silent", "in/two") not in kinds(node))
    sends_until(["in/one"], lambda node: ("silent", "in/two") in kinds(node))
    node.stop()
    start("in/one")
    eventually(lambda: of_two() == ["raised", "cleared"] * 2)


def test_a_new_job_and_a_crash_repeat_no_alarm(spawn, tmp_path):
    hub, address = free_addresses(2)
    ports = dict(zip("ab", free_ports(2), strict=True))
    data = LINE_JOB["data"] | {"silent_after": 1}
    both = {("silent", None), ("lost_neighbour", "b")}

    def coordinator(kind):
        network = {"nodes": ["a", "b"], "peer_timeout": 2}
        job = write_job(tmp_path, network=network, learner={"kind": kind}, data=data)
        return spawn("coordinator", job, "--bind", hub)

    def start(name, *flags):
        own = ("--state", tmp_path / f"state-{name}", "--output", tmp_path / name)
        feed = ("--feed", f"tcp://127.0.0.1:{ports[name]}")
        return spawn("node", "--name", name, "--coordinator", hub, *own, *feed, *flags)

    def end(process):
        process.kill()
        process.wait()

    def is_saved():
        with suppress(FileNotFoundError):  # it is being replaced
            return '"lms"' in (tmp_path / "state-a" / "checkpoint.json").read_text()

    def at_a(condition):
        return status_when(address, lambda it: condition(it, it.nodes["a"])).nodes["a"]

    first, a, b = coordinator("rls"), start("a", "--bind", address), start("b")
    at_a(lambda _, node: node.links == {"b": "up"})
    end(b)
    at_a(lambda _, node: set(kinds(node)) == both)
    end(first)
    coordinator("lms")
    assert set(kinds(at_a(lambda it, node: it.learner == "lms" and node.feed_state))) == both
    eventually(is_saved)
    end(a)
    start("a", "--bind", address)
    assert set(kinds(at_a(lambda _, node: node.feed_state))) == both
    start("b")
    eventually(lambda: ("lost_neighbour", "cleared", "b") in told(tmp_path / "a"))
    assert sorted(told(tmp_path / "a")) == [
        ("lost_neighbour", "cleared", "b"),
        ("lost_neighbour", "raised", "b"),
        ("silent", "raised", None),
    ]


class Scripted:
    """A node's two feeds, whose lines come at the times that a test gives."""

    def __init__(self, folder, learner=RLS):
        for name in ("one", "two"):
            (folder / name).touch()
        data = LINE_JOB["data"] | {"feeds": {"a": ["follow:one", "follow:two"]}}
        plan = plan_from_file(write_job(folder, learner=learner, data=data))
        self.feed = load(plan.job, plan.sites[0]).feed
        self._opened_at = time.time()

    def give(self, number, second, x=None):
        line = json.dumps({"x": second if x is None else x, "y": second})
        self.feed._ticks(number, Lines([line]), self._opened_at + second)

    def at(self, second):
        self.feed._now = lambda: self._opened_at + second
        return [(each.kind, each.subject and each.subject[-3:]) for each in self.feed.conditions()]


def test_a_feed_whose_pace_is_not_known_may_just_be_slow(tmp_path):
    feeds = Scripted(tmp_path)
    assert (feeds.at(3_700), feeds.feed.health().state) == ([], "silent")
    assert feeds.at(7_300) == [("silent", None)]


def test_feeds_that_fall_silent_and_return_together_are_one_alarm(tmp_path):
    feeds = Scripted(tmp_path)
    for second in range(0, 20, 2):
        feeds.give(0, second)
        feeds.give(1, second)
    assert (feeds.at(25), feeds.at(100)) == ([], [("silent", None)])
    feeds.give(0, 100)
    assert feeds.at(100) == []
    for second in range(102, 120, 2):
        feeds.give(0, second)
    assert feeds.at(120) == [("silent", "two")]


@pytest.mark.parametrize("finds", [False, True])
def test_a_feed_leaves_stuck_sensors_to_a_learner_that_finds_them(tmp_path, monkeypatch, finds):
    monkeypatch.setattr(Stream, "finds_stuck_sensors", finds)
    feeds = Scripted(tmp_path, TRACKER)
    for row in range(100):
        feeds.give(0, row / 100, x=min(row, 50))
    assert feeds.at(1) == ([] if finds else [("stuck", None)])
    assert feeds.feed.health().state == ("live" if finds else "stuck")


def test_only_a_quarantined_sample_is_marked():
    said = Forecasts([1, 2], np.ones(2), np.ones(2), quarantined=np.array([False, True]))
    written = map(json.loads, map(msgspec.json.encode, row_events([said], "a", 0.0)))
    assert [each.get("quarantined") for each in written] == [None, True]


def test_a_terminal_shows_them_as_text(capsys):
    alarm = ActiveAlarm(kind="quarantine", message="[red]x\x1b[2J", time=0.0, row=1_200)
    node = NodeResult(status="converged", quarantined=34, alarms=(alarm,))
    show_result(Result(status="converged", parameters=[], estimate=None, nodes={"a": node}))
    shown = capsys.readouterr().out
    assert "a: quarantine alarm since row 1,200: [red]x?[2J" in shown
    assert "34 quarantined" in shown
