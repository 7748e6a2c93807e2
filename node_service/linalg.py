"""The few matrix operations that every layer needs."""

from collections.abc import Iterable
from functools import lru_cache

import numpy as np

from protocol.peer import Array


def column_norms(matrix: Array) -> Array:
    """Safe from overflow and underflow, as a sum of squares is not."""
    return np.asarray(np.hypot.reduce(matrix, axis=0, initial=0.0))


def qr_r(*blocks: Array) -> Array:
    """A triangular matrix with the same second moments as the stacked `blocks`."""
    # Mode "r" would build its mask anew each time, which costs a stream more than the factoring.
    packed = np.linalg.qr(np.vstack(blocks), mode="raw")[0].T
    size = min(packed.shape)
    return np.asarray(packed[:size] * _upper(size, packed.shape[1]))


@lru_cache(maxsize=4)
def _upper(rows: int, columns: int) -> np.ndarray:
    return np.triu(np.ones((rows, columns), dtype=bool))


def column_places(wanted: Iterable[str], held: Iterable[str]) -> np.ndarray:
    """Where each wanted column is among those held. It is -1 for one that is not."""
    places = {name: at for at, name in enumerate(held)}
    return np.array([places.get(name, -1) for name in wanted], int)


def select_columns(matrix: Array, places: np.ndarray) -> Array:
    """Along the last axis. A place of -1 gives zeros."""
    padding = np.zeros((*matrix.shape[:-1], 1))
    return np.concatenate([matrix, padding], axis=-1)[..., places]


def solve_lower(factors: Array, right: Array) -> Array:
    """For a stack of lower triangular matrices. NumPy has no such solve, so this takes halves."""
    half = factors.shape[-1] // 2
    if half <= 8:
        if right.shape[-1] < half:
            return np.asarray(np.linalg.solve(factors, right))
        return np.asarray(np.linalg.inv(factors) @ right)
    upper = solve_lower(factors[..., :half, :half], right[..., :half, :])
    rest = right[..., half:, :] - factors[..., half:, :half] @ upper
    return np.concatenate([upper, solve_lower(factors[..., half:, half:], rest)], axis=-2)
