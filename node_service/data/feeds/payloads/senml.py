"""SenML packs in JSON, as records: one for each device and time. Source: RFC 8428, section 4."""

import re
from typing import Any

from node_service.data.feeds.payloads.json_records import as_cell
from node_service.data.feeds.payloads.record import (
    EARLIEST_DATE,
    Origin,
    PayloadError,
    Record,
    check_size,
)
from protocol.limits import MAX_MAGNITUDE, MAX_ORIGIN_LENGTH

_BASE_LABELS = {"bn", "bt", "bv", "bs"}
_VALUE_LABELS = {"v", "vb", "vs", "vd", "s"}
_NAME_PART = re.compile(r"[^:/]+")
_NOT_SENML = "it is not valid SenML"


def is_senml(document: Any) -> bool:
    return (
        isinstance(document, list)
        and all(isinstance(entry, dict) for entry in document)
        and any(isinstance(entry.get("bn", entry.get("n")), str) for entry in document)
        and any(_VALUE_LABELS & entry.keys() for entry in document)
    )


def senml_records(pack: Any) -> list[Record]:
    if not is_senml(pack):
        raise PayloadError(_NOT_SENML)
    # A base field holds from its entry on, until another replaces it.
    base: dict[str, Any] = {}
    open_groups: dict[tuple[Origin, float], dict[str, Any]] = {}
    groups: list[tuple[Origin, float, dict[str, Any]]] = []
    for entry in pack:
        if any(label.endswith("_") for label in entry):
            raise PayloadError("it has a SenML extension that a reader must understand")
        base |= {label: entry[label] for label in _BASE_LABELS & entry.keys()}
        if not _VALUE_LABELS & entry.keys():
            continue
        *device, name = _name_parts(base.get("bn", ""), entry.get("n", ""))
        key = (tuple(device), _sum(base.get("bt", 0), entry.get("t", 0)))
        if key not in open_groups or name in open_groups[key]:
            open_groups[key] = {}
            groups.append((*key, open_groups[key]))
        open_groups[key][name] = _value(entry, base)
    return [_record(*group) for group in groups]


def _record(device: Origin, time: float, fields: dict[str, Any]) -> Record:
    if time >= EARLIEST_DATE:
        fields.setdefault("time", time)
    return check_size(Record(device, tuple(zip(fields)), list(fields.values()), time))


def _name_parts(base_name: Any, name: Any) -> list[str]:
    if not (isinstance(base_name, str) and isinstance(name, str)):
        raise PayloadError(_NOT_SENML)
    if len(base_name) + len(name) > MAX_ORIGIN_LENGTH:
        raise PayloadError(f"a name is past the limit of {MAX_ORIGIN_LENGTH:,} characters")
    parts = _NAME_PART.findall(base_name) + _NAME_PART.findall(name)
    if not parts:
        raise PayloadError(_NOT_SENML)
    return parts


def _value(entry: dict[str, Any], base: dict[str, Any]) -> Any:
    if "v" in entry:
        return None if entry["v"] is None else _sum(base.get("bv", 0), entry["v"])
    for label, kind in (("vb", bool), ("vs", str), ("vd", str)):
        if label in entry:
            if not isinstance(entry[label], kind):
                raise PayloadError(_NOT_SENML)
            return as_cell(entry[label])
    return _sum(base.get("bs", 0), entry["s"])


def _sum(base: Any, offset: Any) -> float:
    if not all(type(each) in (int, float) and abs(each) < MAX_MAGNITUDE for each in (base, offset)):
        raise PayloadError(_NOT_SENML)
    return float(base + offset)
