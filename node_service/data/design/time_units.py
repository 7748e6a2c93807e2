"""Notices a column of times whose numbers are not the seconds since 1970 that they are read as."""

import math
from collections.abc import Iterator

import numpy as np

from node_service.data.design.design import Design
from protocol.errors import quoted
from protocol.notices import NODE, Notice, fault
from protocol.peer import Array

# What a column may hold if all its values are in that range.
_LOOKALIKES = {
    (1_800, 2_200): "years: if so, use it as a number",
    (30_000, 60_000): "a spreadsheet's days: if so, let a mapping give (days - 25569) * 86400",
    (19_000_101, 21_001_231): "dates with no dashes: if so, use it as a number",
    (1e11, math.inf): "milliseconds or less: if so, let a mapping divide it",
}


class TimeUnits:
    def __init__(self, design: Design) -> None:
        self._names = [] if design.is_plain else list(design.readings.times)
        self._places = list(map(design.inputs.index, self._names))
        self._least = np.full(len(self._names), np.nan)
        self._greatest = np.full(len(self._names), np.nan)

    def note(self, values: Array) -> None:
        """`values` are the design's inputs."""
        if self._names:
            times = values[:, self._places]
            self._least = np.fmin.reduce(np.vstack([self._least, times]))
            self._greatest = np.fmax.reduce(np.vstack([self._greatest, times]))

    def notices(self) -> Iterator[Notice]:
        for name, least, greatest in zip(self._names, self._least, self._greatest, strict=True):
            for (low, high), what in _LOOKALIKES.items():
                if low <= least and greatest <= high:
                    read = f"{quoted(name)} is read as seconds since 1970"
                    yield fault(f"unit of {name}", f"at {NODE}, {read}, but may hold {what}")
