"""Starts the daemons of a local run as child processes, and ends them."""

import gc
import importlib
import os
import signal
import subprocess
import sys
import tempfile
import time
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NoReturn

from node_service.data.tables.delimited import LARGE_FILE_BYTES
from node_service.network.totals import SentTotals
from node_service.service.site import Site
from node_service.solve.messages import SolverConfig
from onehop.runtime.child import ChildConfig, serve
from onehop.runtime.service import ONE_THREAD
from protocol.codec import prepare_decoders
from protocol.control import ToNode
from protocol.errors import ERROR_PREFIX, InputError
from protocol.peer import Envelope

_GRACE_SECONDS = 1.0


@contextmanager
def launched(sites: Sequence[Site]) -> Iterator[list["Child"]]:
    """One daemon for each site, waiting for its config."""
    children: list[Child] = []
    if _may_fork():
        _prepare_for(sites)
    try:
        for site in sites:
            try:
                children.append(Child(site))
            except OSError as error:
                raise InputError(
                    f"cannot start more than {len(children):,} of {len(sites):,} daemons: "
                    f"{error.strerror}"
                ) from None
        if hasattr(os, "SCHED_BATCH") and len(children) > len(os.sched_getaffinity(0)):
            for child in children:
                child.take_turns()
        yield children
    finally:
        # Those with outputs get a moment to finish writing. The others have nothing to finish.
        for child in children:
            child.signal(signal.SIGTERM if child.site.outputs else signal.SIGKILL)
        deadline = time.monotonic() + _GRACE_SECONDS
        for child in children:
            child.end(deadline)


def _may_fork() -> bool:
    """A fork saves each daemon its imports, which are most of a short run. Threads forbid it."""
    tasks = Path("/proc/self/task")
    return tasks.is_dir() and len(list(tasks.iterdir())) == 1


def _prepare_for(sites: Sequence[Site]) -> None:
    """Do once what each forked daemon would do."""
    prepare_decoders(Envelope, ToNode, SolverConfig, SentTotals)
    paths = [site.source.path for site in sites if site.source.scheme == "file"]
    large = sum(path.is_file() and path.stat().st_size > LARGE_FILE_BYTES for path in paths)
    if large > 1 and ONE_THREAD.keys() <= os.environ.keys():
        importlib.import_module("node_service.data.tables.arrow")
        importlib.import_module("pyarrow.csv")


class Child:
    def __init__(self, site: Site) -> None:
        self.site = site
        self._reads_stdin = any(source.scheme == "stdin" for source in site.sources)
        self._writes_stdout = any(output.scheme == "stdin" for output in site.outputs)
        self._errors = tempfile.TemporaryFile()  # noqa: SIM115
        self._said = 0
        self._is_over = False
        theirs, ours = os.pipe()
        self._lifeline = os.fdopen(ours, "wb", buffering=0)
        self._process = None if _may_fork() else self._spawn(theirs)
        self._pid = self._process.pid if self._process else os.fork() or self._become(theirs)
        os.close(theirs)

    def _spawn(self, pipe: int) -> subprocess.Popen[bytes]:
        return subprocess.Popen(
            # -P keeps the user's working folder, which may hold anything, off the import path.
            [sys.executable, "-P", "-m", "onehop.runtime.child", self.site.name, str(pipe)],
            stdin=None if self._reads_stdin else subprocess.DEVNULL,
            stdout=None if self._writes_stdout else subprocess.DEVNULL,
            stderr=self._errors,
            env=ONE_THREAD | dict(os.environ),
            pass_fds=[pipe],
            # Ctrl-C then reaches this process alone. A terminal stops other groups that read it.
            start_new_session=self._reads_stdin,
            process_group=None if self._reads_stdin else 0,
        )

    def _become(self, pipe: int) -> NoReturn:
        """In the fork: all that `_spawn` arranges. It must never unwind into the parent's code."""
        try:
            gc.freeze()  # or collecting one of the parent's files would close a reused descriptor
            os.setsid() if self._reads_stdin else os.setpgid(0, 0)
            nothing = os.open(os.devnull, os.O_RDWR)
            os.dup2(0 if self._reads_stdin else nothing, 0)
            os.dup2(1 if self._writes_stdout else nothing, 1)
            os.dup2(self._errors.fileno(), 2)
            sys.stderr = os.fdopen(2, "w", buffering=1, errors="backslashreplace")
            os.closerange(3, pipe)
            os.closerange(pipe + 1, os.sysconf("SC_OPEN_MAX"))
            serve(pipe, forked=True)
        except Exception:
            traceback.print_exc()
        finally:
            os._exit(0)

    def take_turns(self) -> None:
        """Where cores are short, a thread that each message wakes should not cut into a step."""
        with suppress(OSError):
            os.sched_setscheduler(self._pid, os.SCHED_BATCH, os.sched_param(0))

    def instruct(self, config: ChildConfig) -> None:
        with suppress(BrokenPipeError):  # `has_ended` will say so
            self._lifeline.write(config.as_line())

    def _poll(self) -> bool:
        if self._process:
            return self._process.poll() is not None
        self._is_over = self._is_over or os.waitpid(self._pid, os.WNOHANG)[0] > 0
        return self._is_over

    def has_ended(self) -> bool:
        """Passes on the daemon's warnings. Raises its complaint, if it ended on bad input."""
        ended = self._poll()
        said = os.pread(self._errors.fileno(), 2**16, self._said)
        said = said[: said.rfind(b"\n") + 1]
        warnings, _, complaint = said.decode(errors="replace").partition(ERROR_PREFIX)
        if complaint and ended:
            raise InputError(complaint.strip())
        if not complaint:
            self._said += len(said)
            for line in warnings.splitlines():
                print(f"{self.site.name}: {line}", file=sys.stderr)
        return ended

    def signal(self, number: int) -> None:
        if not self._poll():
            os.kill(self._pid, number)

    def end(self, deadline: float) -> None:
        while not self._poll():
            if time.monotonic() >= deadline:
                self.signal(signal.SIGKILL)
            time.sleep(0.001)
        self._lifeline.close()
        self._errors.close()
