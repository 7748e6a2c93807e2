"""The one place where a user's file becomes lines of text."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Generator, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import cast

import numpy as np

from protocol.errors import InputError
from protocol.limits import MAX_LINE_LENGTH

UTF_8 = "utf-8-sig", "surrogateescape"
_STRAY = re.compile("[\udc80-\udcff]+")
# The first block is small, since it is parsed carefully and is often all that is wanted.
_FIRST_BLOCK = 2**14
# Blocks double up to a size that stays in the cache, and beyond it only while they have few lines.
_USUAL_BLOCK = 2**18
_LARGEST_BLOCK = 2**20
_LINES_IN_A_BLOCK = 3_000
_GZIP = b"\x1f\x8b"
_XZ = b"\xfd7zXZ\0"
_BZIP2 = re.compile(rb"BZh[1-9](1AY&SY|\x17rE8P\x90)")
# What reading a file may raise, compressed or not.
DAMAGE = (EOFError, OSError, zlib.error, lzma.LZMAError)
EXCEL = b"PK\x03\x04"
PARQUET = b"PAR1"
NUMPY = b"\x93NUMPY"
_NOT_TEXT = {
    EXCEL: "a zip archive or an Excel workbook",
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook",
    PARQUET: "a Parquet file",
    NUMPY: "a NumPy file",
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard",
}


def is_signed(start: bytes, signature: bytes) -> bool:
    """A header may well begin `PAR1,` so a signature is followed by a byte that is not text."""
    return start.startswith(signature) and not re.fullmatch(rb"[\s!-~]*", start[:8])


def encoding_of(start: bytes) -> tuple[str, str]:
    """The codec, and what it does with stray bytes. UTF-8 keeps them for a `CodePage`."""
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32", "replace"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16", "replace"
    if len(start) >= 4 and start[0] and start[1] == start[3] == 0:
        return "utf-16-le", "replace"
    if len(start) >= 4 and start[1] and start[0] == start[2] == 0:
        return "utf-16-be", "replace"
    return UTF_8


class CodePage:
    """Reads the bytes of one file that are not UTF-8. With no number, it guesses Windows-1252."""

    def __init__(self, number: int | None = None) -> None:
        self._number = number
        self._is_needed = False

    @property
    def is_guessed(self) -> bool:
        return self._is_needed and self._number is None

    def recode(self, line: str) -> str:
        if line.isascii():
            return line
        self._is_needed = self._is_needed or bool(_STRAY.search(line))
        if self._number is None:
            return _STRAY.sub(lambda stray: _recoded(stray[0], 1252), line)
        # A short word in a code page can be valid UTF-8 by chance, so one line decides for all.
        return _recoded(line, self._number) if self._is_needed else line


def _recoded(text: str, code_page: int) -> str:
    return text.encode(errors="surrogateescape").decode(f"cp{code_page}", "replace")


@contextmanager
def open_bytes(path: Path) -> Iterator[io.BufferedReader]:
    """The file's content, compressed or not. Any failure to read it becomes an `InputError`."""
    try:
        with ExitStack() as stack:
            file = stack.enter_context(path.open("rb"))
            if unpacked := _decompressed(file):
                file = cast(io.BufferedReader, stack.enter_context(unpacked))
            start = file.peek(8)[:8]
            for signature, kind in _NOT_TEXT.items():
                if is_signed(start, signature):
                    raise InputError(f"{path} is {kind}, and here it must be text: save it as CSV")
            yield file
    except DAMAGE as error:
        if isinstance(error, OSError) and error.strerror:
            raise InputError(f"cannot read {path}: {error.strerror}") from None
        raise InputError(f"{path}: the compressed data is damaged or cut short") from None


def _decompressed(file: io.BufferedReader) -> io.BufferedIOBase | None:
    start = file.peek(10)
    if start.startswith(_GZIP):
        return gzip.GzipFile(fileobj=file)
    if start.startswith(_XZ):
        return lzma.LZMAFile(file)
    return bz2.BZ2File(file) if _BZIP2.match(start) else None


def _count_lines(block: str) -> int:
    """Several times as fast as `str.count`."""
    codes = np.frombuffer(block.encode(errors="replace"), np.uint8)
    return int(np.count_nonzero(codes == ord("\n")))


def read_blocks(
    path: Path, code_page: CodePage, limit: int = MAX_LINE_LENGTH
) -> Generator[str, None, None]:
    """The file's text in blocks of whole lines, in any common encoding and with any line ends."""
    with open_bytes(path) as file:
        start = file.peek(4)
        encoding = encoding_of(start)
        if encoding == UTF_8:
            # The first lines decide together, in case the very first is UTF-8 by chance.
            code_page.recode(start.rpartition(b"\n")[0].decode(*UTF_8))
        text = io.TextIOWrapper(file, *encoding)
        size = _FIRST_BLOCK
        lines_before = 0
        while block := text.read(min(size, limit)):
            block += text.readline(limit + 1)
            # Only the last line can be longer than what was first read.
            last_line = block.rfind("\n", 0, -1) + 1
            for at, fault in (
                (
                    last_line if len(block) - last_line > limit else -1,
                    f"past the limit of {limit:,} characters",
                ),
                (block.find("\0"), "a zero byte, so this is not a text file"),
            ):
                if at >= 0:
                    line = lines_before + block.count("\n", 0, at) + 1
                    raise InputError(f"{path}, line {line}: {fault}")
            lines = _count_lines(block)
            lines_before += lines
            if size < _USUAL_BLOCK or lines < _LINES_IN_A_BLOCK:
                size = min(2 * size, _LARGEST_BLOCK)
            yield code_page.recode(block)


def read_text(path: Path, limit: int, code_page: int | None = None) -> str:
    """A small file, whole."""
    text = ""
    for block in read_blocks(path, CodePage(code_page), limit):
        text += block
        if len(text) > limit:
            raise InputError(f"{path} is past the limit of {limit:,} characters")
    return text
