"""A site's log of what kind of thing has left it, for whom, and when. It holds no content."""

import time
from collections import Counter
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path

import msgspec

from protocol.errors import trying_to
from protocol.peer import Update

_FORMAT = 1
_INTERVAL = 1.0


def kinds_in(update: Update) -> Iterator[str]:
    """What a message to a neighbour holds, beyond the sender's place in the tree."""
    state = update.tree_state
    if state.subtotal:
        yield state.subtotal.kind
    parts = {
        "solver config": state.config,
        "decision": state.decision,
        "edge message": update.admm,
        "program data": update.program_data,
    }
    yield from (kind for kind, part in parts.items() if part is not None)
    if update.payload:
        yield update.payload.kind


class Audit:
    """The first of a kind is written at once. Its repeats are counted, a line for each second."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._unwritten: Counter[tuple[str, str]] = Counter()
        self._seen: set[tuple[str, str]] = set()
        self._written_at = time.monotonic()
        self.flush()

    def note(self, recipient: str, kind: str) -> None:
        self._unwritten[recipient, kind] += 1
        if (recipient, kind) not in self._seen:
            self._seen.add((recipient, kind))
            self.flush()

    def note_update(self, neighbour: str, update: Update) -> None:
        for kind in kinds_in(update):
            self.note(neighbour, kind)

    def tick(self) -> None:
        if self._unwritten and time.monotonic() - self._written_at >= _INTERVAL:
            self.flush()

    def flush(self) -> None:
        """The file is opened each time, so it may be rotated."""
        now = datetime.now(UTC).isoformat(timespec="milliseconds")
        lines = [
            {"format": _FORMAT, "time": now, "to": recipient, "kind": kind, "count": count}
            for (recipient, kind), count in self._unwritten.items()
        ]
        self._unwritten.clear()
        self._written_at = time.monotonic()
        with trying_to(f"write {self._path}"), self._path.open("ab") as file:
            file.write(msgspec.json.Encoder().encode_lines(lines))
