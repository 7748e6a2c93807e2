"""What the classifiers share: labels, and finding the classes among the sites."""

from collections.abc import Callable
from functools import partial
from typing import Annotated, Literal

import numpy as np
from msgspec import Meta
from msgspec.structs import replace

from node_service.data.design.categories import canonical, distinct, in_order, key_of
from node_service.data.design.labels import (
    best_labels,
    check_codings,
    class_of,
    coding_of,
    lookalikes,
)
from node_service.learners.linear.base import Regression
from node_service.learners.linear.prediction import linear_predictor
from node_service.learners.statistics.settings import Candidates, Tuning
from node_service.solve.learner import MetricKind, ModelOutput, Predictor, Rows
from protocol.errors import InputError, RowError, quoted
from protocol.job import Data
from protocol.limits import MAX_CLASSES
from protocol.peer import Array, Moments, Preconditioner
from protocol.result import Result

_MOST_SPELLINGS = 1_000


class Classifier(Regression):
    class Settings(Regression.Settings, Tuning, frozen=True):
        tuned_key = "C"

        # The weight on the rows' losses, beside the penalty. Smaller is smoother.
        C: Annotated[float, Meta(ge=0)] | Candidates | Literal["cv", "inf"] = 1.0
        # "balanced" gives every class the same pooled weight.
        class_weight: Literal["balanced"] | None = None

        def check(self, data: Data) -> None:
            super().check(data)
            if 0 in self.listed_values():
                raise InputError("learner.C must be above 0")

        def label_column(self, data: Data) -> str | None:
            return data.target

    def __init__(self, settings: Settings, data: Data) -> None:
        super().__init__(settings, data)
        self._is_balanced = settings.class_weight == "balanced"
        self._positive = None if data.positive is None else set(map(key_of, data.positive))
        # The keys of this node's own classes, numbered as they came. The target holds these
        # numbers.
        self._own: dict[str, int] = {}
        self._weightless: set[str] = set()
        # Its labels as they are spelt, before `data.positive` is applied.
        self._spellings: set[str] = set()
        self._class_spellings: set[str] = set()

    def add(self, rows: Rows) -> None:
        super().add(rows)
        if rows.weights is not None:
            for at in np.flatnonzero(rows.weights == 0):
                if len(self._weightless) < MAX_CLASSES:
                    self._weightless.add(class_of(rows.labels[at], self._positive))

    def _target_of(self, rows: Rows) -> Array:
        numbers = {}
        for spelling in dict.fromkeys(rows.labels):
            label = class_of(spelling, self._positive)
            if len(self._spellings) < _MOST_SPELLINGS:
                self._spellings.add(canonical(spelling))
            self._class_spellings.add(label)
            numbers[spelling] = self._own.setdefault(key_of(label), len(self._own))
            if len(self._own) > MAX_CLASSES:
                raise RowError(
                    rows.labels.index(spelling), f"past the limit of {MAX_CLASSES} classes"
                )
        return np.array([numbers[each] for each in rows.labels], float)

    def _outcomes(self, preconditioner: Preconditioner) -> Array:
        keys = list(map(key_of, preconditioner.labels))
        places = np.array([keys.index(key) for key in self._own], float)
        return places.take(self._target.astype(int))

    def _loss_weights(self, preconditioner: Preconditioner) -> Array:
        if preconditioner.class_weights is None:
            return self._weights
        classes = self._outcomes(preconditioner).astype(int)
        return self._weights * preconditioner.class_weights.take(classes)

    def automatic_path(self) -> tuple[float, ...]:
        """As in scikit-learn's `LogisticRegressionCV`."""
        return tuple(np.logspace(-4, 4, 10).tolist())

    def moments(self, metric_kind: MetricKind) -> Moments:
        class_weights = {}
        if self._is_balanced:
            totals = np.bincount(self._target.astype(int), self._weights, len(self._own))
            class_weights = dict(zip(self._own, totals.tolist(), strict=True))
        # A policy's count is of classes, so it does not cover a rare label within one.
        spellings = self._class_spellings if self.policy else self._spellings
        is_coded = spellings and not (self.policy and self._positive)
        return replace(
            super().moments(metric_kind),
            tally=np.zeros(3),
            labels=distinct(sorted(self._class_spellings)),
            codings=(coding_of(self.site, spellings),) if is_coded else (),
            weightless_labels=() if self.policy else tuple(sorted(self._weightless)),
            class_weights=class_weights,
        )

    def _start(self, mean: float, variance: float) -> tuple[float, float]:
        return 0.0, 0.25

    def preconditioner(self, pooled: Moments, metric_kind: MetricKind) -> Preconditioner:
        classes = in_order(pooled.labels)
        preconditioner = super().preconditioner(pooled, metric_kind)
        label_warnings = self._label_warnings(pooled)
        if len(classes) == 1:
            hint = ": check data.positive" if self._positive is not None else ""
            if _weightless_classes(pooled):
                hint = ", apart from rows with no weight"
            raise InputError(f"every row at every node has the label {quoted(classes[0])}{hint}")
        if len(classes) > MAX_CLASSES:
            raise InputError(f"the target is past the limit of {MAX_CLASSES} classes")
        warnings = preconditioner.warnings + label_warnings
        if self._is_balanced:
            totals = np.array([pooled.class_weights[key_of(label)] for label in classes])
            preconditioner = replace(preconditioner, class_weights=totals.mean() / totals)
        return replace(preconditioner, labels=classes, warnings=warnings)

    def _label_warnings(self, pooled: Moments) -> tuple[str, ...]:
        warnings = check_codings(pooled.codings, self._positive)
        if pair := lookalikes(in_order(pooled.labels)):
            both = " and ".join(map(quoted, pair))
            warnings.append(f"the labels {both} look alike, but are taken as different classes")
        for label in _weightless_classes(pooled):
            warnings.append(f"the class {quoted(label)} is left out: none of its rows has weight")
        return tuple(warnings)

    def present(self, model: Array, preconditioner: Preconditioner) -> ModelOutput:
        details: dict[str, object] = {"classes": list(preconditioner.labels)}
        if preconditioner.class_weights is not None:
            details["class_weights"] = preconditioner.class_weights.tolist()
        return ModelOutput(self.parameter_names(preconditioner), model, details)

    @classmethod
    def predictor(cls, result: Result) -> Predictor:
        label = partial(best_labels, result.details["classes"])
        return linear_predictor(result, label, cls.target_kind)

    @classmethod
    def _predictor_from(
        cls, result: Result, columns: list[str], scores: Callable[[Array], Array]
    ) -> Predictor:
        label = partial(best_labels, result.details["classes"])
        return Predictor(
            columns, lambda block: label(scores(block)), {}, scores, cls.target_kind, label
        )


def _weightless_classes(pooled: Moments) -> list[str]:
    weighted = set(map(key_of, pooled.labels))
    return [label for label in in_order(pooled.weightless_labels) if key_of(label) not in weighted]
