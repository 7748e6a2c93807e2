"""The fields that a feed sends, each under a name by which a job can ask for it."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal

from node_service.data.design.categories import TRUTH_VALUES
from node_service.data.feeds.payloads.detection import bare_value, records_in, topic_and_payload
from node_service.data.feeds.payloads.layouts import headers_in, is_time
from node_service.data.feeds.payloads.names import Names, dotted, full_name
from node_service.data.feeds.payloads.record import FieldPath, Origin, PayloadError, Record
from node_service.data.feeds.saved import Header
from node_service.data.feeds.sources.base import Lines
from node_service.data.tables.dialect import split_line
from node_service.data.tables.numbers import is_number
from node_service.data.tables.text import CodePage
from protocol.job import PayloadFormat

_MOST_FIELDS = 500

Holds = Literal["numbers", "on or off", "times", "text", "nothing"]


@dataclass
class Field:
    origin: Origin
    path: FieldPath
    count: int = 0
    latest: Any = None
    varies: bool = False

    @property
    def holds(self) -> Holds:
        text = "" if self.latest is None else str(self.latest).strip()
        if not text:
            return "nothing"
        if text.casefold() in TRUTH_VALUES:
            return "on or off"
        # A counter may be as large as a time, so a number needs a name that says so too.
        name = dotted(self.path).casefold()
        may_be_time = not is_number(text) or name.endswith(("time", "stamp", "ts", "_at"))
        if may_be_time and is_time(text):
            return "times"
        return "numbers" if is_number(text) else "text"


class Survey:
    """Reads lines with no job to say what is wanted."""

    def __init__(self, form: PayloadFormat) -> None:
        self.lines = 0
        # Why lines could not be read, or fields are not listed.
        self.unread: dict[str, None] = {}
        # The names given to the columns of CSV lines that had no header.
        self.made_up: tuple[str, ...] = ()
        self._form = form
        self._code_page = CodePage(None)
        self._fields: dict[tuple[Origin, FieldPath], Field] = {}
        self._headers: dict[tuple[object, str], Header] = {}

    def read(self, lines: Lines) -> None:
        for line, topic in zip(lines.lines, lines.topics or [""] * len(lines.lines), strict=True):
            text = self._code_page.recode(line).strip("\ufeff ")
            if not text:
                continue
            self.lines += 1
            if not topic:
                topic, text = topic_and_payload(text) or ("", text)
            try:
                for record in self._records(text, topic, lines.connection):
                    self._note(record, tuple(topic.split("/")) if topic else ())
            except PayloadError as error:
                self.unread[f"a line was passed over, because {error}"] = None

    def _records(self, text: str, topic: str, connection: object) -> list[Record]:
        if "\0" in text:
            raise PayloadError("it is too long, or cut short, or not text")
        if (records := records_in(text, self._form)) is not None:
            return records
        if topic and (value := bare_value(text, self._form, False)) is not None:
            return [Record((), ((),), [value])]
        widest = max(headers_in(text), key=lambda header: len(header.names))
        header = self._headers.get((connection, topic))
        if not any(map(is_number, widest.names)) and (header is None or header == widest):
            self._headers[connection, topic] = widest
            return []
        cells = split_line(text, (header or widest).delimiter)
        if header is None or len(cells) != len(header.names):
            self.made_up = tuple(f"column{at + 1}" for at in range(len(cells)))
            return [Record((), tuple(zip(self.made_up)), cells)]
        return [Record((), tuple(zip(header.names)), cells)]

    def _note(self, record: Record, topic: Origin) -> None:
        for path, value in zip(record.paths, record.values, strict=True):
            key = (topic + record.origin, path)
            if key not in self._fields and len(self._fields) == _MOST_FIELDS:
                self.unread[f"only the first {_MOST_FIELDS} fields are listed"] = None
                return
            field = self._fields.setdefault(key, Field(*key))
            if value is not None:
                field.varies = field.varies or field.latest not in (None, value)
                field.latest = value
            field.count += 1

    def fields(self) -> dict[str, list[Field]]:
        """By name. Devices that send the same fields share their names, as each gives rows."""
        shapes: dict[Origin, set[FieldPath]] = {}
        for origin, path in self._fields:
            shapes.setdefault(origin, set()).add(path)
        named: dict[str, list[Field]] = {}
        for field in self._fields.values():
            rivals = [
                other
                for other in self._fields.values()
                if other.origin != field.origin
                and not (field.path and shapes[other.origin] == shapes[field.origin])
            ]
            names = (name for name in _names_for(field) if _is_only_for(name, field, rivals))
            named.setdefault(next(names, full_name(field.origin, field.path)), []).append(field)
        return named


def _names_for(field: Field) -> Iterator[str]:
    """Shortest first."""
    origin = field.origin
    last = dotted(field.path)
    if not field.path and origin:
        is_bland = origin[-1] in ("state", "status", "value") and len(origin) > 1
        *levels, last = origin[:-1] if is_bland else origin
        origin = tuple(levels)
    yield last
    yield from (f"{level}/{last}" for level in reversed(origin) if level != last)


def _is_only_for(name: str, field: Field, rivals: list[Field]) -> bool:
    names = Names([name])
    fits = [any(names.columns_for(each.origin, each.path)) for each in (field, *rivals)]
    return fits[0] and not any(fits[1:])
