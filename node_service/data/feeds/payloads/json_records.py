"""JSON as records: an object, however nested, or an array of objects."""

import json
from typing import Any

from node_service.data.feeds.payloads.record import (
    FieldPath,
    PayloadError,
    Record,
    check_size,
    epoch_seconds,
)
from protocol.limits import MAX_FIELDS, MAX_NESTING

_TOO_DEEP = f"it is past the limit of {MAX_NESTING} levels of nesting"
_PLAIN_TYPES = {float, int, str, type(None)}


def parse_json(text: str) -> Any:
    try:
        document = json.loads(text)
        if "\\ud" in text or "\\uD" in text:
            # Half of a surrogate pair is valid JSON, but can be neither printed nor stored.
            document = json.loads(json.dumps(document, ensure_ascii=False).encode(errors="replace"))
    except RecursionError:
        raise PayloadError(_TOO_DEEP) from None
    except ValueError:
        raise PayloadError("it is not valid JSON") from None
    return document


def json_records(document: Any) -> list[Record]:
    if isinstance(document, dict) and len(document) == 1 and "metrics" in document:
        # Telegraf's batch.
        document = document["metrics"] if _are_objects(document["metrics"]) else document
    return list(map(_record, document if _are_objects(document) else [document]))


def _are_objects(value: Any) -> bool:
    return isinstance(value, list) and all(isinstance(item, dict) for item in value)


def _record(document: Any) -> Record:
    if isinstance(document, dict) and _PLAIN_TYPES.issuperset(map(type, document.values())):
        return check_size(Record((), tuple(zip(document)), list(document.values())))
    paths: list[FieldPath] = []
    values: list[Any] = []
    _flatten(document, (), paths, values)
    match document:
        case {"fields": dict(), "name": str(name), "tags": dict(tags)}:
            # Telegraf's metric, which says what line protocol says.
            origin = (*(tag for tag in tags.values() if isinstance(tag, str)), name)
            time = epoch_seconds(document.get("timestamp"))
            return check_size(Record(origin, tuple(paths), values, time))
    return check_size(Record((), tuple(paths), values))


def _flatten(value: Any, path: FieldPath, paths: list[FieldPath], values: list[Any]) -> None:
    if not isinstance(value, dict | list):
        paths.append(path)
        values.append(as_cell(value))
        return
    if len(path) == MAX_NESTING:
        raise PayloadError(_TOO_DEEP)
    for key, item in value.items() if isinstance(value, dict) else enumerate(value):
        if len(paths) > MAX_FIELDS:
            return
        _flatten(item, (*path, key), paths, values)


def as_cell(value: Any) -> Any:
    """A truth value becomes a word, so that one among a column's numbers is not taken for 1."""
    return str(value).lower() if isinstance(value, bool) else value
