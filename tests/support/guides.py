"""Runs a guide's console blocks in one shell, as a reader would."""

import os
import re
import signal
import subprocess
from contextlib import contextmanager, suppress

from tests.support.cli import eventually

# These only look at what other processes are doing, so a reader may run them again.
_POLLS = ("onehop status", "grep")


def steps_of(page):
    """Each command, with the lines shown as its output, and the host that its prompt names."""
    steps = []
    for block in re.findall(r"```(?:console|shell-session)\n(.*?)```", page, re.S):
        for line in block.splitlines():
            if prompt := re.match(r"\$ |(\w+)# ", line):
                steps.append([line[prompt.end() :], [], prompt[1]])
            elif line.startswith(">"):
                steps[-1][0] += "\n" + line[2:]
            else:
                steps[-1][1].append(line)
    return steps


def unmatched(shown, output):
    """The shown lines that the output lacks, in order. `...` stands for anything."""
    lines = iter(" ".join(line.split()) for line in output.splitlines())
    missing = []
    for line in filter(str.strip, shown):
        pattern = ".*".join(map(re.escape, " ".join(line.split()).split("...")))
        if line.strip() != "..." and not any(re.fullmatch(pattern, each) for each in lines):
            missing.append(line)
    return missing


@contextmanager
def shell(folder, environment):
    """Gives a function that runs one command, and returns its exit status and output."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(
        ["bash"], cwd=folder, env=environment, start_new_session=True, **pipes
    ) as process:
        count = 0

        def run(command):
            nonlocal count
            count += 1
            log = folder / f".output{count}"
            process.stdin.write(f"{{ {command}\n}} > {log} 2>&1 < /dev/null; echo $?\n")
            process.stdin.flush()
            return int(process.stdout.readline()), log.read_text()

        try:
            yield run
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def follow(page, folder, environment):
    with shell(folder, environment) as run:
        for command, shown, _ in steps_of(page):
            check_step(run, command, shown)


def check_step(run, command, shown):
    last = []

    def is_as_shown():
        last[:] = run(command)
        return last[0] == 0 and not unmatched(shown, last[1])

    with suppress(AssertionError):
        eventually(is_as_shown, within=60 if command.startswith(_POLLS) else 0, pause=0.1)
    assert last[0] == 0, (command, last[1])
    assert unmatched(shown, last[1]) == [], (command, last[1])
