"""The words of a formula, and a cursor over them."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from protocol.errors import InputError, quoted
from protocol.limits import MAX_FORMULA_DEPTH, MAX_FORMULA_LENGTH

# As in R, a name may hold dots, so `PM2.5` needs no quoting. A dot reaches no attribute.
_TOKEN = re.compile(
    r"""(?P<number>([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?(?![\w.]))
      | (?P<name>[^\W\d][\w.]*)
      | (?P<text>"[^"]*"|'[^']*')
      | (?P<quoted>`[^`]+`)
      | (?P<sign>\*\*|//|[<>=!]=|[-+*/%^:~<>=&|(),\[\]{}])
      | (?P<other>\S)""",
    re.VERBOSE,
)
_KEYWORDS = ("and", "or", "not", "in")


class Token(NamedTuple):
    kind: str
    text: str
    at: int


class Tokens:
    def __init__(self, text: str) -> None:
        if len(text) > MAX_FORMULA_LENGTH:
            raise InputError(f"it is past the limit of {MAX_FORMULA_LENGTH:,} characters")
        self.all = [
            Token("sign" if each[0] in _KEYWORDS else str(each.lastgroup), each[0], each.start())
            for each in _TOKEN.finditer(text)
        ]
        self._end = Token("end", "", len(text))
        self._next = 0
        self._depth = 0

    def peek(self, ahead: int = 0) -> Token:
        at = self._next + ahead
        return self.all[at] if at < len(self.all) else self._end

    def take(self) -> Token:
        self._next += 1
        return self.peek(-1)

    def skip(self, *signs: str) -> str:
        """Take the next token if it is one of these. Returns it, or nothing."""
        return self.take().text if self.peek().text in signs else ""

    def expect(self, sign: str) -> None:
        """An empty `sign` is the end."""
        if self.peek().text != sign:
            raise self.unexpected(quoted(sign) if sign else "an operator or the end")
        self.take()

    def items_until(self, closing: str) -> Iterator[None]:
        """Yields at each item, for the caller to take. A comma may follow the last."""
        while not self.skip(closing):
            yield
            if self.peek().text != closing:
                self.expect(",")

    def unexpected(self, wanted: str) -> InputError:
        token = self.peek()
        if token.kind == "end":
            return InputError(f"it ends where {wanted} should come")
        hint = ""
        if token.text == "=":
            hint = ": to compare, write =="
        elif token.text == ".":
            hint = ": name each column"
        elif token.kind in ("name", "number", "other") and token.text not in "\"'`":
            hint = ": put a name that has spaces or signs between `backticks`"
        found = f"{quoted(token.text)} at character {token.at + 1}"
        return InputError(f"there is {found}, where {wanted} should come{hint}")

    @contextmanager
    def nested(self) -> Iterator[None]:
        self._depth += 1
        check_depth(self._depth)
        yield
        self._depth -= 1


def check_depth(depth: int) -> None:
    if depth > MAX_FORMULA_DEPTH:
        raise InputError(f"it is nested past the limit of {MAX_FORMULA_DEPTH} levels")
