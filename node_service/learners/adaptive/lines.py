"""What a node's outputs are told of its rows."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import msgspec
import numpy as np

from node_service.data.design.design import Batch
from node_service.data.ticks import NO_NOTE, Note
from node_service.learners.adaptive.forecaster import Block, Outcome, Said
from node_service.solve.stream import Forecasts
from protocol.notices import NODE, Notice
from protocol.peer import Array

_MOST_WAITING = 10_000


def samples(block: Block, notes: Sequence[Note], said: Said, horizon: int) -> Forecasts:
    assert block.rows.target is not None
    return _lines(block, notes, said, horizon, block.rows.target[said.places])


def quarantined(said: Forecasts) -> Forecasts:
    return dataclasses.replace(said, quarantined=~np.asarray(said.set_aside))


def unpredicted(block: Block, notes: Sequence[Note], places: np.ndarray) -> Forecasts:
    """Rows that are set aside have a line, even if there was no prediction for them."""
    return samples(block, notes, Said(places, *np.full((4, len(places)), np.nan)), 0)


def predictions(block: Block, notes: Sequence[Note], said: Said, horizon: int) -> Forecasts:
    return _lines(block, notes, said, horizon, None)


def _lines(
    block: Block, notes: Sequence[Note], said: Said, horizon: int, target: Array | None
) -> Forecasts:
    places = said.places
    ahead = None
    if horizon and block.placed:
        ahead = horizon, said.made_at, block.placed.steps[places]
    return Forecasts(
        block.numbers[places].tolist(),
        target,
        said.prediction,
        block.is_wild[places],
        interval=(said.lower, said.upper),
        notes=[notes[at] for at in places.tolist()] if notes else (),
        ahead=ahead,
    )


def only(said: Said, is_kept: np.ndarray) -> Said:
    return Said(*(each[is_kept] for each in said))


def without_target(block: Block, notes: Sequence[Note], outcome: Outcome) -> np.ndarray:
    """Of the predictions made, those for rows that have no target and whose line is wanted."""
    assert block.rows.target is not None
    places = outcome.made.places
    is_wanted: np.ndarray = np.isnan(block.rows.target[places])
    for at in np.flatnonzero(is_wanted).tolist() if notes else ():
        note = notes[places[at]]
        is_wanted[at] = not (note.is_past or note.kind == "unanswered")
    return is_wanted


class WaitingRows:
    """Rows with no target, which came before the network had a model worth predicting from."""

    def __init__(self) -> None:
        # Each has its regressors, its offset, whether it is wild, and its number.
        self._rows: list[list[float]] = []
        self._notes: list[Note] = []

    def __len__(self) -> int:
        return len(self._rows)

    @property
    def excess(self) -> int:
        return max(len(self) - _MOST_WAITING, 0)

    def put(self, block: Block, notes: Sequence[Note], places: np.ndarray) -> None:
        offsets = np.zeros(len(block.numbers)) if block.rows.offsets is None else block.rows.offsets
        rows = np.column_stack([block.rows.features, offsets, block.is_wild, block.numbers])
        self._rows += rows[places].tolist()
        self._notes += [notes[at] if notes else NO_NOTE for at in places.tolist()]

    def take(self, count: int) -> tuple[Block, list[Note]]:
        """The oldest."""
        rows, notes = np.array(self._rows[:count]), self._notes[:count]
        del self._rows[:count], self._notes[:count]
        offsets, is_wild, numbers = rows[:, -3:].T
        batch = Batch(rows[:, :-3], np.full(len(rows), np.nan), offsets=offsets)
        none = np.zeros(len(rows), bool)
        block = Block(batch, numbers.astype(int), 0 * none, 0, ~none, none, is_wild > 0, none)
        return block, notes

    def notices(self) -> Iterator[Notice]:
        if self._rows:
            text = (
                f"{NODE} has rows to predict, which wait until the network has enough to learn from"
            )
            yield Notice("waiting rows", text)

    def state(self) -> dict[str, Any]:
        return {"rows": list(self._rows), "notes": msgspec.to_builtins(self._notes)}

    def restore(self, state: dict[str, Any]) -> None:
        self._rows = list(state["rows"])
        self._notes = msgspec.convert(state["notes"], list[Note])
