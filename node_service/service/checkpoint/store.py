"""The `--state` folder: the latest checkpoint, and the one before it."""

import fcntl
import hashlib
import secrets
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import msgspec

from node_service.privacy.ledger import Entry
from node_service.service.checkpoint.format import Checkpoint
from protocol.errors import InputError, quoted, trying_to
from protocol.notices import NODE, Notice, fault
from protocol.storage import Versioned, check_format, write_atomically

FORMAT = 1
_LEDGER = "masked-sums.json"


class _Sealed(Versioned):
    sha256: str
    checkpoint: msgspec.Raw


class _ClientId(Versioned):
    client_id: str


class _Ledger(Versioned, rename={"entries": "rolls"}):
    entries: list[dict[str, str]]


class StateFolder:
    def __init__(self, folder: Path, name: str) -> None:
        self._name = name
        self._folder = folder
        # The checkpoint that was read at the start, with its file's bytes.
        self._as_read: tuple[Checkpoint, bytes] | None = None
        self._latest = folder / "checkpoint.json"
        self._previous = folder / "previous.json"
        # What the operator should know: a checkpoint passed over, and a write that is failing.
        self._damage = self._failure = ""
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            self._lock = (folder / "lock").open("ab")
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"{folder} is in use by another running node") from None
        except OSError as error:
            raise InputError(f"cannot keep state in {folder}: {error.strerror}") from None

    def notices(self) -> list[Notice]:
        said = {"corrupt checkpoint": self._damage, "checkpoint": self._failure}
        return [fault(key, f"{NODE}: {text}") for key, text in said.items() if text]

    @property
    def is_behind(self) -> bool:
        return bool(self._failure)

    def read(self) -> Checkpoint | None:
        """The newest sound checkpoint. If none is sound, the files are left as they are."""
        present = [path for path in (self._latest, self._previous) if path.exists()]
        for path in present:
            checkpoint = _unseal(path)
            if checkpoint is None:
                continue
            if checkpoint.name != self._name:
                raise InputError(f"{path} belongs to the node {quoted(checkpoint.name)}")
            if path != present[0]:
                self._damage = f"{self._latest} is corrupt, so it resumed from {path.name}"
                # Or the next write would move it over the sound one.
                self._latest.replace(self._latest.with_name("corrupt.json"))
            self._as_read = (checkpoint, path.read_bytes())
            return checkpoint
        if present:
            raise InputError(f"{present[0]} is corrupt: restore it, or use a new --state folder")
        return None

    def set_aside(self, checkpoint: Checkpoint) -> Path:
        """Keep a checkpoint that no later one will replace. Doing so twice makes one file."""
        is_as_read = self._as_read and self._as_read[0] is checkpoint
        content = self._as_read[1] if self._as_read and is_as_read else _seal(checkpoint)
        stamp = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime(checkpoint.saved_at))
        path = self._folder / f"set-aside-{stamp}-{hashlib.sha256(content).hexdigest()[:8]}.json"
        _write_or_refuse(path, content)
        return path

    def client_id(self) -> str:
        """For a lasting MQTT session. It is random, since two networks may share a broker."""
        path = self._folder / "mqtt-client.json"
        if not path.exists():
            # Every broker must take an id of up to 23 letters and digits.
            made = _ClientId(FORMAT, f"onehop{secrets.token_hex(8)}")
            _write_or_refuse(path, msgspec.json.encode(made))
        try:
            return msgspec.json.decode(path.read_bytes(), type=_ClientId).client_id
        except (OSError, msgspec.MsgspecError):
            raise InputError(f"{path} cannot be read: restore it, or remove it") from None

    def read_ledger(self) -> Sequence[Entry]:
        """The members of the masked sums that this node has taken part in."""
        path = self._folder / _LEDGER
        try:
            return msgspec.json.decode(path.read_bytes(), type=_Ledger).entries
        except FileNotFoundError:
            return []
        except (OSError, msgspec.MsgspecError):
            raise InputError(f"{path} cannot be read: restore it, or remove it") from None

    def write_ledger(self, entries: Sequence[Entry]) -> None:
        content = msgspec.json.encode(_Ledger(FORMAT, list(map(dict, entries))))
        _write_or_refuse(self._folder / _LEDGER, content)

    def write(self, checkpoint: Checkpoint) -> None:
        """A failure is reported and leaves the last checkpoint whole."""
        try:
            write_atomically(self._latest, _seal(checkpoint), self._previous)
            self._failure = ""
        except OSError as error:
            self._failure = f"cannot write {self._latest}: {error.strerror}; the last one is kept"

    def close(self) -> None:
        self._lock.close()


def _write_or_refuse(path: Path, content: bytes) -> None:
    with trying_to(f"write {path}"):
        write_atomically(path, content)


def _seal(checkpoint: Checkpoint) -> bytes:
    body = msgspec.json.encode(checkpoint)
    return msgspec.json.encode(_Sealed(FORMAT, hashlib.sha256(body).hexdigest(), msgspec.Raw(body)))


def _unseal(path: Path) -> Checkpoint | None:
    with trying_to(f"read {path}"):
        content = path.read_bytes()
    with suppress(msgspec.MsgspecError, ValueError, RecursionError):
        check_format(content, FORMAT, path, "checkpoint")
        sealed = msgspec.json.decode(content, type=_Sealed)
        if hashlib.sha256(bytes(sealed.checkpoint)).hexdigest() == sealed.sha256:
            return msgspec.json.decode(sealed.checkpoint, type=Checkpoint)
    return None
