"""A Gaussian mixture with full covariances, by EM, as scikit-learn's `GaussianMixture`."""

import math
from typing import Any

import numpy as np

from node_service.learners.base import Predictor
from node_service.learners.clustering import ClusterCounts, Clustering, Start
from node_service.learners.labels import best_labels
from protocol.job import Data
from protocol.messages import Array, Frame
from protocol.result import Result
from protocol.settings import Scale

# Beside the data's own spread, so that a covariance stays definite in any units.
_LEAST_VARIANCE = 1e-12
# EM can crawl across a plateau, so a change in log-likelihood counts for this much more.
_STRICTNESS = 10


class GaussianMixture(Clustering):
    class Settings(Clustering.Settings, frozen=True):
        n_components: ClusterCounts = 1
        # Added to every variance.
        reg_covar: Scale = 1e-6

    criterion = "bic"

    def __init__(self, settings: Settings, data: Data) -> None:
        super().__init__(settings, data, settings.n_components)
        self._reg_covar = settings.reg_covar

    @property
    def component_size(self) -> int:
        return 2 + self.width + self.width**2

    def components_at(self, centres: Array, frame: Frame) -> Array:
        assert frame.extra is not None
        count = len(centres)
        covariance = frame.extra.T @ frame.extra / count + self._regularisation(frame)
        return _packed(np.full(count, 1 / count), centres, np.tile(covariance, (count, 1, 1)))

    def _regularisation(self, frame: Frame) -> Array:
        units = np.ones(self.width) if self.shared.standardise else frame.basis
        return np.diag(
            self._reg_covar / units**2 + _LEAST_VARIANCE * (frame.spread / frame.basis) ** 2
        )

    def _unpacked(self, components: Array) -> tuple[Array, Array, Array]:
        width = self.width
        return (
            components[:, 0],
            components[:, 2 : 2 + width],
            components[:, 2 + width :].reshape(-1, width, width),
        )

    def sums(self, rows: Array, components: Array) -> Array:
        """The second moments are about each component's present mean, which keeps their digits."""
        weights, means, covariances = self._unpacked(components)
        logs = _log_densities(rows, weights, means, covariances)
        totals = np.logaddexp.reduce(logs, axis=1, keepdims=True)
        shares, gaps = np.exp(logs - totals).T, rows - means[:, None, :]
        weighted = gaps * shares[:, :, None]
        sums = _packed(shares.sum(axis=1), weighted.sum(axis=1), weighted.transpose(0, 2, 1) @ gaps)
        sums[0, 1] = -totals.sum()
        return sums

    def move(self, start: Start, sums: Array, frame: Frame) -> Start:
        weights, totals, moments = self._unpacked(sums)
        weights = weights + 1e-12
        shifts = totals / weights[:, None]
        covariances = moments / weights[:, None, None] - shifts[:, :, None] * shifts[:, None, :]
        means = self._unpacked(start.components)[1] + shifts
        components = _packed(
            weights / weights.sum(), means, covariances + self._regularisation(frame)
        )
        loss = float(sums[0, 1])
        return Start(components, loss, abs(start.loss - loss) / frame.weight * _STRICTNESS)

    def score(self, start: Start, frame: Frame) -> float:
        """The Bayesian information criterion."""
        free = len(start.components) * (self.width + 1) * (self.width + 2) / 2 - 1
        return -2 * frame.weight * self._log_likelihood(start, frame) + free * math.log(
            frame.weight
        )

    def _log_likelihood(self, start: Start, frame: Frame) -> float:
        """The mean over rows, in the columns' own units."""
        return -start.loss / frame.weight - float(np.log(frame.basis).sum())

    def details(self, start: Start, frame: Frame) -> dict[str, Any]:
        weights, _, covariances = self._unpacked(start.components)
        return {
            "log_likelihood": self._log_likelihood(start, frame),
            "weights": weights.tolist(),
            "covariances": (covariances * np.outer(frame.basis, frame.basis)).tolist(),
            self.criterion: self.score(start, frame),
        }

    @classmethod
    def predictor(cls, result: Result) -> Predictor:
        """The number of the likeliest component."""
        weights, covariances = (np.array(result.details[key]) for key in ("weights", "covariances"))
        means = np.reshape(result.estimate or [], (len(weights), -1))
        numbers = [str(at) for at in range(len(weights))]
        return Predictor(
            result.details["features"],
            lambda block: best_labels(numbers, _log_densities(block, weights, means, covariances)),
        )


def _packed(weights: Array, means: Array, covariances: Array) -> Array:
    return np.column_stack(
        [weights, np.zeros(len(weights)), means, covariances.reshape(len(weights), -1)]
    )


def _log_densities(rows: Array, weights: Array, means: Array, covariances: Array) -> Array:
    """Of each row and component together."""
    roots = np.linalg.cholesky(covariances)
    whitened = (rows - means[:, None, :]) @ np.linalg.inv(roots).transpose(0, 2, 1)
    constants = np.log(weights) - np.log(np.diagonal(roots, axis1=1, axis2=2)).sum(axis=1)
    return np.asarray(
        constants - ((whitened**2).sum(axis=2).T + rows.shape[1] * math.log(2 * math.pi)) / 2
    )
