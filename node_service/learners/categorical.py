"""A learner with categories among its features, whose levels the network must agree on.

A node first makes a column for each level that it has. Its moments say which those are, and a
level that it lacks is a column of zeros. The root then fixes all the levels in the preconditioner,
as it does a classifier's classes, and each node moves its data into those columns.
"""

import copy
import dataclasses
from collections.abc import Sequence
from typing import Self

import numpy as np
from msgspec.structs import replace

from node_service.data.design.categories import (
    all_columns,
    column_name,
    distinct,
    indicators,
    levels_in,
    places_of,
    select_columns,
    without_references,
)
from node_service.data.design.labels import lookalikes
from node_service.solve.learner import MetricKind, Minimiser, ModelOutput, Rows
from node_service.solve.objective import LocalObjective
from protocol.errors import quoted
from protocol.job import Data
from protocol.peer import Array, Column, Moments, Preconditioner


def moments_in(moments: Moments, columns: Sequence[Column]) -> Moments:
    """The same moments, over those columns."""
    places = places_of(columns, moments.columns)
    mean = moments.mean
    if len(mean):  # its last entry is the target's
        mean = np.append(select_columns(mean[:-1], places), mean[-1])
    r_factor = moments.r_factor
    is_scalar = r_factor.ndim == 1 and not len(mean) and len(r_factor) != len(moments.columns)
    if not is_scalar:
        r_factor = select_columns(r_factor, places)
    return replace(moments, mean=mean, r_factor=r_factor, columns=tuple(columns))


class Categorical(Minimiser):
    def __init__(self, inner: Minimiser, settings: Minimiser.Settings, data: Data) -> None:
        """`inner` is a new learner for the features of `data`, as if each were one column."""
        super().__init__(settings, data)
        self.parameters = inner.parameters
        self.width = inner.width
        self.site = inner.site
        self.penalty_advice = inner.penalty_advice
        self._data = data
        self.features = data.features or ()
        self._own = inner
        self._own_columns = all_columns(self.features, {})
        self._agreed: tuple[tuple[Column, ...], Minimiser] | None = None

    def add(self, rows: Rows) -> None:
        counted = rows.features if rows.weights is None else rows.features[rows.weights > 0]
        levels = levels_in(self._own_columns)
        for feature, spellings in rows.levels.items():
            codes = np.unique(counted[:, self.features.index(feature)]).astype(int)
            levels[feature] = distinct([*levels.get(feature, ()), *(spellings[at] for at in codes)])
        columns = all_columns(self.features, levels)
        if columns != self._own_columns:
            self._own = self._moved_to(columns)
            self._own_columns = columns
        design = indicators(rows.features, self.features, rows.levels, columns)
        self._own.add(dataclasses.replace(rows, features=design))
        self.rows = self._own.rows

    def finish(self) -> None:
        self._own.finish()

    def _moved_to(self, columns: Sequence[Column]) -> Minimiser:
        names = tuple(map(column_name, columns))
        return self._own.with_columns(names, places_of(columns, self._own_columns))

    def _under(self, columns: tuple[Column, ...]) -> Minimiser:
        """The learner on the design that these levels give."""
        if self._agreed is None or self._agreed[0] != columns:
            design = without_references(columns or all_columns(self.features, {}), self._data)
            self._agreed = columns, self._moved_to(design)
        return self._agreed[1]

    def with_strength(self, strength: float) -> Self:
        changed = copy.copy(self)
        changed._own = self._own.with_strength(strength)
        if self._agreed:
            changed._agreed = self._agreed[0], self._agreed[1].with_strength(strength)
        return changed

    def under(self, preconditioner: Preconditioner) -> Minimiser:
        return self._under(preconditioner.columns).under(preconditioner)

    def moments(self, metric_kind: MetricKind) -> Moments:
        moments = self._own.moments(metric_kind)
        return replace(moments, columns=self._own_columns if moments.weight else ())

    def preconditioner(self, pooled: Moments, metric_kind: MetricKind) -> Preconditioner:
        levels = levels_in(pooled.columns)
        if not levels:
            return self._under(()).preconditioner(pooled, metric_kind)
        columns = all_columns(self.features, levels)
        design = without_references(columns, self._data)
        if metric_kind != "scalar":
            pooled = moments_in(pooled, design)
        made = self._under(columns).preconditioner(pooled, metric_kind)
        warnings = [
            f"the category {quoted(feature)} has only the level {quoted(each[0])}"
            for feature, each in levels.items()
            if len(each) == 1
        ]
        for feature, each in levels.items():
            if pair := lookalikes(each):
                both = " and ".join(map(quoted, pair))
                warnings.append(f"{both} look alike, but are different levels of {quoted(feature)}")
        return replace(made, columns=columns, warnings=(*made.warnings, *warnings))

    def objective(self, preconditioner: Preconditioner, members: int) -> LocalObjective:
        return self._under(preconditioner.columns).objective(preconditioner, members)

    def parameter_names(self, preconditioner: Preconditioner) -> tuple[str, ...]:
        return self._under(preconditioner.columns).parameter_names(preconditioner)

    def present(self, model: Array, preconditioner: Preconditioner) -> ModelOutput:
        shown = self._under(preconditioner.columns).present(model, preconditioner)
        levels = {name: list(each) for name, each in levels_in(preconditioner.columns).items()}
        return shown._replace(details=shown.details | {"levels": levels}) if levels else shown
