"""What a learner with a target supplies, so that its model can be judged and its penalty chosen."""

import copy
from abc import abstractmethod
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from node_service.learners.numerics.newton import ParameterMap, Penalty
from node_service.learners.numerics.whitening import model_map
from node_service.learners.statistics.auc import Ranking
from node_service.learners.statistics.folds import RowFolds
from node_service.learners.statistics.metrics import FitSums
from node_service.learners.statistics.settings import Reporting, Tuning
from node_service.solve.learner import Minimiser, TargetKind
from protocol.job import Data
from protocol.peer import Array, Preconditioner


class Derivatives(NamedTuple):
    """Of one node's loss at a model, without the penalty, in working coordinates."""

    design: Array
    # For each row of the design, the derivative of its loss by each of its linear scores.
    slopes: Array
    hessian: Array


class Supervised(Minimiser):
    """A batch learner whose model predicts a target from linear scores.

    Attributes:
        strength: The value of the setting that weighs the penalty, if there is one.
        reporting: None for a learner that measures nothing.
        tuning: None unless the penalty is to be chosen by cross-validation.
    """

    target_kind: TargetKind = "number"
    # Whether the loss is a negative log-likelihood, and whether the penalty is a log-prior.
    is_likelihood = True
    has_prior = False
    # What to tell a user whose penalty stands in the way of standard errors.
    no_penalty_advice = "for none, set learner.alpha = 0"
    # Of a row with weight 1. None means that it is estimated from the residuals.
    noise_variance: float | None = None
    # Whether a fold's second moments are all that its cost needs.
    is_quadratic = False
    # Whether it sends no histogram of scores, in which single rows would stand alone.
    hides_scores = False

    _intercept: bool

    def __init__(self, settings: Minimiser.Settings, data: Data) -> None:
        super().__init__(settings, data)
        self.strength = 0.0
        self.reporting = settings if isinstance(settings, Reporting) else None
        self.tuning: Tuning | None = None
        self._folds: RowFolds | None = None
        if isinstance(settings, Tuning):
            self.strength = (settings.listed_values() or self.automatic_path())[0]
            if settings.is_cross_validated:
                self.tuning = settings
                self._folds = RowFolds(settings)

    def with_strength(self, strength: float) -> Self:
        changed = copy.copy(self)
        changed.strength = strength
        return changed

    def under(self, preconditioner: Preconditioner) -> Self:
        strength = preconditioner.strength
        return self if strength is None else self.with_strength(strength)

    def penalty(self, weight: float) -> Penalty:
        """Beside the sum of the rows' losses. `weight` is the pooled one."""
        return Penalty()

    def parameter_map(self, preconditioner: Preconditioner) -> ParameterMap:
        return ParameterMap(
            *model_map(preconditioner, self._intercept), slopes=np.arange(self.width)
        )

    @abstractmethod
    def fit_sums(self, model: Array, preconditioner: Preconditioner) -> FitSums:
        """How well the model fits this node's rows."""

    def ranking(self, model: Array, preconditioner: Preconditioner) -> Ranking | None:
        """For a classifier, how the model ranks this node's rows."""
        return None

    def derivatives(self, model: Array, preconditioner: Preconditioner) -> Derivatives:
        """Needed for a likelihood. For robust errors, the design must hold the rows themselves."""
        raise NotImplementedError

    # Cross-validation of a quadratic cost.

    def fold_moments(self, fold: str, preconditioner: Preconditioner) -> Array:
        """The second moments of `[1, features, target]` about the origin, over one fold."""
        raise NotImplementedError

    def solve_path(self, moments: Sequence[Array]) -> dict[float, list[FitSums]]:
        """For each value, how each fold fits the model of the others. `moments` are pooled."""
        raise NotImplementedError

    # Cross-validation of any other cost.

    def automatic_path(self) -> tuple[float, ...]:
        """The strongest penalty first."""
        return tuple(10.0**power for power in range(4, -5, -1))

    def split(self, fold: str, *, held_out: bool) -> Self:
        """A copy with only the rows of that fold, or with only the others."""
        raise NotImplementedError

    def without_rows(self) -> Self:
        raise NotImplementedError
