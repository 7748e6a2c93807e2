"""A cloud of particles, and their residuals, as a Gaussian and linear measurements of it.

This is statistical linearisation: the residuals are regressed on the particles, and what the
regression leaves counts as more noise.
"""

from collections.abc import Mapping

import numpy as np

from node_service.learners.tracking.gaussian import Gaussian
from node_service.learners.tracking.innovations import Measurements
from node_service.linalg import column_norms, qr_r
from protocol.peer import Array


def gaussian_of(particles: Array) -> Gaussian:
    mean = particles.mean(axis=0)
    padding = np.zeros((len(mean), len(mean)))
    return Gaussian(mean, qr_r((particles - mean) / np.sqrt(len(particles)), padding).T)


def drawn(belief: Gaussian, count: int, random: np.random.Generator) -> Array:
    return belief.mean + random.standard_normal((count, len(belief.mean))) @ belief.root.T


def linearised(particles: Array, residuals: Mapping[int, Array]) -> Measurements:
    """`residuals` has what `StateModel.residuals` gives, by the row's number."""
    mean = particles.mean(axis=0)
    units = column_norms(particles - mean)
    units[units == 0] = 1.0
    offsets = (particles - mean) / units
    whitened = [np.zeros((0, len(mean) + 1))]
    numbers = []
    for number, each in residuals.items():
        centre = each.mean(axis=0)
        slopes = np.linalg.lstsq(offsets, each - centre)[0]
        unexplained = (each - centre - offsets @ slopes) / np.sqrt(len(particles))
        noise_root = qr_r(unexplained, np.eye(len(centre))).T
        design = slopes.T / units
        rows = np.column_stack([design, design @ mean - centre])
        whitened.append(np.linalg.solve(noise_root, rows))
        numbers += [number] * len(centre)
    equations = np.vstack(whitened)
    return Measurements(equations, equations, np.zeros(len(numbers), bool), numbers)
