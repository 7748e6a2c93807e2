"""Requests that carry the operator's signature. The coordinator checks and records them."""

import logging

from coordinator.registry import Registry
from protocol.certificates import Certificate, Revocation
from protocol.control import Acknowledgement, Refusal, SignedRequest
from protocol.errors import InputError, quoted
from protocol.transport import key_files
from protocol.transport.keys import Keyring

log = logging.getLogger("onehop")


def answer_signed(
    request: SignedRequest, keyring: Keyring, registry: Registry, wall_clock: float
) -> Acknowledgement | Refusal:
    """Nothing is granted until it is on disk, so a restart cannot make an invitation good again."""
    keyring.refresh()
    try:
        if isinstance(request, Certificate):
            _admit(request, keyring, registry, wall_clock)
        else:
            _revoke(request, keyring)
    except InputError as error:
        log.warning("refused a signed request: %s", error)
        return Refusal(reason=str(error))
    keyring.refresh()
    return Acknowledgement()


def _admit(
    certificate: Certificate, keyring: Keyring, registry: Registry, wall_clock: float
) -> None:
    grant = certificate.grant
    name = quoted(grant.name)
    if not (keyring.trust and certificate.is_rooted_in(keyring.trust.signing_key)):
        raise InputError("the invitation was altered, or was not signed by this network's operator")
    its_keys = {key_files.ticket_as_key(grant.ticket), certificate.public}
    if its_keys & keyring.revoked:
        raise InputError(f"the invitation for {name} has been revoked")
    if earlier := keyring.certificates.get(grant.ticket):
        if earlier.public == certificate.public:
            return  # the site asks again because our answer was lost
        raise InputError(f"the invitation for {name} has been used already: ask for a new one")
    if wall_clock > grant.expires:
        raise InputError(f"the invitation for {name} has expired: ask for a new one")
    if keyring.key_of(grant.name):
        raise InputError(f"{name} has a key already: the operator must revoke that first")
    if not key_files.is_key(certificate.public) or keyring.is_known(certificate.public):
        raise InputError(f"the key offered for {name} is not a new key")
    if reason := registry.why_no_room(grant.name):
        raise InputError(reason)
    key_files.write_certificate(keyring.folder, certificate)
    log.info("admitted a key for %r", grant.name)


def _revoke(revocation: Revocation, keyring: Keyring) -> None:
    if not (keyring.trust and revocation.is_signed_by(keyring.trust.signing_key)):
        raise InputError("the revocation was not signed by this network's operator")
    for key in filter(key_files.is_key, set(revocation.keys) - keyring.revoked):
        key_files.write_revoked(key_files.admitted_folder(keyring.folder), revocation.name, key)
        log.info("revoked a key or an invitation of %r", revocation.name)
