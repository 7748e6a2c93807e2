"""Makes each row's note from its cells, and from where it came."""

import math
from collections.abc import Sequence
from contextlib import suppress
from datetime import date, time
from decimal import Decimal
from typing import Any, NamedTuple

from node_service.data.tables.numbers import Numbers
from node_service.data.tables.times import Times
from node_service.data.ticks import NO_NOTE, Note
from protocol.job import Data
from protocol.limits import MAX_MAGNITUDE, MAX_ORIGIN_LENGTH


class Annotations(NamedTuple):
    """The columns that say something of a row, and are not learnt from."""

    time: str | None = None
    device: str | None = None
    passed_on: tuple[str, ...] = ()

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(filter(None, [*self.passed_on, self.device, self.time])))


class Annotator:
    def __init__(self, annotations: Annotations, data: Data) -> None:
        self._annotations = annotations
        self._columns = annotations.columns
        self._numbers = Numbers(data)
        self._times = Times(data)

    def notes(self, rows: Sequence[Sequence[Any]], known: Sequence[Note] = ()) -> Sequence[Note]:
        """Each row has the cells of the annotations' columns. `known` is what its sender said."""
        if not self._columns:
            return known
        named = [dict(zip(self._columns, cells, strict=True)) for cells in rows]
        stamps = (cells.get(self._annotations.time or "") for cells in named)
        self._times.learn_order(each for each in stamps if isinstance(each, str))
        return list(map(self._note, named, known or [NO_NOTE] * len(rows)))

    def _note(self, cells: dict[str, Any], note: Note) -> Note:
        time_column, device_column, passed_on = self._annotations
        if passed_on:
            note = note._replace(columns={name: _plain(cells[name]) for name in passed_on})
        if device_column and (cell := _plain(cells[device_column])) is not None:
            note = note._replace(device=str(cell), series=str(cell))
        return self._timed(note, cells[time_column]) if time_column else note

    def _timed(self, note: Note, cell: Any) -> Note:
        at = _plain(cell)
        seconds = None
        if isinstance(cell, date | time):
            seconds = self._times.convert(cell)
        elif at is not None and not self._numbers.is_missing(str(at)):
            try:
                seconds = float(at)
            except ValueError:
                with suppress(ValueError):
                    seconds = self._times.parse(str(at))
        if seconds is not None and not abs(seconds) < MAX_MAGNITUDE:
            seconds = None
        return note._replace(time=seconds, at=at, time_form=self._times.form)


def _plain(cell: Any) -> float | str | None:
    """As JSON can hold it. Text is a number only if that is written the same, as `007` is not."""
    if isinstance(cell, date | time):
        return cell.isoformat()
    if isinstance(cell, int):
        return cell if abs(cell) < 2**63 else str(cell)
    if isinstance(cell, float | Decimal):
        return float(cell) if math.isfinite(cell) else None
    if not isinstance(cell, str):
        return None
    text = cell.strip()[:MAX_ORIGIN_LENGTH].encode(errors="replace").decode()
    for kind in (int, float):
        with suppress(ValueError):
            if str(number := kind(text)) == text and abs(number) < 2**63:
                return number
    return text or None
