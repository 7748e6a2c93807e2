"""Sensors that go silent, stick, or send other fields than the job's."""

import json

import numpy as np
import pytest

from node_service.data.feeds.health import Pace
from node_service.data.repeats import Repeats
from tests.support.cli import free_ports, onehop, refusal, write_job
from tests.support.live import LiveNode, connect, lines


@pytest.mark.parametrize(("period", "limit"), [(0.01, 10), (60, 300)])
def test_silence_is_measured_by_the_feeds_own_pace(period, limit):
    pace = Pace()
    for at in 1e9 + period * np.arange(2_000):
        pace.note(at)
    assert pace.limit() == pytest.approx(limit)


def test_a_column_that_used_to_vary_is_stuck_and_a_flag_is_not():
    repeats = Repeats(["temperature", "flag", "power"])
    rows = np.random.default_rng(0).normal(size=(500, 3))
    rows[:, 1] = np.arange(500) == 5
    rows[400:, 0] = 21.5
    repeats.note(rows[:420])
    assert repeats.complaint() == ""
    repeats.note(rows[420:])
    assert repeats.complaint().startswith("'temperature' used to vary")


def test_a_feed_goes_silent_then_sticks_then_recovers(spawn, tmp_path):
    (port,) = free_ports(1)
    node = LiveNode(spawn, tmp_path, f"tcp://127.0.0.1:{port}", data={"silent_after": 1})
    with connect(port) as sender:

        def sends_until(text, state):
            return node.when(lambda node: sender.sendall(text.encode()) or node.feed_state == state)

        sends_until(lines(0, 20), "live")
        assert sends_until("", "silent").row_age > 1
        node.warns("is silent, with no row since 20")
        sends_until("5,11\n" * 10, "stuck")
        sends_until(lines(0, 20), "live")


def test_messages_that_give_no_row_are_explained_with_their_fields(spawn, tmp_path):
    (log := tmp_path / "log").write_text(json.dumps({"air": {"temp": 1}, "y": 2}) + "\n")
    said = LiveNode(spawn, tmp_path, f"follow:{log}").warns("but no row yet")
    assert "no field is 'x'; the fields seen are 'air.temp', 'y'" in said


def test_two_feeds_make_one_row(spawn, tmp_path):
    ports = free_ports(2)
    first, second = (f"tcp://127.0.0.1:{port}" for port in ports)
    node = LiveNode(spawn, tmp_path, first, "--feed", second)
    with connect(ports[0]) as features, connect(ports[1]) as targets:
        for x in range(3):
            # The junk shows when the feature has come.
            features.sendall(b'{"x": %d}\n{\n' % x)
            node.has_read(x, skipped=x + 1)
            targets.sendall(b"meter y=%d\n" % (2 * x + 1))
            node.has_read(x + 1, skipped=x + 1)
    node.when(lambda node: node.estimate == pytest.approx([2, 1], abs=1e-4))


@pytest.mark.parametrize(
    ("kind", "data", "complaint"),
    [
        ("ridge", {"max_age": 5}, "data.max_age is for streams"),
        ("ridge", {"range": {"x": [0, 1]}}, "data.range is for rls and lms"),
        ("rls", {"range": {"X": [0, 1]}}, "did you mean 'x'?"),
        ("rls", {"range": {"x": [1, 0]}}, "must be [least, greatest]"),
        ("rls", {"files": None, "feeds": {"a": ["a.csv", "-"]}}, "each must be live"),
    ],
)
def test_a_key_that_cannot_act_is_refused(tmp_path, kind, data, complaint):
    (tmp_path / "a.csv").write_text("x,y\n" + lines(0, 5))
    job = write_job(tmp_path, learner={"kind": kind}, data=data)
    assert complaint in refusal(onehop("run", job))
