"""A Gaussian belief about a state, and the Kalman filter's and smoother's moves on it.

Only a square root of the covariance is kept, so that it stays symmetric and positive
semidefinite however small the noise.
"""

import math
from typing import NamedTuple

import numpy as np

from node_service.linalg import column_norms, qr_r
from protocol.peer import Array

_ROUNDING = 1e-14
# What is left of a spread, or of an equation, is taken to be nothing below this share of it.
_NEGLIGIBLE = 1e-10


class Transition(NamedTuple):
    """x' = transition @ x + noise_root @ (unit noise)"""

    transition: Array
    noise_root: Array


class Gaussian(NamedTuple):
    mean: Array
    root: Array

    @property
    def covariance(self) -> Array:
        product = self.root @ self.root.T
        return (product + product.T) / 2

    def moved(self, move: Transition) -> "Gaussian":
        spread = qr_r((move.transition @ self.root).T, move.noise_root.T)
        return Gaussian(move.transition @ self.mean, spread.T)

    def measured(self, equations: Array) -> "Gaussian":
        """Each row `[h, y]` says that y = h @ x + unit noise."""
        design = equations[:, :-1]
        size = len(self.mean)
        whitened = np.column_stack([design @ self.root, equations[:, -1] - design @ self.mean])
        factor = qr_r(whitened, np.eye(size, size + 1))[:size]
        root = self.root @ np.linalg.inv(factor[:, :-1])
        return Gaussian(self.mean + root @ factor[:, -1], root)

    def constrained(self, equations: Array) -> "Gaussian":
        """Each row `[h, y]` says that y = h @ x exactly. What is already certain stays as it is."""
        units = column_norms(equations[:, :-1])
        units[units == 0] = 1.0
        mixtures, strengths, _ = np.linalg.svd(equations[:, :-1] / units, full_matrices=False)
        mean = self.mean
        root = self.root
        for equation in mixtures[:, strengths > _NEGLIGIBLE].T @ equations:
            design = equation[:-1]
            spread = design @ root
            deviation = math.hypot(*spread)
            deviations = column_norms(root.T)
            if deviation <= _NEGLIGIBLE * (np.abs(design) @ column_norms(self.root.T)):
                continue
            gain = root @ (spread / deviation) / deviation
            mean = mean + gain * (equation[-1] - design @ mean)
            root = root - np.outer(gain, spread)
            root[column_norms(root.T) <= _NEGLIGIBLE * deviations] = 0.0
        return Gaussian(mean, root)

    def informed(self, information: Array, pull: Array) -> "Gaussian":
        """By H'H and H'(y - H mean). Directions that noise has made negative are left out."""
        seen = self.root.T @ information @ self.root
        strengths, directions = np.linalg.eigh((seen + seen.T) / 2)
        real = strengths > _ROUNDING * np.abs(strengths).max()
        root = self.root @ directions / np.sqrt(1 + strengths * real)
        return Gaussian(self.mean + root @ (pull @ root * real), root)

    def smoothed(self, move: Transition, later: "Gaussian") -> "Gaussian":
        """Rauch, Tung and Striebel's step back, from the `later` belief one `move` on."""
        expected = self.moved(move)
        units = column_norms(expected.root.T)
        units[units == 0] = 1.0
        whiten = np.linalg.pinv(expected.root / units[:, None], _ROUNDING) / units
        gain = self.root @ (whiten @ move.transition @ self.root).T @ whiten
        unexplained = self.root - gain @ move.transition @ self.root
        root = qr_r(unexplained.T, (gain @ move.noise_root).T, (gain @ later.root).T).T
        return Gaussian(self.mean + gain @ (later.mean - expected.mean), root)
