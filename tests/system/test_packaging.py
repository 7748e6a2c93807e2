"""The package as a stranger gets it, and the README's commands as they would type them."""

import os
import re
import shlex
import shutil
import subprocess
import sys
import sysconfig
from functools import partial
from pathlib import Path

import pytest

from tests.support.cli import ROOT, SHARED, need, onehop
from tests.support.containers import fresh_hosts
from tests.support.guides import check_step, follow, steps_of

THREE_MACHINES = ROOT / "docs" / "guides" / "three-machines.md"


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """The environment of a shell in which `onehop` is a wheel's, far from the checkout."""
    folder = tmp_path_factory.mktemp("installed")
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", folder]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    home = folder / "elsewhere"
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", home], check=True)
    pip = [sys.executable, "-m", "pip", "--python", home / "bin" / "python", "install"]
    subprocess.run([*pip, "--no-deps", "--no-index", *folder.glob("*.whl")], check=True)
    # The dependencies are borrowed, so the test needs no network. The checkout is not.
    (packages,) = home.glob("lib/python*/site-packages")
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    environment = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
    return environment | {"PATH": f"{home / 'bin'}:{os.defpath}"}


def test_the_demo_runs_from_a_wheel(tmp_path, installed):
    # A folder of the user's that shares a name with one of ours must not be imported.
    (tmp_path / "protocol").mkdir()
    (tmp_path / "protocol" / "__init__.py").write_text("raise SystemExit(9)")
    done = subprocess.run(
        ["onehop", "demo"], cwd=tmp_path, env=installed, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert float(re.search(r"pooled fit: (\S+)", done.stdout)[1]) < 1e-6


@pytest.mark.parametrize(
    "guide",
    sorted(set(ROOT.glob("docs/guides/*.md")) - {THREE_MACHINES}),
    ids=lambda path: path.stem,
)
def test_a_guide_runs_as_written(tmp_path, installed, guide, request):
    if guide.stem == "four-hospitals":
        request.getfixturevalue("real_data")
        shutil.copytree(SHARED / "data" / "heart-disease", tmp_path, dirs_exist_ok=True)
    page = guide.read_text(encoding="utf-8")
    if "mosquitto_pub" in page:
        need("mosquitto", "mosquitto_pub")
        installed = installed | {
            "PATH": f"{installed['PATH']}:{Path(shutil.which('mosquitto')).parent}"
        }
    follow(page, tmp_path, installed)


@pytest.mark.slow
@pytest.mark.timeout(900)
@pytest.mark.containers
def test_ten_commands_take_three_fresh_hosts_to_an_encrypted_network(tmp_path):
    rents = {"north": "40,610\n65,905", "south": "90,1190\n55,770", "west": "120,1580"}
    steps = steps_of(THREE_MACHINES.read_text(encoding="utf-8"))
    assert len(steps) <= 10
    with fresh_hosts(list(rents), tmp_path) as run:
        for host, rows in rents.items():
            run(host, f"echo 'area,rent\n{rows}' > /srv/rents.csv")
        for command, shown, host in steps:
            check_step(partial(run, host), command, shown)
        assert run("south", "onehop status tcp://north:7000 --timeout 2")[0] == 2
        for host in rents:
            check_step(partial(run, host), "onehop doctor", ["No check failed."])
            assert run(host, "systemd-analyze verify /etc/systemd/system/onehop-*") == (0, "")
            assert run(host, "grep -h User= /etc/systemd/system/onehop-node*") == (
                0,
                "User=onehop\n",
            )


def test_every_link_in_the_manual_leads_somewhere():
    for page in [*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")]:
        for path, anchor in re.findall(r"\]\(([^):#]*)(?:#([^)]*))?\)", page.read_text("utf-8")):
            target = page.parent / path if path else page
            assert target.exists(), (page.name, path)
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
                anchors = [
                    re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings
                ]
                assert anchor in anchors, (page.name, path, anchor)


@pytest.mark.parametrize(
    "page",
    [
        "README.md",
        *(
            f"docs/{each}.md"
            for each in ("streams", "statistics", "security", "python", "tracking")
        ),
        *(
            pytest.param(f"docs/{each}.md", marks=pytest.mark.slow)
            for each in ("applications", "insight")
        ),
    ],
)
def test_the_commands_on_a_page_work(tmp_path, page):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    blocks = re.findall(r"```console\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.S)
    commands = re.findall(r"^\$ onehop (.*)", "".join(blocks), re.M)
    assert commands
    for command in commands:
        words = []
        for word in shlex.split(command, comments=True):
            words += sorted(tmp_path.glob(word)) if "*" in word else [word]
        done = onehop(*words, cwd=tmp_path)
        assert done.returncode == 0, (command, done.stderr)


def test_the_python_on_the_python_page_works(tmp_path):
    """As one script, each block carrying on from the last."""
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    page = (ROOT / "docs" / "python.md").read_text(encoding="utf-8")
    (tmp_path / "page.py").write_text("\n".join(re.findall(r"```python\n(.*?)```", page, re.S)))
    done = subprocess.run([sys.executable, "page.py"], cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.count("converged") == 3
