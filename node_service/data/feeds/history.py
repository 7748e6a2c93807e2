"""A file of earlier rows, which a node learns before its live feed's."""

import dataclasses
from collections.abc import Iterator

from node_service.data.ticks import NO_NOTE, Position, Ticks


class History:
    def __init__(self, blocks: Iterator[Ticks], position: Position) -> None:
        self.position = position
        self._blocks = blocks

    def take(self) -> Ticks | None:
        """None once it has ended."""
        ticks = next(self._blocks, None)
        if ticks is None:
            return None
        self.position = self.position.after(ticks)
        notes = ticks.notes or [NO_NOTE] * len(ticks)
        marked = [note._replace(series=note.series or None, is_past=True) for note in notes]
        return dataclasses.replace(ticks, notes=marked)
