"""Finds the pooled levels and their counts from sums, which do not say who holds which.

Each row adds 1, its level's bytes as a number, and a checksum to one bucket. Where a bucket has a
single level, dividing by the count gives that back. Levels that collide are asked for again.
Source: Goodrich and Mitzenmacher, "Invertible Bloom lookup tables", 2011.
"""

import hashlib
from collections.abc import Mapping, Sequence

from node_service.privacy.policy import RefusalError
from protocol.errors import quoted
from protocol.masking import LevelsRequest
from protocol.peer import Column

# A word has room for these bytes times any count of rows.
_BYTES_IN_A_WORD = 56
_WORDS_OF_TEXT = 3
_LONGEST_LEVEL = _BYTES_IN_A_WORD * _WORDS_OF_TEXT - 4
WORDS_IN_A_BUCKET = 2 + _WORDS_OF_TEXT


def _words_of(column: Column, names: Sequence[str]) -> list[int]:
    """The checksum, and then the text."""
    level = str(column.level).encode()
    if len(level) > _LONGEST_LEVEL:
        raise RefusalError(
            f"a level of {quoted(column.feature)} is past the limit of {_LONGEST_LEVEL} bytes"
        )
    text = names.index(column.feature).to_bytes(2) + len(level).to_bytes(2) + level
    text = text.ljust(_LONGEST_LEVEL + 4, b"\0")
    pieces = (text[at : at + _BYTES_IN_A_WORD] for at in range(0, len(text), _BYTES_IN_A_WORD))
    return [int.from_bytes(each) for each in (hashlib.sha256(text).digest(), *pieces)]


def buckets_of(
    counts: Mapping[Column, int], names: Sequence[str], request: LevelsRequest
) -> list[int]:
    """`names` are those of the job's columns."""
    words = [0] * (WORDS_IN_A_BUCKET * request.buckets)
    for column in counts.keys() - set(request.known):
        own = _words_of(column, names)
        for at, word in enumerate([1, *own], WORDS_IN_A_BUCKET * (own[0] % request.buckets)):
            words[at] += counts[column] * word
    return words


def levels_in_buckets(words: Sequence[int], names: Sequence[str]) -> tuple[dict[Column, int], int]:
    """The counts of the levels that are alone in a bucket, and the number of other buckets."""
    counts = {}
    mixed = 0
    for start in range(0, len(words), WORDS_IN_A_BUCKET):
        count, checksum, *pieces = words[start : start + WORDS_IN_A_BUCKET]
        if not count:
            continue
        text = b"".join((piece // count).to_bytes(_BYTES_IN_A_WORD) for piece in pieces)
        if checksum == count * int.from_bytes(hashlib.sha256(text).digest()):
            level = text[4 : 4 + int.from_bytes(text[2:4])].decode()
            counts[Column(names[int.from_bytes(text[:2])], level)] = count
        else:
            mixed += 1
    return counts, mixed
