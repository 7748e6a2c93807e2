"""Dates as a job writes them, and as seconds since 1970. One with no zone is in UTC."""

from contextlib import suppress
from datetime import UTC, date, datetime, time


def date_of(label: str | float) -> datetime | None:
    """For a label such as 2026-03-14, with or without a time of day."""
    with suppress(ValueError):
        if isinstance(label, str) and label[4:5] == "-":
            return datetime.fromisoformat(label)
    return None


def seconds_of(moment: date | time) -> float:
    if isinstance(moment, time):
        moment = datetime.combine(date(1970, 1, 1), moment)
    elif not isinstance(moment, datetime):
        moment = datetime.combine(moment, time())
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
