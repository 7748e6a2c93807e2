"""Gamma regression with a log link, as scikit-learn's `GammaRegressor` on the pooled rows.

Source: McCullagh and Nelder, "Generalized Linear Models", 1989, chapter 8.
"""

import numpy as np

from node_service.learners.glm.family import Likelihood, log_gamma
from node_service.learners.glm.learner import spec_of_family
from protocol.peer import Array


class Gamma(Likelihood):
    name = "gamma"
    ratio_name = "mean ratio"
    complaint = "a gamma target must be above 0"
    dispersion = None

    def is_possible(self, target: Array) -> np.ndarray:
        return target > 0

    def mean(self, scores: Array) -> Array:
        return np.exp(scores)

    def link(self, means: Array) -> Array:
        return np.log(means)

    def derivatives(self, scores: Array, target: Array) -> tuple[Array, Array, Array]:
        gaps = np.log(target) - scores
        return np.expm1(gaps) - gaps, -np.expm1(gaps), np.exp(gaps)

    def saturated(self, target: Array, weights: Array, dispersion: float) -> float:
        shapes = weights / dispersion
        return float(np.sum(shapes * (np.log(shapes) - 1) - log_gamma(shapes) - np.log(target)))


SPEC = spec_of_family(Gamma())
