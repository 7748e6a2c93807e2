"""Docker, and containers that stand for fresh Debian hosts."""

import os
import subprocess
from contextlib import contextmanager

from tests.support.cli import ROOT, lacks, need

# systemd cannot run in a plain container. This starts a unit as it would, but with no sandbox.
_SYSTEMCTL = """#!/usr/bin/python3
import os, re, shlex, subprocess, sys
if sys.argv[1] == "enable":
    os.execve("/usr/bin/systemctl", sys.argv, {"SYSTEMD_OFFLINE": "1"})
if sys.argv[1] == "restart":
    text = open("/etc/systemd/system/" + sys.argv[2]).read()
    unit = dict(re.findall(r"^(\\w+)=(.*)", text, re.M))
    subprocess.Popen(
        shlex.split(unit["ExecStart"]), user=unit["User"], cwd=unit["WorkingDirectory"], env={},
        stdin=subprocess.DEVNULL, stdout=open("/var/log/units", "a"), stderr=subprocess.STDOUT,
        start_new_session=True,
    )
"""
_BOOT = """
set -e
mkdir -p /run/systemd/system /run/sshd /root/.ssh /root/onehop
cp /lent/systemctl /usr/local/bin/
cp /lent/key /root/.ssh/id_ed25519
cp /lent/key.pub /root/.ssh/authorized_keys
printf 'StrictHostKeyChecking no\\nLogLevel ERROR\\n' > /root/.ssh/config
cd /source
cp -r pyproject.toml README.md protocol node_service coordinator onehop /root/onehop
/usr/sbin/sshd
"""
_PATH = "PATH=/usr/local/bin:/usr/sbin:/usr/bin:/bin"


def docker(*words, **options):
    command = ["docker", *words]
    return subprocess.run(command, capture_output=True, text=True, timeout=300, **options)


def need_base_image():
    need("docker")
    if docker("image", "inspect", "onehop-base").returncode:
        lacks("the image that .ci/base-image makes")


@contextmanager
def fresh_hosts(names, folder):
    """Each has a copy of the project and root's ssh key, on a network with no way out.

    Gives a function that runs a command on a host, and returns its exit status and output.
    """
    need_base_image()
    network = f"onehop{os.getpid()}hosts"

    def run(host, command):
        flags = ("--workdir=/root", "--env", _PATH, f"{network}-{host}")
        done = docker("exec", *flags, "bash", "-c", f"exec 2>&1; {command}")
        return done.returncode, done.stdout + done.stderr

    (folder / "systemctl").write_text(_SYSTEMCTL)
    (folder / "systemctl").chmod(0o755)
    lent = (f"--volume={folder}:/lent", f"--volume={ROOT}:/source:ro")
    try:
        assert docker("network", "create", "--internal", network).returncode == 0
        for name in names:
            flags = (f"--name={network}-{name}", f"--network={network}", f"--network-alias={name}")
            started = docker("run", "-d", "--init", *flags, *lent, "onehop-base", "sleep", "3600")
            assert started.returncode == 0, started.stderr
        assert run(names[0], "ssh-keygen -q -t ed25519 -N '' -f /lent/key")[0] == 0
        for name in names:
            status, output = run(name, _BOOT)
            assert status == 0, output
        yield run
    finally:
        docker("rm", "--force", *(f"{network}-{name}" for name in names))
        docker("network", "rm", network)
