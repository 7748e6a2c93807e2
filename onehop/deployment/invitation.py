"""The file that an operator gives to a site: all that it needs to join, once."""

import hashlib
import sys
import time
from pathlib import Path

from node_service.data.time_form import utc
from protocol.certificates import Grant, HexKey, Signed
from protocol.errors import InputError, quoted
from protocol.job import check_names
from protocol.transport.curve import Credentials
from protocol.transport.key_files import Key, Trust, decode_stored, is_key, read_stored
from protocol.transport.keys import COORDINATOR

# Holds an allow-list of `MAX_NODES` keys with the longest names.
_MAX_BYTES = 4 * 2**20


class Invitation(Signed, frozen=True):
    format: int
    grant: Grant
    coordinator: str
    ticket_secret: HexKey
    guest: Key
    trust: Trust
    # The operator's allow-list when this was written, and what had been revoked.
    allowed: tuple[Key, ...]
    revoked: tuple[Key, ...]

    @property
    def name(self) -> str:
        return self.grant.name

    @property
    def credentials(self) -> Credentials:
        """For the coordinator."""
        for key in self.allowed:
            if key.name == COORDINATOR:
                return Credentials(self.guest, key.public)
        raise InputError("the invitation holds no key for the coordinator")

    def check_unexpired(self) -> None:
        if time.time() > self.grant.expires:
            raise InputError(
                f"the invitation for {quoted(self.name)} expired at {utc(self.grant.expires)}, "
                f"and this host's clock says {utc(time.time())}: ask for a new one"
            )


def read_invitation(path: Path) -> Invitation:
    """`-` is standard input."""
    what = "invitation"
    if str(path) == "-":
        origin = "standard input"
        invitation = decode_stored(sys.stdin.buffer.read(_MAX_BYTES), Invitation, origin, what)
    else:
        origin = str(path)
        invitation = read_stored(path, Invitation, what, _MAX_BYTES)
    operator = invitation.trust.signing_key
    if not (invitation.is_signed_by(operator) and invitation.grant.is_signed_by(operator)):
        raise InputError(f"{origin} has been altered since the operator signed it")
    keys = (*invitation.allowed, *invitation.revoked, invitation.guest)
    if not (all(is_key(key.public) for key in keys) and is_key(invitation.guest.secret)):
        raise InputError(f"{origin} holds something that is not a key")
    check_names((invitation.name,))
    return invitation


def fingerprint(trust: Trust) -> str:
    """For a site to compare with its operator's, by some way other than the invitation's."""
    return hashlib.sha256(bytes.fromhex(trust.signing_key)).digest()[:16].hex("-", 4)
