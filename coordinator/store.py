"""Opens the SQLite file in which a coordinator keeps what must outlast it."""

import logging
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from protocol.errors import InputError, trying_to

log = logging.getLogger("onehop")

FILE = "coordinator.sqlite"
# Covers the tables, and what their blobs hold.
FORMAT = 1
_APPLICATION_ID = int.from_bytes(b"1hop")
_SCHEMA = f"""
BEGIN;
CREATE TABLE buckets (
    job INTEGER, span INTEGER, number INTEGER, records BLOB, UNIQUE (span, job, number)
);
CREATE TABLE alarms (job INTEGER, node TEXT, entries BLOB, UNIQUE (job, node));
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = {FORMAT};
COMMIT;
"""
_ADVICE = "move it away to start afresh"


@contextmanager
def open_store(folder: Path | None) -> Iterator[sqlite3.Connection]:
    """With no folder, it is in memory. A file that is refused is left as it is."""
    if folder is None:
        with closing(sqlite3.connect(":memory:")) as store:
            store.executescript(_SCHEMA)
            yield store
        return
    path = folder / FILE
    with trying_to(f"keep state in {folder}"):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if path.is_file() and not path.stat().st_size:
            log.warning("%s is empty, so the coordinator starts afresh", path)
        # SQLite would open a file that it cannot write, and say so only later.
        path.open("ab").close()
    with _explaining(path):
        store = sqlite3.connect(path.absolute(), timeout=0)
    with closing(store):
        with _explaining(path):
            _prepare(store, path)
        yield store


def _prepare(store: sqlite3.Connection, path: Path) -> None:
    # This keeps a second coordinator out, and needs no file of shared memory on a full disk.
    store.execute("PRAGMA locking_mode = EXCLUSIVE")
    owner, version, pages = (
        store.execute(f"PRAGMA {name}").fetchone()[0]
        for name in ("application_id", "user_version", "page_count")
    )
    if not pages:
        store.executescript(_SCHEMA)
    elif owner != _APPLICATION_ID:
        raise InputError(f"{path} is not a coordinator's state: {_ADVICE}")
    elif version != FORMAT:
        raise InputError(f"{path} is in state format {version}, and this onehop reads {FORMAT}")
    elif store.execute("PRAGMA quick_check(1)").fetchone() != ("ok",):
        raise InputError(f"{path} is corrupt: {_ADVICE}")
    store.execute("PRAGMA journal_mode = WAL")
    # A power cut may then cost the last writes, but no write waits for the disk.
    store.execute("PRAGMA synchronous = NORMAL")
    store.execute(f"PRAGMA journal_size_limit = {2**23}")
    store.executescript("BEGIN EXCLUSIVE; COMMIT")


@contextmanager
def _explaining(path: Path) -> Iterator[None]:
    try:
        yield
    except sqlite3.OperationalError as error:
        if error.sqlite_errorcode == sqlite3.SQLITE_BUSY:
            raise InputError(f"{path} is in use by another coordinator or program") from None
        raise InputError(f"cannot keep state in {path.parent}: {error}") from None
    except (sqlite3.DatabaseError, UnicodeDecodeError):
        raise InputError(f"{path} is corrupt: {_ADVICE}") from None
