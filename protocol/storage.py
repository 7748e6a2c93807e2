"""Stored files: versioned, replaced whole or not at all, and under names that are safe."""

import os
from functools import partial
from pathlib import Path
from urllib.parse import quote

import msgspec

from protocol.errors import InputError


class Versioned(msgspec.Struct):
    """All that every format of a stored file has in common, so it can be read first."""

    format: int


def check_format(content: str | bytes, readable: int, origin: object, what: str) -> None:
    """Refuse JSON of another version. `origin` and `what` name the file and its kind."""
    version = msgspec.json.decode(content, type=Versioned).format
    if version != readable:
        raise InputError(
            f"{origin} is in {what} format {version}, and this onehop reads {readable}"
        )


def write_atomically(
    path: Path, content: bytes, keep_old_as: Path | None = None, mode: int = 0o666
) -> None:
    """Neither a crash nor a full disk can leave `path` half written."""
    draft = path.with_name(f".{path.name}.draft")
    try:
        draft.unlink(missing_ok=True)  # one left by a crash would keep its own mode
        with open(draft, "xb", opener=partial(os.open, mode=mode)) as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if keep_old_as and path.exists():
            path.replace(keep_old_as)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    folder = os.open(path.parent, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)


def path_safe(name: str) -> str:
    """A name that cannot reach into another folder, or act as a wildcard in an MQTT topic."""
    safe = "".join(quote(each, safe="") if each in "/\\%+#?" else each for each in name)
    return safe if safe.strip(".") else safe.replace(".", "%2E")
