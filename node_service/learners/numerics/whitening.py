"""From pooled moments to working coordinates for a linear model."""

from collections.abc import Sequence

import numpy as np

from node_service.learners.numerics.qr_moments import column_norms
from node_service.solve.learner import MetricKind
from protocol.errors import listed, quoted
from protocol.limits import MAX_MAGNITUDE
from protocol.peer import Array, Moments, Preconditioner

# A combination of columns this small, beside the columns themselves, is rounding error.
_COLLINEAR = 1e-13
_NEARLY_COLLINEAR = 1e-6


def linear_preconditioner(
    pooled: Moments,
    metric_kind: MetricKind,
    features: Sequence[str],
    intercept: bool,
    ridge: float,
    least: Array | float = 0.0,
    keep_all: bool = False,
) -> Preconditioner:
    """Coordinates in which the pooled rows, with the ridge term, have unit second moments.

    A direction weaker than its columns' `least` counts as collinear. It is
    left out, unless `keep_all` says that some other penalty decides it.
    """
    count = len(features)
    weight = pooled.weight
    if metric_kind == "scalar":
        trace = pooled.r_factor[0] ** 2 + count * ridge + intercept * weight
        curvature = float(trace) / (count + intercept) or weight
        spread = np.full(count, np.sqrt(curvature / weight))
        return Preconditioner(
            pooled.mean, np.ones(count), spread, curvature, strong_convexity=0.0, weight=weight
        )

    root = np.atleast_2d(pooled.r_factor)
    if ridge:
        penalty = np.eye(count) if metric_kind == "full" else np.ones(count)
        root = np.vstack([root, np.sqrt(ridge) * penalty])
    root = root / np.sqrt(weight)
    spread = column_norms(root)
    # Rounding in the data is relative to a column's size before it is centred.
    size = np.hypot(spread, pooled.mean[:count]) if intercept else spread
    size = np.maximum(size, least / _COLLINEAR)
    size = np.where(size > 1 / MAX_MAGNITUDE, size, 1.0)
    if metric_kind == "diagonal":
        basis = 1 / np.where(spread > _COLLINEAR * size, spread, np.maximum(size, 1.0))
        return Preconditioner(
            pooled.mean, basis, spread, weight, strong_convexity=0.0, weight=weight
        )

    _, strengths, directions = np.linalg.svd(root / size)
    rank = int(np.sum(strengths > _COLLINEAR))
    basis = directions[:rank].T / strengths[:rank] / size[:, None]
    if keep_all:
        typical = np.where(spread > _COLLINEAR * size, spread, size)
        flat = directions[rank:].T / size[:, None]
        basis = np.hstack([basis, flat / column_norms(flat * typical[:, None])])
    warnings = []
    if rank < count:
        names = _named(column_norms(directions[rank:]) > 1e-3, features)
        warnings.append(
            f"collinear or constant columns ({names}): the predictions are the pooled ones, "
            "but other coefficients may give them too"
        )
    elif (inflated := column_norms(basis.T) * spread > 1 / _NEARLY_COLLINEAR).any():
        warnings.append(
            f"nearly collinear columns ({_named(inflated, features)}): "
            "their coefficients are very sensitive to the data"
        )
    return Preconditioner(
        pooled.mean,
        basis,
        spread,
        weight,
        strong_convexity=weight,
        warnings=tuple(warnings),
        weight=weight,
        nullity=basis.shape[1] - rank,
    )


def model_map(preconditioner: Preconditioner, intercept: bool) -> tuple[Array, Array, Array]:
    """A `LocalObjective`'s matrix, offset and spread.

    The last coordinate is the level at the origin.
    """
    slopes = (
        preconditioner.basis if preconditioner.basis.ndim == 2 else np.diag(preconditioner.basis)
    )
    count, rank = slopes.shape
    if not intercept:
        return slopes, np.zeros(count), preconditioner.spread
    matrix = np.zeros((count + 1, rank + 1))
    offset = np.zeros(count + 1)
    matrix[:count, :rank] = slopes
    matrix[count, rank] = 1.0
    if len(preconditioner.origin):
        matrix[count, :rank] = -preconditioner.origin[:count] @ slopes
        offset[count] = preconditioner.origin[count]
    return matrix, offset, np.append(preconditioner.spread, 1.0)


def _named(chosen: np.ndarray, features: Sequence[str]) -> str:
    return listed([quoted(name) for name, wanted in zip(features, chosen, strict=True) if wanted])
