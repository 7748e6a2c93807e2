"""A site turns its invitation into a folder of keys. Its secret key is made here, and stays."""

from contextlib import suppress
from pathlib import Path

from onehop.deployment.invitation import Invitation
from onehop.runtime.client import UnreachedError, ask_coordinator
from protocol.certificates import Certificate, sign
from protocol.control import Acknowledgement, Refusal
from protocol.errors import InputError, trying_to
from protocol.storage import path_safe
from protocol.transport import key_files
from protocol.transport.key_files import Trust
from protocol.transport.keys import COORDINATOR

FOLDER_PREFIX = "onehop-"

UNTRUSTED = (
    "does not trust the operator who signed this invitation: "
    "it needs their public/operator.trust among its keys"
)


def site_folder(name: str) -> Path:
    """Where `join` keeps a node's keys and state, unless it is told."""
    return Path(FOLDER_PREFIX + path_safe(name))


def has_joined(invitation: Invitation, folder: Path) -> bool:
    """Whether this invitation has already put a key in this folder."""
    path = key_files.certificate_path(folder, invitation.grant)
    secret_file = key_files.secret_path(folder, invitation.name)
    if not (path.exists() and secret_file.exists()):
        return False
    return key_files.read_certificate(path).public == key_files.read_key(secret_file).public


def redeem(invitation: Invitation, folder: Path, timeout: float) -> None:
    """The new key is on disk before it is offered, so a broken attempt can be repeated."""
    _check_same_network(invitation, folder)
    secret_file = key_files.secret_path(folder, invitation.name)
    pending = secret_file.with_suffix(f".{invitation.grant.ticket[:16]}.pending")
    if not pending.exists():
        invitation.check_unexpired()
        key_files.write_stored(pending, key_files.new_key(invitation.name), is_secret=True)
    certificate = Certificate(grant=invitation.grant, public=key_files.read_key(pending).public)
    certificate = sign(certificate, invitation.ticket_secret)
    answer = _offer(invitation, certificate, timeout)
    if isinstance(answer, Refusal):
        _discard(pending, folder)
        raise InputError(f"the coordinator refuses: {answer.reason}")
    _write_trust(invitation, folder)
    key_files.write_certificate(folder, certificate)
    with trying_to(f"write {secret_file}"):
        pending.replace(secret_file)


def _check_same_network(invitation: Invitation, folder: Path) -> None:
    trust_file = key_files.trust_path(folder)
    coordinator_file = key_files.public_path(folder, COORDINATOR)
    if trust_file.exists():
        is_other = key_files.read_stored(trust_file, Trust) != invitation.trust
    elif coordinator_file.exists():
        is_other = key_files.read_key(coordinator_file).public != invitation.credentials.server
    else:
        is_other = False
    if is_other:
        raise InputError(f"{folder} holds the keys of another network: give another --keys")


def _offer(
    invitation: Invitation, certificate: Certificate, timeout: float
) -> Acknowledgement | Refusal:
    address = invitation.coordinator
    try:
        answer: Acknowledgement | Refusal = ask_coordinator(
            address, invitation.credentials, certificate, Acknowledgement | Refusal, timeout
        )
    except UnreachedError as error:
        cause = f"{address} {UNTRUSTED}" if error.was_refused else error
        raise InputError(f"cannot join yet, so keep the invitation: {cause}") from None
    return answer


def _discard(pending: Path, folder: Path) -> None:
    """With the folders that were made for it."""
    with suppress(OSError):
        pending.unlink()
        pending.parent.rmdir()
        folder.rmdir()
        if folder.parent.name.startswith(FOLDER_PREFIX):
            folder.parent.rmdir()


def _write_trust(invitation: Invitation, folder: Path) -> None:
    key_files.write_stored(key_files.trust_path(folder), invitation.trust)
    key_files.remember_coordinator(folder, invitation.coordinator)
    for key in invitation.allowed:
        key_files.write_stored(key_files.public_path(folder, key.name), key)
    for key in invitation.revoked:
        key_files.write_revoked(folder / "public", key.name, key.public)
