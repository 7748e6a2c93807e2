"""From a table's columns to the matrix that a learner sees.

Batch jobs, streams, `predict`, `score` and `check` all go through `Design.transform`, or through
its two halves. A batch node begins with the levels that the job lists, and adds a column for each
other level as it comes. The root finds all the levels from the nodes' `needs`, and each node then
moves its data into the columns of the `fitted` design.
"""

import dataclasses
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from node_service.data.design.categories import (
    canonical,
    in_order,
    key_of,
    listed_levels,
    lookalikes,
)
from node_service.network.totals import Totals, Union, values_of
from protocol.errors import InputError, quoted, suggestion
from protocol.job import Data
from protocol.limits import MAX_LEVELS, MAX_MAGNITUDE, MAX_PARAMETERS
from protocol.notices import Notice
from protocol.peer import Array

Levels: TypeAlias = Mapping[str, Sequence[str]]
# In `needs`, this key counts all the rows. Any other is a feature's number, a colon and a level.
_ALL_ROWS = ""


class Column(NamedTuple):
    """A feature's own values, or the indicator of one of its levels."""

    feature: str
    level: str | None = None

    @property
    def name(self) -> str:
        return self.feature if self.level is None else f"{self.feature}[{self.level}]"

    @property
    def key(self) -> str:
        """The same at every node, however it spells the level."""
        return self.feature if self.level is None else f"{self.feature}\0{key_of(self.level)}"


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
    # Each row's place in the file, from 0, counting the skipped ones.
    places: list[int] = field(default_factory=list)
    # Where the labels are times: each in one spelling, whatever its own form and zone.
    instants: list[str] = field(default_factory=list)
    # Under cross-validation, the numbers of each fold's rows. A row with no weight is in none.
    folds: Mapping[str, np.ndarray] = field(default_factory=dict)
    # That which made it, and so names the columns of its features.
    design: "Design | None" = None

    def only(self, kept: np.ndarray) -> "Batch":
        """The features, targets, weights and labels of the rows with these numbers."""
        return Batch(
            self.features[kept],
            None if self.target is None else self.target[kept],
            None if self.weights is None else self.weights[kept],
            labels=[self.labels[at] for at in kept] if self.labels else [],
        )


@dataclass(frozen=True)
class Design:
    features: tuple[str, ...]
    # For each category whose levels are known: all of them, and the one that gets no column.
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

    @property
    def inputs(self) -> list[str]:
        """The table's columns that `transform` takes, in order."""
        others = (self.target, *self.extras, self.weight)
        return [*self.features, *(name for name in others if name is not None)]

    @cached_property
    def columns(self) -> tuple[Column, ...]:
        for feature, levels in self.levels.items():
            if len(levels) > MAX_LEVELS:
                raise InputError(
                    f"the category {quoted(feature)} is past the limit of {MAX_LEVELS} levels"
                )
        columns = [
            Column(feature, level)
            for feature in self.features
            for level in self.levels.get(feature, [None])
        ]
        if len(columns) > MAX_PARAMETERS:
            raise InputError(f"the categories take this model past {MAX_PARAMETERS:,} parameters")
        references = {Column(*each).key for each in self.references.items()}
        return tuple(column for column in columns if column.key not in references)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(column.name for column in self.columns)

    @property
    def keys(self) -> tuple[str, ...]:
        return tuple(column.key for column in self.columns)

    @property
    def least_weight(self) -> float:
        """The smallest value that the column of weights may hold."""
        return 1 / MAX_MAGNITUDE if self.is_variance else 0.0

    def transform(self, values: Array, codes: Levels | None = None) -> Batch:
        """`values` are the `inputs`. A category's is its place in `codes`, or else in `levels`."""
        return self.split(self.expand(values, codes))

    def expand(self, values: Array, codes: Levels | None = None) -> Array:
        """With the design's columns in place of the features. NaN stays NaN."""
        if not self.levels:
            return values
        numbers = {
            feature: {key_of(level): at for at, level in enumerate((codes or self.levels)[feature])}
            for feature in self.levels
        }
        places = {feature: at for at, feature in enumerate(self.features)}
        matrix = values[:, [places[column.feature] for column in self.columns]]
        for at, (feature, level) in enumerate(self.columns):
            if level is not None:
                is_level = matrix[:, at] == numbers[feature].get(key_of(level), -1)
                matrix[:, at] = np.where(np.isnan(matrix[:, at]), np.nan, is_level)
        return np.hstack([matrix, values[:, len(self.features) :]])

    def split(self, expanded: Array) -> Batch:
        width = len(self.columns)
        start = width + (self.target is not None)
        end = start + len(self.extras)
        weights = None
        if self.weight is not None:
            weights = np.maximum(expanded[:, end], self.least_weight)
            weights = 1 / weights if self.is_variance else weights
        target = None if self.target is None else expanded[:, width]
        extra = expanded[:, start:end]
        return Batch(expanded[:, :width], target, weights, extra=extra, design=self)

    def extended(self, values: Array, codes: Levels) -> "Design":
        """With these rows counted, and a column for each level that they are the first to hold."""
        counts = self.counts + Counter({_ALL_ROWS: len(values)})
        levels = dict(self.levels)
        for at, feature in enumerate(self.features):
            if feature in codes and len(values):
                places, numbers = np.unique_counts(values[:, at].astype(int))
                held = [codes[feature][place] for place in places]
                keys = (f"{at}:{level}" for level in held)
                counts.update(dict(zip(keys, numbers.tolist(), strict=True)))
                levels[feature] = in_order([*levels.get(feature, ()), *held])
        return dataclasses.replace(self, levels=levels, counts=counts)

    def needs(self) -> Totals:
        """What the root must know of all the rows before the columns can be fixed."""
        return {"levels": Union(dict(self.counts))}

    def pooled_levels(self, totals: Totals) -> dict[str, Counter[str]]:
        """For each category, how many of all the nodes' rows hold each level."""
        counts = values_of(totals)["levels"].counts
        features = {str(at): feature for at, feature in enumerate(self.features)}
        levels: dict[str, Counter[str]] = {}
        for key, count in counts.items():
            at, _, level = key.partition(":")
            if at in features:
                levels.setdefault(features[at], Counter())[level] = count
        for feature, held in levels.items():
            if held.total() < counts.get(_ALL_ROWS, 0):
                raise InputError(
                    f"{quoted(feature)} is a category at some nodes, and holds numbers or truth "
                    "values at others: if it is a category, list it in data.categorical"
                )
        return levels

    def fitted(self, found: Mapping[str, Iterable[str]], data: Data) -> "Design":
        """With the levels that the job lists, and for other categories those that were `found`.

        As in statsmodels, with no intercept the first category keeps a column for every level.
        """
        known = {**found, **listed_levels(data)}
        levels = {name: in_order(known[name]) for name in self.features if known.get(name)}
        references = {}
        for place, (feature, choices) in enumerate(levels.items()):
            reference = canonical((data.reference or {}).get(feature, choices[0]))
            if key_of(reference) not in map(key_of, choices):
                raise InputError(
                    f"data.reference: {quoted(feature)} has no level {quoted(reference)}: "
                    f"{suggestion(reference, choices)}"
                )
            if data.intercept or place:
                references[feature] = reference
        return dataclasses.replace(self, levels=levels, references=references)

    def places_in(self, other: "Design") -> np.ndarray:
        """Where each of its columns is among those of `other`. It is -1 for one that is not."""
        places = {key: at for at, key in enumerate(other.keys)}
        return np.array([places.get(key, -1) for key in self.keys], int)

    def state(self) -> dict[str, Any]:
        """What a result stores, from which `restored` makes the same matrix of new rows."""
        levels = {feature: list(each) for feature, each in self.levels.items()}
        return {"features": list(self.features), "levels": levels, "references": self.references}

    @classmethod
    def restored(cls, state: Mapping[str, Any]) -> "Design":
        return cls(tuple(state["features"]), dict(state["levels"]), dict(state["references"]))

    @classmethod
    def from_names(cls, names: Sequence[str], levels: Levels) -> "Design":
        """For a result that stores no design, but only the names of its columns."""
        indicators = [Column(feature, level) for feature in levels for level in levels[feature]]
        features = {column.name: column.feature for column in indicators}
        # A category with only its reference level has no column, but an unseen level is an error.
        read = dict.fromkeys([*(features.get(name, name) for name in names), *levels])
        lacking = (each for each in indicators if each.name not in names)
        references = {each.feature: str(each.level) for each in lacking}
        return cls(tuple(read), levels, references)


def level_notices(levels: Levels) -> Iterator[Notice]:
    for feature, each in levels.items():
        name = quoted(feature)
        if len(each) == 1:
            text = f"the category {name} has only the level {quoted(each[0])}"
            yield Notice(f"levels of {feature}", text)
        elif pair := lookalikes(each):
            both = " and ".join(map(quoted, pair))
            text = f"{both} look alike, but are different levels of {name}"
            yield Notice(f"levels of {feature}", text)
