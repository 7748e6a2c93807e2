"""Sums in which each site's share is hidden by masks that cancel.

The two ends of each link agree on a key by X25519 and HKDF, and expand it with ChaCha20. One adds
the stream to its share and the other subtracts it, in integers modulo 2^512. The keys are new each
time that the program starts, and each sum has its own nonce, so no mask is used twice.

Source: Bonawitz et al., "Practical secure aggregation for privacy-preserving machine learning",
2017, section 4.0.1, with masks on the graph's links alone.
"""

import math
import secrets
from collections.abc import Iterable, Sequence

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers import Cipher
from cryptography.hazmat.primitives.ciphers.algorithms import ChaCha20
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from node_service.network.communicator import Communicator, Steps
from node_service.network.totals import WORD_BYTES, Modular, values_of
from protocol.errors import InputError, require_shape
from protocol.limits import MAX_NODES

_BITS = 8 * WORD_BYTES
_FRACTION_BITS = _BITS // 2
# No sum of so many shares can wrap.
_LARGEST_SHARE = 2 ** (_BITS - 1) // MAX_NODES


def fixed_point(numbers: Iterable[float]) -> list[int] | None:
    """None if one is not finite, or is past the range."""
    try:
        words = [int(math.ldexp(number, _FRACTION_BITS)) for number in numbers]
    except (OverflowError, ValueError):
        return None
    return words if max(map(abs, words), default=0) < _LARGEST_SHARE else None


def floating_point(words: Iterable[int]) -> list[float]:
    return [math.ldexp(word, -_FRACTION_BITS) for word in words]


class Masks:
    """One node's part in the masked sums of one start of the program."""

    def __init__(self, comm: Communicator) -> None:
        self._comm = comm
        self._keys: dict[str, bytes] = {}
        self._sums = 0

    def agree(self) -> Steps[None]:
        """The links' own keys authenticate this exchange, and keep it private."""
        comm = self._comm
        secret = X25519PrivateKey.generate()
        own = secret.public_key().public_bytes_raw()
        heard = yield from comm.post("mask key", dict.fromkeys(comm.neighbours, own))
        for neighbour in comm.neighbours:
            require_shape(len(heard.get(neighbour, b"")) == len(own))
            shared = secret.exchange(X25519PublicKey.from_public_bytes(heard[neighbour]))
            context = b"onehop masks " + b"".join(sorted([own, heard[neighbour]]))
            self._keys[neighbour] = HKDF(SHA256(), 32, None, context).derive(shared)

    def sum(self, share: Sequence[int] | None, count: int) -> Steps[list[int] | None]:
        """At the root, the total of `count` words, or None if some site had no `share`.

        Such a site sends noise, since zeros would make this a sum over the others alone.
        """
        comm = self._comm
        is_missing = share is None
        if share is None:
            share = Modular(secrets.token_bytes(WORD_BYTES * count)).words()
        total = yield from comm.reduce("masked sum", {"": self._masked([1, is_missing, *share])})
        if comm.parent is not None:
            return None
        members, failures, *words = Modular(values_of(total)[""]).words()
        if members != comm.members:
            raise InputError("the masks did not cancel: some node runs another job or version")
        return None if failures else words

    def _masked(self, words: list[int]) -> Modular:
        self._sums += 1
        # The first four bytes are the cipher's block counter.
        nonce = bytes(4) + self._sums.to_bytes(12)
        for neighbour, key in self._keys.items():
            cipher = Cipher(ChaCha20(key, nonce), None).encryptor()
            mask = Modular(cipher.update(bytes(WORD_BYTES * len(words)))).words()
            sign = 1 if self._comm.name < neighbour else -1
            words = [word + sign * each for word, each in zip(words, mask, strict=True)]
        return Modular.of(words)
