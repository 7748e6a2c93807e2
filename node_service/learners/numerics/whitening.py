"""From pooled moments to working coordinates for a linear model."""

from collections.abc import Sequence

import numpy as np

from node_service.linalg import column_norms
from node_service.network.totals import Root
from node_service.solve.learner import MetricKind
from node_service.solve.messages import Preconditioner
from node_service.solve.objective import Coordinates
from protocol.errors import listed, quoted
from protocol.limits import MAX_MAGNITUDE
from protocol.notices import Notice
from protocol.peer import Array

# A combination of columns this small, beside the columns themselves, is rounding error.
_COLLINEAR = 1e-13
_NEARLY_COLLINEAR = 1e-6


def linear_preconditioner(
    pooled: Root,
    metric: MetricKind,
    features: Sequence[str],
    intercept: bool,
    ridge: float,
    least: Array | float = 0.0,
    keep_all: bool = False,
) -> Preconditioner:
    """Coordinates in which the pooled rows, with the ridge term, have unit second moments.

    A direction weaker than its columns' `least` counts as collinear. It is left out, unless
    `keep_all` says that some other penalty decides it.
    """
    count = len(features)
    weight = pooled.weight
    origin = pooled.mean if len(pooled.mean) else np.zeros(count)
    if metric == "scalar":
        trace = pooled.factor[0] ** 2 + count * ridge + intercept * weight
        curvature = float(trace) / (count + intercept) or weight
        spread = np.full(count, np.sqrt(curvature / weight))
        ones = np.ones(count)
        return Preconditioner(origin, ones, spread, curvature, strong_convexity=0.0, weight=weight)

    root = np.atleast_2d(pooled.factor)
    if ridge:
        penalty = np.eye(count) if metric == "full" else np.ones(count)
        root = np.vstack([root, np.sqrt(ridge) * penalty])
    root = root / np.sqrt(weight)
    spread = column_norms(root)
    # Rounding in the data is relative to a column's size before it is centred.
    size = np.hypot(spread, origin)
    size = np.maximum(size, least / _COLLINEAR)
    size = np.where(size > 1 / MAX_MAGNITUDE, size, 1.0)
    if metric == "diagonal":
        basis = 1 / np.where(spread > _COLLINEAR * size, spread, np.maximum(size, 1.0))
        return Preconditioner(origin, basis, spread, weight, strong_convexity=0.0, weight=weight)

    _, strengths, directions = np.linalg.svd(root / size)
    rank = int(np.sum(strengths > _COLLINEAR))
    basis = directions[:rank].T / strengths[:rank] / size[:, None]
    if keep_all:
        typical = np.where(spread > _COLLINEAR * size, spread, size)
        flat = directions[rank:].T / size[:, None]
        basis = np.hstack([basis, flat / column_norms(flat * typical[:, None])])
    text = ""
    if rank < count:
        names = _named(column_norms(directions[rank:]) > 1e-3, features)
        text = (
            f"collinear or constant columns ({names}): the predictions are the pooled ones, "
            "but other coefficients may give them too"
        )
    elif (inflated := column_norms(basis.T) * spread > 1 / _NEARLY_COLLINEAR).any():
        text = (
            f"nearly collinear columns ({_named(inflated, features)}): "
            "their coefficients are very sensitive to the data"
        )
    return Preconditioner(
        origin,
        basis,
        spread,
        weight,
        strong_convexity=weight,
        notices=(Notice("collinear", text),) if text else (),
        weight=weight,
        nullity=basis.shape[1] - rank,
    )


def coordinates_of(preconditioner: Preconditioner, intercept: bool) -> Coordinates:
    """With an intercept, the last coordinate is the score at the origin."""
    basis = preconditioner.basis
    slopes = basis if basis.ndim == 2 else np.diag(basis)
    count, rank = slopes.shape
    if not intercept:
        return Coordinates(slopes, np.zeros(count), preconditioner.spread)
    matrix = np.zeros((count + 1, rank + 1))
    offset = np.zeros(count + 1)
    matrix[:count, :rank] = slopes
    matrix[count, rank] = 1.0
    matrix[count, :rank] = -preconditioner.origin @ slopes
    offset[count] = preconditioner.level
    return Coordinates(matrix, offset, np.append(preconditioner.spread, 1.0))


def _named(chosen: np.ndarray, features: Sequence[str]) -> str:
    return listed([quoted(name) for name, wanted in zip(features, chosen, strict=True) if wanted])
