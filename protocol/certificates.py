"""Ed25519 signatures by which the operator admits a key that they have never seen.

    operator's signing key -> Grant (a name, a ticket, an expiry) -> Certificate (a site's key)

The ticket is a signing key made for one invitation. Its secret half goes only to the site, so
whoever passes a certificate on can neither make nor alter one.
"""

import secrets
from typing import Annotated, TypeAlias, TypeVar

import msgspec

from protocol.peer import Count, Name

CurveKey: TypeAlias = Annotated[str, msgspec.Meta(min_length=40, max_length=40)]
# Either half of an Ed25519 key.
HexKey: TypeAlias = Annotated[str, msgspec.Meta(pattern=r"\A[0-9a-f]{64}\Z")]
Signature: TypeAlias = Annotated[str, msgspec.Meta(pattern=r"\A[0-9a-f]{128}\Z")]


class Signed(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True, tag=True):
    """The signature covers the class's name and every other field."""

    signature: Signature = "0" * 128

    def is_signed_by(self, public: str) -> bool:
        from cryptography.exceptions import InvalidSignature
        from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

        key = Ed25519PublicKey.from_public_bytes(bytes.fromhex(public))
        try:
            key.verify(bytes.fromhex(self.signature), _content_of(self))
        except InvalidSignature:
            return False
        return True


class Grant(Signed, frozen=True):
    """The operator's word that whoever holds the ticket may choose the key of one name."""

    name: Name
    ticket: HexKey
    # In seconds since 1970. It limits when the ticket may be used, and not how long the key lasts.
    expires: Count


class Certificate(Signed, frozen=True):
    """A site's own key, signed with its ticket."""

    grant: Grant
    public: CurveKey

    def is_rooted_in(self, operator: str) -> bool:
        return self.grant.is_signed_by(operator) and self.is_signed_by(self.grant.ticket)


class Revocation(Signed, frozen=True):
    """The operator's word that these keys and tickets of one name are withdrawn for good."""

    name: Name
    keys: tuple[CurveKey, ...]


SignedT = TypeVar("SignedT", bound=Signed)


def new_signing_key() -> str:
    return secrets.token_hex(32)


def public_half(secret: str) -> str:
    from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

    key = Ed25519PrivateKey.from_private_bytes(bytes.fromhex(secret))
    return key.public_key().public_bytes_raw().hex()


def sign(statement: SignedT, secret: str) -> SignedT:
    from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

    key = Ed25519PrivateKey.from_private_bytes(bytes.fromhex(secret))
    return msgspec.structs.replace(statement, signature=key.sign(_content_of(statement)).hex())


def _content_of(statement: Signed) -> bytes:
    unsigned = msgspec.structs.replace(statement, signature="")
    return b"onehop 1 " + msgspec.json.encode(unsigned, order="sorted")
