"""What a store of a whole table supplies, so that its model can be judged and tuned."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from node_service.data.design.design import Batch
from node_service.learners.glm.family import Family
from node_service.learners.glm.model import Glm, Store, apply_linear
from node_service.learners.glm.statistics.metrics import FitSums
from node_service.learners.numerics.newton import Parametrisation
from node_service.solve.messages import Agreement, Preconditioner
from protocol.notices import Notice
from protocol.peer import Array


class Derivatives(NamedTuple):
    """Of one node's loss at a model, without the penalty, in working coordinates."""

    design: Array
    # For each row of the design, the derivative of its loss by each of its linear scores.
    slopes: Array
    hessian: Array
    # Where a family's shape is fitted, the design has a last column for that. This is what each
    # row's derivative by the shape has beyond that column's share.
    shape_slopes: Array | None = None

    def gradients(self) -> Array:
        """One for each row of the design."""
        gradients = np.hstack([self.design * column[:, None] for column in self.slopes.T])
        if self.shape_slopes is not None:
            gradients[:, -1] += self.shape_slopes
        return gradients

    def gradient(self) -> Array:
        gradient = (self.slopes.T @ self.design).ravel()
        if self.shape_slopes is not None:
            gradient[-1] += self.shape_slopes.sum()
        return np.asarray(gradient)


class LinearModel(NamedTuple):
    family: Family
    # As `Family.coefficients` gives them.
    coefficients: Array
    preconditioner: Preconditioner


def about_origin(model: LinearModel) -> tuple[Array, Array]:
    """The slopes, and the score at the origin. With several outputs, each has a column for each."""
    origin = model.preconditioner.origin
    return model.coefficients.T[: len(origin)], apply_linear(model.coefficients, origin[None])[0]


class TableStore(Store):
    @property
    def own_parameters(self) -> int:
        """How many coefficients of the node's own it has eliminated."""
        return 0

    def own_details(
        self, model: LinearModel, errors: str, pooled: Mapping[str, Array]
    ) -> tuple[dict[str, Any], list[Notice]]:
        """What a result says of those."""
        return {}, []

    @abstractmethod
    def add(self, batch: Batch) -> None: ...

    def finish(self) -> None:
        """The table has been read."""

    @abstractmethod
    def with_columns(self, places: np.ndarray) -> Self:
        """A copy with the features at those places. A place of -1 is all zeros."""

    @abstractmethod
    def fold_weights(self) -> dict[str, float]: ...

    @abstractmethod
    def fit_sums(self, model: LinearModel, dispersion: float | None = None) -> FitSums:
        """How well the model fits this node's rows."""

    @abstractmethod
    def derivatives(self, model: LinearModel, is_expected: bool) -> Derivatives:
        """For a likelihood: with the expected Hessian, or the observed one."""


class AgreedGlm(NamedTuple):
    """One node's `Glm` in the columns, classes and coordinates that the root has fixed."""

    glm: Glm[TableStore]
    agreement: Agreement
    parametrisation: Parametrisation

    def at(self, model: Array | None) -> LinearModel:
        assert model is not None
        family = self.glm.family
        return LinearModel(family, family.coefficients(model), self.agreement.preconditioner)
