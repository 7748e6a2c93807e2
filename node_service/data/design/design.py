"""From a table's columns to the matrix that a learner sees.

Batch jobs, streams, `predict`, `score` and `check` all go through `Design.transform`, or through
its two halves. A batch node begins with the levels that the job lists, and adds columns for each
other level as it comes. The root finds all the levels from the nodes' `needs`, and each node then
moves its data into the columns of the `fitted` design.
"""

import dataclasses
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, reduce
from typing import Any

import numpy as np

from node_service.data.design.categories import (
    canonical,
    in_order,
    key_of,
    listed_levels,
)
from node_service.data.design.columns import (
    Column,
    Levels,
    Piece,
    columns_of,
    values_of_pieces,
    within_limits,
)
from node_service.data.design.formula.expression import (
    Constants,
    Expression,
    Frame,
    Labels,
    Value,
    as_numbers,
)
from node_service.data.design.formula.terms import Formula, Term, coded_terms
from node_service.data.design.levels import levels_of, reference_of
from node_service.data.design.readings import Readings
from node_service.data.design.stated import conditions_of, formula_of, local_terms
from node_service.linalg import column_places
from node_service.network.totals import Totals, Union, values_of
from protocol.errors import InputError, quoted
from protocol.job import Data
from protocol.limits import MAX_MAGNITUDE
from protocol.peer import Array
from protocol.result import NO_VALUE

__all__ = ["Batch", "Design", "Levels"]

# In `needs`, this key counts all the rows. Any other is a factor's number, a colon and a level.
_ALL_ROWS = ""


@dataclass(frozen=True)
class Batch:
    """A block of rows. They are complete, unless the learner keeps gaps."""

    features: Array
    target: Array | None = None
    weights: Array | None = None
    # The lower Cholesky factor of these rows' noise covariance.
    noise_root: Array | None = None
    # The columns that the settings ask for: one of text, and any number of numbers.
    labels: list[str] = field(default_factory=list)
    extra: Array | None = None
    # Each row's place in the file, from 0, counting those skipped but not those filtered out.
    places: np.ndarray = field(default_factory=lambda: np.zeros(0, int))
    # Where the labels are times: each in one spelling, whatever its own form and zone.
    instants: list[str] = field(default_factory=list)
    # Under cross-validation, the numbers of each fold's rows. A row with no weight is in none.
    folds: Mapping[str, np.ndarray] = field(default_factory=dict)
    # That which made it, and so names the columns of its features.
    design: "Design | None" = None
    # What is added to each row's linear score.
    offsets: Array | None = None

    def only(self, kept: np.ndarray) -> "Batch":
        """The features, targets, weights, offsets and labels of the rows with these numbers."""
        return Batch(
            self.features[kept],
            None if self.target is None else self.target[kept],
            None if self.weights is None else self.weights[kept],
            labels=[self.labels[at] for at in kept] if self.labels else [],
            offsets=None if self.offsets is None else self.offsets[kept],
        )


@dataclass(frozen=True)
class Design:
    # The table's columns that the terms read. With no formula, each is a term.
    features: tuple[str, ...]
    # For each category whose levels are known: all of them, and the one that may get no column.
    levels: Levels = field(default_factory=dict)
    references: Mapping[str, str] = field(default_factory=dict)
    # The other columns of numbers that are read.
    target: str | None = None
    extras: tuple[str, ...] = ()
    weight: str | None = None
    # Whether the column of weights holds their reciprocals.
    is_variance: bool = False
    # How many of the rows so far hold each level. See `_ALL_ROWS`.
    counts: Counter[str] = field(default_factory=Counter)
    # It has a target only if that is more than a column.
    formula: Formula | None = None
    # For each of the formula's calls that takes some from all the rows, once they are known.
    constants: Mapping[str, Constants] = field(default_factory=dict)
    # Whether the formula's target gives each row's class.
    has_classes: bool = False
    # A row is used only if it meets all of these.
    conditions: tuple[Expression, ...] = ()
    # The columns that the job declares to be categories, with any levels that it lists.
    declared: Levels = field(default_factory=dict)
    # The names of the terms for which each node has its own coefficients.
    local: tuple[str, ...] = ()
    # Whether a category has no reference, unless the job names one.
    keeps_every_level: bool = False

    @classmethod
    def of(cls, data: Data) -> "Design":
        """With no levels yet, and none of the columns that a learner's settings name."""
        formula = formula_of(data)
        if formula:
            target = formula.target if formula.target and formula.target.function else None
            formula = dataclasses.replace(formula, target=target, intercept=data.intercept)
        declared = dict.fromkeys(data.categories, ()) | listed_levels(data)
        design = cls(
            data.features or (), formula=formula, conditions=conditions_of(data), declared=declared
        )
        if data.features is None or not data.local:
            return design
        return dataclasses.replace(design, local=local_terms(data, design.model.terms))

    @cached_property
    def model(self) -> Formula:
        return self.formula or Formula(tuple((Expression.of_column(x),) for x in self.features))

    @property
    def is_plain(self) -> bool:
        """Whether it only takes columns as they are, or as their indicators."""
        return not (self.formula or self.conditions)

    @property
    def target_name(self) -> str:
        """That of the column, or of what the formula computes."""
        return self.model.target.text if self.model.target else self.target or ""

    @cached_property
    def subexpressions(self) -> tuple[Expression, ...]:
        """Every part of its formula and of its filter."""
        expressions = () if self.is_plain else (*self.model.expressions, *self.conditions)
        return tuple(part for each in expressions for part in each.walk())

    def pooled_calls(self) -> list[Expression]:
        """Those that need constants from all the rows, each after any that it holds."""
        expressions = self.formula.expressions if self.formula else ()
        calls = {call.text: call for each in expressions for call in each.pooled_calls()}
        return sorted(calls.values(), key=lambda call: call.depth)

    @cached_property
    def inputs(self) -> list[str]:
        """The table's columns that `transform` takes, in order."""
        named = (*self.features, self.target, *self.extras, self.weight)
        inputs = [name for name in named if name is not None]
        computed = (*(self.formula.expressions if self.formula else ()), *self.conditions)
        others = dict.fromkeys(name for each in computed for name in each.columns)
        return inputs + [name for name in others if name not in inputs]

    @cached_property
    def gap_causes(self) -> tuple[str, ...]:
        """For each of the `inputs`, why a row that lacks it is skipped."""
        return tuple(NO_VALUE + quoted(name) for name in self.inputs)

    @cached_property
    def readings(self) -> Readings:
        categories = {each.text for each in self._categories.values()}
        declared = {name: () for name in self.features if name in categories} | dict(self.declared)
        numbers = [None if self.model.target else self.target, self.weight]
        return Readings.of(self.model, self.conditions, declared, filter(None, numbers))

    @cached_property
    def numeric_inputs(self) -> list[str]:
        """The inputs that a formula computes from as numbers."""
        vocabulary, times, _ = self.readings
        named = (*self.features, *(self.model.target.columns if self.model.target else ()))
        numbers = (name for name in named if name not in vocabulary and name not in times)
        return list(dict.fromkeys(numbers)) if self.formula else []

    def _is_category(self, factor: Expression) -> bool:
        is_known = factor.text in self.levels or factor.column in self.declared
        return is_known or factor.gives in ("labels", "truth")

    @cached_property
    def _categories(self) -> dict[int, Expression]:
        """By their numbers among the factors."""
        return {at: each for at, each in enumerate(self.model.factors) if self._is_category(each)}

    @cached_property
    def columns(self) -> tuple[Column, ...]:
        terms = self.model.terms
        if self.formula:
            coded = list(coded_terms(terms, self.levels, self.formula.intercept))
        else:
            coded = [(term, self._plain_coding(term)) for term in terms]
        return columns_of(coded, self.levels, self.references)

    def _plain_coding(self, term: Term) -> dict[str, bool]:
        return {each.text: False for each in term if each.text in self.levels}

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(column.name for column in self.columns)

    @cached_property
    def keys(self) -> tuple[str, ...]:
        return tuple(column.key for column in self.columns)

    @property
    def least_weight(self) -> float:
        """The smallest value that the column of weights may hold."""
        return 1 / MAX_MAGNITUDE if self.is_variance else 0.0

    def weights_in(self, values: Array) -> Array | None:
        """That column of the `inputs`, as it was read."""
        return None if self.weight is None else values[:, self._end_of_extras]

    @property
    def _end_of_extras(self) -> int:
        return len(self.features) + (self.target is not None) + len(self.extras)

    def frame(self, values: Array, codes: Levels | None = None) -> Frame:
        """`values` are the `inputs`. A label is its place in `codes`, or else in the vocabulary."""
        if codes is None:
            codes = self.levels if self.is_plain else self.readings.vocabulary
        columns: dict[str, Value] = {
            name: Labels(values[:, at], codes[name]) if name in codes else values[:, at]
            for at, name in enumerate(self.inputs)
        }
        return Frame(columns, len(values), self.constants)

    def transform(self, values: Array, codes: Levels | None = None) -> Batch:
        batch = self.split(self.expand(values, codes))
        if not (self.has_classes and self.model.target):
            return batch
        labels = self.model.target.evaluate(self.frame(values, codes))
        places, classes = labels if isinstance(labels, Labels) else (labels, None)
        texts = [
            "" if np.isnan(at) else classes[int(at)] if classes else canonical(at)
            for at in places.tolist()
        ]
        return dataclasses.replace(batch, labels=texts)

    def expand(self, values: Array, codes: Levels | None = None) -> Array:
        """The design's columns, then the target, the extra ones, the weight and the offset.

        It has those of them that the job has. What is missing or undefined is NaN.
        """
        end = self._end_of_extras + (self.weight is not None)
        if not (self.levels or self.formula):
            return values[:, :end]
        frame = self.frame(values, codes)
        model = self.model
        width = len(self.columns)
        others = values[:, len(self.features) : end]
        expanded = np.empty((len(values), width + others.shape[1] + bool(model.offsets)))
        pieces: dict[str, Array] = {}
        for factor in model.factors:
            pieces |= values_of_pieces(factor, self.levels, frame)
        with np.errstate(all="ignore"):
            for at, column in enumerate(self.columns):
                expanded[:, at] = reduce(np.multiply, (pieces[each.key] for each in column.pieces))
            expanded[:, width : width + others.shape[1]] = others
            if model.target:
                target = model.target.evaluate(frame)
                expanded[:, width] = target.codes if isinstance(target, Labels) else target
            if model.offsets:
                expanded[:, -1] = sum(as_numbers(each.evaluate(frame)) for each in model.offsets)
        return within_limits(expanded) if self.formula else expanded

    def split(self, expanded: Array) -> Batch:
        width = len(self.columns)
        start = width + (self.target is not None)
        end = start + len(self.extras)
        weights = None
        if self.weight is not None:
            weights = np.maximum(expanded[:, end], self.least_weight)
            weights = 1 / weights if self.is_variance else weights
        target = None if self.target is None else expanded[:, width]
        offsets = expanded[:, end + (self.weight is not None)] if self.model.offsets else None
        extra = expanded[:, start:end]
        return Batch(
            expanded[:, :width], target, weights, extra=extra, design=self, offsets=offsets
        )

    def extended(self, values: Array, codes: Levels) -> "Design":
        """With these rows counted, and columns for each level that they are the first to hold."""
        counts = self.counts + Counter({_ALL_ROWS: len(values)})
        levels = dict(self.levels)
        if self._categories and len(values):
            frame = self.frame(values, codes)
            for at, factor in self._categories.items():
                labels = factor.labels(frame)
                places, numbers = np.unique_counts(labels.codes.astype(int))
                held = [labels.levels[place] for place in places]
                keys = (f"{at}:{level}" for level in held)
                counts.update(dict(zip(keys, numbers.tolist(), strict=True)))
                known = levels.get(factor.text, ())
                if not set(map(key_of, known)).issuperset(map(key_of, held)):
                    levels[factor.text] = in_order([*known, *held])
        extended = dataclasses.replace(self, levels=levels, counts=counts)
        if levels == self.levels:  # as for most blocks, so what has been worked out still holds
            vars(extended).update(vars(self), counts=counts)
        return extended

    def needs(self) -> Totals:
        """What the root must know of all the rows before the columns can be fixed."""
        return {"levels": Union(dict(self.counts))}

    def pooled_levels(self, totals: Totals) -> dict[str, Counter[str]]:
        """For each category, how many of all the nodes' rows hold each level."""
        counts = values_of(totals)["levels"].counts
        factors = {str(at): factor.text for at, factor in enumerate(self.model.factors)}
        levels: dict[str, Counter[str]] = {}
        for key, count in counts.items():
            at, _, level = key.partition(":")
            if at in factors:
                levels.setdefault(factors[at], Counter())[level] = count
        for factor, held in levels.items():
            if held.total() < counts.get(_ALL_ROWS, 0):
                raise InputError(
                    f"{quoted(factor)} is a category at some nodes, and holds numbers or truth "
                    "values at others: if it is a category, list it in data.categorical"
                )
        return levels

    def fitted(self, found: Mapping[str, Iterable[str]], data: Data) -> "Design":
        """With the levels that the job lists, and for other categories those that were `found`.

        As in statsmodels, with no intercept the first category keeps a column for every level.
        """
        levels: dict[str, tuple[str, ...]] = {}
        references = {}
        for factor in self.model.factors:
            if factor.text not in found and not self._is_category(factor):
                continue
            held = in_order(found.get(factor.text, ()))
            if choices := levels_of(factor, held, self.declared, self.constants):
                reference = reference_of(factor, choices, data)
                is_wanted = not self.keeps_every_level or factor.text in (data.reference or ())
                if is_wanted and (self.formula or data.intercept or levels):
                    references[factor.text] = reference
                levels[factor.text] = choices
        return dataclasses.replace(self, levels=levels, references=references)

    def in_full(self) -> "Design":
        """With a column for every level."""
        return dataclasses.replace(self, references={})

    def width(self) -> int:
        """How many columns it would have, were its levels so far all that there are."""
        references = {factor: levels[0] for factor, levels in self.levels.items()}
        return len(dataclasses.replace(self, references=references).columns)

    def without_levels(self) -> list[str]:
        """The categories whose levels must be found from the rows."""
        return [
            each.text
            for each in self._categories.values()
            if each.text not in self.levels and each.is_known(self.constants)
        ]

    def places_in(self, other: "Design") -> np.ndarray:
        """Where each of its columns is among those of `other`. It is -1 for one that is not."""
        return column_places(self.keys, other.keys)

    def state(self) -> dict[str, Any]:
        """What a result stores, from which `restored` makes the same matrix of new rows."""
        levels = {factor: list(each) for factor, each in self.levels.items()}
        state = {"features": list(self.features), "levels": levels, "references": self.references}
        constants = {call: list(each) for call, each in self.constants.items()}
        return state | ({"constants": constants} if constants else {})

    @classmethod
    def restored(cls, state: Mapping[str, Any], data: Data) -> "Design":
        """It has no target, since rows that are to be predicted have none."""
        design = cls.of(data)
        formula = design.formula
        return dataclasses.replace(
            design,
            features=tuple(state["features"]),
            levels=dict(state["levels"]),
            references=dict(state["references"]),
            constants={call: tuple(each) for call, each in state.get("constants", {}).items()},
            formula=formula and dataclasses.replace(formula, target=None),
        )

    def with_target(self, data: Data) -> "Design":
        """Of a design that has been `restored`."""
        return dataclasses.replace(self, formula=self.of(data).formula, target=data.target)

    @classmethod
    def from_names(cls, names: Sequence[str], levels: Levels) -> "Design":
        """For a result that stores no design, but only the names of its columns."""
        indicators = [Piece(feature, level) for feature in levels for level in levels[feature]]
        features = {piece.name: piece.factor for piece in indicators}
        # A category with only its reference level has no column, but an unseen level is an error.
        read = dict.fromkeys([*(features.get(name, name) for name in names), *levels])
        lacking = (each for each in indicators if each.name not in names)
        references = {each.factor: str(each.level) for each in lacking}
        return cls(tuple(read), levels, references)
