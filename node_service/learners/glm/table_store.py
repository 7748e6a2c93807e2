"""What a store of a whole table supplies, so that its model can be judged and tuned."""

from abc import abstractmethod
from typing import NamedTuple, Self

import numpy as np

from node_service.data.design.design import Batch
from node_service.learners.glm.family import Family, Likelihood
from node_service.learners.glm.model import Store
from node_service.learners.glm.statistics.metrics import FitSums
from node_service.solve.messages import Preconditioner
from protocol.peer import Array


class Derivatives(NamedTuple):
    """Of one node's loss at a model, without the penalty, in working coordinates."""

    design: Array
    # For each row of the design, the derivative of its loss by each of its linear scores.
    slopes: Array
    hessian: Array


class TableStore(Store):
    """`coefficients` are as `Family.coefficients` gives them."""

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
    def fit_sums(
        self,
        family: Family,
        coefficients: Array,
        preconditioner: Preconditioner,
        dispersion: float | None = None,
    ) -> FitSums:
        """How well the model fits this node's rows."""

    @abstractmethod
    def derivatives(
        self,
        family: Likelihood,
        coefficients: Array,
        preconditioner: Preconditioner,
        is_expected: bool,
    ) -> Derivatives:
        """With the expected Hessian, or the observed one."""
