"""`onehop coordinator --state`, with folders and files that it cannot use."""

import os
import resource
import shlex
import sqlite3
import subprocess
import sys
from contextlib import closing

import pytest
import yaml

from coordinator.store import FILE, open_store
from protocol.errors import InputError
from tests.coordinator.support import get, progress, reporting, status_when
from tests.support.cli import (
    eventually,
    finished,
    free_addresses,
    free_ports,
    onehop,
    refusal,
    write_job,
    write_parts,
)
from tests.support.simulation import regression


def execute(path, statement):
    with closing(sqlite3.connect(path)) as store:
        store.executescript(statement)


def overwrite_a_page(path):
    content = path.read_bytes()
    path.write_bytes(content[:4096] + b"\xff" * 4096 + content[8192:])


DAMAGE = {
    "text": (lambda path: path.write_text("hello\n" * 100), "is corrupt"),
    "cut short": (lambda path: os.truncate(path, 5000), "is corrupt"),
    "a page": (overwrite_a_page, "is corrupt"),
    "newer": (lambda path: execute(path, "PRAGMA user_version = 2"), "format 2, and this onehop"),
    "another's": (lambda path: execute(path, "PRAGMA application_id = 0"), "not a coordinator's"),
}


@pytest.fixture
def command(tmp_path):
    job = write_job(tmp_path, network={"nodes": ["a"]})
    return ["coordinator", job, "--bind", *free_addresses(1), "--state", tmp_path / "state"]


@pytest.mark.parametrize(("damage", "complaint"), DAMAGE.values(), ids=DAMAGE)
def test_a_file_that_cannot_be_used_is_refused_and_left(tmp_path, damage, complaint):
    with open_store(tmp_path):
        path = tmp_path / FILE
    damage(path)
    before = path.read_bytes()
    with pytest.raises(InputError, match=complaint), open_store(tmp_path):
        pass
    assert path.read_bytes() == before


def test_an_emptied_file_is_not_taken_for_a_new_one_in_silence(tmp_path, caplog):
    (tmp_path / FILE).touch()
    with open_store(tmp_path):
        assert "is empty" in caplog.text


def test_a_folder_that_cannot_be_written_or_is_in_use_is_refused(tmp_path, command):
    (tmp_path / "state").touch()
    assert "cannot keep state in" in refusal(onehop(*command))
    (tmp_path / "state").unlink()
    for _ in ("new", "as it was left"):
        with open_store(tmp_path / "state"):
            assert "in use by another coordinator" in refusal(onehop(*command, timeout=30))


def test_a_coordinator_that_cannot_write_goes_on_and_says_so(tmp_path, spawn, command):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))

    assert "cannot keep state in" in refusal(onehop(*command, preexec_fn=limit))
    with open_store(tmp_path / "state"):
        (port,) = free_ports(1)
    hub = spawn(*command, "--http", port, preexec_fn=limit)
    with reporting(command[3], {"a": progress()}):
        status = status_when(port, lambda status: status["warnings"])
        assert "cannot save its history" in status["warnings"][0]
        eventually(lambda: '"mse":[[' in get(port, "/history")[1])
    hub.terminate()
    done = finished(hub)
    assert (done.returncode, done.stderr.count("cannot save its history")) == (0, 1)
    assert "Traceback" not in done.stderr
    assert "is now lost" in done.stderr


def test_an_installed_coordinator_keeps_its_state(tmp_path, command):
    (systemctl := tmp_path / "systemctl").write_text("#!/bin/sh\n")
    systemctl.chmod(0o755)
    places = {"XDG_CONFIG_HOME": "config", "XDG_STATE_HOME": "var", "PATH": "."}
    environment = os.environ | {name: str(tmp_path / each) for name, each in places.items()}
    # Root's would be a service of the system's own.
    as_a_user = "import os; os.getuid = lambda: 1000; from onehop.cli import main; main()"
    words = [sys.executable, "-c", as_a_user, *map(str, command[:4]), "--install"]
    subprocess.run(words, env=environment, check=True)
    unit = (tmp_path / "config/systemd/user/onehop-coordinator.service").read_text()
    assert f"--state={tmp_path}/var/onehop/coordinator" in shlex.split(unit, comments=True)
    assert (tmp_path / "var/onehop/coordinator").is_dir()


def test_a_composed_coordinator_keeps_its_state_in_a_volume(tmp_path):
    write_parts(tmp_path, regression([20, 20]))
    assert onehop("compose", write_job(tmp_path), "--out", tmp_path / "bed").returncode == 0
    document = yaml.safe_load((tmp_path / "bed" / "docker-compose.yml").read_text())
    assert "--state=/state" in document["services"]["coordinator"]["command"]
    assert "coordinator-state:/state" in document["services"]["coordinator"]["volumes"]
    assert "coordinator-state" in document["volumes"]
