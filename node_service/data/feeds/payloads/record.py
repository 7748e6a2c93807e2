"""What every payload format becomes: a flat record of named values."""

from typing import Any, NamedTuple, TypeAlias

from protocol.limits import MAX_FIELDS, MAX_ORIGIN_LENGTH

# The keys that lead to a value, outermost first. An item of an array has its number.
FieldPath: TypeAlias = tuple[str | int, ...]
# Who sent a record: the levels of its topic, then what the payload says, such as tags.
Origin: TypeAlias = tuple[str, ...]

# As in SenML, a smaller time is no date, but an offset from the present.
EARLIEST_DATE = 2.0**28
_LATEST_DATE = 1e11


class PayloadError(ValueError):
    """Why a payload cannot be read. The text holds nothing of the payload."""


class Record(NamedTuple):
    origin: Origin
    paths: tuple[FieldPath, ...]
    # A number, a text or None for each path. A truth value is "true" or "false".
    values: list[Any]
    # Its own time in seconds, where the format has one.
    time: float | None = None


def check_size(record: Record) -> Record:
    if len(record.paths) > MAX_FIELDS:
        raise PayloadError(f"it is past the limit of {MAX_FIELDS:,} fields")
    if record.origin and sum(map(len, record.origin)) > MAX_ORIGIN_LENGTH:
        raise PayloadError(f"its names are past the limit of {MAX_ORIGIN_LENGTH:,} characters")
    return record


def epoch_seconds(stamp: object) -> float | None:
    """A count since 1970, whose size tells seconds from milli-, micro- and nanoseconds."""
    if isinstance(stamp, int | float):
        for unit in (1, 10**3, 10**6, 10**9):
            if EARLIEST_DATE * unit <= stamp < _LATEST_DATE * unit:
                return stamp / unit
    return None
