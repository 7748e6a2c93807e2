"""Errors, sorted by whose fault they are."""

import difflib
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from importlib.util import find_spec
from typing import Literal

DropReason = Literal["oversized", "malformed", "version", "job", "sender", "stale", "shape"]

# How a command that fails tells the shell, and the person.
BAD_INPUT = 2
NOT_CONVERGED = 3
ERROR_PREFIX = "onehop: error: "
# After an address's scheme: all up to the last @, or a user and a password with no host.
_CREDENTIALS = re.compile(r"(://|mqtts?:/)(?:[^\n]{0,2000}@|[^/:\[\n]{1,200}:(?!\d+(?:[/?]|$))\S+)")


class InputError(Exception):
    """The user's file, flag or setting is wrong. The text is all that they will see."""


class RowError(InputError):
    """One row of a block is at fault. Whoever read the block adds the file and the line."""

    def __init__(self, row: int, complaint: str) -> None:
        super().__init__(complaint)
        self.row = row


class BadMessageError(Exception):
    """A peer sent something unusable. It is counted under `reason` and dropped."""

    def __init__(self, reason: DropReason) -> None:
        super().__init__(reason)
        self.reason = reason


def require_shape(is_as_expected: object) -> None:
    """For what has come from a peer. A failed assertion, by contrast, is a bug of our own."""
    if not is_as_expected:
        raise BadMessageError("shape")


@contextmanager
def trying_to(action: str) -> Iterator[None]:
    """What the system refuses is the user's to mend. `action` is such as "read a.csv"."""
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot {action}: {error.strerror}") from None


@contextmanager
def naming(place: str) -> Iterator[None]:
    """Begins the message of any bad input with its place, such as a file or a key."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def require_extra(module: str, extra: str, what: str) -> None:
    if find_spec(module) is None:
        raise InputError(f"{what} needs an extra: pip install 'onehop[{extra}]'")


def without_password(address: str) -> str:
    """Whatever characters the password has, and however mistaken the rest of the address is."""
    return _CREDENTIALS.sub(r"\1...@", address, count=1)


def quoted(text: str) -> str:
    """A user's text, made short and printable for a message."""
    text = without_password(text) if "mqt" in text[:60].lower() else text
    return repr(text if len(text) <= 60 else text[:57] + "...")


def counted(number: int, noun: str) -> str:
    """Such as "1 row" or "2,000 rows"."""
    return f"{number:,} {noun}" if number == 1 else f"{number:,} {noun}s"


def listed(words: Sequence[str], most: int = 12) -> str:
    """The first few of `words`, for a message."""
    text = ", ".join(words[:most])
    return f"{text}, ..." if len(words) > most else text


def suggestion(word: str, choices: Iterable[str]) -> str:
    """The nearest of `choices` as a question or, if none is near, a list of them."""
    known = list(choices)
    folded = {choice.casefold(): choice for choice in known}
    if near := difflib.get_close_matches(word[:200].casefold(), folded, n=1):
        return f"did you mean {quoted(folded[near[0]])}?"
    if not known:
        return "there is none at all"
    return f"choose from {listed([quoted(each) for each in known], 20)}"
