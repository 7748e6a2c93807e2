"""Who holds which key: the allow-list, and the keys that the operator has admitted since."""

import logging
import os
from collections.abc import Iterable
from pathlib import Path

from msgspec.structs import replace

from protocol.certificates import Certificate
from protocol.errors import InputError, quoted, trying_to
from protocol.transport import key_files

log = logging.getLogger("onehop")

# The names of those who are not nodes. An operator's CURVE key may only ask for status, watch, and
# end a quarantine.
COORDINATOR = "coordinator"
OPERATOR = "operator"


def names_for(nodes: tuple[str, ...]) -> tuple[str, ...]:
    """All who need a key in a job with these nodes."""
    for name in {COORDINATOR, OPERATOR}.intersection(nodes):
        raise InputError(f"with keys, a node cannot be named {quoted(name)}")
    return (COORDINATOR, OPERATOR, *nodes)


def make_key(folder: Path, name: str) -> bool:
    """Returns False, and changes nothing, if the name has a key already."""
    if key_files.public_path(folder, name).exists():
        return False
    secret_file = key_files.secret_path(folder, name)
    if os.path.lexists(secret_file):
        raise InputError(f"cannot write {secret_file}: it exists, but has no public half")
    key = key_files.new_key(name)
    key_files.write_stored(secret_file, key, is_secret=True)
    key_files.write_stored(key_files.public_path(folder, name), replace(key, secret=""))
    return True


def revoke_key(folder: Path, name: str) -> None:
    """Of a name on the allow-list, which is then free for a new key."""
    path = key_files.public_path(folder, name)
    key_files.write_revoked(path.parent, name, key_files.read_key(path).public)
    with trying_to(f"write {folder}"):
        path.unlink()
        key_files.secret_path(folder, name).unlink(missing_ok=True)


class Keyring:
    """One's own key, and the allow-list as it now stands."""

    def __init__(self, folder: Path, name: str | None) -> None:
        """With no `name`, the operator's key is used, or else any secret key that is there."""
        path = key_files.secret_path(folder, name or OPERATOR)
        if name is None and not os.path.exists(path):  # noqa: PTH110
            path = min(path.parent.glob("*.key"), default=path)
        self.own = key_files.read_key(path)
        key_files.check_private(path)
        if not self.own.secret or name not in (None, self.own.name):
            raise InputError(f"{path} is not the secret key of {quoted(name or OPERATOR)}")
        self.folder = folder
        # Whose signature admits a key, if the folder says.
        self.trust: key_files.Trust | None = None
        # By ticket, those that the operator's signature bears out, revoked or not.
        self.certificates: dict[str, Certificate] = {}
        # Keys and tickets.
        self.revoked: frozenset[str] = frozenset()
        self._listing: object = None
        self._listed: dict[str, str] = {}
        self._offered: dict[Certificate, None] = {}
        self._names: dict[str, str] = {}
        self._load(strict=True)

    def name_of(self, public: str) -> str | None:
        return None if public in self.revoked else self._names.get(public)

    def key_of(self, name: str) -> str | None:
        return next((key for key in self._names if self.name_of(key) == name), None)

    def is_known(self, public: str) -> bool:
        return public in self._names or public in self.revoked or self.is_guest(public)

    def is_guest(self, public: str) -> bool:
        return self.trust is not None and public == self.trust.guest_key

    def why_no_key(self, name: str) -> str:
        if not self.trust and any(each.grant.name == name for each in self._offered):
            return f"{quoted(name)} was invited, but we have no {key_files.trust_path(self.folder)}"
        return f"our allow-list has no key for {quoted(name)}, or it is revoked"

    def valid_certificates(self) -> dict[str, Certificate]:
        """By name."""
        held = ((each.grant.name, each) for each in self.certificates.values())
        return {name: each for name, each in held if self.name_of(each.public) == name}

    def refresh(self, also_revoked: Iterable[str] = ()) -> bool:
        """Follow changes on disk, and others' revocations. Returns whether a key was withdrawn."""
        before = {key: self.name_of(key) for key in self._names}
        self.revoked = self.revoked.union(also_revoked)
        self._load(strict=False)
        self._revoke_by_ticket()
        return any(name and self.name_of(key) != name for key, name in before.items())

    def offer(self, certificates: Iterable[Certificate]) -> None:
        """They may come from anyone, since only those that the operator signed for count."""
        if fresh := [each for each in certificates if each not in self._offered]:
            self._offered |= dict.fromkeys(fresh)
            self._certify(fresh)

    def _certify(self, certificates: Iterable[Certificate]) -> None:
        """A ticket admits only the first key that is seen with it."""
        for each in certificates:
            is_new = each.grant.ticket not in self.certificates
            if is_new and self.trust and each.is_rooted_in(self.trust.signing_key):
                self.certificates[each.grant.ticket] = each
        self._revoke_by_ticket()
        names = dict(self._listed)
        for each in self.certificates.values():
            names.setdefault(each.public, each.grant.name)
        self._names = names

    def _revoke_by_ticket(self) -> None:
        if self.revoked:
            self.revoked |= {
                each.public
                for ticket, each in self.certificates.items()
                if key_files.ticket_as_key(ticket) in self.revoked
                and each.public not in self._listed
            }

    def _load(self, strict: bool) -> None:
        try:
            listing = _listing_of(self.folder / "public")
            if key_files.admitted_folder(self.folder).exists():
                listing += _listing_of(key_files.admitted_folder(self.folder))
        except OSError as error:
            if strict:
                raise InputError(f"cannot read {error.filename}: {error.strerror}") from None
            return
        if listing == self._listing:
            return
        listed: dict[str, str] = {}
        trust = None
        for path in (Path(each) for each, *_ in listing):
            try:
                if path == key_files.trust_path(self.folder):
                    trust = key_files.read_stored(path, key_files.Trust)
                else:
                    self._read(path, listed)
            except InputError as error:
                # A file may be caught half copied. That must not stop a running daemon.
                if strict:
                    raise
                log.warning("%s", error)
        if trust != self.trust:
            self.trust = trust
            self.certificates = {}
        self._listing = listing
        self._listed = listed
        self._certify(self._offered)

    def _read(self, path: Path, listed: dict[str, str]) -> None:
        if path.name.startswith("._"):
            return
        if path.suffix == ".revoked":
            self.revoked |= {key_files.read_key(path).public}
        elif path.suffix == ".cert":
            self._offered[key_files.read_certificate(path)] = None
        elif path.suffix == ".pub" and path.parent.name == "public":
            key = key_files.read_key(path)
            if listed.setdefault(key.public, key.name) != key.name:
                raise InputError(f"{path} has the same key as {quoted(listed[key.public])}")


def _listing_of(folder: Path) -> list[tuple[str, int, int]]:
    statuses = {each.path: each.stat() for each in os.scandir(folder)}
    return sorted((path, each.st_mtime_ns, each.st_size) for path, each in statuses.items())
