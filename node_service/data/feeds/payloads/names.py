"""Which field of a record a column of the job means.

A column may give a field's whole path, as `ENERGY.Power`, or only its end, as `power`. Before the
whole path it may give any parts of the origin, as `plug/power`. A bare value has no path, so the
last level of its topic stands for one.
"""

import re
from collections.abc import Iterator, Sequence
from enum import IntEnum
from functools import lru_cache

from node_service.data.feeds.payloads.record import FieldPath, Origin
from node_service.data.tables.dialect import simplified

_WORD = re.compile(r"[^./:\[\]]+")
# A name may leave out a last part that says nothing, as in `shed/temperature/state`.
_EMPTY_WORDS = {("state",), ("status",), ("value",)}
_LONGEST_CACHED = 200

Words = tuple[str, ...]


class Fit(IntEnum):
    """How well a column fits a field, best first."""

    EXACT = 0
    WHOLE_PATH = 1
    END_OF_PATH = 2
    LESS_AN_EMPTY_WORD = 3


def words_of(*parts: str | int) -> Words:
    """Without what may vary between two spellings of a name: case, spacing and separators."""
    return tuple(word for part in parts for word in _words(str(part)[:_LONGEST_CACHED]))


@lru_cache(maxsize=4096)
def _words(text: str) -> Words:
    return tuple(_WORD.findall(simplified(text))) or (text,)


def dotted(path: FieldPath) -> str:
    return ".".join(map(str, path))


def full_name(origin: Origin, path: FieldPath) -> str:
    return "/".join(filter(None, [*origin, dotted(path)]))


class Names:
    """The job's columns, indexed so that a record of many fields is matched quickly."""

    def __init__(self, columns: Sequence[str]) -> None:
        self._columns = columns
        self._words = [words_of(column) for column in columns]
        self._by_last_word: dict[str, list[int]] = {}
        for at, words in enumerate(self._words):
            self._by_last_word.setdefault(words[-1], []).append(at)

    def columns_for(self, origin: Origin, path: FieldPath) -> Iterator[tuple[int, Fit]]:
        """Each column that could mean this field."""
        yield from self._fits(origin, path)
        last = (path or origin)[-1:]
        if words_of(*last) in _EMPTY_WORDS:
            shorter = self._fits(origin, path[:-1]) if path else self._fits(origin[:-1], ())
            yield from ((at, Fit.LESS_AN_EMPTY_WORD) for at, _ in shorter)

    def _fits(self, origin: Origin, path: FieldPath) -> Iterator[tuple[int, Fit]]:
        if not path:
            path = origin[-1:]
            origin = origin[:-1]
        if not path:
            return
        for at in self._by_last_word.get(words_of(path[-1])[-1], ()):
            wanted = self._words[at]
            whole = words_of(*path)
            if self._columns[at] == dotted(path):
                yield at, Fit.EXACT
            elif wanted[-len(whole) :] == whole:
                if set(wanted[: -len(whole)]) <= set(words_of(*origin)):
                    yield at, Fit.WHOLE_PATH
            elif any(wanted == words_of(*path[start:]) for start in range(1, len(path))):
                yield at, Fit.END_OF_PATH
