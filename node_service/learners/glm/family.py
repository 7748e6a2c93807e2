"""How a row's linear score is fitted to its target, and judged against it.

The fit, the standard errors, the metrics and the predictions all ask one `Family`, so they cannot
disagree. Most families are a `Likelihood`, which needs little more than its derivatives.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Self, TypeGuard

import numpy as np

from node_service.learners.numerics.newton import Parametrisation, Smooth, Terms
from node_service.solve.learner import MetricKind
from node_service.solve.objective import Objective
from protocol.errors import InputError
from protocol.peer import Array

_CELLS_AT_ONCE = 2**16
_FEWEST_ROWS_AT_ONCE = 1_024


class WorkingRows(NamedTuple):
    """A node's rows. A row's score is `design @ point + level`, at a point before any rescaling."""

    design: Array
    # With offsets, each row has its own.
    level: float | Array
    # A class is given by its number over the whole network.
    target: Array
    weights: Array
    # As they were read.
    features: Array


class Family(ABC):
    # Whether the target is a class. A score above zero then stands for the second of two.
    is_classifier = False
    # What is said of a row whose target is not possible.
    complaint = ""
    # What the exponential of a slope is called, if it means something.
    ratio_name = ""
    # Whether `start` uses its arguments. If not, the target's moments are not sent.
    uses_target_moments = True
    # The only metric that suits it, if there is one.
    metric: MetricKind | None = None
    # Whether its cost may tell collinear columns apart, as a prior does.
    keeps_every_direction = False

    def is_possible(self, target: Array) -> np.ndarray:
        return np.ones(len(target), bool)

    def mean(self, scores: Array) -> Array:
        """The prediction for each score."""
        return scores

    @abstractmethod
    def start(self, mean: float, variance: float) -> tuple[float, float]:
        """From the pooled target: a first guess at the score, and at one row's curvature."""

    @abstractmethod
    def objective(self, rows: WorkingRows, parametrisation: Parametrisation) -> Objective: ...

    # The rest is for a family whose model is more than one row of coefficients.

    def for_classes(self, classes: Sequence[str]) -> "Family":
        """Raises `InputError` if it cannot have so many."""
        return self

    def extra(self, variance: float) -> Array | None:
        """What else the root fixes in the preconditioner, from the target's pooled variance."""
        return None

    def parametrised(self, plain: Parametrisation) -> Parametrisation:
        """`plain` is for one row of coefficients. Raises `InputError` if its penalty cannot be."""
        return plain

    def coefficients(self, model: Array) -> Array:
        """The slopes and the intercept, in a row for each output if there are several."""
        return model

    def names(self, parameters: tuple[str, ...]) -> tuple[str, ...]:
        return parameters

    def details(self, model: Array) -> dict[str, Any]:
        return {}

    def restored(self, details: Mapping[str, Any]) -> "Family":
        """As it was fitted, by a result's details."""
        classes = details.get("classes")
        return self.for_classes(classes) if classes else self


class Likelihood(Family):
    """An exponential dispersion family, with a link. A row's weight divides its variance."""

    # As in "a Poisson variable".
    name: str
    # What a message calls one row's target.
    noun = "target"
    # A row's variance over the family's variance function. None is estimated from the residuals.
    dispersion: float | None = 1.0
    # Whether the curvature does not depend on the target, which spares some work.
    is_canonical = False
    # Whether it is the normal distribution with the identity link, for which tests are exact.
    is_linear = False

    def link(self, means: Array) -> Array:
        """The inverse of `mean`."""
        return means

    @abstractmethod
    def derivatives(self, scores: Array, target: Array) -> tuple[Array, Array, Array]:
        """Half of each row's unit deviance, which must be convex, and two derivatives by score."""

    def saturated(self, target: Array, weights: Array, dispersion: float) -> float | None:
        """The log-likelihood of these rows, were each one's mean its own target, if it is known."""
        return None

    def information(self, scores: Array, target: Array) -> Array:
        """The expected curvature. It is that at the mean, being linear in the target."""
        return self.derivatives(scores, target if self.is_canonical else self.mean(scores))[2]

    def start(self, mean: float, variance: float) -> tuple[float, float]:
        target = np.array([mean])
        with np.errstate(divide="ignore"):
            level = self.link(target)
        if not (mean or math.isfinite(level.item())):
            raise InputError(f"every {self.noun} is zero, so there is no {self.name} model to fit")
        return level.item(), self.information(level, target).item()

    def objective(self, rows: WorkingRows, parametrisation: Parametrisation) -> Objective:
        design, level, target, weights, _ = rows
        weights = weights / (self.dispersion or 1.0)
        levels = np.broadcast_to(level, len(design))

        def loss(point: Array) -> Terms:
            value = 0.0
            gradient = np.zeros(len(point))
            curvatures = np.empty(len(design))
            for block in row_blocks(design):
                scores = design[block] @ point + levels[block]
                values, slopes, curvatures[block] = self.derivatives(scores, target[block])
                value += float(weights[block] @ values)
                gradient += (weights[block] * slopes) @ design[block]
            return Terms(value, gradient, lambda: weighted_gram(design, weights * curvatures))

        return Smooth(loss, parametrisation)

    def slopes_and_hessian(
        self, scores: Array, rows: WorkingRows, is_expected: bool
    ) -> tuple[Array, Array]:
        """Each row's weighted derivative by each of its scores, and the loss's Hessian."""
        _, slopes, curvatures = self.derivatives(scores, rows.target)
        if is_expected:
            curvatures = self.information(scores, rows.target)
        hessian = weighted_gram(rows.design, rows.weights * curvatures)
        return (rows.weights * slopes)[:, None], hessian


class Shaped(Likelihood):
    """One with a parameter that is not in the score, and that may be fitted too."""

    # Its value, which is 0 or more, and whether the rows decide that.
    shape: float
    is_shape_fitted: bool
    # What a result calls it.
    shape_name: str

    @abstractmethod
    def with_shape(self, shape: float) -> Self: ...

    @abstractmethod
    def by_shape(self, scores: Array, target: Array) -> tuple[Array, Array, Array]:
        """Of each row's negative log-likelihood: by the shape, by that twice, and by both.

        At a shape of 0, the second is its expectation.
        """

    def details(self, model: Array) -> dict[str, Any]:
        return {self.shape_name: self.shape}

    def restored(self, details: Mapping[str, Any]) -> Family:
        return self.with_shape(details[self.shape_name])


def has_fitted_shape(family: Family) -> TypeGuard[Shaped]:
    return isinstance(family, Shaped) and family.is_shape_fitted


def has_free_shape(family: Family) -> TypeGuard[Shaped]:
    """Whether it has been fitted, and is not at its bound."""
    return has_fitted_shape(family) and family.shape > 0


def row_blocks(design: Array) -> Iterator[slice]:
    """Of rows, few enough to stay in the processor's cache from one use to the next."""
    rows = max(_CELLS_AT_ONCE // max(design.shape[1], 1), _FEWEST_ROWS_AT_ONCE)
    return (slice(start, start + rows) for start in range(0, len(design), rows))


def weighted_gram(design: Array, weights: Array) -> Array:
    """X'WX."""
    gram = np.zeros((design.shape[1], design.shape[1]))
    for rows in row_blocks(design):
        gram += (design[rows].T * weights[rows]) @ design[rows]
    return gram


def log_gamma(values: Array) -> Array:
    """SciPy has this, but its import would add a fifth of a second to every fit."""
    distinct, places = np.unique(values, return_inverse=True)
    return np.array([math.lgamma(each) for each in distinct.tolist()])[places]
