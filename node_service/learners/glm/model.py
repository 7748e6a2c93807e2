"""A generalised linear model, made of parts. Batch jobs and streams both fit this.

    sum_i f_i(s) = sum over rows of the family's loss at (h's, y), plus the penalty on the slopes

A store holds one node's rows in whatever form the loss needs. The nodes step the link form.
"""

import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, Self, TypeVar

import numpy as np
from msgspec.structs import replace

from node_service.learners.glm.family import Family
from node_service.learners.numerics.newton import Parametrisation, Penalty
from node_service.learners.numerics.whitening import coordinates_of, linear_preconditioner
from node_service.network.totals import Root, Totals, values_of
from node_service.solve.learner import MetricKind
from node_service.solve.messages import Preconditioner
from node_service.solve.objective import Objective
from protocol.peer import Array

S = TypeVar("S", bound="Store", covariant=True)
# A deviation below this share of the mean is rounding error.
_ROUNDING = 1e-15


@dataclass(frozen=True)
class Regulariser:
    # From the strength and the pooled weight of the rows, the penalty beside their summed loss.
    at: Callable[[float, float], Penalty] = lambda strength, weight: Penalty()
    strength: float = 0.0
    # Whether it is a log-prior, so that the estimate has a posterior.
    is_prior: bool = False
    # What to tell a user who needs more of it, and one who needs none.
    for_more: str = "add a penalty to the cost"
    for_none: str = "for none, set learner.alpha = 0"

    def penalty(self, weight: float) -> Penalty:
        return self.at(self.strength, weight)


class Store(ABC):
    # Whether it keeps only second moments, so that it serves only the linear model.
    is_quadratic = True
    # The only metric that suits it, if there is one.
    metric: MetricKind | None = None

    @abstractmethod
    def moments(self, metric: MetricKind, intercept: bool) -> tuple[Root, Root]:
        """Of the features, and of the target."""

    def other_moments(self) -> Totals:
        return {}

    @abstractmethod
    def objective(self, family: Family, parametrisation: Parametrisation) -> Objective: ...


@dataclass(frozen=True)
class Glm(Generic[S]):
    # Those of the design's columns.
    names: tuple[str, ...]
    intercept: bool
    family: Family
    regulariser: Regulariser
    store: S

    @property
    def parameters(self) -> tuple[str, ...]:
        return self.family.names((*self.names, "intercept") if self.intercept else self.names)

    def with_strength(self, strength: float) -> Self:
        changed = dataclasses.replace(self.regulariser, strength=strength)
        return dataclasses.replace(self, regulariser=changed)

    def _metric(self, metric: MetricKind) -> MetricKind:
        return self.family.metric or self.store.metric or metric

    def moments(self, metric: MetricKind, columns: tuple[str, ...] | None = None) -> Totals:
        """`columns` are keys for them, if the nodes' columns may differ."""
        features, target = self.store.moments(self._metric(metric), self.intercept)
        if self._metric(metric) != "scalar":
            features = replace(features, columns=columns)
        totals = {"features": features} | self.store.other_moments()
        return totals | ({"target": target} if self.family.uses_target_moments else {})

    def preconditioner(
        self, totals: Totals, metric: MetricKind, least: Array | float = 0.0
    ) -> Preconditioner:
        """From the pooled moments. A direction weaker than its columns' `least` is left out."""
        metric = self._metric(metric)
        pooled = values_of(totals)
        features: Root = pooled["features"]
        mean, variance = mean_and_variance(pooled.get("target"))
        level, curvature = self.family.start(mean, variance)
        l2, l1 = self.regulariser.penalty(features.weight)
        keep_all = l1 > 0 or self.family.keeps_every_direction
        made = linear_preconditioner(
            features, metric, self.names, self.intercept, l2 / curvature, least, keep_all
        )
        if self.intercept and metric != "scalar":
            mean_offset = pooled.get("offset", 0.0) / features.weight
            made = replace(made, level=level - mean_offset, mean_offset=mean_offset)
        made = replace(
            made, curvature=made.curvature * curvature, extra=self.family.extra(variance)
        )
        if self.store.is_quadratic and not l1:
            return made
        return replace(made, strong_convexity=0.0, follows_curvature=metric == "full")

    def parametrisation(self, preconditioner: Preconditioner, members: int) -> Parametrisation:
        """Raises `BadMessageError` if the preconditioner is for other columns."""
        preconditioner.check(len(self.names))
        plain = Parametrisation(
            coordinates_of(preconditioner, self.intercept),
            slopes=np.arange(len(self.names)),
            preconditioner=preconditioner,
            penalty=self.regulariser.penalty(preconditioner.weight),
            members=members,
        )
        return self.family.parametrised(plain)

    def objective(self, parametrisation: Parametrisation) -> Objective:
        return self.store.objective(self.family, parametrisation)


def mean_and_variance(target: Root | None) -> tuple[float, float]:
    if target is None:
        return 0.0, 0.0
    mean = target.mean.item()
    deviation = math.hypot(*target.factor.ravel()) / math.sqrt(target.weight)
    return mean, deviation**2 if deviation > _ROUNDING * abs(mean) else 0.0


def apply_linear(coefficients: Array, features: Array) -> Array:
    """They are the slopes, then the intercept if there is one. There may be a row per output."""
    count = features.shape[1]
    return np.asarray(features @ coefficients.T[:count] + coefficients.T[count:].sum(axis=0))
