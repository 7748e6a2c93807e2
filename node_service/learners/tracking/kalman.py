"""The Kalman filter, and with `lag` the fixed-lag smoother.

    x(t + 1) = transition @ x(t) + process noise
    y_i(t)   = H_i(t) @ x(t) + measurement noise

A row's features are H and its target is y. Or H is the node's fixed `observation` matrix, and
the row holds only measurements: its features, then its target.

`linear_filter.py` has the recursion. Source: the chapter, section 4.3.
"""

from functools import lru_cache, partial
from typing import Any

import numpy as np

from node_service.data.design.design import Design
from node_service.learners.glm.model import apply_linear
from node_service.learners.numerics.matrix_settings import (
    covariance,
    covariance_root,
    numbers,
    shape_of,
    vector,
)
from node_service.learners.spec import Predictor, require_target
from node_service.learners.tracking.base import tracker_spec
from node_service.learners.tracking.dynamics import Dynamics
from node_service.learners.tracking.gaussian import Gaussian, Transition
from node_service.learners.tracking.innovations import Measurements
from node_service.learners.tracking.linear_filter import LINEAR_ADJUSTABLE, LinearTracker
from node_service.learners.tracking.tick_buffer import Tick
from node_service.solve.learner import ModelOutput, Setup
from protocol.errors import InputError, quoted
from protocol.job import Data, Job
from protocol.limits import MAX_STATE
from protocol.peer import Array
from protocol.result import Result

# A measurement has no noise of its own if others account for all but this share of its variance.
_NO_NOISE = 1e-13


class Kalman(LinearTracker):
    class Settings(LinearTracker.Settings, frozen=True):
        # Each is a matrix, its diagonal, or one number for the whole diagonal.
        transition: Any = 1.0
        process_noise: Any = 1.0
        # The prior for the first tick.
        initial_mean: Any = 0.0
        initial_covariance: Any = 1.0
        # These two may be a table, with an entry for each node.
        measurement_noise: Any = 1.0
        observation: Any = None
        # Names for the state's entries.
        state: tuple[str, ...] = ()

        def check(self, data: Data) -> None:
            super().check(data)
            if self.observation is None:
                require_target(data)
            if data.features is not None:
                Kalman(self, Setup(Job({}, data), Design(data.features)))

        def per_node(self) -> dict[str, Any]:
            tables = {"observation": self.observation, "measurement_noise": self.measurement_noise}
            return {key: table for key, table in tables.items() if isinstance(table, dict)}

    def __init__(self, settings: Settings, setup: Setup) -> None:
        super().__init__(settings, setup)
        fixed = settings.observation is not None
        columns = self._tick_buffer.columns
        entries = _entries("observation", settings.observation)
        self._observations = {node: np.atleast_2d(numbers(key, h)) for node, key, h in entries}
        self.parameters = _state_names(settings, setup.data, self._observations)
        size = len(self.parameters)
        for node, key, _ in entries:
            matrix = self._observations[node]
            if matrix.shape != (columns, size):
                raise InputError(
                    f"learner.{key} must be {columns} by {size}, a row for each of data.features "
                    f"and data.target, but it is {shape_of(matrix)}"
                )
        noises = _entries("measurement_noise", settings.measurement_noise)
        width = columns if fixed else 1
        self._noises = {node: covariance(key, each, width) for node, key, each in noises}
        self._whiteners = lru_cache(maxsize=64)(self._whitener)
        self._has_exact = any(_whitening(noise)[1].any() for noise in self._noises.values())
        self._dynamics = Dynamics(settings.transition, settings.process_noise, size)
        mean = vector("initial_mean", settings.initial_mean, size)
        root = covariance_root("initial_covariance", settings.initial_covariance, size)
        self._start_from(Gaussian(mean, root))

    def _move(self, step: int, periods: float) -> Transition:
        return self._dynamics.move(step, periods)

    def _own(self, key: str, table: dict[str | None, Array]) -> Array:
        matrix = table.get(self.setup.site, table.get(None))
        if matrix is None:
            raise InputError(f"learner.{key} has no entry for the node {quoted(self.setup.site)}")
        return matrix

    def _whitener(self, seen: tuple[int, ...]) -> tuple[Array, np.ndarray]:
        """For the measurements at these places in a row."""
        return _whitening(self._own("measurement_noise", self._noises)[np.ix_(seen, seen)])

    def _measurements(self, tick: Tick) -> Measurements:
        size = len(self.parameters)
        if not self._observations:
            mixing, is_exact = self._whiteners((0,))
            complete = ~np.isnan(tick.values).any(axis=1)
            rows = np.ones((complete.sum(), size + 1))  # which leaves an intercept's column at one
            rows[:, : tick.values.shape[1] - 1] = tick.values[complete, :-1]
            rows[:, -1] = tick.values[complete, -1]
            used = np.array(tick.numbers, int)[complete].tolist()
            return Measurements(rows, rows * mixing.item(), is_exact.repeat(len(rows)), used)
        matrix = self._own("observation", self._observations)
        equations = [np.zeros((0, size + 1))]
        whitened = [np.zeros((0, size + 1))]
        exact = [np.zeros(0, bool)]
        used = []
        for number, values in zip(tick.numbers, tick.values, strict=True):
            seen = np.flatnonzero(~np.isnan(values))
            mixing, is_exact = self._whiteners(tuple(seen.tolist()))
            equations.append(np.column_stack([matrix, values])[seen])
            whitened.append(mixing @ equations[-1])
            exact.append(is_exact)
            used += [number] * len(seen)
        return Measurements(np.vstack(equations), np.vstack(whitened), np.concatenate(exact), used)

    def model_output(self) -> ModelOutput | None:
        if not self._ticks:
            return None
        details = self._details() | {"covariance": self._belief.covariance.tolist()}
        if self._smoothed:
            taken = (each for each in self._smoothed if each.at <= self._tick_buffer.passed)
            details["smoothed"] = [each.estimate.tolist() for each in taken]
        return ModelOutput(self.parameters, self._belief.mean, details, own=self._own_details())

    @classmethod
    def predictor(cls, result: Result) -> Predictor:
        """What each row's features would measure of the latest state."""
        if result.settings.get("observation") is not None:
            raise InputError("with learner.observation, rows have no features to predict from")
        state = np.array(result.estimate)
        return Predictor(list(result.data.features or ()), partial(apply_linear, state))


def _whitening(noise: Array) -> tuple[Array, np.ndarray]:
    """Rows that mix measurements into independent ones, and which of those have no noise.

    Each takes from one measurement what the earlier ones say of its noise. The others then have
    unit variance.
    """
    mixing = np.eye(len(noise))
    is_exact = np.zeros(len(noise), bool)
    for at, row in enumerate(mixing):
        earlier = mixing[:at][~is_exact[:at]]
        row -= (earlier @ noise[at]) @ earlier
        variance = row @ noise @ row
        is_exact[at] = variance <= _NO_NOISE * noise[at, at]
        if not is_exact[at]:
            row /= np.sqrt(variance)
    return mixing, is_exact


def _entries(key: str, value: Any) -> list[tuple[str | None, str, Any]]:
    """Whose each is (None for everyone's), its key, and its value."""
    if isinstance(value, dict):
        return [(node, f"{key}.{node}", each) for node, each in value.items()]
    return [] if value is None else [(None, key, value)]


def _state_names(
    settings: Kalman.Settings, data: Data, observations: dict[str | None, Array]
) -> tuple[str, ...]:
    """A model with exactly one entry for each feature has no room for an intercept."""
    keys = ("transition", "process_noise", "initial_mean", "initial_covariance")
    given = {key: numbers(key, getattr(settings, key)) for key in keys}
    sizes = [len(settings.state), *(each.shape[-1] for each in given.values() if each.ndim)]
    stated = next(filter(None, sizes), 0)
    if observations:
        size = stated or next(iter(observations.values())).shape[-1]
        names = tuple(f"state {at + 1}" for at in range(size))
    else:
        names = data.features or ()
        if data.intercept and stated in (0, len(names) + 1):
            names += ("intercept",)
    if not 0 < len(names) <= MAX_STATE:
        raise InputError(f"the state must have 1 to {MAX_STATE} entries, but it has {len(names)}")
    if settings.state and not len(set(settings.state)) == len(settings.state) == len(names):
        raise InputError(f"learner.state must be {len(names)} different names")
    return settings.state or names


SPEC = tracker_spec(Kalman, {*LINEAR_ADJUSTABLE, "process_noise"}, Kalman.predictor)
