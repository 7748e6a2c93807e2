"""Feeds and outputs through a real Mosquitto."""

import json
from collections import Counter

import pytest

from tests.support.cli import (
    ROOT,
    events_in,
    eventually,
    finished,
    free_addresses,
    onehop,
    refusal,
    run_json,
    status_when,
    write_job,
)
from tests.support.live import LINE_JOB, LiveNode, lines
from tests.support.mosquitto import PASSWORD

LINE = pytest.approx([2, 1], abs=1e-3)
LONG_QUEUE = "max_queued_messages 100000"
PLAIN = ("power", "temperature", "humidity")
# For each file: the target and the features, and how many rows it holds.
PAYLOADS = {
    "csv-iso": (PLAIN, 30),
    "esphome": (PLAIN, 9),
    "influx-line": (PLAIN, 30),
    "senml": (PLAIN, 30),
    "tasmota": (("ENERGY.Power", "AM2301.Temperature", "AM2301.Humidity"), 30),
    "telegraf-json": ([f"fields.{name}" for name in PLAIN], 30),
    "things-stack": ([f"uplink_message.decoded_payload.{name}" for name in PLAIN], 30),
    "zigbee2mqtt-bool": ((*PLAIN, "occupancy"), 30),
    "zigbee2mqtt-onoff": ((*PLAIN, "state"), 30),
    "zigbee2mqtt-two-devices": (PLAIN, 10),
}


def numbered(start, stop):
    """Messages on y = 2x + 1, each with a target of its own."""
    return [("air/roof", f"{x},{2 * x + 1}") for x in range(start, stop)]


@pytest.mark.parametrize("name", PAYLOADS)
def test_each_devices_payloads_give_their_exact_model(spawn, tmp_path, broker, name):
    (target, *features), rows = PAYLOADS[name]
    (address,) = free_addresses(1)
    data = {"files": None, "target": target, "features": features, "feeds": {"a": broker.url("#")}}
    job = write_job(
        tmp_path, learner={"kind": "rls"}, data=data, network={"addresses": {"a": address}}
    )
    spawn("node", "--name", "a", "--job", job)
    broker.await_subscription("#")
    text = (ROOT / f"tests/cases/streams/payloads/{name}.txt").read_text()
    broker.publish([line.split(" ", 1) for line in text.splitlines()])
    model = pytest.approx([*[5, -2, 20][: len(features)], 100], abs=1e-4)
    result = status_when(address, lambda it: it.nodes["a"].rows == rows and it.estimate == model)
    assert result.warnings == []


def test_learning_and_publishing_over_tls_resume_after_the_broker_restarts(spawn, tmp_path, broker):
    output = broker.url("model/{node}", tls=True)
    node = LiveNode(spawn, tmp_path, broker.url("air/#", tls=True), "--output", output)
    broker.await_subscription("air/#")
    broker.restart()
    broker.await_subscription("air/#", count=2)
    with broker.listening("model/a") as heard:
        broker.publish(numbered(0, 60))
        while json.loads(heard.get(timeout=60)).get("estimate") != LINE:
            pass
    assert "give the node a --state" in node.warns("kept no session")


def test_a_retained_message_is_learnt_once(spawn, tmp_path, broker):
    broker.publish([("air/yard", "1,3")], retain=True)
    start = (spawn, tmp_path, broker.url("air/#"), "--state", tmp_path / "state")
    node = LiveNode(*start)
    node.has_read(1)
    broker.restart()
    broker.await_subscription("air/#", count=2)
    node.stop()
    node = LiveNode(*start)
    broker.await_subscription("air/#", count=3)
    broker.publish([*numbered(2, 4), ("air/roof", "junk,1,2,3")])
    node.has_read(3, skipped=1)


def targets_learnt(log):
    return Counter(int(each["target"]) for each in events_in(log, "sample"))


@pytest.mark.slow
@pytest.mark.parametrize("is_killed", [False, True], ids=["stopped", "killed"])
def test_each_of_10_000_messages_is_learnt_once_through_restarts(
    spawn, tmp_path, broker, is_killed
):
    broker.restart(LONG_QUEUE)
    log = tmp_path / "log"
    start = (spawn, tmp_path, broker.url("air/#"), "--state", tmp_path / "state", "--output", log)
    node = LiveNode(*start)
    broker.await_subscription("air/#")
    for first in range(0, 10_000, 2_000):
        broker.publish(numbered(first, first + 700))
        broker.restart(LONG_QUEUE)
        broker.publish(numbered(first + 700, first + 1_400))
        node.when(lambda node, first=first: node.rows > first + 700)
        if is_killed:
            node.process.kill()
            node.process.wait()
        else:
            node.stop()
        broker.publish(numbered(first + 1_400, first + 2_000))
        node = LiveNode(*start)
    broker.publish([("air/roof", "the,last,of,all")])
    assert node.has_read(10_000, skipped=1).overflow == 0
    eventually(lambda: len(targets_learnt(log)) == 10_000)
    # After a kill, the output of the rows since the last checkpoint comes again.
    assert is_killed or set(targets_learnt(log).values()) == {1}


@pytest.mark.slow
@pytest.mark.parametrize("has_state", [False, True])
def test_a_burst_of_20_000_is_learnt_whole(spawn, tmp_path, broker, has_state):
    flags = ["--state", tmp_path / "state"] * has_state
    node = LiveNode(spawn, tmp_path, broker.url("air/#"), *flags)
    broker.await_subscription("air/#")
    broker.publish(numbered(0, 20_000))
    node.has_read(20_000)


def test_what_a_full_queue_drops_is_counted(spawn, tmp_path, broker):
    broker.restart("max_queued_messages 50")
    start = (spawn, tmp_path, broker.url("air/#"), "--state", tmp_path / "state")
    node = LiveNode(*start)
    broker.await_subscription("air/#")
    broker.publish(numbered(0, 30))
    node.has_read(30)
    node.stop()
    broker.publish(numbered(30, 130))
    node = LiveNode(*start)
    node.when(lambda node: node.rows > 30)
    broker.publish(numbered(130, 131))
    assert node.when(lambda node: node.rows + node.overflow == 131).overflow >= 50
    node.warns("max_queued_messages")


@pytest.mark.slow
def test_a_healthy_broker_gets_all_the_output_of_a_long_replay(tmp_path, broker):
    broker.restart(LONG_QUEUE)
    (tmp_path / "a.csv").write_text("x,y\n" + lines(0, 40_000))
    job = write_job(tmp_path, learner={"kind": "rls"}, output={"to": broker.url("model")})
    with broker.listening("model") as heard:
        assert run_json(job)["warnings"] == []
        rows = []
        while len(rows) < 40_000:
            event = json.loads(heard.get(timeout=60))
            rows += [event["row"]] * (event["type"] == "sample")
    assert rows == list(range(1, 40_001))


REFUSALS = {
    "not authorized": "mqtt://sensor:wrong/w?rd@127.0.0.1:{0.port}/air",
    "certificate verify failed": "mqtts://sensor:wrong@127.0.0.1:{0.tls_port}/air",
    "that port speaks TLS": "mqtt://sensor:wrong@127.0.0.1:{0.tls_port}/air",
    "wants a client certificate": "mqtts://127.0.0.1:{0.mutual_port}/air?ca=broker.crt",
    "refuses this node's certificate": (
        "mqtts://127.0.0.1:{0.mutual_port}/air?ca=broker.crt&cert=stranger.crt&key=stranger.key"
    ),
}


@pytest.mark.parametrize("complaint", REFUSALS)
def test_a_refusal_is_named_and_shows_no_password(spawn, tmp_path, broker, complaint):
    url = REFUSALS[complaint].format(broker)
    done = finished(LiveNode(spawn, tmp_path, url, cwd=broker.folder).process)
    assert complaint in refusal(done)
    assert "wrong" not in done.stderr
    assert "w?rd" not in done.stderr


def test_a_denied_output_stops_the_job(tmp_path, broker):
    (tmp_path / "a.csv").write_text("x,y\n" + lines(0, 10))
    job = write_job(tmp_path, learner={"kind": "rls"}, output={"to": broker.url("closed/model")})
    assert "denies output to this topic" in refusal(onehop("run", job))


def test_a_topic_that_the_broker_withholds_is_called_silent(spawn, tmp_path, broker):
    """Mosquitto's ACL file grants the subscription, and then sends nothing."""
    node = LiveNode(spawn, tmp_path, broker.url("closed/air"), data={"silent_after": 0.2})
    assert "the broker lets this user read it" in node.warns("is silent")


def test_a_password_may_hold_any_character(spawn, tmp_path, broker):
    node = LiveNode(spawn, tmp_path, f"mqtt://sensor:{PASSWORD}@127.0.0.1:{broker.port}/air/#")
    broker.await_subscription("air/#")
    broker.publish(numbered(0, 3))
    node.has_read(3)
    node.stop()
    log = node.process.stderr.read()
    assert not any(part in log for part in ("p@ss", "w?rd"))


@pytest.mark.parametrize(
    "url",
    [
        "mqtt://me:se/cr?et@host:99999/air",
        "mqtt://me:se?cret@host",
        "mqt://me:secret@host/air",
        "mqtt:/me:secret@host/air",
        "mqtt://me:secret/air",
        "mqtt://host/air?password=secret",
    ],
)
def test_no_message_shows_part_of_a_password(tmp_path, url):
    data = LINE_JOB["data"] | {"feeds": {"a": url}}
    said = refusal(onehop("run", write_job(tmp_path, **LINE_JOB | {"data": data})))
    assert not any(part in said.replace(str(tmp_path), "") for part in ("se/", "se?", "cr"))


def test_a_node_does_not_learn_from_its_own_output(spawn, tmp_path, broker):
    data = {"target": "target", "features": ["row"]}
    node = LiveNode(spawn, tmp_path, broker.url("#"), "--output", broker.url("model"), data=data)
    broker.await_subscription("#")
    with broker.listening("model") as heard:
        broker.publish([("air", '{"row": 1, "target": 3}')])
        heard.get(timeout=60)
    broker.publish([("air", "{")])
    node.has_read(1, skipped=1)


def test_peek_names_the_fields_and_its_lines_make_a_job(spawn, tmp_path, broker):
    peek = spawn("peek", broker.url("zb/#"), "--target", "plug/load")
    broker.await_subscription("zb/#")
    messages = []
    for x in range(100):
        messages += [("zb/room", json.dumps({"load": x % 7, "in": {"°C": x}, "model": "T1"}))]
        messages += [("zb/plug", json.dumps({"load": 2 * x + 1 + x % 7}))]
    broker.publish(messages)
    lines = finished(peek).stdout.partition("[data]")[2]
    (tmp_path / "sent.txt").write_text("".join(f"{topic} {text}\n" for topic, text in messages))
    job = tmp_path / "job.toml"
    job.write_text(f'[learner]\nkind = "rls"\n[data]\nfiles = "sent.txt"{lines}')
    result = run_json(job, "--simulate")
    assert result["parameters"] == ["room/load", "in.°C", "intercept"]
    assert result["estimate"] == pytest.approx([1, 2, 1], abs=1e-4)
