"""The step from records to rows, which all of a node's feeds share."""

import logging
from typing import Any, NamedTuple, TypeAlias

from node_service.data.design.design import Design
from node_service.data.design.formula.operators import Among
from node_service.data.feeds.payloads.binding import Binder, Binding
from node_service.data.feeds.payloads.join import Arrival, Found, Joiner, Queries
from node_service.data.feeds.payloads.layouts import headers_in
from node_service.data.feeds.payloads.names import full_name
from node_service.data.feeds.payloads.record import FieldPath, Origin, Record
from node_service.data.feeds.schema import Schema
from node_service.data.tables.numbers import is_number
from node_service.data.ticks import RowKind
from protocol.errors import listed, quoted
from protocol.limits import MAX_ORIGINS

log = logging.getLogger("onehop")

# A value for each of the job's fields, or none at all for a line that is no row.
Cells: TypeAlias = list[Any]

_MOST_WARNINGS = 12
_MOST_SHAPES = 100
_MOST_NAMES_SHOWN = 30


class Row(NamedTuple):
    cells: Cells
    # Who sent it, beyond its topic, and its own time, where the payload says so.
    origin: Origin = ()
    time: float | None = None
    kind: RowKind = "whole"
    topic: str = ""


NO_ROW = Row([])


class Assembler:
    """It also remembers what has come since the last usable row, to say why there is no other."""

    def __init__(self, schema: Schema, is_quiet: bool = False) -> None:
        """One that `is_quiet` logs nothing, since its lines are only being looked at."""
        self.schema = schema
        self._is_quiet = is_quiet
        # Those whose records have held a column.
        self.used_topics: set[Origin] = set()
        columns = schema.fields
        target = columns.index(schema.data.target) if schema.data.target in columns else None
        self._target = target
        self._binder = Binder(schema.site_names, target, self.warn)
        # None if the job has no target. Each record is then a row, with gaps if need be.
        self.joiner = None
        if target is not None:
            device = schema.annotations and schema.annotations.device
            labels = _labels_of(schema.design).union([device] if device else [])
            needed = schema.needed if schema.annotations else []
            # A time or a label may come in every record, so neither makes one a query.
            given = [at for at in needed if columns[at] not in {*labels, *schema.roles.times}]
            queries = Queries(needed, (given or needed)[0]) if needed else None
            labelled = [at for at, name in enumerate(columns) if name in labels]
            self.joiner = Joiner(schema.data, schema.columns, target, self.warn, labelled, queries)
        # In the order in which they first came. They hold names, and never values.
        self.warnings: dict[str, None] = {}
        self._complaints = 0
        # What has come since the last usable row.
        self._shapes: dict[int, Binding] = {}
        self._header: tuple[str, ...] = ()
        self._cause = ""

    def rows(self, records: list[Record], topic: Origin, arrival: Arrival) -> list[Row]:
        """The rows that one payload completes. One that has none of the columns is no row."""
        parts: list[tuple[Found, Origin, float | None]] = []
        for record in records:
            binding = self._binder.bind(topic + record.origin, record.paths)
            if len(self._shapes) < _MOST_SHAPES:
                self._shapes[id(binding)] = binding
            for places in binding.places:
                values = record.values
                found = {column: values[at] for column, at in enumerate(places) if at is not None}
                parts.append((found, binding.origin, record.time))
        if records and not parts:
            self.complain("it has none of the job's columns")
            return [NO_ROW]
        if len(self.used_topics) < MAX_ORIGINS:
            self.used_topics.add(topic)
        if len(parts) > 1 and all(time is not None for _, _, time in parts):
            # The features of one moment must be in before its target makes the row.
            parts.sort(key=lambda part: (part[2], self._target in part[0]))
        rows = []
        numbers = range(len(self.schema.fields))
        for found, origin, time in parts:
            made: list[tuple[Found, RowKind]] = [(found, "whole")]
            if self.joiner:
                made = self.joiner.rows(found, origin, arrival, time)
            for each, kind in made:
                own_time = time if each is found or kind == "query" else None
                rows.append(Row(list(map(each.get, numbers)), origin[len(topic) :], own_time, kind))
        return rows

    def names_a_column(self, origin: Origin, paths: tuple[FieldPath, ...]) -> bool:
        return bool(self._binder.bind(origin, paths).places)

    def warn(self, warning: str) -> None:
        if len(self.warnings) < _MOST_WARNINGS:
            self.warnings[warning] = None

    def complain(self, cause: str, detail: str = "") -> None:
        """Ever more rarely in the log, so that junk cannot fill it. Only the log has `detail`."""
        self._cause = cause
        self._complaints += 1
        if self._complaints.bit_count() == 1 and not self._is_quiet:
            reason = f"{cause}: {detail}" if detail else cause
            log.warning("skipped a line of the feed (%d so far): %s", self._complaints, reason)

    def note_line(self, line: str) -> None:
        """A line that could not be placed. It may be a header with other names."""
        names = max((header.names for header in headers_in(line)), key=len)
        if len(names) > 1 and not any(map(is_number, names)):
            self._header = names

    def note_filtered(self) -> None:
        self._cause = "data.where leaves it out"

    def note_usable_row(self) -> None:
        self._shapes = {}
        self._header = ()
        self._cause = ""

    def columns_seen(self) -> set[int]:
        """The numbers of those that any record has held, since the last usable row."""
        rows = (places for each in self._shapes.values() for places in each.places)
        return {column for places in rows for column, at in enumerate(places) if at is not None}

    def why_no_row(self) -> str:
        """Empty if nothing is known, as when only a header has come."""
        shapes = list(self._shapes.values())
        seen = [full_name(each.origin, path) for each in shapes for path in each.paths]
        seen = list(dict.fromkeys([*seen, *self._header]))
        found = self.columns_seen()
        names_of_columns = self.schema.site_names[: len(self.schema.columns)]
        unfound = (name for column, name in enumerate(names_of_columns) if column not in found)
        lacking = [quoted(name) for name in unfound if name not in self._header]
        cause = f"the last line was skipped because {self._cause}" if self._cause else ""
        if seen and lacking:
            cause = f"no field is {listed(lacking)}"
        if not seen:
            return cause
        names = listed(list(map(_name, seen)), _MOST_NAMES_SHOWN)
        return f"{cause or 'each row lacks a value'}; the fields seen are {names}"


def _labels_of(design: Design) -> set[str]:
    """The columns that a formula or a filter uses as it would a device's name."""
    if design.is_plain:
        return set()
    calls = design.subexpressions
    compared = {call.operands[0].column for call in calls if isinstance(call.function, Among)}
    vocabulary, times, unread = design.readings
    return {*vocabulary, *filter(None, compared)}.difference(times, unread, [design.target])


def _name(name: str) -> str:
    """A long name keeps its end, which tells it from its neighbours."""
    return quoted(name if len(name) <= 60 else "..." + name[-57:])
