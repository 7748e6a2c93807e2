"""Finds the keys of a union, and their counts, from sums, which do not say who holds which.

Each row adds 1, its key's bytes as a number, and a checksum to one bucket. Where a bucket has a
single key, dividing by the count gives that back. Keys that collide are asked for again.
Source: Goodrich and Mitzenmacher, "Invertible Bloom lookup tables", 2011.
"""

import hashlib
from collections.abc import Mapping, Sequence

# A word has room for these bytes times any count of rows.
_BYTES_IN_A_WORD = 56
_WORDS_OF_TEXT = 4
_WORDS_IN_A_BUCKET = 2 + _WORDS_OF_TEXT
_TEXT_BYTES = _BYTES_IN_A_WORD * _WORDS_OF_TEXT


def _words_of(key: str) -> list[int]:
    """The checksum, and then the text, which begins with its length."""
    text = key.encode()
    text = (len(text).to_bytes(1) + text).ljust(_TEXT_BYTES, b"\0")
    assert len(text) == _TEXT_BYTES, "a site refuses a job whose keys are too long"
    pieces = (text[at : at + _BYTES_IN_A_WORD] for at in range(0, len(text), _BYTES_IN_A_WORD))
    return [int.from_bytes(each) for each in (hashlib.sha256(text).digest(), *pieces)]


def buckets_of(counts: Mapping[str, int], buckets: int) -> list[int]:
    words = [0] * (_WORDS_IN_A_BUCKET * buckets)
    for key, count in counts.items():
        own = _words_of(key)
        for at, word in enumerate([1, *own], _WORDS_IN_A_BUCKET * (own[0] % buckets)):
            words[at] += count * word
    return words


def keys_in_buckets(words: Sequence[int]) -> tuple[dict[str, int], int]:
    """The counts of the keys that are alone in a bucket, and the number of other buckets."""
    counts = {}
    mixed = 0
    for start in range(0, len(words), _WORDS_IN_A_BUCKET):
        count, checksum, *pieces = words[start : start + _WORDS_IN_A_BUCKET]
        if not count:
            continue
        text = b"".join((piece // count).to_bytes(_BYTES_IN_A_WORD) for piece in pieces)
        if checksum == count * int.from_bytes(hashlib.sha256(text).digest()):
            counts[text[1 : 1 + text[0]].decode()] = count
        else:
            mixed += 1
    return counts, mixed
