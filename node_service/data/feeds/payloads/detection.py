"""Tells a payload's format from the payload itself."""

import re
from contextlib import suppress

from node_service.data.feeds.payloads.json_records import json_records, parse_json
from node_service.data.feeds.payloads.line_protocol import point_in
from node_service.data.feeds.payloads.record import PayloadError, Record
from node_service.data.feeds.payloads.senml import is_senml, senml_records
from node_service.data.tables.dialect import split_line
from node_service.data.tables.numbers import is_number
from protocol.job import PayloadFormat

# As `mosquitto_sub -v` prints a message.
_TOPIC_THEN_PAYLOAD = re.compile(r'([^\W\d][^\s,;|"=/]*+/[^\s,;|"]++) (.++)')
_DELIMITER = re.compile(r"[,;|\t]")
_OPENS_AN_ARRAY_OF_OBJECTS = re.compile(r"\[\s*+\{")


def records_in(text: str, form: PayloadFormat) -> list[Record] | None:
    """The records of a payload that names its own fields. None for CSV or a bare value."""
    if form == "senml":
        return senml_records(parse_json(text))
    if form == "json":
        return json_records(parse_json(text))
    if form == "influx":
        return [] if text.startswith("#") else _points(text, required=True)
    if form != "auto":
        return None
    if text.startswith("{"):
        return json_records(parse_json(text))
    if not text.startswith("["):
        return _points(text, required=False)
    try:
        document = parse_json(text)
    except PayloadError:
        # A header or a time stamp may begin with a bracket too.
        if _OPENS_AN_ARRAY_OF_OBJECTS.match(text):
            raise
        return None
    return senml_records(document) if is_senml(document) else json_records(document)


def _points(text: str, required: bool) -> list[Record] | None:
    points = []
    for line in text.split("\n"):
        point = point_in(line)
        if point is None and required:
            raise PayloadError("it is not line protocol")
        if point is None:
            return None
        points.append(point)
    return points


def parts_of_message(text: str) -> list[str]:
    """A message's lines. One JSON document, or one batch of points, stays whole."""
    text = text.replace("\r", "").rstrip("\0").strip("\n")
    if "\n" not in text:
        return [text]
    lines = text.split("\n")
    with suppress(PayloadError):
        if text.lstrip().startswith(("{", "[")):
            parse_json(text)
            return [text.strip()]
        if _points(text, required=False):
            return [text]
    return lines


def topic_and_payload(line: str) -> tuple[str, str] | None:
    found = _TOPIC_THEN_PAYLOAD.fullmatch(line)
    return (found[1], found[2].strip()) if found else None


def bare_value(text: str, form: PayloadFormat, has_decimal_comma: bool) -> str | None:
    """The one value of a payload such as `21.5`, `ON` or `"open"`. None for a row of several."""
    if form == "csv":
        return None
    if form == "value" or (has_decimal_comma and is_number(text)):
        return text.strip('"')
    if _DELIMITER.search(text) or (" " in text and sum(map(is_number, text.split())) > 1):
        return None
    return next(iter(split_line(text, "\t")), None) if text.startswith('"') else text


def names_its_fields(line: str) -> bool:
    """Of a file's first line: whether the file holds payloads, and so is no table."""
    line = line.strip()
    topic, payload = topic_and_payload(line) or ("", line)
    try:
        return bool(records_in(payload, "auto") or (topic and is_number(payload.split(",")[-1])))
    except PayloadError:
        return True
