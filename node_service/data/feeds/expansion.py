"""A feed's ticks as its learner takes them: filtered, and in the columns of the design."""

import dataclasses
from itertools import compress

import numpy as np

from node_service.data.design.design import Design
from node_service.data.design.mentions import Mentions
from node_service.data.design.screening import screen, truth_of, unknown_levels
from node_service.data.design.time_units import TimeUnits
from node_service.data.ticks import Ticks
from protocol.errors import quoted
from protocol.peer import Array


def expanded_columns(design: Design) -> list[str]:
    """A name for each column of the ticks that `Expansion.expand` gives."""
    offset = " + ".join(each.text for each in design.model.offsets)
    others = filter(None, [design.target_name, *design.extras, design.weight, offset])
    inputs = (f"input {name}" for name in design.numeric_inputs)
    return [*(f"term {key}" for key in design.keys), *(f"column {x}" for x in others), *inputs]


class Expansion:
    def __init__(self, design: Design, mentions: Mentions, predicts: bool) -> None:
        """If it `predicts` rows with no target, a condition on the target is not put to those."""
        others = tuple(each for each in design.conditions if design.target not in each.columns)
        self._without_target = others if predicts and len(others) < len(design.conditions) else None
        self._mentions = mentions
        self._design = design
        self._numeric = list(map(design.inputs.index, design.numeric_inputs))
        self._latest: Array = np.zeros(len(self._numeric))
        # The records that `data.where` has kept.
        self._kept = 0
        self.time_units = TimeUnits(design)

    def select(self, ticks: Ticks) -> Ticks:
        """A record that is filtered out is as if it had never come, so no time passes for it."""
        design = self._design
        if design.is_plain:
            return ticks
        self.time_units.note(ticks.values)
        self._mentions.note(design, ticks.values, design.readings.vocabulary)
        is_filtered, is_undecided, faults, causes = screen(design, ticks.values)
        if self._without_target is not None:
            has_none = np.isnan(ticks.values[:, design.inputs.index(str(design.target))])
            frame = design.frame(ticks.values)
            is_undecided &= ~(has_none & (truth_of(self._without_target, frame) == 1))
        kept = ~is_filtered | ticks.broken
        values = ticks.values[kept]
        blamed = (faults * faults.sum(axis=0)).argmax(axis=1)
        said = np.where(faults.any(axis=1), np.array(causes, object)[blamed], "")[kept]
        for factor, is_unknown in unknown_levels(design, design.frame(values)):
            said[is_unknown] = f"a level of {quoted(factor.text)} that the job does not list"
        # A feed blanks the whole of a row that it cannot read.
        said[np.isnan(values).all(axis=1)] = ""
        values[is_undecided[kept]] = np.nan
        notes = list(compress(ticks.notes, kept))
        about = ticks.empty_rows, ticks.time_form, said.tolist(), notes
        selected = Ticks(values, ticks.broken[kept], self._kept, *about)
        self._kept += selected.records
        return selected

    def expand(self, ticks: Ticks) -> Ticks:
        """Of those that `select` has given. A formula's numeric inputs follow, for the guard."""
        design = self._design
        if design.is_plain and not design.levels:
            return ticks
        if not design.formula:
            return dataclasses.replace(ticks, values=design.expand(ticks.values))
        values = np.hstack([design.expand(ticks.values), self._held_inputs(ticks.values)])
        # Under `isna` a term has a value even there.
        values[np.isnan(ticks.values).all(axis=1)] = np.nan
        return dataclasses.replace(ticks, values=values)

    def _held_inputs(self, values: Array) -> Array:
        """A formula may allow a gap, in which the guard is shown the value before."""
        rows = np.vstack([self._latest, values[:, self._numeric]])
        latest = np.maximum.accumulate(np.arange(len(rows))[:, None] * ~np.isnan(rows))
        held = np.take_along_axis(rows, latest, axis=0)
        self._latest = held[-1]
        return np.asarray(held[1:])
