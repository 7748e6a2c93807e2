"""Each device's latest values, by their places in its own sequence of steps."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from node_service.data.ticks import NO_NOTE, Note
from node_service.learners.adaptive.cadence import Cadence
from node_service.learners.adaptive.lags import Lag
from node_service.learners.adaptive.settings import FilterSettings
from node_service.linalg import column_places
from protocol.limits import MAX_ORIGINS
from protocol.notices import NODE, Notice, fault
from protocol.peer import Array

# A stamp that goes back further than this many steps, and than any lag, is a clock that was reset.
_LATEST = 8
_LONGEST_JUMP = 2**24
# Two steps differ if they are in this ratio.
_OTHER_STEP = 1.3


@dataclass(eq=False)
class _Device:
    number: int
    values: Array
    places: np.ndarray = field(default_factory=lambda: np.zeros(0, int))
    # The place and the stamp of its latest row, and the stamp of the last one that came.
    place: int = 0
    time: float | None = None
    heard: float | None = None
    cadence: Cadence = field(default_factory=Cadence)
    # The shortest and the longest step that it has kept to.
    steps: tuple[float, ...] = ()


class Placed(NamedTuple):
    """A block of rows."""

    # A column for each lag, with NaN where the value is not known.
    lagged: Array
    # The number of each row's device, and its place. Both are -1 for a row that has none.
    devices: np.ndarray
    places: np.ndarray
    # The length of its device's step, or NaN if its stamps do not give one.
    steps: Array


class Past:
    def __init__(
        self, lags: Sequence[Lag], columns: Sequence[str], settings: FilterSettings
    ) -> None:
        """The rows that it is given have those `columns`."""
        self._names = list(dict.fromkeys(lag.column for lag in lags))
        self._kept = column_places(self._names, columns)
        self._which = column_places([lag.column for lag in lags], self._names)
        self._back = np.array([lag.steps_back for lag in lags], int)
        self._depth = int(self._back.max(initial=0))
        self._reach = max(self._depth + settings.horizons[-1], _LATEST)
        self._step = settings.step
        self._has_time_column = settings.time is not None
        self._devices: dict[str | None, _Device] = {}
        self._made = 0
        self._has_forgotten = False

    def advance(self, values: Array, notes: Sequence[Note]) -> Placed:
        count = len(values)
        placed = Placed(
            np.full((count, len(self._back)), np.nan),
            np.full(count, -1),
            np.full(count, -1),
            np.full(count, np.nan),
        )
        rows_of: dict[_Device, list[int]] = {}
        for at, note in enumerate(notes or [NO_NOTE] * count):
            if note.kind != "unanswered":
                device = self._devices.get(note.series) or self._new_device(note.series)
                if self._move(device, note.time):
                    rows_of.setdefault(device, []).append(at)
                    placed.places[at] = device.place
        for device, rows in rows_of.items():
            placed.devices[rows] = device.number
            placed.steps[rows] = step = self._step_of(device) or np.nan
            if device.cadence.is_established and step > 0:
                device.steps = min((step, *device.steps)), max((step, *device.steps))
            own = values[rows][:, self._kept]
            placed.lagged[rows] = self._look_back(device, placed.places[rows], own)
        return placed

    def _new_device(self, series: str | None) -> _Device:
        """The first one to follow a file of history, which names none, goes on from that."""
        device = self._devices.pop(None, None)
        if device is None:
            self._made += 1
            device = _Device(self._made, np.zeros((0, len(self._names))))
        if len(self._devices) >= MAX_ORIGINS:
            del self._devices[min(self._devices, key=lambda key: self._devices[key].place)]
            self._has_forgotten = True
        self._devices[series] = device
        return device

    def _step_of(self, device: _Device) -> float | None:
        if self._step is None:
            return device.cadence.step if device.cadence.is_regular else None
        return None if self._step == "row" else self._step

    def _move(self, device: _Device, time: float | None) -> bool:
        """To the place of a row with this stamp. Returns False if it has none after the last."""
        steps = 1
        if time is None and self._step != "row":
            if self._has_time_column or device.time is not None:
                return False
        elif time is not None and device.time is not None and device.heard is not None:
            if self._step is None:
                device.cadence.note(time - device.heard)
            if step := self._step_of(device):
                steps = round(max(min((time - device.time) / step, _LONGEST_JUMP), -_LONGEST_JUMP))
        device.heard = time
        if -self._reach <= steps <= 0:
            return False
        device.place += steps if steps > 0 else self._reach + 1
        device.time = time
        return True

    def _look_back(self, device: _Device, places: np.ndarray, values: Array) -> Array:
        known = np.concatenate([device.places, places])
        values = np.concatenate([device.values, values])
        wanted = places[:, None] - self._back
        found = np.searchsorted(known, wanted)
        first = np.searchsorted(known, known[-1] - self._depth, "right")
        device.places, device.values = known[first:], values[first:]
        return np.where(known[found] == wanted, values[found, self._which], np.nan)

    def latest_places(self) -> dict[int, int]:
        return {device.number: device.place for device in self._devices.values()}

    def usual_step(self) -> float | None:
        steps = sorted(filter(None, map(self._step_of, self._devices.values())))
        return steps[len(steps) // 2] if steps else None

    def blank(self, column: str, wild: Array) -> None:
        """These values of that column have proved to be wild."""
        for device in self._devices.values() if column in self._names else ():
            values = device.values[:, self._names.index(column)]
            values[np.isin(values, wild)] = np.nan

    def notices(self) -> Iterator[Notice]:
        if not all(device.cadence.is_regular for device in self._devices.values()):
            yield Notice(
                "irregular stamps",
                f"the stamps at {NODE} keep no regular step, so its lags and horizons count rows: "
                "give learner.step, or learner.device if several devices share the feed",
            )
        if self._has_forgotten:
            text = f"{NODE} is past the limit of {MAX_ORIGINS:,} devices, and forgets some pasts"
            yield fault("devices", text)

    def step_notices(self, of_network: float) -> Iterator[Notice]:
        """`of_network` is the longest of the nodes' usual steps."""
        steps = [x for each in self._devices.values() for x in each.steps or [self._step_of(each)]]
        if known := list(filter(None, steps)):
            least, most = min(known), max(*known, of_network)
            if most > _OTHER_STEP * least:
                yield fault(
                    "other step",
                    f"some rows of {NODE} are {least:.3g} apart in time, and others, there or at "
                    f"another node, are {most:.3g}, so lags and horizons differ: give learner.step",
                )

    def state(self) -> list[dict[str, Any]]:
        return [
            {
                "series": series,
                "number": device.number,
                "places": device.places.tolist(),
                "values": dict(zip(self._names, device.values.T.tolist(), strict=True)),
                "latest": [device.place, device.time, device.heard],
                "gaps": list(device.cadence.gaps),
                "steps": list(device.steps),
            }
            for series, device in self._devices.items()
        ]

    def restore(self, state: Sequence[dict[str, Any]]) -> None:
        for each in state:
            places = np.array(each["places"], int)
            columns = np.array([each["values"][name] for name in self._names], float)
            values = columns.reshape(len(self._names), len(places)).T
            place, time, heard = each["latest"]
            device = _Device(each["number"], values, places, place, time, heard)
            device.cadence = Cadence(each["gaps"])
            device.steps = tuple(each["steps"])
            self._devices[each["series"]] = device
            self._made = max(self._made, device.number)
