"""A job on this machine: a coordinator in this process, and one daemon process per file."""

import asyncio
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack

from coordinator.roster import Roster
from coordinator.server import Server
from node_service.site import Site
from onehop.endings import Referee, timed_out
from onehop.plan import Plan
from protocol.errors import BAD_INPUT, ERROR_PREFIX, InputError
from protocol.result import Result

_LOOK_INTERVAL = 0.025
_ANY_LOCAL_PORT = "tcp://127.0.0.1:0"
# The daemons share this machine's cores, so threads inside each would only fight.
_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def run_daemons(plan: Plan, watch: Callable[[Result], None] | None = None) -> Result:
    """Run the job to its end. `watch` is shown the result so far, many times a second."""
    return asyncio.run(_run(plan, watch))


async def _run(plan: Plan, watch: Callable[[Result], None] | None) -> Result:
    roster = Roster(plan.job, plan.topology)
    began = time.monotonic()
    referee = Referee(plan.job, began)
    with Server(roster, _ANY_LOCAL_PORT) as server, ExitStack() as stack:
        serving = asyncio.create_task(server.serve())
        stack.callback(serving.cancel)
        # Only this process holds the writing end. However it dies, the daemons read end-of-file.
        lifeline, held = os.pipe()
        stack.callback(os.close, lifeline)
        stack.callback(os.close, held)
        children: list[_Child] = []
        stack.callback(_end, children)
        for site in plan.sites:
            bind = plan.job.network.addresses.get(site.name, _ANY_LOCAL_PORT)
            children.append(_Child(site, server.address, bind, lifeline))

        while True:
            if (await asyncio.wait([serving], timeout=_LOOK_INTERVAL))[0]:
                serving.result()
            for child in children:
                if child.has_ended():
                    roster.mark_ended(child.name)
            now = time.monotonic()
            result = roster.result(now)
            if watch:
                watch(result)
            if final := referee.call(result, now) or timed_out(plan.job, result, now - began):
                return final


class _Child:
    def __init__(self, site: Site, coordinator: str, bind: str, lifeline: int) -> None:
        self.name = site.name
        # -P keeps the user's working folder, which may hold anything, off the import path.
        command = [sys.executable, "-P", "-m", "onehop", "node", f"--name={site.name}"]
        command += [f"--data={site.data}", f"--coordinator={coordinator}", f"--bind={bind}"]
        command += [f"--lifeline={lifeline}"]
        if site.covariance:
            command.append(f"--covariance={site.covariance}")
        self.errors = tempfile.TemporaryFile("w+", errors="replace")  # noqa: SIM115
        self.process = subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=self.errors,
            env=_ONE_THREAD | dict(os.environ),
            pass_fds=[lifeline],
            # Ctrl-C then reaches this process alone, which ends the others.
            process_group=0,
        )

    def has_ended(self) -> bool:
        """Raises the daemon's own complaint, if it ended on bad input."""
        if self.process.returncode is None and self.process.poll() is not None:
            self.errors.seek(0)
            said = self.errors.read()
            if self.process.returncode == BAD_INPUT:
                raise InputError(said.rpartition(ERROR_PREFIX)[2].strip())
            sys.stderr.write(said)
        return self.process.returncode is not None


def _end(children: list[_Child]) -> None:
    """These daemons store nothing, so there is nothing for them to finish."""
    for child in children:
        child.process.kill()
    for child in children:
        child.process.wait()
        child.errors.close()
