"""Singular vectors of a matrix whose rows are spread over the routers."""

from typing import NamedTuple

import numpy as np

from node_service.linalg import qr_r
from node_service.network.communicator import Communicator, Steps
from node_service.network.totals import Root
from protocol.peer import Array

_POWER_PASSES = 4


class Singular(NamedTuple):
    # This router's rows of the left vectors. The rest is the same at every router.
    left: Array
    strengths: Array
    right: Array


def leading(rows: Array, count: int, links: int, comm: Communicator) -> Steps[Singular]:
    """The first `count` for all the routers' `rows`, which number `links`, by power iteration."""
    times = rows.shape[1]
    count = min(count, links, times)
    right: Array = np.random.default_rng(0).normal(size=(count, times))
    # One pass is exact if it spans everything.
    for _ in range(1 if count == min(links, times) else _POWER_PASSES):
        image = rows @ right.T
        root = (yield from comm.merge(Root(qr_r(image)))).factor
        basis = image @ np.linalg.pinv(root, 1e-12)
        sketch = yield from comm.sum(basis.T @ rows)
        turn, strengths, right = np.linalg.svd(sketch, full_matrices=False)
    return Singular(basis @ turn, strengths, right)
