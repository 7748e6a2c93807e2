"""Applies `data.where` to records before they are joined.

Where several devices share a topic, another device's value must not complete this one's row.
"""

from functools import lru_cache
from typing import Any

from node_service.data.design.design import Design
from node_service.data.design.screening import truth_of
from node_service.data.feeds.payloads.join import Found
from node_service.data.tables.columns import ColumnReader, Roles
from node_service.data.tables.conversion import convert_rows
from protocol.job import Data

_MOST_CACHED = 4_096


class RecordFilter:
    """It takes the conditions on columns that the model does not use, such as a device's name."""

    def __init__(self, data: Data, design: Design) -> None:
        modelled = {*design.features, design.target, *design.extras, design.weight}
        modelled.update(design.model.target.columns if design.model.target else ())
        self._modelled = {at for at, name in enumerate(design.inputs) if name in modelled}
        self._conditions = [each for each in design.conditions if modelled.isdisjoint(each.columns)]
        self._places = [list(map(design.inputs.index, x.columns)) for x in self._conditions]
        self._design = design
        roles = Roles.of(design, is_feed=True)
        self._reader = ColumnReader(data, design.inputs, roles, is_feed=True)
        self._fails = lru_cache(_MOST_CACHED)(self._evaluate)

    def rejects(self, found: Found) -> bool:
        """A record with none of the model's columns is a state, to be held for later rows."""
        if not self._conditions or self._modelled.isdisjoint(found):
            return False
        return any(
            self._fails(at, tuple(found[place] for place in places))
            for at, places in enumerate(self._places)
            if all(place in found for place in places)
        )

    def _evaluate(self, at: int, cells: tuple[Any, ...]) -> bool:
        given = dict(zip(self._places[at], cells, strict=True))
        row = [given.get(place) for place in range(len(self._design.inputs))]
        values = convert_rows(self._reader, [row], lambda cause, detail: None)
        return bool(truth_of([self._conditions[at]], self._design.frame(values))[0] == 0)
