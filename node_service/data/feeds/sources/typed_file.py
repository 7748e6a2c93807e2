"""A replay of a file that has types of its own: Parquet, a workbook or an array."""

from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from node_service.data.feeds.payloads.assembly import Schema
from node_service.data.tables.columns import ColumnReader, RawColumn, coded
from node_service.data.tables.numbers import CellError
from node_service.data.tables.table import Table
from node_service.data.ticks import Ticks
from protocol.peer import Array


def replay_table(
    path: Path, schema: Schema, complain: Callable[[str, str], None]
) -> Iterator[Ticks]:
    """As in any feed, a row with a cell that cannot be read is a gap."""
    columns = schema.columns
    table = Table(path, schema.data, columns)
    table.source.keeps_empty_rows = schema.keeps_empty_rows
    table.source.refuses_a_total = False
    reader = ColumnReader(schema.data, columns, schema.roles, is_feed=True)
    start = 0
    for raw, lines, empty_rows in table.chunks([table.position(name) for name in columns]):
        try:
            values = reader.read(raw, len(lines))
        except CellError:
            values = _row_by_row(reader, raw, len(lines), complain)
        sound = np.zeros(len(lines), bool)
        yield Ticks(np.ascontiguousarray(values), sound, start, empty_rows, reader.time_form)
        start += len(lines)
    if table.source.ended_in_a_total:
        yield Ticks(np.full((1, len(columns)), np.nan), np.ones(1, bool), start)


def _row_by_row(
    reader: ColumnReader, raw: list[RawColumn], count: int, complain: Callable[[str, str], None]
) -> Array:
    values = np.full((count, len(raw)), np.nan)
    columns = list(map(coded, raw))
    for row in range(count):
        try:
            values[row] = reader.read([[cells[places[row]]] for cells, places in columns], 1)
        except CellError as error:
            complain(f"its {reader.columns[error.column]!r} cannot be read", str(error))
    return values
