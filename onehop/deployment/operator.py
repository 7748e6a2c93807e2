"""What only the operator can do: invite a site, and have the coordinator revoke its key.

signing/operator.json  the signing key, which stays with the operator
invited/*.grant        a record of each invitation, without its secret
"""

import math
import re
import time
from pathlib import Path

import msgspec

from onehop.deployment.invitation import Invitation
from onehop.runtime.client import ask_coordinator
from protocol.certificates import Grant, HexKey, Revocation, new_signing_key, public_half, sign
from protocol.control import Acknowledgement, Refusal
from protocol.errors import InputError, quoted, suggestion, trying_to
from protocol.job import check_names
from protocol.storage import Versioned, path_safe, write_atomically
from protocol.transport import key_files
from protocol.transport.curve import Credentials
from protocol.transport.key_files import FORMAT, Key, Trust, files_in, read_key, read_stored
from protocol.transport.keys import COORDINATOR, OPERATOR, names_for, revoke_key

_SECONDS_IN = {"s": 1, "m": 60, "h": 3600, "d": 86_400}
_LONGEST_DAYS = 365


class _Signer(Versioned):
    secret: HexKey
    guest: Key

    @property
    def trust(self) -> Trust:
        return Trust(FORMAT, public_half(self.secret), self.guest.public)


class _Invited(Versioned):
    grant: Grant


def signing_path(folder: Path) -> Path:
    return folder / "signing" / "operator.json"


def make_signing_key(folder: Path) -> bool:
    """Only in the operator's own folder, and only if the network has none yet."""
    if key_files.trust_path(folder).exists():
        return False
    if not key_files.secret_path(folder, OPERATOR).exists():
        return False
    if not signing_path(folder).exists():
        signer = _Signer(FORMAT, new_signing_key(), key_files.new_key("guest"))
        key_files.write_stored(signing_path(folder), signer, is_secret=True)
    key_files.write_stored(key_files.trust_path(folder), _signer(folder).trust)
    return True


def _signer(folder: Path) -> _Signer:
    path = signing_path(folder)
    if not path.exists():
        raise InputError(f"only the operator can sign, and {path} is not here")
    key_files.check_private(path)
    return read_stored(path, _Signer)


def seconds_in(duration: str) -> float:
    match = re.fullmatch(r"(\d{1,9}(?:\.\d+)?) ?([smhd])", duration.strip().lower())
    seconds = float(match[1]) * _SECONDS_IN[match[2]] if match else 0
    if not 0 < seconds <= _LONGEST_DAYS * _SECONDS_IN["d"]:
        raise InputError(
            f"--expires {quoted(duration)}: expected a time such as 30m, 12h or 7d, "
            f"of at most {_LONGEST_DAYS}d"
        )
    return seconds


def check_invitable(folder: Path, names: tuple[str, ...]) -> None:
    check_names(names)
    names_for(names)
    for name in names:
        if key_files.public_path(folder, name).exists():
            raise InputError(
                f"{quoted(name)} has a key in {folder} already: "
                "to let the site make its own, first withdraw that with `onehop keys --revoke`"
            )


def invite(folder: Path, name: str, coordinator: str, seconds: float, path: Path) -> Invitation:
    """Writes it to `path`, for its owner's eyes only."""
    signer = _signer(folder)
    ticket_secret = new_signing_key()
    expires = math.ceil(time.time() + seconds)
    grant = Grant(name=name, ticket=public_half(ticket_secret), expires=expires)
    invitation = Invitation(
        format=FORMAT,
        grant=sign(grant, signer.secret),
        coordinator=coordinator,
        ticket_secret=ticket_secret,
        guest=signer.guest,
        trust=signer.trust,
        allowed=_public_keys(folder, ".pub"),
        revoked=_public_keys(folder, ".revoked"),
    )
    invitation = sign(invitation, signer.secret)
    record = folder / "invited" / f"{path_safe(name)}.{grant.ticket[:16]}.grant"
    key_files.write_stored(record, _Invited(FORMAT, invitation.grant))
    key_files.remember_coordinator(folder, coordinator)
    with trying_to(f"write {path}"):
        path.parent.mkdir(parents=True, exist_ok=True)
        text = msgspec.json.format(msgspec.json.encode(invitation))
        write_atomically(path, text + b"\n", mode=0o600)
    return invitation


def _public_keys(folder: Path, suffix: str) -> tuple[Key, ...]:
    keys = map(read_key, files_in(folder / "public", suffix))
    return tuple(Key(FORMAT, key.name, key.public) for key in keys)


def _tickets(folder: Path) -> dict[str, str]:
    """The name of each ticket that was given out from this folder, or admitted to it."""
    grants = [read_stored(each, _Invited).grant for each in files_in(folder / "invited", ".grant")]
    admitted = files_in(key_files.admitted_folder(folder), ".cert")
    grants += [key_files.read_certificate(each).grant for each in admitted]
    return {key_files.ticket_as_key(grant.ticket): grant.name for grant in grants}


def invited_names(folder: Path) -> set[str]:
    """Those with an invitation, used or not, that has not been revoked."""
    revoked = {key.public for key in _public_keys(folder, ".revoked")}
    return {name for ticket, name in _tickets(folder).items() if ticket not in revoked}


def revoke(folder: Path, name: str) -> None:
    """Its key, and every invitation that it has had. It is no error to do so again."""
    tickets = _tickets(folder)
    keys = (*_public_keys(folder, ".pub"), *_public_keys(folder, ".revoked"))
    names = {*tickets.values(), *(key.name for key in keys)}
    if name not in names:
        hint = suggestion(name, sorted(names))
        raise InputError(f"{folder} has no key for {quoted(name)}: {hint}")
    for ticket, holder in tickets.items():
        if holder == name:
            key_files.write_revoked(folder / "public", name, ticket)
    if key_files.public_path(folder, name).exists():
        revoke_key(folder, name)


def send_revocation(folder: Path, name: str, coordinator: str, timeout: float) -> None:
    """Tell the coordinator all that has been revoked under this name. It tells the nodes."""
    signer = _signer(folder)
    keys = tuple(key.public for key in _public_keys(folder, ".revoked") if key.name == name)
    revocation = sign(Revocation(name=name, keys=keys), signer.secret)
    server = read_key(key_files.public_path(folder, COORDINATOR)).public
    credentials = Credentials(signer.guest, server)
    expected = Acknowledgement | Refusal
    answer = ask_coordinator(coordinator, credentials, revocation, expected, timeout)
    if isinstance(answer, Refusal):
        raise InputError(answer.reason)
