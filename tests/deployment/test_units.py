"""The systemd units: those that are shipped, and those that `--install` writes."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from onehop.deployment.units import Sandbox, node_unit_name, unit_text
from tests.support.cli import ROOT, need, onehop

SHIPPED = sorted((ROOT / "deploy" / "systemd").iterdir())


def settings_of(text):
    return dict(re.findall(r"^(\w+)=(.*)", text, re.M))


def verify(path):
    need("systemd-analyze")
    done = subprocess.run(["systemd-analyze", "verify", path], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert path.name not in done.stderr


@pytest.mark.parametrize("unit", SHIPPED, ids=lambda path: path.name)
def test_a_shipped_unit_is_sound_and_uses_real_flags(tmp_path, unit):
    text = unit.read_text()
    _, command, *words = settings_of(text)["ExecStart"].split()
    described = onehop(command, "--help").stdout
    assert all(f"{word} " in described for word in words if word.startswith("--"))
    # A SIGHUP that comes before Python has started counts as a clean exit.
    assert settings_of(text)["Restart"] == "always"
    copy = tmp_path / unit.name.replace("@", "@site-1")
    copy.write_text(text.replace("/opt/onehop/bin/onehop", sys.executable))
    verify(copy)


def test_the_node_unit_keeps_a_hyphen_and_starts_where_it_may_write():
    """systemd turns a hyphen into a slash in %I, and not in %i."""
    settings = settings_of((ROOT / "deploy" / "systemd" / "onehop-node@.service").read_text())
    assert "--name %i " in settings["ExecStart"]
    assert settings["WorkingDirectory"] == f"%S/{settings['StateDirectory']}"


def test_a_written_unit_keeps_a_users_words_as_text(tmp_path):
    name = 'site-1 "%h" $HOME;'
    outputs = tmp_path / "my outputs"
    sandbox = Sandbox("onehop", [], [outputs])
    text = unit_text(name, [sys.executable, f"--name={name}"], Path("/"), tmp_path / "env", sandbox)
    (path := tmp_path / node_unit_name(name)).write_text(text)
    verify(path)
    settings = settings_of(text.replace("%%", "%").replace("$$", "$"))
    assert shlex.split(settings["ExecStart"])[1:] == [f"--name={name}"]
    assert shlex.split(settings["ReadWritePaths"]) == [str(outputs)]
    assert path.name.startswith("onehop-node@site-1")
