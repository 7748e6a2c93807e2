"""Checkpoints, with real daemons."""

import json
import random
import resource
import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from node_service.service.checkpoint.format import Checkpoint
from node_service.service.checkpoint.store import StateFolder
from node_service.service.checkpoint_writer import CheckpointWriter
from protocol.control import Assignment
from protocol.job import parse_job
from tests.support.cli import (
    events_in,
    eventually,
    finished,
    free_addresses,
    free_ports,
    refusal,
    status_when,
    write_job,
    write_parts,
)
from tests.support.live import LINE_JOB, LiveNode, connect, lines
from tests.support.simulation import regression, worst_distance
from tests.support.streams import weighted_fit


def saved_rows(state):
    try:
        learner = json.loads((state / "checkpoint.json").read_text())["checkpoint"]["learner"]
    except FileNotFoundError:
        return 0
    return learner["counts"][0] if learner else 0


@pytest.fixture
def start(spawn, tmp_path):
    def start(feed=tmp_path / "a.csv", *flags, **options):
        return LiveNode(spawn, tmp_path, feed, "--state", tmp_path / "state", *flags, **options)

    return start


@pytest.fixture
def after_100_rows(start, tmp_path):
    (tmp_path / "a.csv").write_text("x,y\n" + lines(0, 100))
    node = start()
    eventually(lambda: saved_rows(tmp_path / "state") == 100)
    node.stop()
    return tmp_path / "state" / "checkpoint.json"


@pytest.mark.slow
@pytest.mark.timeout(400)
def test_kills_lose_no_row_and_count_none_twice(spawn, tmp_path):
    kills = 50
    parts = regression([kills * 1500, 50])
    parts[0][0][::17, 1] = np.nan
    write_parts(tmp_path, parts)
    addresses = dict(zip("ab", free_addresses(2), strict=True))
    learner = {"kind": "rls", "forgetting": 0.99999}
    job = write_job(
        tmp_path, learner=learner, network={"addresses": addresses}, output={"estimate_interval": 9}
    )
    spawn("node", "--name", "b", "--job", job, "--data", tmp_path / "b.csv")
    flags = (
        "--name",
        "a",
        "--job",
        job,
        "--state",
        tmp_path / "state",
        "--output",
        tmp_path / "log",
    )

    chance = random.Random(0)
    for _ in range(kills):
        # Some die as they start, and some after a checkpoint or two.
        last_row = saved_rows(tmp_path / "state") + chance.randrange(1400)
        node = spawn("node", *flags, "--feed", f"file:{tmp_path}/a.csv?rate=1000")
        status_when(addresses["a"], lambda result, row=last_row: result.nodes["a"].rows >= row)
        node.kill()
        node.wait()
    assert saved_rows(tmp_path / "state") > 100 * kills

    spawn("node", *flags, "--data", tmp_path / "a.csv")
    result = status_when(addresses["a"], lambda result: result.status == "converged")
    complete = np.flatnonzero(~np.isnan(parts[0][0][:, 1])) + 1
    assert (result.nodes["a"].rows, result.nodes["a"].skipped) == (
        len(complete),
        kills * 1500 - len(complete),
    )
    assert worst_distance(result, weighted_fit(parts, 0.99999)) < 1e-6
    assert {each["row"] for each in events_in(tmp_path / "log", "sample")} == set(complete)


def test_a_followed_file_is_taken_up_after_rotating_twice_while_the_node_was_down(start, tmp_path):
    log = tmp_path / "sensor.log"
    log.write_text("x,y\n" + lines(0, 10))
    node = start(f"follow:{log}")
    node.has_read(10)
    node.stop()
    (tmp_path / "sensor.log.2").write_text("x,y\n" + lines(0, 15))
    (tmp_path / "sensor.log.1").write_text("x,y\n" + lines(15, 20))
    log.write_text("x,y\n" + lines(35, 7))
    node = start(f"follow:{log}")
    node.has_read(42)
    node.stop()
    node = start(f"follow:{log}")
    with log.open("a") as file:
        file.write(lines(42, 1))
    node.has_read(43)


def test_lms_resumes_from_its_estimate(start, tmp_path):
    (log := tmp_path / "sensor.log").write_text("x,y\n" + lines(0, 2000))
    node = start(f"follow:{log}", learner={"kind": "lms", "lags": 1})
    before = node.has_read(1999, skipped=1).estimate
    node.stop()
    node = start(f"follow:{log}", learner={"kind": "lms", "lags": 1})
    assert node.when(lambda node: node.estimate).estimate == pytest.approx(before, rel=1e-6)
    with log.open("a") as file:
        file.write(lines(2000, 1))
    node.has_read(2000, skipped=1)


def test_a_corrupt_checkpoint_falls_back_to_the_one_before(start, after_100_rows):
    after_100_rows.write_text(after_100_rows.read_text().replace('"counts":[100', '"counts":[900'))
    node = start()
    assert node.has_read(100)
    assert (
        "checkpoint.json is corrupt" in status_when(node.address, lambda result: True).warnings[0]
    )


def test_with_no_sound_checkpoint_the_node_stops_and_touches_nothing(start, after_100_rows):
    for path in after_100_rows.parent.glob("*.json"):
        path.write_text("{cut sho")
    assert "checkpoint.json is corrupt" in refusal(finished(start().process))
    assert after_100_rows.read_text() == "{cut sho"


def test_another_file_or_format_is_refused_and_the_checkpoint_kept(start, after_100_rows, tmp_path):
    content = after_100_rows.read_text()
    (tmp_path / "a.csv").write_text("x,y\n" + lines(1, 100))
    assert "does not begin with the 100 rows" in refusal(finished(start().process))
    assert saved_rows(tmp_path / "state") == 100

    after_100_rows.write_text(content.replace('"format":1', '"format":2', 1))
    assert "checkpoint format 2" in refusal(finished(start().process))


def test_a_changed_setting_keeps_what_was_learnt(start, after_100_rows):
    node = start("-", "--set", "learner.forgetting=0.5")
    node.has_read(100)
    assert "goes on from what it had learnt" in node.warns("learner.forgetting changed")


def test_other_columns_start_afresh_and_the_checkpoint_is_set_aside_whole(
    start, after_100_rows, tmp_path
):
    content = after_100_rows.read_bytes()
    assert "'z'" in refusal(finished(start(data={"features": ["z"]}).process))
    assert after_100_rows.read_bytes() == content

    for _ in range(2):
        node = start(data={"features": ["y"], "target": "x"})
        node.when(lambda node: node.rows == 100 and node.estimate == pytest.approx([0.5, -0.5]))
        said = node.warnings
        node.stop()
        (kept,) = after_100_rows.parent.glob("set-aside-*.json")
        assert kept.read_bytes() == content
    assert said == []


def test_a_coordinator_changes_a_live_job_and_the_sender_stays_connected(spawn, tmp_path):
    (hub,) = free_addresses(1)
    (port,) = free_ports(1)

    def coordinator(**learner):
        job = write_job(tmp_path, network={"nodes": ["a"]}, **LINE_JOB | {"learner": learner})
        return spawn("coordinator", job, "--bind", hub)

    def has_read(rows, words):
        status_when(hub, lambda it: it.nodes["a"].rows == rows and words in " ".join(it.warnings))

    first = coordinator(kind="rls")
    flags = ("--feed", f"tcp://127.0.0.1:{port}", "--state", tmp_path / "state")
    spawn("node", "--name", "a", "--coordinator", hub, *flags)
    with connect(port) as sender:
        sender.sendall(b"y,note,x\n3,a,1\n5,b,2\n")
        has_read(2, "")
        first.kill()
        first.wait()
        second = coordinator(kind="rls", forgetting=0.9)
        has_read(2, "goes on")
        sender.sendall(b"7,c,3\n")
        has_read(3, "goes on")
        second.kill()
        second.wait()
        coordinator(kind="lms")
        has_read(0, "learner.kind changed, so node 'a' starts afresh")
        sender.sendall(b"9,d,4\n")
        has_read(1, "set aside as")


def test_a_followed_file_is_taken_up_from_a_checkpoint_that_only_counts_records(
    start, after_100_rows, tmp_path
):
    """A replay's checkpoint has the form that the first release gave a followed file's."""
    (tmp_path / "a.csv.1").write_text("x,y\n" + lines(0, 110))
    (tmp_path / "a.csv").write_text(lines(110, 5))
    node = start(f"follow:{tmp_path / 'a.csv'}")
    node.has_read(115)
    assert node.warnings == []


def test_two_nodes_cannot_share_a_state_folder(start, after_100_rows):
    start().has_read(100)
    assert "in use by another running node" in refusal(finished(start().process))


def test_a_disk_that_takes_no_more_is_reported_and_the_last_checkpoint_kept(
    start, after_100_rows, tmp_path
):
    content, unlimited = after_100_rows.read_text(), resource.RLIM_INFINITY
    (tmp_path / "a.csv").write_text("x,y\n" + lines(0, 200))
    node = start(preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (100, unlimited)))
    node.has_read(200)
    assert "cannot write" in status_when(node.address, lambda result: result.warnings).warnings[0]
    assert after_100_rows.read_text() == content

    resource.prlimit(node.process.pid, resource.RLIMIT_FSIZE, (unlimited, unlimited))
    status_when(node.address, lambda result: not result.warnings)
    assert saved_rows(tmp_path / "state") == 200


def test_files_in_format_1_still_open(spawn, tmp_path):
    """These were written by the first release to have them. Never write them again."""
    shutil.copytree(
        Path(__file__).parents[1] / "compatibility" / "released" / "earlier",
        tmp_path,
        dirs_exist_ok=True,
    )
    (tmp_path / "a.csv").write_text("x,y\n" + lines(0, 100))
    (tmp_path / "b.csv").write_text("x\n3\n")
    node = LiveNode(spawn, tmp_path, "-", "--state", tmp_path / "state")
    assert node.when(
        lambda node: node.status == "converged" and node.rows == 100
    ).estimate == pytest.approx([2, 1])
    predicted = finished(spawn("predict", tmp_path / "result.json", tmp_path / "b.csv"))
    assert float(predicted.stdout.split()[1]) == pytest.approx(7)


def test_a_checkpoint_waits_until_the_outputs_of_its_rows_are_written(tmp_path):
    """A row that a checkpoint has passed is never read again, so its output would be lost."""
    assignment = Assignment(job=parse_job({}), neighbours={}, nodes=1, penalty_scale=1.0)
    checkpoint = Checkpoint(name="a", assignment=assignment, port=0)
    runner = SimpleNamespace(feed=None, checkpoint=lambda: checkpoint)
    outputs = SimpleNamespace(queued=3, written=2)
    outputs.wait_for = lambda count, within: outputs.written >= count
    writer = CheckpointWriter(StateFolder(tmp_path, "a"), outputs)
    writer.finish(runner)
    assert not (tmp_path / "checkpoint.json").exists()
    outputs.written = 3
    writer.finish(runner)
    assert writer.folder.read() == checkpoint
    writer.close()
