"""Finds what log rotation has made of a followed file, by content and not by name or inode."""

import os
import re
import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from node_service.data.feeds.saved import Place
from node_service.data.tables.text import open_bytes
from protocol.errors import InputError

_BLOCK = 2**20
_COMPRESSED = r"(?P<compressed>\.(?:gz|xz|bz2|zst|lz4|zip|Z))?"
_MOST_SUBFOLDERS = 200
# A larger number in a name is a date, which rises with time. A smaller one falls.
_LARGEST_GENERATION = 9_999


class Generation(NamedTuple):
    """A followed file, or a rotated copy of it."""

    modified: int
    # Orders those with one modification time.
    rank: int
    path: Path
    size: int
    inode: int
    # Its folder, and its name without the number. Only a series with a known member is believed,
    # because `sensor-2.log` beside `sensor.log` may be another sensor's.
    series: tuple[Path, str] | None = None

    def is_plainly_of(self, live: Path) -> bool:
        """As are `x.log.1` and `x.log-20261221`, beside `x.log`."""
        marks = ".-_" if live.suffix else "."
        return any(self.series == (live.parent, live.name + mark) for mark in marks)


class Remainder(NamedTuple):
    """What is left to read, oldest first. It ends with the live file, if that has content."""

    files: list[Generation]
    # Whether the first of them is the one that was being read.
    is_found: bool


def live_generation(live: Path) -> Generation | None:
    """None until the file has content, since until then the writer may be using the old one."""
    try:
        status = live.stat()
    except OSError:
        return None
    if not status.st_size:
        return None
    return Generation(status.st_mtime_ns, 0, live, status.st_size, status.st_ino)


def rotated_copies(live: Path, folder: Path | None) -> list[Generation]:
    """Oldest first. They are looked for beside the file, one folder down, and in `folder`."""
    number = r"(?P<mark>[-._])(?P<number>\d[-._T\d]*?)"
    names = [
        re.compile(re.escape(live.name) + number + _COMPRESSED),
        re.compile(re.escape(live.stem) + number + re.escape(live.suffix) + _COMPRESSED),
    ]
    copies = []
    for path in _files_near(live, folder):
        found = names[0].fullmatch(path.name) or names[1].fullmatch(path.name)
        # While a file is being compressed, both are there.
        if found is None or (found["compressed"] and path.with_suffix("").exists()):
            continue
        with suppress(OSError):
            status = path.stat()
            count = int(re.sub(r"\D", "", found["number"]))
            rank = -count if count <= _LARGEST_GENERATION else count
            series = (path.parent, path.name[: found.start("number")])
            size = status.st_size
            copies.append(Generation(status.st_mtime_ns, rank, path, size, status.st_ino, series))
    return sorted(copies)


def _files_near(live: Path, folder: Path | None) -> Iterator[Path]:
    below = [Path(each.path) for each in _entries(live.parent) if each.is_dir()]
    folders = [live.parent, *below[:_MOST_SUBFOLDERS], *filter(None, [folder])]
    for each in {os.path.realpath(each): each for each in reversed(folders)}.values():
        names = [entry.name for entry in _entries(each) if entry.name.startswith(live.stem)]
        # A folder that has a live file of the same name is another sensor's.
        if each in (live.parent, folder) or live.name not in names:
            yield from (each / name for name in names)


def _entries(folder: Path) -> list[os.DirEntry[str]]:
    try:
        return list(os.scandir(folder))
    except OSError:
        return []


def remainder_after(place: Place, live: Path, copies: list[Generation]) -> Remainder:
    current = live_generation(live)
    last = [current] if current else []
    found = _holder(place, copies, current) if place.offset else None
    if found is None:
        newer = [each for each in copies if each.modified > place.modified]
        return Remainder([each for each in newer if each.is_plainly_of(live)] + last, False)
    if found is current:
        return Remainder(last, True)
    later = copies[copies.index(found) :]
    return Remainder([each for each in later if each.series == found.series] + last, True)


def _holder(
    place: Place, copies: list[Generation], current: Generation | None
) -> Generation | None:
    """The file that was being read. Several may begin alike, as with a header."""
    is_in_current = current is not None and _begins_with(current.path, place)
    if current and is_in_current and current.modified == place.modified:
        return current
    # A renamed file keeps its time, and a copy has a later one. Some tools round it down.
    recent = [each for each in copies if each.modified >= place.modified]
    older = [] if is_in_current else copies[: len(copies) - len(recent)]
    for copy in (*recent, *reversed(older)):
        if not _begins_with(copy.path, place):
            continue
        if current and is_in_current and current.inode == place.inode:
            # It may have been copied and not truncated.
            whole = _prefix(copy.path, None)
            if whole and _begins_with(current.path, Place(*whole)):
                continue
        return copy
    return current if is_in_current else None


def _begins_with(path: Path, place: Place) -> bool:
    return _prefix(path, place.offset) == (place.offset, place.digest)


def _prefix(path: Path, size: int | None) -> tuple[int, int] | None:
    """The length and digest of a file's first `size` bytes, or of all. None if it is unreadable."""
    length = digest = 0
    try:
        with open_bytes(path) as file:
            while block := file.read(_BLOCK if size is None else min(_BLOCK, size - length)):
                length += len(block)
                digest = zlib.crc32(block, digest)
    except InputError:
        return None
    return length, digest
