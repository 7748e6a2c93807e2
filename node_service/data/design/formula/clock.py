"""The parts of a time, and cycles. A time is its seconds since 1970."""

from collections.abc import Callable, Sequence
from datetime import datetime
from functools import cache
from typing import Annotated, ClassVar, Literal

import numpy as np
from msgspec import Meta

from node_service.data.design.formula.expression import (
    Constants,
    Function,
    Reading,
    Value,
    as_numbers,
)
from protocol.errors import InputError, quoted, suggestion
from protocol.peer import Array
from protocol.settings import Positive

_DAY = 86_400
# 1970 began on a Thursday, and a week begins on a Monday.
_FIRST_WEEKDAY = 3
# A number past these is no time in seconds. One in milliseconds is.
_EARLIEST = -3e10
_LATEST = 3e10
# No zone changes its offset but at a multiple of so many seconds.
_OFFSET_STEP = 900


def _starts(seconds: Array, unit: str, later: int = 0) -> Array:
    """When each time's month or year began, or one that is so many later."""
    dates = np.floor(seconds).astype("int64").astype("datetime64[s]").astype(f"datetime64[{unit}]")
    return np.asarray((dates + later).astype("datetime64[s]").astype("int64"), float)


def _months(seconds: Array) -> Array:
    dates = np.floor(seconds).astype("int64").astype("datetime64[s]")
    return dates.astype("datetime64[M]").astype("int64").astype(float)


# Each is numbered as in pandas, and has these values.
PARTS: dict[str, tuple[Callable[[Array], Array], range | None]] = {
    "minute": (lambda seconds: seconds // 60 % 60, range(60)),
    "hour": (lambda seconds: seconds // 3_600 % 24, range(24)),
    "weekday": (lambda seconds: (seconds // _DAY + _FIRST_WEEKDAY) % 7, range(7)),
    "day": (lambda seconds: (seconds - _starts(seconds, "M")) // _DAY + 1, range(1, 32)),
    "dayofyear": (lambda seconds: (seconds - _starts(seconds, "Y")) // _DAY + 1, None),
    "month": (lambda seconds: _months(seconds) % 12 + 1, range(1, 13)),
    "year": (lambda seconds: _months(seconds) // 12 + 1970, None),
}


@cache
def _zones() -> set[str]:
    from zoneinfo import available_timezones

    return available_timezones()


def _check_zone(zone: str | None) -> None:
    if zone is not None and zone not in _zones():
        raise InputError(f"there is no zone {quoted(zone)}: {suggestion(zone, sorted(_zones()))}")


def _on_the_clock(value: Value, zone: str | None, part: Callable[[Array], Array]) -> Array:
    seconds = as_numbers(value)
    is_time = (seconds > _EARLIEST) & (seconds < _LATEST)
    seconds = np.where(is_time, seconds, 0.0)
    if zone is not None:
        from zoneinfo import ZoneInfo

        steps, places = np.unique_inverse(seconds // _OFFSET_STEP * _OFFSET_STEP)
        offsets = (datetime.fromtimestamp(at, ZoneInfo(zone)).utcoffset() for at in steps.tolist())
        seconds = seconds + np.take(
            [each.total_seconds() if each else 0 for each in offsets], places
        )
    return np.where(is_time, part(seconds), np.nan)


class TimePart(Function, frozen=True):
    name: ClassVar[str]

    tz: str | None = None

    def check(self) -> None:
        _check_zone(self.tz)

    def reading(self) -> Reading:
        return "instant" if self.tz else "clock"

    def levels(self, constants: Constants, of_operand: Sequence[str] | None) -> list[str] | None:
        values = PARTS[self.name][1]
        return None if values is None else list(map(str, values))

    def apply(self, operands: list[Value], constants: Constants) -> Value:
        return _on_the_clock(operands[0], self.tz, PARTS[self.name][0])


class Cycle(Function, frozen=True):
    """A sine and a cosine for each harmonic. A period that is a number is in the column's units."""

    gives = "columns"

    period: Positive | Literal["day", "week", "year"]
    harmonics: Annotated[int, Meta(ge=1, le=24)] = 1
    tz: str | None = None

    def check(self) -> None:
        _check_zone(self.tz)
        if self.tz and not isinstance(self.period, str):
            raise InputError('tz is for a period of "day", "week" or "year"')

    def reading(self) -> Reading:
        return "instant" if self.tz else "clock" if isinstance(self.period, str) else "number"

    def suffixes(self) -> list[str]:
        return [f"{wave}{at + 1}" for at in range(self.harmonics) for wave in ("sin", "cos")]

    def _phase(self, seconds: Array) -> Array:
        if self.period == "day":
            return seconds / _DAY % 1
        if self.period == "week":
            return (seconds / _DAY + _FIRST_WEEKDAY) / 7 % 1
        start = _starts(seconds, "Y")
        return (seconds - start) / (_starts(seconds, "Y", later=1) - start)

    def apply(self, operands: list[Value], constants: Constants) -> Value:
        if isinstance(self.period, str):
            phase = _on_the_clock(operands[0], self.tz, self._phase)
        else:
            phase = as_numbers(operands[0]) % self.period / self.period
        angles = 2 * np.pi * np.outer(phase, np.arange(1, self.harmonics + 1))
        # A wave that is zero at every sample must not become a column of rounding errors.
        waves = np.round(np.stack([np.sin(angles), np.cos(angles)], axis=2), 12)
        return waves.reshape(len(phase), 2 * self.harmonics)
