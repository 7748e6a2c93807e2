"""How a linear model's state moves between two ticks, however far apart they are."""

from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from node_service.learners.numerics.matrix_settings import (
    covariance_root,
    numbers,
    square,
    square_root,
)
from node_service.learners.tracking.gaussian import Gaussian, Transition
from protocol.errors import InputError
from protocol.peer import Array

# A fraction of a period takes a matrix with the square of this many rows.
_LARGEST_CONTINUOUS = 30


class Dynamics:
    def __init__(self, transition: Any, process_noise: Any, size: int) -> None:
        """Either may be a list of matrices: one for each step from tick to tick, over and over."""
        transitions = _listed("transition", transition)
        self._transitions = [square("transition", each, size) for each in transitions]
        noises = _listed("process_noise", process_noise)
        self._roots = [covariance_root("process_noise", each, size) for each in noises]
        self._over = lru_cache(maxsize=64)(self._move_over)

    def move(self, step: int, periods: float) -> Transition:
        transitions = self._transitions
        roots = self._roots
        if len(transitions) == len(roots) == 1:
            return self._over(periods)
        return Transition(transitions[step % len(transitions)], roots[step % len(roots)])

    def _move_over(self, periods: float) -> Transition:
        """Whole periods are that many steps. The rest follows the model in continuous time."""
        whole = int(periods + 1e-6)
        doubled = Transition(self._transitions[0], self._roots[0])
        size = len(doubled.transition)
        total = Transition(np.eye(size), np.zeros((size, size)))
        if periods - whole > 1e-6 or not whole:
            total = self._fraction(periods - whole)
        while whole:
            total = _then(total, doubled) if whole % 2 else total
            whole //= 2
            doubled = _then(doubled, doubled) if whole else doubled
        return total

    def _fraction(self, share: float) -> Transition:
        from scipy.linalg import expm

        rate, density = self._continuous
        size = len(rate)
        # Van Loan: one exponential gives the transition and the integral of the noise.
        both = expm(share * np.block([[-rate, density], [np.zeros((size, size)), rate.T]]))
        transition = both[size:, size:].T
        return Transition(transition, square_root(transition @ both[:size, size:]))

    @cached_property
    def _continuous(self) -> tuple[Array, Array]:
        """The rate and noise density that give the job's model over one period."""
        from scipy.linalg import expm, logm

        transition = self._transitions[0]
        root = self._roots[0]
        size = len(root)
        values = np.linalg.eigvals(transition)
        if size > _LARGEST_CONTINUOUS or ((values.real <= 0) & (abs(values.imag) < 1e-9)).any():
            raise InputError(
                "two ticks are not a whole number of learner.period apart. Then learner.transition "
                f"needs at most {_LARGEST_CONTINUOUS} rows, and no zero or negative eigenvalue"
            )
        rate = np.real(logm(transition))
        count = size * size
        both = np.zeros((2 * count, 2 * count))
        both[:count, :count] = np.kron(rate, np.eye(size)) + np.kron(np.eye(size), rate)
        both[:count, count:] = np.eye(count)
        density = np.linalg.solve(expm(both)[:count, count:], (root @ root.T).ravel())
        return rate, density.reshape(size, size)


def _listed(key: str, value: Any) -> list[Array]:
    array = numbers(key, value)
    return list(array) if array.ndim == 3 else [array]


def _then(first: Transition, second: Transition) -> Transition:
    noise = Gaussian(np.zeros(len(first.transition)), first.noise_root).moved(second)
    return Transition(second.transition @ first.transition, noise.root)
