"""CURVE keys on disk. Each is tied to one name.

public/NAME.pub        the allow-list: every host has a copy of this folder
public/NAME.*.revoked  keys that must never be let in again
secret/NAME.key        stays on the host that runs NAME
"""

import logging
import os
import struct
from collections.abc import Iterable
from pathlib import Path

import msgspec
import zmq
from zmq.utils import z85

from protocol.errors import InputError, quoted, suggestion
from protocol.storage import path_safe, write_atomically

log = logging.getLogger("onehop")

FORMAT = 1
# The names of those who are not nodes. An operator may only ask for status, and watch.
COORDINATOR = "coordinator"
OPERATOR = "operator"

_MAX_FILE_BYTES = 4096


class Key(msgspec.Struct, frozen=True, omit_defaults=True):
    format: int
    name: str
    public: str
    secret: str = ""


def names_for(nodes: tuple[str, ...]) -> tuple[str, ...]:
    """All who need a key in a job with these nodes."""
    for name in {COORDINATOR, OPERATOR}.intersection(nodes):
        raise InputError(f"with keys, a node cannot be named {quoted(name)}")
    return (COORDINATOR, OPERATOR, *nodes)


def secret_path(folder: Path, name: str) -> Path:
    return folder / "secret" / f"{path_safe(name)}.key"


def _public_path(folder: Path, name: str) -> Path:
    return folder / "public" / f"{path_safe(name)}.pub"


def make_key(folder: Path, name: str) -> bool:
    """Returns False, and changes nothing, if the name has a key already."""
    public_path = _public_path(folder, name)
    secret_file = secret_path(folder, name)
    if public_path.exists():
        return False
    public, secret = (half.decode() for half in zmq.curve_keypair())
    try:
        public_path.parent.mkdir(parents=True, exist_ok=True)
        secret_file.parent.mkdir(mode=0o700, exist_ok=True)
        with os.fdopen(
            os.open(secret_file, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb"
        ) as file:
            file.write(msgspec.json.encode(Key(FORMAT, name, public, secret)) + b"\n")
        write_atomically(public_path, msgspec.json.encode(Key(FORMAT, name, public)) + b"\n")
    except OSError as error:
        raise InputError(f"cannot write {error.filename or folder}: {error.strerror}") from None
    return True


def revoke_key(folder: Path, name: str) -> None:
    """The name is then free for a new key."""
    path = _public_path(folder, name)
    if not path.exists():
        names = [_read(each).name for each in path.parent.glob("*.pub")]
        raise InputError(f"{folder} has no key for {quoted(name)}: {suggestion(name, names)}")
    mark = z85.decode(_read(path).public.encode()).hex()[:8]
    try:
        path.replace(path.with_suffix(f".{mark}.revoked"))
        secret_path(folder, name).unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"cannot change {folder}: {error.strerror}") from None


def _read(path: Path) -> Key:
    try:
        with path.open("rb") as file:
            content = file.read(_MAX_FILE_BYTES)
        key = msgspec.json.decode(content.removeprefix(b"\xef\xbb\xbf"), type=Key)
        if key.format != FORMAT:
            raise InputError(
                f"{path} is in key format {key.format}, and this onehop reads {FORMAT}"
            )
        if len(z85.decode(key.public.encode())) != 32:
            raise ValueError
        if key.secret and zmq.curve_public(key.secret.encode()).decode() != key.public:
            raise ValueError
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except (
        ValueError,
        KeyError,
        ArithmeticError,
        RecursionError,
        msgspec.MsgspecError,
        zmq.ZMQError,
        struct.error,
    ):
        raise InputError(f"{path} is not a onehop key") from None
    return key


class Keyring:
    """One's own key, and the allow-list as it now stands."""

    def __init__(self, folder: Path, name: str | None) -> None:
        """With no `name`, the operator's key is used, or else any secret key that is there."""
        path = secret_path(folder, name or OPERATOR)
        if name is None and not os.path.exists(path):  # noqa: PTH110
            path = min(path.parent.glob("*.key"), default=path)
        self.own = _read(path)
        if path.stat().st_mode & 0o077:
            raise InputError(f"{path} is open to other users: chmod 600 it")
        if not self.own.secret or name not in (None, self.own.name):
            raise InputError(f"{path} is not the secret key of {quoted(name or OPERATOR)}")
        self.folder = folder
        self.revoked: frozenset[str] = frozenset()
        self._listing: object = None
        self._names: dict[str, str] = {}
        self._load(strict=True)

    def name_of(self, public: str) -> str | None:
        return None if public in self.revoked else self._names.get(public)

    def key_of(self, name: str) -> str | None:
        return next((key for key in self._names if self.name_of(key) == name), None)

    def why_no_key(self, name: str) -> str:
        return f"our allow-list has no key for {quoted(name)}, or it is revoked"

    def refresh(self, also_revoked: Iterable[str] = ()) -> bool:
        """Follow changes on disk, and others' revocations. Returns whether a key was withdrawn."""
        before = {key: self.name_of(key) for key in self._names}
        self.revoked = self.revoked.union(also_revoked)
        self._load(strict=False)
        return any(name and self.name_of(key) != name for key, name in before.items())

    def _load(self, strict: bool) -> None:
        folder = self.folder / "public"
        try:
            listing = sorted(
                (each.name, each.stat().st_mtime_ns, each.stat().st_size)
                for each in os.scandir(folder)
            )
        except OSError as error:
            if strict:
                raise InputError(f"cannot read {folder}: {error.strerror}") from None
            return
        if listing == self._listing:
            return
        names: dict[str, str] = {}
        for path in (folder / name for name, *_ in listing):
            try:
                if path.suffix == ".revoked":
                    self.revoked |= {_read(path).public}
                elif path.suffix == ".pub" and not path.name.startswith("._"):
                    key = _read(path)
                    if names.setdefault(key.public, key.name) != key.name:
                        raise InputError(f"{path} has the same key as {quoted(names[key.public])}")
            except InputError as error:
                # A file may be caught half copied. That must not stop a running daemon.
                if strict:
                    raise
                log.warning("%s", error)
        self._listing = listing
        self._names = names
