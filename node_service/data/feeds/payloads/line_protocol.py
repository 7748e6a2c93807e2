"""InfluxDB's line protocol: `measurement,tag=text field=1.5,count=3i 1797840000000000000`."""

import re
from typing import Any

from node_service.data.feeds.payloads.record import Record, check_size, epoch_seconds

# Every repeat is possessive, so a line that is not one fails in linear time.
_NAME = r"(?:[^\\,= \n]++|\\.)++"
_VALUE = (
    r'"(?:[^"\\]++|\\.)*+"|[-+]?+(?:\d++\.?+\d*+|\.\d++)(?:[eE][-+]?+\d++|[iu])?+'
    r"|[tT]rue|TRUE|[fF]alse|FALSE|[tTfF]"
)
_FIELD = rf"{_NAME}=(?:{_VALUE})"
_POINT = re.compile(
    rf"(?!#)(?P<measurement>(?:[^\\, \n]++|\\.)++)(?P<tags>(?:,{_NAME}={_NAME})*+) ++"
    rf"(?P<fields>{_FIELD}(?:,{_FIELD})*+)(?: ++(?P<time>-?\d{{1,19}}))?",
    re.ASCII,
)
_TAGS = re.compile(rf",({_NAME})=({_NAME})")
_FIELDS = re.compile(rf",?({_NAME})=({_VALUE})", re.ASCII)
_ESCAPE_IN_A_NAME = re.compile(r"\\([,= \\])")
_ESCAPE_IN_A_TEXT = re.compile(r'\\(["\\])')


def point_in(line: str) -> Record | None:
    """None if the line is no point. Its tags and its `time` are fields too."""
    point = _POINT.fullmatch(line) if "=" in line else None
    if point is None:
        return None
    tags = {_name(key): _name(text) for key, text in sorted(_TAGS.findall(point["tags"]))}
    fields = tags | {_name(key): _value(text) for key, text in _FIELDS.findall(point["fields"])}
    time = epoch_seconds(int(point["time"])) if point["time"] else None
    if point["time"]:
        fields.setdefault("time", time or int(point["time"]))
    origin = (*tags.values(), _name(point["measurement"]))
    return check_size(Record(origin, tuple(zip(fields)), list(fields.values()), time))


def _name(text: str) -> str:
    return _ESCAPE_IN_A_NAME.sub(r"\1", text) if "\\" in text else text


def _value(text: str) -> Any:
    if text[0] == '"':
        return _ESCAPE_IN_A_TEXT.sub(r"\1", text[1:-1])
    if text[0].isalpha():
        return "true" if text[0] in "tT" else "false"
    return float(text.rstrip("iu"))
