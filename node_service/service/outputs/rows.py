"""The lines that are about single rows."""

import math
from collections.abc import Iterator, Sequence
from operator import attrgetter
from typing import Any

import numpy as np
from msgspec import UNSET

from node_service.data.ticks import NO_NOTE, Note
from node_service.solve.stream import Forecasts
from protocol.events import Prediction, Sample
from protocol.peer import Array


def row_events(block: Sequence[Forecasts], node: str, time: float) -> list[Sample | Prediction]:
    """In the order of their rows, so that a forecast comes before its sample."""
    events = [event for said in block for event in _events(said, node, time)]
    return sorted(events, key=attrgetter("row")) if len(block) > 1 else events


def _listed(values: Array | None, count: int, otherwise: Any) -> list[Any]:
    if values is None:
        return [otherwise] * count
    return [each if math.isfinite(each) else otherwise for each in values.tolist()]


def _events(said: Forecasts, node: str, time: float) -> Iterator[Sample | Prediction]:
    count = len(said.rows)
    horizon, made_at, steps = said.ahead or (0, None, None)
    lower, upper = said.interval or (None, None)
    columns = zip(
        said.rows,
        _listed(said.target, count, None),
        _listed(said.prediction, count, None),
        np.broadcast_to(said.set_aside, count).tolist(),
        said.notes or [NO_NOTE] * count,
        _listed(said.innovations, count, UNSET),
        _listed(lower, count, UNSET),
        _listed(upper, count, UNSET),
        _listed(made_at, count, None),
        _listed(steps, count, None),
        np.broadcast_to(said.quarantined, count).tolist(),
        strict=True,
    )
    for row, target, guess, is_wild, note, innovation, low, high, made, step, is_apart in columns:
        if note.is_past:
            continue
        about: tuple[Any, ...] = (low, high, *_about(note), horizon or UNSET)
        if target is None:
            target_at = _later(note, horizon * step) if step else UNSET
            about += (target_at,)
            yield Prediction(node, time, row, guess, is_wild or UNSET, *about)
        else:
            residual = None if guess is None else target - guess
            about += (UNSET if made is None else int(made), is_apart or UNSET)
            yield Sample(node, time, row, target, guess, residual, is_wild, innovation, *about)


def _about(note: Note) -> tuple[Any, ...]:
    at = UNSET if note.at is None else note.at
    return at, note.topic or UNSET, note.device or UNSET, note.columns or UNSET


def _later(note: Note, span: float) -> Any:
    """In the form of the row's own time."""
    if note.time is None:
        return UNSET
    later = note.time + span
    return note.time_form.written(later) if note.time_form and isinstance(note.at, str) else later
