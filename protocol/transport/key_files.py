"""A folder of keys. Each CURVE key is tied to one name.

public/NAME.pub        the allow-list: every host has a copy of this folder
public/NAME.*.revoked  keys and tickets that must never be let in again
public/operator.trust  the public half of the operator's signing key
secret/NAME.key        stays on the host that runs NAME
admitted/*.cert        keys that were admitted by invitation
admitted/*.revoked     what the operator has told the coordinator to revoke
coordinator.json       where the coordinator is
"""

import struct
from pathlib import Path
from typing import TypeVar

import msgspec
import zmq
from zmq.utils import z85

from protocol.certificates import Certificate, CurveKey, Grant, HexKey
from protocol.errors import InputError, trying_to
from protocol.storage import Versioned, check_format, path_safe, write_atomically

FORMAT = 1

_MAX_FILE_BYTES = 4096
_UNREADABLE = (ValueError, RecursionError, msgspec.MsgspecError)

StoredT = TypeVar("StoredT", bound=msgspec.Struct)


class Key(msgspec.Struct, frozen=True, omit_defaults=True):
    format: int
    name: str
    public: str
    secret: str = ""


class Trust(msgspec.Struct, frozen=True):
    format: int
    signing_key: HexKey
    # Every invitation holds the secret half. With it, the coordinator takes only signed requests.
    guest_key: CurveKey


class _Admitted(Versioned):
    certificate: Certificate


class _Coordinator(Versioned):
    address: str


def secret_path(folder: Path, name: str) -> Path:
    return folder / "secret" / f"{path_safe(name)}.key"


def public_path(folder: Path, name: str) -> Path:
    return folder / "public" / f"{path_safe(name)}.pub"


def trust_path(folder: Path) -> Path:
    return folder / "public" / "operator.trust"


def admitted_folder(folder: Path) -> Path:
    return folder / "admitted"


def certificate_path(folder: Path, grant: Grant) -> Path:
    return admitted_folder(folder) / f"{path_safe(grant.name)}.{grant.ticket[:16]}.cert"


def new_key(name: str) -> Key:
    public, secret = zmq.curve_keypair()
    return Key(FORMAT, name, public.decode(), secret.decode())


def ticket_as_key(ticket: str) -> str:
    """In Z85, so that it can be revoked as a CURVE key is."""
    return str(z85.encode(bytes.fromhex(ticket)).decode())


def is_key(public: str) -> bool:
    try:
        return len(z85.decode(public.encode())) == 32
    except (ValueError, KeyError, ArithmeticError, struct.error):
        return False


def decode_stored(content: bytes, kind: type[StoredT], origin: object, what: str) -> StoredT:
    """`origin` and `what` name the file and its kind in a complaint."""
    content = content.removeprefix(b"\xef\xbb\xbf")
    try:
        check_format(content, FORMAT, origin, what)
        return msgspec.json.decode(content, type=kind)
    except _UNREADABLE:
        raise InputError(f"{origin} is not a onehop {what}, or has been altered") from None


def read_stored(
    path: Path, kind: type[StoredT], what: str = "key", limit: int = _MAX_FILE_BYTES
) -> StoredT:
    with trying_to(f"read {path}"), path.open("rb") as file:
        return decode_stored(file.read(limit), kind, path, what)


def write_stored(path: Path, content: msgspec.Struct, *, is_secret: bool = False) -> None:
    with trying_to(f"write {path}"):
        path.parent.parent.mkdir(parents=True, exist_ok=True)
        path.parent.mkdir(mode=0o700 if is_secret else 0o777, exist_ok=True)
        mode = 0o600 if is_secret else 0o666
        write_atomically(path, msgspec.json.encode(content) + b"\n", mode=mode)


def check_private(path: Path) -> None:
    if path.stat().st_mode & 0o077:
        raise InputError(f"{path} is open to other users: chmod 600 it")


def read_key(path: Path) -> Key:
    key = read_stored(path, Key)
    if not is_key(key.public) or (key.secret and _public_of(key.secret) != key.public):
        raise InputError(f"{path} is not a onehop key")
    return key


def _public_of(secret: str) -> str | None:
    return zmq.curve_public(secret.encode()).decode() if is_key(secret) else None


def read_certificate(path: Path) -> Certificate:
    return read_stored(path, _Admitted, "certificate").certificate


def write_certificate(folder: Path, certificate: Certificate) -> None:
    write_stored(certificate_path(folder, certificate.grant), _Admitted(FORMAT, certificate))


def write_revoked(parent: Path, name: str, public: str) -> None:
    mark = z85.decode(public.encode()).hex()[:8]
    write_stored(parent / f"{path_safe(name)}.{mark}.revoked", Key(FORMAT, name, public))


def files_in(parent: Path, suffix: str) -> list[Path]:
    """Without the companions that macOS adds to a copy."""
    return sorted(path for path in parent.glob(f"*{suffix}") if not path.name.startswith("._"))


def remember_coordinator(folder: Path, address: str) -> None:
    write_stored(folder / "coordinator.json", _Coordinator(FORMAT, address))


def remembered_coordinator(folder: Path) -> str | None:
    path = folder / "coordinator.json"
    return read_stored(path, _Coordinator, "address").address if path.exists() else None
