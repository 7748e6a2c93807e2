"""A feed from a file that grows, through every rotation and truncation."""

import io
import os
import time
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from itertools import islice
from typing import BinaryIO

from node_service.data.feeds.address import Address
from node_service.data.feeds.saved import Place, SavedSource
from node_service.data.feeds.sources import rotation
from node_service.data.feeds.sources.base import ByteStream, Lines, Piece
from node_service.data.feeds.sources.file import CHUNK
from node_service.data.tables.lines import Splitter, read_records
from node_service.data.tables.text import DAMAGE, open_bytes
from protocol.errors import InputError

_POLL_INTERVAL = 0.01
_LISTING_INTERVAL = 1.0
# To notice a rewrite, this many of the last bytes read are checked before each read.
_SIGNATURE = 256


class Cursor:
    """The reading of one file, from its start."""

    def __init__(self) -> None:
        self.splitter = Splitter()
        self.offset = self.digest = 0
        self.tail = b""

    def read(self, data: bytes) -> list[str]:
        self.offset += len(data)
        self.digest = zlib.crc32(data, self.digest)
        self.tail = (self.tail + data)[-_SIGNATURE:]
        return self.splitter.feed(data)

    def skip(self, file: BinaryIO, offset: int) -> None:
        while data := file.read(min(64 * CHUNK, offset - self.offset)):
            self.read(data)


class FollowedFile(ByteStream):
    can_reopen = True

    def __init__(self, address: Address, place: Place | None) -> None:
        """With no `place`, it reads the live file from its start."""
        super().__init__(address)
        self._path = address.path
        self._losses: dict[str, None] = {}
        # Until it has once had to wait for more, what it reads was written at an unknown time.
        self._has_waited = False
        newest = max((each.modified for each in self.copies()), default=0)
        # As far as the thread has read, and as far as the event loop has taken.
        self._read_to = self._taken_to = place or Place(modified=newest)

    def copies(self) -> list[rotation.Generation]:
        return rotation.rotated_copies(self._path, self.address.files.get("rotated"))

    def earlier_beginnings(self) -> Iterator[list[str]]:
        """The first lines of each rotated copy, newest first. One of them may have the header."""
        for copy in reversed(self.copies()):
            is_same_name = copy.series and copy.series[1].endswith(".")
            if is_same_name or copy.is_plainly_of(self._path):
                with suppress(InputError):
                    beginning = islice(read_records(copy.path, CHUNK), 2)
                    yield [line for lines in beginning for line in lines]

    def take(self, until: float) -> Piece:
        piece = super().take(until)
        if isinstance(piece, Lines) and piece.place:
            self._taken_to = piece.place
        return piece

    def save(self) -> SavedSource:
        return SavedSource(place=self._taken_to)

    def faults(self) -> list[str]:
        return list(self._losses)

    def note_loss(self) -> None:
        self._losses[
            f"{self._path} was truncated or replaced, and no copy of it is found, so any rows that "
            "had not been read are lost: if its copies are in another folder, add ?rotated=FOLDER"
        ] = None

    def pieces(self) -> Iterator[Lines]:
        while not self.inbox.closed.is_set():
            copies = self.copies()
            remainder = rotation.remainder_after(self._read_to, self._path, copies)
            with ExitStack() as stack:
                files = [self._open(each, stack) for each in remainder.files]
                # Rotation may be going on at this very moment.
                if _identities(self.copies()) != _identities(copies):
                    continue
                yield from self._read_all(remainder, files)
            if not (remainder.files and remainder.files[-1].path == self._path):
                self._wait_for_change(copies)

    def _open(self, generation: rotation.Generation, stack: ExitStack) -> BinaryIO | InputError:
        """All are opened at once, so that their names may change while they are read."""
        if generation.path == self._path:
            try:
                return stack.enter_context(self._path.open("rb", buffering=0))
            except FileNotFoundError:
                return io.BytesIO()
            except OSError as error:
                raise InputError(f"cannot read {self._path}: {error.strerror}") from None
        try:
            return stack.enter_context(open_bytes(generation.path))
        except InputError as error:
            return error

    def _read_all(
        self, remainder: rotation.Remainder, files: list[BinaryIO | InputError]
    ) -> Iterator[Lines]:
        place = self._read_to
        if place.offset and not (remainder.is_found or place.is_finished):
            self.note_loss()
        for at, (generation, file) in enumerate(zip(remainder.files, files, strict=True)):
            if isinstance(file, InputError):
                self._losses[f"rows are lost: {file}"] = None
                continue
            cursor = Cursor()
            if at == 0 and remainder.is_found:
                cursor.skip(file, place.offset)
                if cursor.digest != place.digest:  # it has changed since it was looked at
                    return
            if isinstance(file, io.FileIO):
                yield from self._follow(file, cursor, 0 if self._has_waited else generation.size)
            else:
                yield from self._read_copy(file, cursor, generation)

    def _read_copy(
        self, file: BinaryIO, cursor: Cursor, copy: rotation.Generation
    ) -> Iterator[Lines]:
        try:
            while data := file.read(CHUNK):
                yield self._lines(cursor, data, copy.modified, copy.inode, is_backlog=True)
        except DAMAGE:
            self._losses[f"rows are lost: {copy.path} is damaged or cut short"] = None
        yield from self._finish(cursor, copy.modified)

    def _follow(self, file: io.FileIO, cursor: Cursor, backlog: int) -> Iterator[Lines]:
        """Until the file is truncated, or is replaced and has been read to its end."""
        is_replaced = False
        listed_at = time.monotonic()
        while not self.inbox.closed.is_set():
            status = os.fstat(file.fileno())
            # In one call, so that a truncation cannot come between the check and the read.
            start = cursor.offset - len(cursor.tail)
            data = os.pread(file.fileno(), len(cursor.tail) + CHUNK, start)
            if not data.startswith(cursor.tail):
                return
            if data := data[len(cursor.tail) :]:
                is_backlog = cursor.offset < backlog
                yield self._lines(cursor, data, status.st_mtime_ns, status.st_ino, is_backlog)
                continue
            if is_replaced:
                yield from self._finish(cursor, status.st_mtime_ns)
                return
            # The old file is read once more after this, for whatever was written last.
            current = rotation.live_generation(self._path)
            is_replaced = bool(current and current.inode != status.st_ino)
            if not current and time.monotonic() - listed_at > _LISTING_INTERVAL:
                listed_at = time.monotonic()
                is_replaced = any(each.modified > status.st_mtime_ns for each in self.copies())
            if not is_replaced:
                self._wait()

    def _lines(
        self, cursor: Cursor, data: bytes, modified: int, inode: int, is_backlog: bool
    ) -> Lines:
        lines = cursor.read(data)
        self._read_to = Place(cursor.offset, cursor.digest, modified, inode)
        return Lines(lines, is_backlog=is_backlog, place=self._read_to)

    def _finish(self, cursor: Cursor, modified: int) -> Iterator[Lines]:
        if cursor.offset and not self._read_to.is_finished:
            self._read_to = self._read_to._replace(modified=modified, is_finished=True)
            yield Lines(cursor.splitter.finish(whole=False), place=self._read_to)

    def _wait(self) -> bool:
        """Returns whether the feed has been closed."""
        self._has_waited = True
        return self.inbox.closed.wait(_POLL_INTERVAL)

    def _wait_for_change(self, copies: list[rotation.Generation]) -> None:
        listed_at = time.monotonic()
        while not (rotation.live_generation(self._path) or self._wait()):
            if time.monotonic() - listed_at > _LISTING_INTERVAL:
                listed_at = time.monotonic()
                if self.copies() != copies:
                    return


def _identities(copies: list[rotation.Generation]) -> set[tuple[object, int]]:
    return {(each.path, each.inode) for each in copies}
