"""Notices a column of times that holds a spreadsheet's counts of days, where seconds are meant."""

from collections.abc import Iterator

import numpy as np

from node_service.data.design.design import Design
from protocol.errors import quoted
from protocol.notices import NODE, Notice, fault
from protocol.peer import Array

# As days since 1900, these are the years from 1982 to 2064.
_EARLIEST = 30_000
_LATEST = 60_000


class SerialDays:
    def __init__(self, design: Design) -> None:
        times = () if design.is_plain else design.readings.times
        # Those whose every value so far could be one, and those of them that have had a value.
        self._suspects = {name: design.inputs.index(name) for name in times}
        self._seen: set[str] = set()

    def note(self, values: Array) -> None:
        """`values` are the design's inputs."""
        for name, at in list(self._suspects.items()):
            if ((values[:, at] < _EARLIEST) | (values[:, at] > _LATEST)).any():
                del self._suspects[name]
            elif np.isfinite(values[:, at]).any():
                self._seen.add(name)

    def notices(self) -> Iterator[Notice]:
        for name in self._seen.intersection(self._suspects):
            yield fault(
                f"days in {name}",
                f"at {NODE}, {quoted(name)} is read as seconds since 1970, but may hold a "
                "spreadsheet's days: if so, let a mapping take 25569 from it and multiply by 86400",
            )
