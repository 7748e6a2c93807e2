"""A noise covariance from a file: a square of numbers, with no header."""

from pathlib import Path

import numpy as np

from node_service.data.tables.table import Table
from protocol.errors import InputError
from protocol.job import Data
from protocol.limits import MAX_COVARIANCE_ROWS
from protocol.peer import Array


def read_covariance(path: Path, rows: int, data: Data) -> Array:
    """The covariance of a node's `rows` rows, the skipped ones included."""
    names = tuple(f"column {number + 1}" for number in range(rows))
    table = Table(path, Data(columns=names, decimal=data.decimal), (), "the node's rows number")
    matrix = np.zeros((0, rows))
    for block in table.blocks(names):
        matrix = np.vstack([matrix, block.values])
        if len(matrix) > MAX_COVARIANCE_ROWS:
            break
    if len(matrix) != rows:
        raise InputError(f"{path} must be {rows} by {rows}: a row and a column for each data row")
    if np.isnan(matrix).any():
        raise InputError(f"{path}: a covariance cannot have missing values")
    deviations = np.sqrt(np.abs(matrix.diagonal()))
    if (np.abs(matrix - matrix.T) > 1e-9 * np.outer(deviations, deviations)).any():
        raise InputError(f"{path} is not a covariance: it is not symmetric")
    return matrix


def noise_root(path: Path, covariance: Array) -> Array:
    try:
        return np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        raise InputError(f"{path} is not a covariance: it is not positive definite") from None
