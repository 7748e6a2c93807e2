"""A Gaussian mixture with full covariances, by EM, as scikit-learn's `GaussianMixture`.

maximise  sum over rows x of log(sum over k of weight_k * N(x | mean_k, covariance_k))

The E-step gives each row its posterior over components. The M-step sets each weight, mean and
covariance from the sums of those posteriors. Source: the chapter, section 3.2.3.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from node_service.data.design.classes import best_labels, log_probabilities
from node_service.learners.clustering.base import ClusterCounts, Clustering
from node_service.learners.clustering.lloyd import CENTRE, FEWEST_ROWS, Start
from node_service.learners.spec import Input, Predictor, Sends, Spec, stored_design
from node_service.solve.learner import Setup
from node_service.solve.messages import Preconditioner
from protocol.errors import listed
from protocol.notices import Notice
from protocol.peer import Array
from protocol.result import Result
from protocol.settings import Scale

# Beside the data's own spread, so that a covariance stays definite in any units.
_LEAST_VARIANCE = 1e-12
# EM can crawl across a plateau, so a change in log-likelihood counts for this much more.
_STRICTNESS = 10
# A start from K-means has this share of its variance, so that the first assignment is its own.
_SEED_VARIANCE = 1e-3


class GaussianMixture(Clustering):
    class Settings(Clustering.Settings, frozen=True):
        n_components: ClusterCounts = 1
        # Added to every variance.
        reg_covar: Scale = 1e-6

    criterion = "bic"

    def __init__(self, settings: Settings, setup: Setup) -> None:
        size = _Em(np.eye(len(setup.design.columns))).component_size
        super().__init__(settings, setup, settings.n_components, size)
        self._reg_covar = settings.reg_covar

    def method(self, preconditioner: Preconditioner) -> "_Em":
        return _Em(self._regularisation(preconditioner))

    def starts(
        self, seeds: list[Start], draw: Callable[[int], Array], preconditioner: Preconditioner
    ) -> list[Start]:
        """From K-means, as in scikit-learn. A seed that repeats one is drawn afresh, and broad."""
        starts = []
        previous_loss = math.inf
        for seed in seeds:
            count = len(seed.components)
            if math.isclose(seed.loss, previous_loss, rel_tol=1e-4):
                starts.append(self.start_at(draw(count), preconditioner))
            else:
                variance = max(_SEED_VARIANCE * seed.loss / preconditioner.weight, _LEAST_VARIANCE)
                starts.append(_alike(seed.components[:, CENTRE], variance * np.eye(self.width)))
            previous_loss = seed.loss
        return starts

    def start_at(self, centres: Array, preconditioner: Preconditioner) -> Start:
        root = preconditioner.extra
        assert root is not None
        return _alike(centres, root.T @ root / len(centres) + self._regularisation(preconditioner))

    def _regularisation(self, preconditioner: Preconditioner) -> Array:
        units = np.ones(self.width) if self.shared.standardise else preconditioner.basis
        least = _LEAST_VARIANCE * (preconditioner.spread / preconditioner.basis) ** 2
        return np.diag(self._reg_covar / units**2 + least)

    def centres(self, start: Start) -> Array:
        return _unpacked(start.components, self.width)[1]

    def doubts(self, start: Start, preconditioner: Preconditioner) -> list[Notice]:
        """A component has collapsed if it has no variance of its own where the pooled rows do."""
        assert preconditioner.extra is not None
        regularisation = self._regularisation(preconditioner)
        roots = np.sqrt(regularisation.diagonal())

        def rank(covariance: Array) -> int:
            return int((np.linalg.eigvalsh(covariance / np.outer(roots, roots)) > 1.01).sum())

        pooled_rank = rank(preconditioner.extra.T @ preconditioner.extra + regularisation)
        covariances = _unpacked(start.components, self.width)[2]
        collapsed = [str(at) for at, each in enumerate(covariances) if rank(each) < pooled_rank]
        if not collapsed:
            return []
        text = (
            f"collapsed components ({listed(collapsed)}): their rows are too few or too alike, so "
            "learner.reg_covar decides the likelihood; try fewer components"
        )
        return [Notice("collapsed", text)]

    def score(self, start: Start, preconditioner: Preconditioner) -> float:
        """The Bayesian information criterion."""
        free = len(start.components) * (self.width + 1) * (self.width + 2) / 2 - 1
        rows = preconditioner.weight
        return -2 * rows * self._log_likelihood(start, preconditioner) + free * math.log(rows)

    def _log_likelihood(self, start: Start, preconditioner: Preconditioner) -> float:
        """The mean over rows, in the columns' own units."""
        return -start.loss / preconditioner.weight - float(np.log(preconditioner.basis).sum())

    def details(self, start: Start, preconditioner: Preconditioner) -> dict[str, Any]:
        weights, _, covariances = _unpacked(start.components, self.width)
        squared_units = np.outer(preconditioner.basis, preconditioner.basis)
        return {
            "log_likelihood": self._log_likelihood(start, preconditioner),
            "weights": weights.tolist(),
            "covariances": (covariances * squared_units).tolist(),
            self.criterion: self.score(start, preconditioner),
        }

    @classmethod
    def predictor(cls, result: Result) -> Predictor:
        """The number of the likeliest component."""
        weights, covariances = (np.array(result.details[key]) for key in ("weights", "covariances"))
        means = np.reshape(result.estimate or [], (len(weights), -1))
        numbers = [str(at) for at in range(len(weights))]

        def scores(block: Array) -> Array:
            return _log_densities(block, weights, means, covariances)

        return Predictor(
            result.details["features"],
            lambda block: best_labels(numbers, scores(block)),
            probabilities=(numbers, lambda block: np.exp(log_probabilities(scores(block)))),
            design=stored_design(result),
        )


class _Em:
    """A component's row is its weight, a place for the loss, its mean and its covariance."""

    def __init__(self, regularisation: Array) -> None:
        self._regularisation = regularisation
        self._width = len(regularisation)
        self.component_size = 2 + self._width + self._width**2

    def sums(self, rows: Array, components: Array) -> Array:
        """The second moments are about each component's present mean, which keeps their digits."""
        weights, means, covariances = _unpacked(components, self._width)
        logs = _log_densities(rows, weights, means, covariances)
        totals = np.logaddexp.reduce(logs, axis=1, keepdims=True)
        shares = np.exp(logs - totals).T
        gaps = rows - means[:, None, :]
        weighted = gaps * shares[:, :, None]
        sums = _packed(shares.sum(axis=1), weighted.sum(axis=1), weighted.transpose(0, 2, 1) @ gaps)
        sums[0, 1] = -totals.sum()
        return sums

    def update(self, start: Start, sums: Array) -> Start:
        weights, totals, moments = _unpacked(sums, self._width)
        weights = weights + 1e-12
        shifts = totals / weights[:, None]
        covariances = moments / weights[:, None, None] - shifts[:, :, None] * shifts[:, None, :]
        means = _unpacked(start.components, self._width)[1] + shifts
        components = _packed(weights / weights.sum(), means, covariances + self._regularisation)
        loss = float(sums[0, 1])
        return Start(components, loss, abs(start.loss - loss) / weights.sum() * _STRICTNESS)

    def statistics(self, rows: Array, components: Array) -> Array:
        """The sums about the origin, since the nodes' means are not yet the same."""
        weights, totals, moments = _unpacked(self.sums(rows, components), self._width)
        means = _unpacked(components, self._width)[1]
        cross = (totals + weights[:, None] * means / 2)[:, :, None] * means[:, None, :]
        moments = moments + cross + cross.transpose(0, 2, 1)
        return _packed(weights, totals + weights[:, None] * means, moments)

    def from_statistics(self, components: Array, statistics: Array) -> Array:
        weights, totals, moments = _unpacked(statistics, self._width)
        has_rows = weights > FEWEST_ROWS
        weights = np.maximum(weights, FEWEST_ROWS)
        means = totals / weights[:, None]
        covariances = moments / weights[:, None, None] - means[:, :, None] * means[:, None, :]
        covariances += self._regularisation
        is_sound = has_rows & (np.linalg.eigvalsh(covariances)[:, 0] > _LEAST_VARIANCE)
        updated = _packed(weights / weights.sum(), means, covariances)
        return np.where(is_sound[:, None], updated, components)


def _alike(means: Array, covariance: Array) -> Start:
    count = len(means)
    return Start(_packed(np.full(count, 1 / count), means, np.tile(covariance, (count, 1, 1))))


def _unpacked(components: Array, width: int) -> tuple[Array, Array, Array]:
    means = components[:, 2 : 2 + width]
    covariances = components[:, 2 + width :].reshape(-1, width, width)
    return components[:, 0], means, covariances


def _packed(weights: Array, means: Array, covariances: Array) -> Array:
    flat = covariances.reshape(len(weights), -1)
    return np.column_stack([weights, np.zeros(len(weights)), means, flat])


def _log_densities(rows: Array, weights: Array, means: Array, covariances: Array) -> Array:
    """Of each row and component together."""
    roots = np.linalg.cholesky(covariances)
    whitened = (rows - means[:, None, :]) @ np.linalg.inv(roots).transpose(0, 2, 1)
    constants = np.log(weights) - np.log(np.diagonal(roots, axis1=1, axis2=2)).sum(axis=1)
    distances = (whitened**2).sum(axis=2).T
    return np.asarray(constants - (distances + rows.shape[1] * math.log(2 * math.pi)) / 2)


SPEC = Spec(
    GaussianMixture.Settings,
    GaussianMixture,
    Sends.SUMS,
    input=Input(takes_formula=True),
    predictor=GaussianMixture.predictor,
)
