"""The closest lattice point, by a depth-first search that prunes with the best found so far."""

import numpy as np

_MAX_VISITS = 200_000


def sphere_search(gram: np.ndarray, matched: np.ndarray, alphabet: np.ndarray) -> np.ndarray | None:
    """The symbols s that minimise s*Rs - 2 Re(r*s), or None if that takes too long to prove."""
    size = len(matched)
    # A little added to R makes it factorable. It can only choose among ties.
    root = np.linalg.cholesky(gram + (1e-12 * np.trace(gram).real + 1e-300) * np.eye(size))
    upper = root.conj().T
    target = np.linalg.solve(root, matched)
    best = None
    radius = np.inf
    # Each entry is a distance so far, and the last symbols. The nearest is tried first.
    stack = [(0.0, alphabet[:0])]
    for _ in range(_MAX_VISITS):
        if not stack:
            return best
        distance, tail = stack.pop()
        if distance >= radius:
            continue
        if len(tail) == size:
            best = tail
            radius = distance
            continue
        at = size - 1 - len(tail)
        misfits = target[at] - upper[at, at + 1 :] @ tail - upper[at, at] * alphabet
        distances = distance + np.abs(misfits) ** 2
        nearest_last = np.argsort(-distances)
        within = (k for k in nearest_last if distances[k] < radius)
        stack += [(distances[k], np.append(alphabet[k], tail)) for k in within]
    return None
