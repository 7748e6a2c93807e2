"""Negative log-likelihoods of rows, as losses over a design matrix."""

from collections.abc import Callable, Iterator
from itertools import combinations_with_replacement

import numpy as np

from node_service.learners.numerics.newton import Loss, Terms
from protocol.peer import Array

_CELLS_AT_ONCE = 2**16
_FEWEST_ROWS_AT_ONCE = 1_024
# From predictions and targets, each row's loss and its first two derivatives.
Family = Callable[[Array, Array], tuple[Array, Array, Array]]


def gaussian(predictions: Array, target: Array) -> tuple[Array, Array, Array]:
    residuals = predictions - target
    return residuals**2 / 2, residuals, np.ones(len(target))


def poisson(logs: Array, counts: Array) -> tuple[Array, Array, Array]:
    """Half the deviance, which is zero at a perfect fit."""
    means = np.exp(logs)
    log_counts = np.log(np.where(counts > 0, counts, 1.0))
    return means - counts + counts * (log_counts - logs), means - counts, means


def bernoulli(log_odds: Array, signs: Array) -> tuple[Array, Array, Array]:
    """For targets of -1 and 1. Even a very sure prediction keeps its digits."""
    margins = signs * log_odds
    odds = np.exp(-np.abs(margins))
    larger = 1 / (1 + odds)
    smaller = odds * larger
    doubt = np.where(margins > 0, smaller, larger)
    return np.log1p(odds) - np.minimum(margins, 0), -signs * doubt, smaller * larger


OF_TARGET_KIND: dict[str, Family] = {"number": gaussian, "count": poisson, "class": bernoulli}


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


def loss_of(family: Family, design: Array, level: float, target: Array, weights: Array) -> Loss:
    def loss(point: Array) -> Terms:
        value = 0.0
        gradient = np.zeros(len(point))
        curvatures = np.empty(len(design))
        for rows in row_blocks(design):
            values, slopes, curvatures[rows] = family(design[rows] @ point + level, target[rows])
            value += float(weights[rows] @ values)
            gradient += (weights[rows] * slopes) @ design[rows]
        return Terms(value, gradient, lambda: weighted_gram(design, weights * curvatures))

    return loss


def multinomial(design: Array, classes: Array, weights: Array, contrasts: Array) -> Loss:
    """The point holds one coefficient vector for each column of `contrasts`."""

    def loss(point: Array) -> Terms:
        scores = design @ (contrasts @ point.reshape(contrasts.shape[1], -1)).T
        value, slopes, hessian = multinomial_at(scores, design, classes, weights, contrasts)
        return Terms(value, (slopes.T @ design).ravel(), hessian)

    return loss


def multinomial_at(
    scores: Array, design: Array, classes: Array, weights: Array, contrasts: Array
) -> tuple[float, Array, Callable[[], Array]]:
    """The loss, each row's weighted derivative along each contrast, and the Hessian."""
    size = design.shape[1] * contrasts.shape[1]
    truth = classes.astype(int)
    logs = scores - np.logaddexp.reduce(scores, axis=1, keepdims=True)
    chances = np.exp(logs)
    means = chances @ contrasts

    def hessian() -> Array:
        count = contrasts.shape[1]
        blocks = np.empty((count, design.shape[1], count, design.shape[1]))
        for a, b in combinations_with_replacement(range(count), 2):
            spread = chances @ (contrasts[:, a] * contrasts[:, b]) - means[:, a] * means[:, b]
            blocks[a, :, b] = blocks[b, :, a] = weighted_gram(design, weights * spread)
        return blocks.reshape(size, size)

    value = -float(weights @ logs[np.arange(len(design)), truth])
    return value, (means - contrasts[truth]) * weights[:, None], hessian
