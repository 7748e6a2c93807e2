"""Turns a table of settings into a typed section, or says which key is wrong and how."""

import re
import sys
from collections.abc import Mapping
from functools import cache
from typing import Annotated, Any, Literal, TypeVar, get_args, get_origin

import msgspec
from msgspec import Meta

from protocol.errors import InputError, quoted, suggestion

# The upper bound is what refuses an infinity.
NonNegative = Annotated[float, Meta(ge=0, le=sys.float_info.max)]
Positive = Annotated[float, Meta(gt=0, le=sys.float_info.max)]
Share = Annotated[float, Meta(ge=0, le=1)]
# These two leave room to be squared.
Strength = Annotated[float, Meta(ge=0, le=1e100)]
Scale = Annotated[float, Meta(ge=1e-100, le=1e100)]
Count = Annotated[int, Meta(ge=1, le=2**62)]
Seed = Annotated[int, Meta(ge=0, le=2**62)]

_WORDS = {
    "`float`": "a number",
    "`int`": "a whole number",
    "`str`": "text",
    "`bool`": "true or false",
    "`array`": "a list",
    "`object`": "a table",
    f"<= {sys.float_info.max}": "that is finite",
}


class Section(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """One `[section]` of a job."""


S = TypeVar("S", bound=Section)


@cache
def _field_types(kind: type[msgspec.Struct]) -> dict[str, Any]:
    return {field.name: field.type for field in msgspec.structs.fields(kind)}


def parse_section(kind: type[S], name: str, table: Mapping[str, object]) -> S:
    """Check the keys and values of the section called `name`."""
    types = _field_types(kind)
    for key, value in table.items():
        if key not in types:
            hint = suggestion(key, types) if types else "this learner has no settings"
            raise InputError(f"unknown key {quoted(f'{name}.{key}')}: {hint}")
        try:
            msgspec.convert(value, types[key])
        except msgspec.ValidationError as error:
            raise InputError(f"{name}.{key}: {_complaint(error, value, types[key])}") from None
    return msgspec.convert(table, kind)


def _complaint(error: msgspec.ValidationError, value: object, expected: object) -> str:
    if get_origin(expected) is Literal:
        return f"{quoted(str(value))} is not allowed: {suggestion(str(value), get_args(expected))}"
    if str(error).startswith("Invalid enum value"):  # in a union with numbers or None
        literal = next(each for each in get_args(expected) if get_origin(each) is Literal)
        words = " or ".join(map(repr, get_args(literal)))
        others = "a number, or " if isinstance(value, str) else ""
        return f"{quoted(str(value))} is not allowed: give {others}{words}"
    text = re.split(r", got | - at ", str(error))[0].replace(" | null", "").replace(" | ", "` or `")
    for technical, plain in _WORDS.items():
        text = text.replace(technical, plain)
    return f"{text[0].lower()}{text[1:]}, but it is {value!r:.60}"
