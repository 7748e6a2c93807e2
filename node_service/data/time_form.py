"""How a column gives its dates and times, so that outputs can give them back alike."""

from datetime import UTC, date, datetime, time, timedelta, timezone
from typing import Literal, NamedTuple

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


class TimeForm(NamedTuple):
    """A form of ISO 8601."""

    parts: Literal["date", "time", "both"] = "both"
    # The zone's seconds ahead of UTC, or None if no zone is given.
    offset: float | None = None
    # What stands between the date and the time.
    separator: str = "T"

    @classmethod
    def of(cls, moment: date | time) -> "TimeForm":
        if not isinstance(moment, datetime | time):
            return cls("date")
        offset = moment.utcoffset()
        parts: Literal["time", "both"] = "time" if isinstance(moment, time) else "both"
        return cls(parts, None if offset is None else offset.total_seconds())

    def written(self, seconds: float) -> str | float:
        """Seconds since 1970 in this form. They stay a number if no year up to 9999 has them."""
        try:
            zone = timezone(timedelta(seconds=self.offset or 0))
            moment = (_EPOCH + timedelta(seconds=seconds)).astimezone(zone)
        except OverflowError:
            return seconds
        if self.offset is None:
            moment = moment.replace(tzinfo=None)
        if self.parts == "date" and moment.time() == time():
            return moment.date().isoformat()
        is_in_milliseconds = moment.microsecond and not moment.microsecond % 1000
        precision = "milliseconds" if is_in_milliseconds else "auto"
        if self.parts == "time":
            text = moment.timetz().isoformat(precision)
        else:
            text = moment.isoformat(self.separator, precision)
        return text.replace("+00:00", "Z")


def utc(seconds: float) -> str:
    return f"{_EPOCH + timedelta(seconds=seconds):%Y-%m-%d %H:%M:%S} UTC"
