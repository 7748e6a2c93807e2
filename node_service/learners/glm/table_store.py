"""What a store of a whole table supplies, so that its model can be judged and tuned."""

from abc import abstractmethod
from typing import NamedTuple, Self

import numpy as np

from node_service.data.design.design import Batch
from node_service.learners.glm.family import Family
from node_service.learners.glm.model import Glm, Store, apply_linear
from node_service.learners.glm.statistics.metrics import FitSums
from node_service.learners.numerics.newton import Parametrisation
from node_service.solve.messages import Agreement, Preconditioner
from protocol.peer import Array


class Derivatives(NamedTuple):
    """Of one node's loss at a model, without the penalty, in working coordinates."""

    design: Array
    # For each row of the design, the derivative of its loss by each of its linear scores.
    slopes: Array
    hessian: Array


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
