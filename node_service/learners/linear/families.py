"""Negative log-likelihoods of rows, as losses over a design matrix."""

from collections.abc import Callable

import numpy as np

from node_service.learners.numerics.newton import Loss, Terms
from protocol.peer import Array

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
    loss = np.logaddexp(0, -signs * log_odds)
    doubt = -np.expm1(-loss)
    return loss, -signs * doubt, doubt * np.exp(-loss)


OF_TARGET_KIND: dict[str, Family] = {"number": gaussian, "count": poisson, "class": bernoulli}


def loss_of(family: Family, design: Array, level: float, target: Array, weights: Array) -> Loss:
    def loss(point: Array) -> Terms:
        values, slopes, curvatures = family(design @ point + level, target)
        return Terms(
            float(weights @ values),
            (weights * slopes) @ design,
            lambda: design.T @ (design * (weights * curvatures)[:, None]),
        )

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
        spread = np.einsum("nk,ka,kb->nab", chances, contrasts, contrasts)
        spread = (spread - means[:, :, None] * means[:, None, :]) * weights[:, None, None]
        count = range(contrasts.shape[1])
        blocks = [[design.T @ (design * spread[:, a, b, None]) for b in count] for a in count]
        return np.block(blocks).reshape(size, size)

    value = -float(weights @ logs[np.arange(len(design)), truth])
    return value, (means - contrasts[truth]) * weights[:, None], hessian
