"""A daemon of `onehop run`: forked, or started as `python -m onehop.runtime.child NAME PIPE`.

Its config comes down the pipe, which keeps passwords off the command line. Only the parent holds
the other end, so however the parent dies, the pipe then closes and the daemon ends too.
"""

import os
import signal
import sys
import threading
from pathlib import Path
from typing import BinaryIO

import msgspec

from node_service.service.daemon import Daemon
from node_service.service.site import Site
from node_service.service.transport.listening import Listening
from onehop.runtime.logs import log_to_stderr
from onehop.runtime.service import until_signalled
from protocol.control import DIAL_ONLY
from protocol.errors import BAD_INPUT, ERROR_PREFIX, InputError


class ChildConfig(msgspec.Struct, frozen=True):
    site: Site
    coordinator: str
    # An address, or `DIAL_ONLY`.
    bind: str
    debug: bool = False

    def as_line(self) -> bytes:
        return msgspec.json.encode(self, enc_hook=lambda path: os.fsencode(path).hex()) + b"\n"


def _path_from(kind: type, text: str) -> Path:
    return Path(os.fsdecode(bytes.fromhex(text)))


_CONFIG_DECODER = msgspec.json.Decoder(ChildConfig, dec_hook=_path_from)


def _die_with_parent(pipe: BinaryIO) -> None:
    pipe.read()
    os._exit(1)


def serve(descriptor: int, forked: bool = False) -> None:
    """A forked daemon already has its parent's plugins."""
    signal.signal(signal.SIGHUP, signal.SIG_IGN)  # it has read nothing yet
    signal.signal(signal.SIGUSR1, signal.SIG_IGN)
    pipe = os.fdopen(descriptor, "rb", buffering=0)
    line = pipe.readline()
    if not line:
        return
    threading.Thread(target=_die_with_parent, args=[pipe], daemon=True).start()
    config = _CONFIG_DECODER.decode(line)
    if config.debug:
        log_to_stderr("text", debug=True)
    try:
        if config.site.plugins and not forked:
            from node_service.learners.plugins import load_plugins

            load_plugins(config.site.plugins)
        listening = None if config.bind == DIAL_ONLY else Listening(config.bind)
        daemon = Daemon(config.site, config.coordinator, listening)
        until_signalled(daemon.run(), daemon.reload, daemon.rejoin)
    except InputError as error:
        print(f"{ERROR_PREFIX}{error}", file=sys.stderr)
        sys.exit(BAD_INPUT)


if __name__ == "__main__":
    serve(int(sys.argv[2]))
