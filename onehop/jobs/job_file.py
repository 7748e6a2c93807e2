"""A job as the user wrote it: a TOML file, and `--set` overrides."""

import json
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from node_service.data.tables.text import read_text
from protocol.errors import InputError, quoted
from protocol.limits import MAX_JOB_BYTES

Document = dict[str, Any]

# Keys whose value is text, even when it looks like a number.
_TEXT_KEYS = {
    "data.target",
    "data.formula",
    "data.where",
    "learner.weight",
    "learner.variance",
    "network.topology",
}


def read_document(path: Path) -> Document:
    try:
        return tomllib.loads(read_text(path, MAX_JOB_BYTES))
    except ValueError as error:
        hint = ""
        if any(word in str(error) for word in ("hex value", "Unescaped", "scalar value")):
            hint = "; write a path with / or in 'single quotes'"
        raise InputError(f"{path} is not valid TOML: {error}{hint}") from None
    except RecursionError:
        raise InputError(f"{path} is nested too deeply") from None


def override(document: Document, settings: Iterable[str]) -> None:
    """Apply each `section.key=value`. A value is read as TOML, or else taken as text."""
    for setting in settings:
        dotted, equals, text = (part.strip() for part in setting.partition("="))
        section, _, key = dotted.partition(".")
        if not (equals and section and key):
            raise InputError(f"--set {quoted(setting)}: expected section.key=value")
        try:
            value = tomllib.loads(f"value = {text}")["value"]
        except (ValueError, RecursionError):
            value = text
        if dotted in _TEXT_KEYS and not isinstance(value, str):
            value = text
        table = document.setdefault(section, {})
        *parents, key = key.split(".", 1)
        for parent in parents:
            table = table.setdefault(parent, {}) if isinstance(table, dict) else table
        if not isinstance(table, dict):
            raise InputError(f"--set {quoted(setting)}: the job has no table there")
        table[key] = value


def toml_text(document: Document) -> str:
    lines = []
    for section, table in document.items():
        lines += ["", f"[{section}]", *(f"{_key(key)} = {toml_value(table[key])}" for key in table)]
    return "".join(f"{line}\n" for line in lines)


def _key(key: str) -> str:
    return key if key.isascii() and key.isidentifier() else toml_value(key)


def toml_value(value: object) -> str:
    """JSON spells text, numbers and lists as TOML does, but for one character."""
    if isinstance(value, dict):
        entries = (f"{toml_value(key)} = {toml_value(each)}" for key, each in value.items())
        return f"{{ {', '.join(entries)} }}"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
