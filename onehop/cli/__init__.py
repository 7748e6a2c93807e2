"""The `onehop` command. It imports little until its signals are set."""

import atexit
import gc
import io
import os
import signal
import sys
from types import FrameType
from typing import Any

from protocol.errors import BAD_INPUT, ERROR_PREFIX, InputError

_SERVICES = ("coordinator", "join", "node")
# Python's 700 makes imports a tenth slower, and they leave nothing to collect.
_OBJECTS_BETWEEN_COLLECTIONS = 200_000


def __getattr__(name: str) -> Any:
    if name != "onehop":
        raise AttributeError(f"module 'onehop.cli' has no attribute {name!r}")
    from onehop.cli.commands import onehop

    return onehop


def _leave(number: int, frame: FrameType | None) -> None:
    """Unwind, so that children are ended and scratch files removed."""
    raise SystemExit(128 + number)


def main() -> None:
    command = sys.argv[1] if sys.argv[1:] else ""
    if command in _SERVICES:
        # It asks a node to read its data again, and until the node is up there is none to read.
        signal.signal(signal.SIGHUP, signal.SIG_IGN)
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    from onehop.cli.commands import onehop
    from onehop.runtime.service import ONE_THREAD

    if command in ("run", "demo"):  # before NumPy is imported
        os.environ.update(ONE_THREAD | dict(os.environ))
    # A last collection would only free what is about to go, and costs a tenth of a short command.
    atexit.register(gc.freeze)
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, _leave)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        onehop(prog_name="onehop")
    except InputError as error:
        print(f"{ERROR_PREFIX}{error}", file=sys.stderr)
        sys.exit(BAD_INPUT)
