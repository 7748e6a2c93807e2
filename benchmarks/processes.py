"""Runs `onehop` as a user would, and reads its daemons' figures from Linux's /proc."""

import json
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

ONEHOP = [sys.executable, "-m", "onehop"]


def children(pid):
    return [int(each) for each in Path(f"/proc/{pid}/task/{pid}/children").read_text().split()]


def status_field(pid, field):
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return next((int(line.split()[1]) for line in lines if line.startswith(field)), 0)


def measure(job, *arguments, meddle=None):
    """The result, the whole command's seconds, and the most megabytes that a node held."""
    began, peak = time.perf_counter(), 0
    with tempfile.TemporaryFile() as output:
        run = subprocess.Popen([*ONEHOP, "run", job, "--json", *arguments], stdout=output)
        while run.poll() is None:
            with suppress(FileNotFoundError, ProcessLookupError):
                nodes = children(run.pid)
                if meddle and len(nodes) > 1:
                    meddle(nodes[1])
                    continue
                peak = max([peak, *(status_field(pid, "VmHWM") for pid in nodes)])
            with suppress(subprocess.TimeoutExpired):
                run.wait(0.05)
        seconds = time.perf_counter() - began
        output.seek(0)
        return json.load(output), seconds, peak / 1000
