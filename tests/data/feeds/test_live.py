"""Real daemons on each kind of live feed, with their outputs."""

import json
import signal
import subprocess

import pytest
import zmq

from protocol.limits import MAX_LINE_LENGTH, MAX_MESSAGE_BYTES
from tests.support.cli import (
    events_in,
    eventually,
    free_addresses,
    free_ports,
    onehop,
    run_json,
    status_when,
    write_job,
)
from tests.support.live import LINE_JOB, LiveNode, connect, lines

LINE = pytest.approx([2, 1], abs=1e-4)


def test_a_tcp_listener_takes_senders_in_turn_and_skips_what_is_bad(spawn, tmp_path):
    (port,) = free_ports(1)
    node = LiveNode(spawn, tmp_path, f"tcp://127.0.0.1:{port}")
    with connect(port) as sender:
        junk = "nan,1\n1,inf\n1,2,3\n" + "7" * (MAX_LINE_LENGTH + 9) + ",1\n"
        sender.sendall((lines(0, 50) + junk + lines(50, 50) + "5,1").encode())
    node.has_read(100, skipped=5)
    with connect(port) as sender:
        sender.sendall(b'y,x\n21,10\n{"x": 20, "y": 41}\n')
        assert node.has_read(102, skipped=5).estimate == LINE


def test_a_fast_tcp_sender_is_slowed_and_loses_nothing(spawn, tmp_path):
    (port,) = free_ports(1)
    node = LiveNode(spawn, tmp_path, f"tcp://127.0.0.1:{port}")
    with connect(port) as sender:
        sender.sendall(lines(0, 100_000).encode())
    assert node.has_read(100_000).overflow == 0


def test_a_followed_file_may_appear_grow_rotate_and_be_truncated(spawn, tmp_path):
    log = tmp_path / "sensor.log"
    node = LiveNode(spawn, tmp_path, f"follow:{log}")
    node.has_read(0)
    log.write_text("x,y\n" + lines(0, 10) + "30,6")
    node.has_read(10)
    with log.open("a", buffering=1) as old:
        old.write("1\n")
        node.has_read(11)
        log.rename(tmp_path / "sensor.log.1")
        old.write(lines(10, 4))
    log.write_text("y,x\n41,20\n")
    node.has_read(16)
    log.write_text("x,y\n" + lines(20, 30))
    node.has_read(46)
    # With no header, a new file is taken to go on as the last one did.
    log.write_text(lines(60, 5))
    assert node.has_read(51).estimate == LINE


def test_standard_input_to_standard_output(tmp_path):
    job = write_job(tmp_path, **LINE_JOB)
    done = onehop("run", job, "--set", "data.feeds.a=-", "--output", "-", input=lines(0, 300))
    events = [json.loads(line) for line in done.stdout.splitlines()]
    samples = [each for each in events if each["type"] == "sample"]
    assert [each["row"] for each in samples] == list(range(1, 301))
    assert samples[-1]["residual"] == pytest.approx(0, abs=1e-3)
    assert (events[-1]["status"], events[-1]["estimate"]) == ("converged", LINE)
    assert done.returncode == 0


def test_a_reader_that_stalls_slows_the_feed_but_not_the_daemon(spawn, tmp_path):
    (tmp_path / "a.csv").write_text("x,y\n" + lines(0, 20_000))
    node = LiveNode(spawn, tmp_path, tmp_path / "a.csv", "--output", "-")
    counts = []

    def has_stood_still(node):
        counts.append(node.rows)
        return node.rows and counts[-20:] == 20 * [node.rows]

    assert node.when(has_stood_still).rows < 10_000
    rows = []
    for event in map(json.loads, node.process.stdout):
        if event.get("status") == "converged":
            break
        rows += [event["row"]] * (event["type"] == "sample")
    assert rows == list(range(1, 20_001))


def test_a_replay_keeps_to_its_rate(tmp_path):
    (tmp_path / "a.csv").write_text("x,y\n" + lines(0, 101))
    job = write_job(tmp_path, learner={"kind": "rls"}, data={"rate": 20}, output={"to": "log"})
    run_json(job, "--simulate")
    times = [each["time"] for each in events_in(tmp_path / "log", "sample")]
    assert times[-1] - times[0] == pytest.approx(5, abs=0.06)


@pytest.fixture
def publisher():
    """Binds a publisher, and returns it once somebody has subscribed."""
    with zmq.Context() as context:
        sockets = []

        def bind(address):
            sockets.append(socket := context.socket(zmq.XPUB))
            socket.linger = socket.sndhwm = 0

            def bound():
                try:
                    return socket.bind(address)
                except zmq.ZMQError:
                    return None

            eventually(bound)
            assert socket.poll(60_000)
            socket.recv()
            return socket

        yield bind
        for socket in sockets:
            socket.close()


def test_a_zeromq_subscription_outlives_its_publisher_and_an_oversized_frame(
    spawn, tmp_path, publisher
):
    (address,) = free_addresses(1)
    node = LiveNode(spawn, tmp_path, address.replace("tcp", "zmq") + "/air")
    socket = publisher(address)
    for frames in ([b"air 1,3"], [b"water 1,100"], [b"air", b'{\n"x": 2,\n"y": 5\n}']):
        socket.send_multipart(frames)
    node.has_read(2)
    socket.close()
    socket = publisher(address)
    socket.send(b"air " + bytes(MAX_MESSAGE_BYTES))
    eventually(lambda: socket.poll(100) and socket.recv() == b"\x01air")
    socket.send(b"air " + lines(5, 3).encode())
    assert node.has_read(5).estimate == LINE


def test_a_zeromq_feed_reads_every_frame_and_only_its_own_topic(spawn, tmp_path, publisher):
    (address,) = free_addresses(1)
    node = LiveNode(spawn, tmp_path, address.replace("tcp", "zmq") + "/room1")
    socket = publisher(address)
    for frames in ([b"room10", b"1,50"], [b"room10 1,60"], [b"room1", b"1,3", b"2,5", b"3,7"]):
        socket.send_multipart(frames)
    node.when(lambda node: (node.rows, node.skipped, node.estimate) == (3, 0, LINE))


def test_rows_that_come_too_fast_by_zeromq_are_counted(spawn, tmp_path, publisher):
    (address,) = free_addresses(1)
    node = LiveNode(spawn, tmp_path, address.replace("tcp", "zmq"))
    socket, payload = publisher(address), lines(0, 100).replace(",", "," + " " * 200).encode()
    for _ in range(3000):
        socket.send(payload)
    assert node.when(lambda node: node.rows + node.overflow == 300_000).overflow > 0


def test_a_node_with_no_rows_follows_and_can_be_watched_and_interrupting_keeps_the_model(
    spawn, tmp_path
):
    ports, (address,) = free_ports(2), free_addresses(1)
    feeds = {name: f"tcp://127.0.0.1:{port}" for name, port in zip("ab", ports, strict=True)}
    sections = LINE_JOB | {"data": LINE_JOB["data"] | {"feeds": feeds}}
    job = write_job(tmp_path, network={"addresses": {"a": address}}, **sections)
    run = spawn("run", job, "--json", stderr=subprocess.DEVNULL)
    with connect(ports[1]) as sender:
        sender.sendall(lines(0, 200).encode())
    status_when(address, lambda result: result.estimate)
    watch = spawn("watch", address, "--json")
    assert any(json.loads(line)["estimate"] == LINE for line in watch.stdout)
    assert "a  running" in spawn("watch", address).stdout.readline()

    run.send_signal(signal.SIGINT)
    result = json.loads(run.communicate(timeout=5)[0])
    assert (run.returncode, result["reason"], result["nodes"]["a"]["rows"]) == (
        130,
        "interrupted",
        0,
    )
    assert result["estimate"] == LINE


def test_a_name_cannot_steer_an_output_into_another_folder(tmp_path):
    (tmp_path / "a.csv").write_text("x,y\n" + lines(0, 5))
    job = write_job(tmp_path, network={"nodes": ["../up"]}, output={"to": "out/{node}"})
    run_json(job, "--simulate")
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["..%2Fup"]
