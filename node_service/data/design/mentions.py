"""Notices a label that a formula or a filter names and that no row at any site has."""

from collections.abc import Iterator

import numpy as np

from node_service.data.design.categories import key_of
from node_service.data.design.columns import Levels
from node_service.data.design.design import Design
from node_service.data.design.formula.grouping import Merge
from node_service.data.design.formula.operators import Among
from node_service.network.totals import Sum, Totals, values_of
from protocol.errors import quoted
from protocol.notices import Notice
from protocol.peer import Array


class Mentions:
    def __init__(self) -> None:
        # For each column and label, whether this site has a row with it.
        self._is_held: dict[tuple[str, str], bool] = {}

    def note(self, design: Design, values: Array, codes: Levels) -> None:
        """`values` are the design's inputs, before any filter."""
        for column, label in _mentioned(design):
            if not self._is_held.setdefault((column, label), False):
                levels = enumerate(codes.get(column, ()))
                wanted = [code for code, level in levels if key_of(level) == key_of(label)]
                held = np.isin(values[:, design.inputs.index(column)], wanted).any()
                self._is_held[column, label] = bool(held) or column not in codes

    def totals(self, design: Design) -> Totals:
        held = [self._is_held.get(each, False) for each in _mentioned(design)]
        return {"mentions": Sum(np.array(held, float))} if held else {}


def _mentioned(design: Design) -> list[tuple[str, str]]:
    return [
        (column, word)
        for call in design.subexpressions
        if isinstance(call.function, Among | Merge) and (column := call.operands[0].column)
        for word in call.function.words()
        if isinstance(word, str)
    ]


def mention_notices(design: Design, totals: Totals) -> Iterator[Notice]:
    """From the sum of the sites' `totals`. Under masking there is none."""
    sites = values_of(totals).get("mentions")
    for (column, label), count in zip(
        _mentioned(design), [] if sites is None else sites, strict=False
    ):
        if not count:
            text = f"the job names {quoted(label)}, but no site has that value of {quoted(column)}"
            yield Notice(f"label {label} of {column}", text)
