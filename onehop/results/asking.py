"""Rows that are sent to a running node to be predicted: CSV with a header, or payloads."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from node_service.data.feeds.payloads.assembly import Assembler
from node_service.data.feeds.payloads.detection import parts_of_message, records_in
from node_service.data.feeds.payloads.join import Arrival
from node_service.data.feeds.payloads.record import PayloadError, Record
from node_service.data.feeds.schema import Schema
from node_service.data.tables.source import Chunk, Hints, TableSource
from onehop.results.prediction import PAYLOAD_DEVICE, PAYLOAD_TIME
from protocol.errors import InputError
from protocol.job import Data


class _Cells(TableSource):
    label = "the request"

    def __init__(self, names: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
        self.names = tuple(names)
        self._rows = rows

    def chunks(self, positions: list[int], hints: Callable[[], Hints] | None) -> Iterator[Chunk]:
        columns = [[row[at] for row in self._rows] for at in positions]
        yield Chunk(list(columns), range(1, len(self._rows) + 1))


@contextmanager
def table_of(text: str, data: Data, wanted: Sequence[str]) -> Iterator[Path | TableSource]:
    """Payloads give the site's own names for those of the `wanted` columns that any row has."""
    text = text.lstrip("\ufeff")
    lines = [line.strip() for line in parts_of_message(text) if line.strip()]
    if not lines:
        raise InputError("the request has no rows: send JSON, or CSV with a header")
    try:
        payloads = [records_in(line, "auto") for line in lines]
    except PayloadError as error:
        raise InputError(f"the request cannot be read: {error}") from None
    if payloads[0] is None:
        yield from _as_file(text)
    elif None in payloads:
        raise InputError(f"the request, line {payloads.index(None) + 1}: it is unlike the first")
    else:
        yield _bound([record for each in payloads for record in each or ()], data, wanted)


def _as_file(text: str) -> Iterator[Path]:
    """So that CSV is read as every table is. The file is only in memory."""
    with os.fdopen(os.memfd_create("request"), "wb") as file:
        file.write(text.encode())
        file.flush()
        path = Path(f"/proc/self/fd/{file.fileno()}")
        try:
            yield path
        except InputError as error:
            raise InputError(str(error).replace(str(path), _Cells.label)) from None


def _bound(records: list[Record], data: Data, wanted: Sequence[str]) -> TableSource:
    """Fields are found as a feed's are. Each record is one row, and none is joined to another."""
    schema = Schema(Data(sites=data.sites), wanted)
    assembler = Assembler(schema, is_quiet=True)
    rows = []
    for record in records:
        if any(isinstance(key, int) for path in record.paths for key in path[:1]):
            raise InputError("the request has an array whose items are not all objects")
        for row in assembler.rows([record], (), Arrival()):
            rows.append([*(row.cells or [None] * len(wanted)), "/".join(row.origin), row.time])
    for warning in assembler.warnings:
        raise InputError(f"in the request, {warning}")
    kept = sorted(assembler.columns_seen()) if records else list(range(len(wanted)))
    kept += [len(wanted)] + [len(wanted) + 1] * any(row[-1] for row in rows)
    names = [*schema.site_names, PAYLOAD_DEVICE, PAYLOAD_TIME]
    return _Cells([names[at] for at in kept], [[row[at] for at in kept] for row in rows])
