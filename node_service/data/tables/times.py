"""Dates and times as seconds since 1970. One with no zone is taken to be in UTC."""

import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import date, datetime, time, tzinfo

from node_service.data.design.dates import seconds_of
from node_service.data.time_form import TimeForm
from protocol.errors import InputError, quoted
from protocol.job import Data

_NUMERIC_DATE = re.compile(r"(\d{1,2})([-/.])(\d{1,2})\2(\d{4}|\d{2})(?!\d)")
_CLOCK = re.compile(r"\d{1,2}:\d\d(:\d\d([.,]\d+)?)?")
# In "UTC+2" the sign is the usual one, but the parser would reverse it, as POSIX does.
_NAMED_OFFSET = re.compile(r"\b(UTC|GMT)(?=[-+]\d)", re.IGNORECASE)
_LONGEST = 64


class AmbiguousDateError(InputError):
    """No row can settle it, so even a stream, which skips what it cannot read, must stop."""

    column = ""


class Times:
    """Reads the times of one column, and remembers the order of day and month."""

    def __init__(self, data: Data, is_clock: bool = False) -> None:
        """A clock's time is taken as it is written, with no regard to its zone."""
        self._is_clock = is_clock
        self._is_day_first = data.date_order == "day-first" if data.date_order else None
        # That of the first time read.
        self.form: TimeForm | None = None

    def learn_order(self, cells: Iterable[str]) -> None:
        """From the first of these cells that can be read only one way."""
        for cell in cells if self._is_day_first is None else ():
            if found := _NUMERIC_DATE.match(cell.strip()):
                if int(found[1]) > 12 or found[2] == ".":
                    self._is_day_first = True
                    return
                if int(found[3]) > 12:
                    self._is_day_first = False
                    return

    def parse(self, cell: str) -> float:
        """Raises `ValueError` if it is no date or time."""
        text = cell.strip()
        moment = self._moment(text)
        self.form = self.form or _form_of(text, moment)
        return self.convert(moment)

    def convert(self, moment: date | time) -> float:
        """For a source that has types of its own."""
        self.form = self.form or TimeForm.of(moment)
        if self._is_clock and isinstance(moment, datetime | time):
            moment = moment.replace(tzinfo=None)
        return seconds_of(moment)

    def _moment(self, text: str) -> datetime:
        with suppress(ValueError):
            return datetime.fromisoformat(text)
        if len(text) > _LONGEST:
            raise ValueError(text)
        if _CLOCK.fullmatch(text):
            text = f"1970-01-01 {text}"
        elif found := _NUMERIC_DATE.match(text):
            text = self._as_iso_date(found) + text[found.end() :]
        return _parse_freely(_NAMED_OFFSET.sub("", text))

    def _as_iso_date(self, found: re.Match[str]) -> str:
        first, _, second, year = found.groups()
        if self._is_day_first is None and int(first) != int(second):
            raise AmbiguousDateError(
                f"the date {quoted(found[0])} can be read two ways: "
                'set data.date_order to "day-first" or "month-first"'
            )
        day, month = (first, second) if self._is_day_first else (second, first)
        pattern = "%Y %m %d" if len(year) == 4 else "%y %m %d"
        return datetime.strptime(f"{year} {month} {day}", pattern).date().isoformat()


def _form_of(text: str, moment: datetime) -> TimeForm:
    if _CLOCK.fullmatch(text):
        return TimeForm("time")
    if ":" not in text and moment.time() == time() and moment.tzinfo is None:
        return TimeForm("date")
    return TimeForm.of(moment)._replace(separator=" " if " " in text else "T")


def _zone(name: str | None, offset: int | None) -> tzinfo | int | None:
    if name and offset is None:  # an abbreviation such as CST stands for several zones
        raise ValueError(name)
    return offset


def _parse_freely(text: str) -> datetime:
    from dateutil import parser

    try:
        # What the text leaves out comes from the default, so two defaults show it.
        defaults = (datetime(2001, 1, 1), datetime(2002, 3, 3))
        first, second = (parser.parse(text, default=each, tzinfos=_zone) for each in defaults)
    except (OverflowError, TypeError):
        raise ValueError(text) from None
    if first != second:
        raise ValueError(text)
    return first
