"""The one place where a user's file becomes lines of text."""

import codecs
import gzip
import io
import re
import zlib
from collections.abc import Generator, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import cast

from protocol.errors import InputError
from protocol.limits import MAX_LINE_LENGTH

_GZIP = b"\x1f\x8b"
EXCEL, PARQUET, NUMPY = b"PK\x03\x04", b"PAR1", b"\x93NUMPY"
_NOT_TEXT = {
    EXCEL: "a zip archive or an Excel workbook",
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook",
    PARQUET: "a Parquet file",
    NUMPY: "a NumPy file",
}


def is_signed(start: bytes, signature: bytes) -> bool:
    """A header may well begin `PAR1,` so a signature is followed by a byte that is not text."""
    return start.startswith(signature) and not re.fullmatch(rb"[\s!-~]*", start[:8])


def _as_windows_text(error: UnicodeError) -> tuple[str, int]:
    """Bytes that are not UTF-8 are nearly always Windows-1252. Numbers read alike in both."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


LENIENT = "onehop-windows"
codecs.register_error(LENIENT, _as_windows_text)


def encoding_of(start: bytes) -> str:
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if len(start) >= 4 and start[0] and start[1] == start[3] == 0:
        return "utf-16-le"
    if len(start) >= 4 and start[1] and start[0] == start[2] == 0:
        return "utf-16-be"
    return "utf-8-sig"


@contextmanager
def open_bytes(path: Path) -> Iterator[io.BufferedReader]:
    """The file's content, gzipped or not. Any failure to read it becomes an `InputError`."""
    try:
        with ExitStack() as stack:
            file = stack.enter_context(path.open("rb"))
            if file.peek(2).startswith(_GZIP):
                file = cast(io.BufferedReader, stack.enter_context(gzip.GzipFile(fileobj=file)))
            start = file.peek(8)[:8]
            for signature, kind in _NOT_TEXT.items():
                if is_signed(start, signature):
                    raise InputError(f"{path} is {kind}, and here it must be text: save it as CSV")
            yield file
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise InputError(f"{path}: the gzip data is damaged or cut short") from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


def read_lines(path: Path, limit: int = MAX_LINE_LENGTH) -> Generator[str, None, None]:
    """The file's lines, in any common encoding and with any line ends."""
    with open_bytes(path) as file:
        text = io.TextIOWrapper(file, encoding_of(file.peek(4)), errors=LENIENT)
        for number, line in enumerate(iter(partial(text.readline, limit + 1), ""), 1):
            if len(line) > limit:
                raise InputError(f"{path}, line {number}: past the limit of {limit:,} characters")
            if "\0" in line:
                raise InputError(f"{path}, line {number}: a zero byte, so this is not a text file")
            yield line


def read_text(path: Path, limit: int) -> str:
    """A small file, whole."""
    lines, length = [], 0
    for line in read_lines(path, limit):
        length += len(line)
        if length > limit:
            raise InputError(f"{path} is past the limit of {limit:,} characters")
        lines.append(line)
    return "".join(lines)
