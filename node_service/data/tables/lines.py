"""Bytes that come in pieces, turned into whole lines."""

import codecs
import io
import re
from collections import deque
from collections.abc import Callable, Iterator
from pathlib import Path

from node_service.data.tables.dialect import total_label
from node_service.data.tables.text import encoding_of, open_bytes
from protocol.limits import MAX_LINE_LENGTH

# Stands in for a line that was too long or cut short. No reader takes it for a row.
BROKEN = "\0\0"
# A sender written in C may end each message with a NUL. A run of them is what a crash leaves.
_NUL_AFTER_JSON = re.compile(r"(?<=[}\]])\0(?=[^\0]|\Z)")
_NUL_AT_AN_END = re.compile(r"\A\0(?!\0)|(?<!\0)\0\Z")
_MOST_LINES_IN_A_RECORD = 1_000
_CELL_ENDS = re.compile(r'[,;|\t"]')
_QUOTED = r'"(?:[^"]|"")*+'
_CELLS = rf'(?!\s*[{{#])(?: *+(?:{_QUOTED}"|[^",;|\t\n][^,;|\t\n]*+)?[,;|\t])*+ *+'
_ENDS_IN_A_QUOTE = re.compile(rf"{_CELLS}{_QUOTED}\Z")
_IS_WHOLE = re.compile(rf'{_CELLS}(?:{_QUOTED}"|[^"\n][^\n]*+)?\Z')


class RecordJoiner:
    """Joins the lines of a file's record, where a quoted cell has line breaks in it.

    A quote that is never closed spoils only its own line.
    """

    def __init__(self) -> None:
        self._held: list[str] = []

    def feed(self, lines: list[str], final: bool = False) -> list[str]:
        if not self._held and '"' not in "".join(lines):
            return lines
        records: list[str] = []
        waiting = deque(lines)
        while waiting or (final and self._held):
            if not self._held and ('"' not in waiting[0] or not _ENDS_IN_A_QUOTE.match(waiting[0])):
                records.append(waiting.popleft())
                continue
            is_over = not waiting or len(self._held) >= _MOST_LINES_IN_A_RECORD
            if not is_over:
                self._held.append(waiting.popleft())
                if '"' not in self._held[-1]:
                    continue
            record = "\n".join(self._held)
            if not is_over and _ENDS_IN_A_QUOTE.match(record):
                continue
            if is_over or not _IS_WHOLE.match(record):
                record = self._held[0]
                waiting.extendleft(reversed(self._held[1:]))
            records.append(record)
            self._held = []
        return records


class Splitter:
    def __init__(self) -> None:
        self._start = b""
        self._decoder: io.IncrementalNewlineDecoder | None = None
        self._partial = ""

    def feed(self, data: bytes, final: bool = False) -> list[str]:
        """The lines that `data` completes."""
        if self._decoder is None:
            data = self._start = self._start + data
            if len(data) < 4 and not final and not data.endswith(b"\n"):
                return []
            codec, errors = encoding_of(data)
            decoder = codecs.getincrementaldecoder(codec)(errors)
            self._decoder = io.IncrementalNewlineDecoder(decoder, translate=True)
            self._start = b""
        text = self._partial + self._decoder.decode(data, final)
        has_nul = "\0" in text
        if has_nul:
            text = _NUL_AFTER_JSON.sub("\n", text)
        *lines, self._partial = text.split("\n")
        if has_nul:
            lines = [_NUL_AT_AN_END.sub("", line) for line in lines]
        if len(text) > MAX_LINE_LENGTH:
            lines = [BROKEN if len(line) > MAX_LINE_LENGTH else line for line in lines]
            if len(self._partial) > MAX_LINE_LENGTH:
                self._partial = BROKEN
        return lines

    def finish(self, *, whole: bool) -> list[str]:
        """What is left. A last line with no end is trusted only if the source is `whole`."""
        lines = self.feed(b"", final=True)
        last = _NUL_AT_AN_END.sub("", self._partial)
        return [*lines, last if whole else BROKEN] if last.strip() else lines


def read_records(
    path: Path, size: int, is_payload: Callable[[str], bool] = lambda line: False
) -> Iterator[list[str]]:
    """A file's records, so many bytes at a time. A last one that is a total is `BROKEN`."""
    splitter = Splitter()
    joiner = RecordJoiner()
    held = list[str]()
    with open_bytes(path) as file:
        while chunk := file.read1(size):
            records = held + joiner.feed(splitter.feed(chunk))
            last = max((at for at, each in enumerate(records) if each.strip()), default=0)
            held = records[last:]
            yield records[:last]
    records = held + joiner.feed(splitter.finish(whole=True), final=True)
    while records and not records[-1].strip():
        records.pop()
    if records and not is_payload(records[-1]) and total_label(_CELL_ENDS.split(records[-1])):
        records[-1] = BROKEN
    yield records
