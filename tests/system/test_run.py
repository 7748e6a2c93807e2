"""`onehop run` and `init`, from the outside: what they print, refuse and leave behind."""

import json
import os
import signal
import socket
import subprocess
from pathlib import Path

import pytest

from tests.support.cli import (
    ROOT,
    children_of,
    eventually,
    free_addresses,
    is_running,
    onehop,
    refusal,
    run_json,
    status_is,
    write_job,
    write_parts,
)
from tests.support.simulation import distance, pooled_fit, regression

PARTS = regression([20, 30, 10])
FOR_EVER = ("--set", "run.tolerance=0")


@pytest.fixture
def files(tmp_path):
    return write_parts(tmp_path, PARTS)


@pytest.fixture
def job(tmp_path, files):
    return write_job(tmp_path)


def test_files_and_a_target_are_enough(files):
    done = onehop("run", *files, "--target", "y")
    rows = dict(line.split()[:2] for line in done.stdout.splitlines() if line.split()[1:])
    printed = [float(rows[name]) for name in ("x0", "x1", "x2", "intercept")]
    assert distance(printed, pooled_fit(PARTS)) < 1e-6
    assert "converged: 3 nodes, 60 rows" in done.stdout
    assert (done.returncode, done.stderr) == (0, "")


def test_the_saved_result_is_the_printed_one(job, tmp_path):
    result = run_json(job, "--simulate", "--out", tmp_path / "new" / "out")
    assert json.loads((tmp_path / "new" / "out" / "result.json").read_text()) == result
    assert (result["format"], list(result["nodes"])) == (1, ["a", "b", "c"])


def test_a_plain_job_does_not_wait_for_heavy_imports():
    job, environment = (
        ROOT / "examples/rents/job.toml",
        os.environ | {"PYTHONPROFILEIMPORTTIME": "1"},
    )
    done = onehop("run", job, env=environment)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert (done.returncode, "numpy" in imported) == (0, True)
    assert imported.isdisjoint({"aiohttp", "matplotlib", "networkx", "scipy"})


def test_names_stay_text_through_init_and_run(tmp_path):
    (folder := tmp_path / "my [data]").mkdir()
    paths = [folder / "--rm [b].csv", folder / 'say "hi".csv']
    for path in paths:
        path.write_text('"[bold]x""\\",y\n1,3\n2,5\n4,9\n')
    job = tmp_path / "job.toml"
    assert onehop("init", *paths, "--target", "y", "--out", job).returncode == 0
    assert '[bold]x"\\' in onehop("run", job).stdout
    text = job.read_text()
    assert "File exists" in refusal(onehop("init", *paths, "--target", "y", "--out", job))
    assert job.read_text() == text


def test_a_missing_file(files):
    assert "nowhere.csv" in refusal(onehop("run", *files, "nowhere.csv", "--target", "y"))


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("x0,x1,y\n1,2,3\n", "b.csv has no column 'x2'"),
        ("x0,x1,x2\n1,2,3\n", "b.csv has no column 'y'"),
        ("x0,x1,x2,y\n1,2,3,4\n1,two,3,4\n", "b.csv, line 3, column 'x1': 'two' is not a number"),
    ],
)
def test_a_bad_file_gets_one_message(job, files, text, complaint):
    files[1].write_text(text)
    done = onehop("run", job)
    assert complaint in refusal(done)
    assert len(done.stderr.splitlines()) == 1


@pytest.mark.parametrize(
    ("sections", "complaint"),
    [
        ({"network": {"topolgy": "ring"}}, "did you mean 'topology'"),
        ({"network": {"edges": [["a", "b"]]}}, "disconnected"),
        ({"learner": {"weight": "x0"}}, "a weight cannot be negative"),
    ],
)
def test_a_bad_job_gets_one_message(tmp_path, files, sections, complaint):
    assert complaint in refusal(onehop("run", write_job(tmp_path, **sections)))


def test_two_files_with_one_name(tmp_path, files):
    (tmp_path / "other").mkdir()
    twin = write_parts(tmp_path / "other", PARTS[:1])
    assert "duplicate node name 'a'" in refusal(onehop("run", *files, *twin, "--target", "y"))


def test_a_busy_port(job):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"tcp://127.0.0.1:{taken.getsockname()[1]}"
        for command in (
            ("run", job, "--set", f"network.addresses.b={address}"),
            ("coordinator", job, "--bind", address),
        ):
            assert f"{address}: the port is already in use" in refusal(onehop(*command))


@pytest.mark.parametrize("flags", [(), ("--simulate",)])
def test_a_timeout_ends_the_run(job, flags):
    result = run_json(job, *FOR_EVER, "--set", "run.timeout=0.5", *flags, expect=3)
    assert (result["status"], result["reason"]) == ("unconverged", "stopped at run.timeout = 0.5")


@pytest.fixture
def under_way(spawn, job):
    """Starts a run, and returns it with node c's process id once that node is stepping."""

    def start(*flags):
        (address,) = free_addresses(1)
        run = spawn("run", job, "--json", "--set", f"network.addresses.c={address}", *flags)
        return run, status_is(address, "running").nodes["c"].pid

    return start


@pytest.mark.parametrize("blow", [signal.SIGKILL, signal.SIGSTOP])
def test_a_daemon_that_dies_or_freezes_does_not_hang_the_run(under_way, blow):
    run, victim = under_way("--set", "faults.delay=0.02", "--set", "network.peer_timeout=2")
    os.kill(victim, blow)
    result = json.loads(run.communicate(timeout=60)[0])
    assert (run.returncode, result["status"]) == (3, "partial")
    assert result["nodes"]["c"]["status"] == "lost"
    assert distance(result["estimate"], pooled_fit(PARTS[:2])) < 1e-6
    assert not is_running(victim)


@pytest.mark.skipif(not hasattr(os, "SCHED_BATCH"), reason="this scheduling policy is Linux's")
def test_daemons_take_turns_if_they_outnumber_the_cores(under_way):
    _, pid = under_way(*FOR_EVER)
    is_crowded = len(os.sched_getaffinity(0)) < len(PARTS)
    expected = os.SCHED_BATCH if is_crowded else os.sched_getscheduler(0)
    assert os.sched_getscheduler(pid) == expected


def test_daemons_are_forked_and_so_import_nothing_again(under_way, monkeypatch):
    """NumPy starts threads if it is imported too early, and a process with threads cannot fork."""
    monkeypatch.delenv("OPENBLAS_NUM_THREADS")
    run, pid = under_way(*FOR_EVER)
    assert (
        Path(f"/proc/{pid}/cmdline").read_bytes() == Path(f"/proc/{run.pid}/cmdline").read_bytes()
    )


def test_daemons_that_all_die_at_birth_do_not_hang_the_run(spawn, job):
    run = spawn("run", job, "--json", *FOR_EVER)
    eventually(lambda: len(children_of(run.pid)) == 3)
    for child in children_of(run.pid):
        os.kill(child, signal.SIGKILL)
    assert json.loads(run.communicate(timeout=60)[0])["status"] == "failed"
    assert run.returncode == 3


@pytest.mark.parametrize("blow", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_no_child_outlives_the_run(under_way, blow):
    run, _ = under_way(*FOR_EVER)
    children = children_of(run.pid)
    assert len(children) == 3
    run.send_signal(blow)
    eventually(lambda: run.poll() is not None and not any(map(is_running, children)), within=2)
    assert run.returncode in (128 + blow, -signal.SIGKILL)
    assert run.stderr.read() == ""


def test_a_terminal_shows_live_progress(spawn, job):
    screen, terminal = os.openpty()
    environment = os.environ | {"TERM": "xterm"}
    spawn("run", job, *FOR_EVER, stderr=terminal, stdout=subprocess.DEVNULL, env=environment)
    os.close(terminal)
    with os.fdopen(screen, "rb", buffering=0) as shown:
        assert eventually(lambda: b"3 running" in shown.read(4096))


def test_a_node_in_a_long_run_of_lockstep_rounds_still_answers_and_heals(under_way):
    """`under_way` has had an answer from it. A stopped neighbour must not hold it for ever."""
    lockstep = ["--set", "run.mode=lockstep", "--set", "network.peer_timeout=2"]
    run, victim = under_way(*FOR_EVER, *lockstep, "--set", "run.max_steps=2000")
    os.kill(victim, signal.SIGSTOP)
    result = json.loads(run.communicate(timeout=60)[0])
    assert result["nodes"]["c"]["status"] == "lost"
    assert distance(result["nodes"]["a"]["estimate"], pooled_fit(PARTS[:2])) < 1e-9
