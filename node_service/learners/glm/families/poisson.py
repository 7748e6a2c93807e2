"""Poisson regression with a log link, as scikit-learn's `PoissonRegressor` on the pooled rows.

Source: the chapter, section 3.1, on maximum likelihood.
"""

import numpy as np

from node_service.learners.glm.family import Likelihood, log_gamma
from node_service.learners.glm.learner import spec_of_family
from protocol.peer import Array


class Poisson(Likelihood):
    name = "Poisson"
    noun = "count"
    ratio_name = "rate ratio"
    complaint = "a count cannot be negative"
    is_canonical = True

    def is_possible(self, target: Array) -> np.ndarray:
        return target >= 0

    def mean(self, scores: Array) -> Array:
        return np.exp(scores)

    def link(self, means: Array) -> Array:
        return np.log(means)

    def derivatives(self, scores: Array, target: Array) -> tuple[Array, Array, Array]:
        means = np.exp(scores)
        return means - target + target * (logs_of(target) - scores), means - target, means

    def saturated(self, target: Array, weights: Array, dispersion: float) -> float:
        return float(weights @ (target * (logs_of(target) - 1) - log_gamma(target + 1)))


def logs_of(counts: Array) -> Array:
    """Each is multiplied by its count, so that of zero may as well be zero."""
    return np.log(np.where(counts > 0, counts, 1.0))


SPEC = spec_of_family(Poisson())
