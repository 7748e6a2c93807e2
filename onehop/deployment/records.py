"""How a node or a coordinator on this host was started, so that `doctor` needs no flags."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path

from protocol.storage import Versioned
from protocol.transport.key_files import FORMAT, read_stored, write_stored

_FILE_NAME = "command.json"
_MAX_BYTES = 2**20


class Record(Versioned):
    arguments: list[str]
    # Where relative paths among them start.
    folder: str


def write_record(home: Path, arguments: Sequence[str], folder: Path) -> None:
    # An address among them may hold a password.
    write_stored(home / _FILE_NAME, Record(FORMAT, list(arguments), str(folder)), is_secret=True)


def records_in(homes: Iterable[Path]) -> list[Record]:
    """Only the caller's own, because a record may name a plugin, which is code."""
    paths = [home / _FILE_NAME for home in homes]
    own = (each for each in paths if os.access(each, os.R_OK) and each.stat().st_uid == os.getuid())
    return [read_stored(path, Record, "record", _MAX_BYTES) for path in own]
