"""Splits MATLAB text into statements of tokens, without its comments."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from protocol.errors import InputError, quoted

_MOST_TOKENS = 1_000_000
_CLOSING = {"(": ")", "[": "]", "{": "}"}
_TOKEN = re.compile(
    r"""
      (?P<space>\s+)
    | (?P<comment>[%\#].*)
    | (?P<continuation>\.\.\..*)
    | (?P<number>(?:[0-9]+(?:\.(?![*/^']|\.\.)[0-9]*)?|\.[0-9]+)(?:[eEdD][+-]?[0-9]+)?)
    | (?P<name>[A-Za-z]\w*(?:\.[A-Za-z]\w*)*)
    # A quote straight after a value transposes it.
    | (?P<text>(?<![\w)\]}'.])'(?:[^']|'')*+'|"(?:[^"]|"")*+")
    | (?P<symbol>\.[*/^']|[=~<>]=|.)
    """,
    re.VERBOSE,
)


class LineError(InputError):
    def __init__(self, line: int, message: str) -> None:
        super().__init__(f"line {line}: {message}")


class Token(NamedTuple):
    # "number", "name", "text" or "symbol". The end of a line is the symbol ";".
    kind: str
    text: str
    line: int
    follows_space: bool


def statements(text: str) -> Iterator[list[Token]]:
    statement: list[Token] = []
    brackets: list[Token] = []
    for count, token in enumerate(_tokens(text)):
        if count > _MOST_TOKENS:
            raise LineError(token.line, f"past the limit of {_MOST_TOKENS:,} numbers and signs")
        if token.text in _CLOSING:
            brackets.append(token)
        elif brackets and token.text == _CLOSING[brackets[-1].text]:
            brackets.pop()
        elif token.text in _CLOSING.values():
            raise LineError(token.line, f"this {quoted(token.text)} closes nothing")
        if brackets or token.text not in (";", ","):
            statement.append(token)
        elif statement:
            yield statement
            statement = []
    if brackets:
        raise LineError(brackets[0].line, f"this {quoted(brackets[0].text)} is never closed")
    if statement:
        yield statement


def _tokens(text: str) -> Iterator[Token]:
    for number, line in _lines(text):
        follows_space = True
        kind = ""
        for found in _TOKEN.finditer(line):
            kind = found.lastgroup or ""
            is_blank = kind in ("space", "comment", "continuation")
            if not is_blank:
                yield Token(kind, found[0], number, follows_space)
            follows_space = is_blank
        if kind != "continuation":
            yield Token("symbol", ";", number, follows_space)


def _lines(text: str) -> Iterator[tuple[int, str]]:
    """Those that are not wholly comments. A block's marks stand alone on their lines, and nest."""
    depth = 0
    for number, line in enumerate(re.split(r"\r\n?|\n", text), 1):
        bare = line.strip()
        if bare in ("%{", "#{"):
            depth += 1
        elif depth:
            depth -= bare in ("%}", "#}")
        elif not bare.startswith("%"):
            yield number, line
