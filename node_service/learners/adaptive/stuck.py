"""Calls a sensor stuck, so that its rows are set aside from where its run began."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from node_service.data.repeats import Repeats
from node_service.data.ticks import Note
from protocol.alarms import Condition
from protocol.limits import MAX_ORIGINS
from protocol.notices import NODE
from protocol.peer import Array

# Up to so many absurd rows in a row do not end a run of one value.
_LONGEST_GLITCH = 3


class SpoiltRows(NamedTuple):
    """One device's, from the first tick to the last."""

    first: int
    last: int
    device: int


@dataclass
class _Device:
    number: int
    repeats: Repeats
    # How many of its latest rows were absurd.
    absurd_rows: int = 0

    def without_glitches(self, rows: np.ndarray, is_absurd: np.ndarray) -> np.ndarray:
        """`rows` are the places of its own."""
        if not is_absurd[rows].any():
            self.absurd_rows = 0
            return rows
        numbers = np.arange(len(rows))
        last_sound = np.where(is_absurd[rows], -1 - self.absurd_rows, numbers)
        lengths = numbers - np.maximum.accumulate(last_sound)
        self.absurd_rows = int(lengths[-1])
        return np.asarray(rows[(lengths == 0) | (lengths > _LONGEST_GLITCH)])


class StuckSensors:
    def __init__(self, columns: Sequence[str], has_guard: bool) -> None:
        """The last column is the target. With no guard, it only tells."""
        self._columns = columns
        # By their series. The one that has been unheard for longest is first.
        self._devices: dict[str, _Device] = {}
        self._made = 0
        self._has_guard = has_guard
        self._has_had_a_target = False
        self._spoilt: list[SpoiltRows] = []
        self.condition: Condition | None = None
        # Whether a column may rest at 0 or 1 for any time, since the node's errors are as usual.
        # None if they are not tested.
        self.may_rest: bool | None = None

    def judge(
        self,
        cells: Array,
        is_usable: np.ndarray,
        is_absurd: np.ndarray,
        ticks: np.ndarray,
        notes: Sequence[Note],
    ) -> tuple[np.ndarray, np.ndarray]:
        """Which cells are to be set aside, and the number of each usable row's device.

        `ticks` has each row's. A node that has had no target is judged by its features alone.
        """
        self._has_had_a_target = self._has_had_a_target or bool(is_usable.any())
        if not self._has_had_a_target:
            cells = np.column_stack([cells[:, :-1], np.full(len(cells), -1.0)])
            is_usable = np.asarray(~np.isnan(cells.sum(axis=1)) & (cells.shape[1] > 1))
        is_stuck, numbers = np.zeros(cells.shape, bool), np.zeros(len(cells), int)
        is_acting = self._has_guard and self._has_had_a_target
        has_found = False
        for series, rows in _by_series(is_usable.nonzero()[0], notes).items():
            device = self._device(series)
            numbers[rows] = device.number
            rows = device.without_glitches(rows, is_absurd)
            found = device.repeats.note(cells[rows], ticks[rows], self.may_rest)
            if found.any():
                has_found = True
                is_stuck[rows] = found & is_acting
                self._note_runs(device, is_acting)
        if self.condition and not has_found and not any(x.is_stuck.any() for x in self._repeats):
            self.condition = None
        return is_stuck, numbers

    def _device(self, series: str) -> _Device:
        device = self._devices.pop(series, None)
        if device is None:
            self._made += 1
            device = _Device(self._made, Repeats(self._columns))
            if len(self._devices) >= MAX_ORIGINS:
                del self._devices[next(iter(self._devices))]
        self._devices[series] = device
        return device

    @property
    def _repeats(self) -> list[Repeats]:
        return [each.repeats for each in self._devices.values()]

    def _note_runs(self, device: _Device, is_acting: bool) -> None:
        """A device's name is one of its data's values, so the alarm does not give it."""
        for run in device.repeats.new_runs:
            if is_acting:
                self._spoilt.append(SpoiltRows(run.began, run.found_at, device.number))
            if self.condition is None:
                sensor = "a sensor" if len(self._devices) == 1 else "a sensor of one device"
                outcome = ", so its rows are set aside" if is_acting else ""
                text = f"at {NODE}, {sensor} may be stuck: {run.complaint}{outcome}"
                self.condition = Condition("stuck", text, run.column)

    @property
    def is_in_doubt(self) -> bool:
        """Whether the rows of some run of one value may yet have to be taken back."""
        return self._has_guard and any([self._spoilt, *(x.is_in_doubt for x in self._repeats)])

    def resting_since(self, tick: int) -> set[str]:
        """The columns that would be stuck if they might not rest, and whose runs began since."""
        return {name for each in self._repeats for name in each.resting_since(tick)}

    def take_spoilt(self) -> list[SpoiltRows]:
        """The rows to take back, for sensors that have just proved stuck."""
        spoilt, self._spoilt = self._spoilt, []
        return spoilt

    def believe(self) -> bool:
        """On the operator's word. Returns whether one was stuck."""
        was_stuck, self.condition = self.condition is not None, None
        for repeats in self._repeats:
            repeats.believe()
        return was_stuck

    def state(self) -> list[Any]:
        devices = [
            [series, each.number, each.absurd_rows, each.repeats.state()]
            for series, each in self._devices.items()
        ]
        return [devices, self._has_had_a_target, self.condition and list(self.condition)]

    def restore(self, state: list[Any]) -> None:
        devices, self._has_had_a_target, condition = state
        for series, number, absurd_rows, runs in devices:
            self._devices[series] = _Device(number, Repeats(self._columns), absurd_rows)
            self._devices[series].repeats.restore(runs)
            self._made = max(self._made, number)
        self.condition = condition and Condition(*condition)


def _by_series(rows: np.ndarray, notes: Sequence[Note]) -> dict[str, np.ndarray]:
    if not notes:
        return {"": rows} if len(rows) else {}
    places: dict[str, list[int]] = {}
    for at in rows.tolist():
        places.setdefault(notes[at].series or "", []).append(at)
    return {series: np.array(each) for series, each in places.items()}
