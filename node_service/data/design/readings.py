"""How each column of a table must be read, for a formula and a filter to be evaluated on it."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

from node_service.data.design.categories import OTHER_LEVEL, canonical, distinct
from node_service.data.design.columns import Levels
from node_service.data.design.formula.expression import Expression, Reading
from node_service.data.design.formula.terms import Formula
from protocol.errors import InputError, quoted


class Readings(NamedTuple):
    # For each column that is read as text, the labels that the job mentions, and then one for
    # any other. A stream needs no more of a label than that.
    vocabulary: Levels
    # The columns of dates and times, each with whether it is read as its own clock shows it.
    times: Mapping[str, bool]
    # Those of which it matters only whether a row has a value. They are read as text.
    unread: Collection[str]

    @classmethod
    def of(
        cls,
        model: Formula,
        conditions: Sequence[Expression],
        declared: Levels,
        numbers: Iterable[str],
    ) -> "Readings":
        """A column is text if it is `declared` so, or is used as text and never as a number."""
        uses: dict[str, set[Reading]] = {name: {"number"} for name in numbers}
        words = {name: list(levels) for name, levels in declared.items()}
        for expression in (*model.expressions, *conditions):
            for name, reading in expression.readings():
                uses.setdefault(name, set()).add(reading)
            for call in expression.walk():
                named = list(map(canonical, call.function.words())) if call.function else []
                for name in call.columns:
                    words.setdefault(name, []).extend(named)
        texts = [name for name, each in uses.items() if each - {"any", "presence"} == {"text"}]
        unread = [
            name for name, each in uses.items() if each == {"presence"} and name not in declared
        ]
        texts += unread
        vocabulary = {name: (*distinct(words[name]), OTHER_LEVEL) for name in (*declared, *texts)}
        times = {}
        for name, each in uses.items():
            if {"clock", "instant"} <= each:
                raise InputError(f"give a zone to every use of the time {quoted(name)}, or to none")
            if name not in declared and each & {"clock", "instant"}:
                times[name] = "clock" in each
        return cls(vocabulary, times, unread)
