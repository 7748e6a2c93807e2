"""A job on this machine: a coordinator in this process, and one daemon process per file."""

import asyncio
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress

from coordinator.roster import Roster
from coordinator.server import listening
from onehop.child import Orders
from onehop.endings import Referee, timed_out
from onehop.plan import Plan
from protocol.errors import ERROR_PREFIX, InputError
from protocol.keys import COORDINATOR, Keyring
from protocol.result import Result

_LOOK_INTERVAL = 0.025
_GRACE_SECONDS = 1.0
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
    keyring = Keyring(keys, COORDINATOR) if (keys := plan.sites[0].keys) else None
    with listening(roster, _ANY_LOCAL_PORT, keyring) as server, ExitStack() as stack:
        serving = asyncio.create_task(server.serve())
        stack.callback(serving.cancel)
        children: list[_Child] = []
        stack.callback(_end, children)
        for site in plan.sites:
            bind = plan.job.network.addresses.get(site.name, _ANY_LOCAL_PORT)
            children.append(_Child(Orders(site, server.address, bind)))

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
    def __init__(self, orders: Orders) -> None:
        site = orders.site
        self.name, self.has_outputs = site.name, bool(site.outputs)
        reads_stdin = site.source.scheme == "stdin"
        writes_stdout = any(output.scheme == "stdin" for output in site.outputs)
        theirs, ours = os.pipe()
        self.lifeline = os.fdopen(ours, "wb", buffering=0)
        self.errors = tempfile.TemporaryFile()  # noqa: SIM115
        self.process = subprocess.Popen(
            # -P keeps the user's working folder, which may hold anything, off the import path.
            [sys.executable, "-P", "-m", "onehop.child", site.name, str(theirs)],
            stdin=None if reads_stdin else subprocess.DEVNULL,
            stdout=None if writes_stdout else subprocess.DEVNULL,
            stderr=self.errors,
            env=_ONE_THREAD | dict(os.environ),
            pass_fds=[theirs],
            # Ctrl-C then reaches this process alone. A terminal stops other groups that read it.
            start_new_session=reads_stdin,
            process_group=None if reads_stdin else 0,
        )
        self.lifeline.write(orders.as_line())
        os.close(theirs)
        self._said = 0

    def has_ended(self) -> bool:
        """Passes on the daemon's warnings. Raises its complaint, if it ended on bad input."""
        status = self.process.poll()
        said = os.pread(self.errors.fileno(), 2**20, self._said)
        said = said[: said.rfind(b"\n") + 1]
        warnings, _, complaint = said.decode(errors="replace").partition(ERROR_PREFIX)
        if complaint and status is not None:
            raise InputError(complaint.strip())
        if not complaint:
            self._said += len(said)
            for line in warnings.splitlines():
                print(f"{self.name}: {line}", file=sys.stderr)
        return status is not None


def _end(children: list[_Child]) -> None:
    """Those with outputs get a moment to finish writing. The others have nothing to finish."""
    for child in children:
        child.process.send_signal(signal.SIGTERM if child.has_outputs else signal.SIGKILL)
    deadline = time.monotonic() + _GRACE_SECONDS
    for child in children:
        with suppress(subprocess.TimeoutExpired):
            child.process.wait(max(deadline - time.monotonic(), 0))
        child.process.kill()
        child.process.wait()
        child.lifeline.close()
        child.errors.close()
