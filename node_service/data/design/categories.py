"""Labels and levels: which spellings are one, and their order."""

import math
from collections.abc import Iterable, Sequence
from contextlib import suppress
from unicodedata import normalize

from protocol.errors import listed, quoted
from protocol.job import Data

TRUTH_VALUES = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0, "on": 1.0, "off": 0.0}
# Stands for any label that a job does not mention, where no more need be known of it.
OTHER_LEVEL = "\0"


def canonical(label: str | float) -> str:
    """One spelling for `1`, `1.0` and `+1`, and for an accent however it is stored."""
    text = normalize("NFC", str(label).strip())
    with suppress(ValueError):
        if text.lstrip("+-").isdecimal():  # a long code has more digits than a float
            return str(int(text))
        number = float(text.replace(",", "."))
        if "_" not in text and math.isfinite(number):
            return str(int(number)) if number.is_integer() else repr(number)
    return text


def key_of(label: str | float) -> str:
    """The same for labels that differ only in case or in the space around them."""
    return canonical(label).casefold()


def number_of(label: str | float) -> float:
    """NaN for a label that is neither a number nor a truth value."""
    key = key_of(label)
    try:
        return float(label if isinstance(label, float) else key)
    except ValueError:
        return TRUTH_VALUES.get(key, math.nan)


def distinct(labels: Iterable[str]) -> tuple[str, ...]:
    """One spelling of each, whatever order they came in. Lower case is preferred."""
    spellings: dict[str, str] = {}
    for label in labels:
        key = key_of(label)
        spellings[key] = max(label, spellings.get(key, label))
    return tuple(spellings.values())


def in_order(labels: Iterable[str]) -> tuple[str, ...]:
    """As numbers if they all are, which is the order of scikit-learn and statsmodels."""
    spellings = distinct(labels)
    try:
        return tuple(sorted(spellings, key=float))
    except ValueError:
        return tuple(sorted(spellings))


def listed_levels(data: Data) -> dict[str, tuple[str, ...]]:
    """The levels that the job itself gives."""
    return {
        name: (distinct if name in (data.ordered or ()) else in_order)(map(canonical, each))
        for name, each in (data.levels or {}).items()
    }


def unknown_level(levels: Sequence[str]) -> str:
    return f"is not one of the known levels: {listed([quoted(level) for level in levels])}"


def lookalikes(labels: Iterable[str]) -> tuple[str, str] | None:
    """Two labels that differ only in inner spacing, width or a final full stop."""
    seen: dict[str, str] = {}
    for label in labels:
        bare = "".join(normalize("NFKC", label).casefold().split()).removesuffix(".")
        first = seen.setdefault(bare, label)
        if first != label:
            return first, label
    return None
