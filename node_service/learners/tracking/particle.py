"""The set-membership constrained particle filter.

Every node draws the same particles from the same seed, so only their weights need be shared.
At each tick the nodes draw many candidates, and each marks with one bit those that its own rows
allow. The particles are then taken mostly from the set that all allow, and weighted to make up
for that. So few particles, and short messages, do the work of many.

Source: the chapter, section 4.3.
"""

from collections.abc import Iterator
from typing import Annotated, Any

import numpy as np
from msgspec import Meta

from node_service.learners.numerics.matrix_settings import covariance_root, vector
from node_service.learners.tracking.base import Tracker, tracker_spec
from node_service.learners.tracking.gaussian import Gaussian
from node_service.learners.tracking.linearisation import drawn, gaussian_of, linearised
from node_service.learners.tracking.pooling import pool
from node_service.learners.tracking.state_models import RangeAndBearing, StateModel
from node_service.learners.tracking.tick_buffer import Tick
from node_service.network.communicator import Communicator, Steps
from node_service.network.totals import AllBits, Max
from node_service.solve.learner import ModelOutput, Setup
from node_service.solve.stream import TrackedState
from protocol.errors import InputError, quoted
from protocol.job import Data
from protocol.limits import MAX_MAGNITUDE
from protocol.notices import Notice, fault
from protocol.peer import Array
from protocol.settings import Scale, Seed

# A lone node allows the candidates whose log-likelihood is within this of its best.
_PLAUSIBLE = 3.5
# The least share of the particles taken from outside the set, in case it is wrong.
_OUTSIDE = 0.1
_FEWEST_EFFECTIVE = 5.0
# About so many of the candidates make the forecast against which rows are tested.
_FORECASTERS = 500
# Fewer effective particles than this make too narrow a forecast for a gate. So they are drawn anew
# from a Kalman update, as they are after a manoeuvre.
_FEWEST_TO_GATE_BY = 15.0
_LINEARISATIONS = 4
_DRAWS = 4_000
_BEST_DRAWS = 40
# Candidates in the volume that the rows allow are taken to be so many to an effective particle.
_MARGIN = 10.0
# To find a target again, the covariance grows this many times more than its miss calls for.
_GENEROSITY = 10.0


class Particle(Tracker):
    class Settings(Tracker.Settings, frozen=True):
        particles: Annotated[int, Meta(ge=20, le=100_000)] = 500
        # Candidates for each particle. 1 leaves out the set-membership step.
        oversampling: Annotated[int, Meta(ge=1, le=1_000)] = 20
        random_state: Seed = 0
        # The name of a `StateModel`. With none, the keys below describe range and bearing.
        model: str | None = None
        initial_mean: Any = 0.0
        initial_covariance: Any = 1.0
        # The variance that each velocity gains in a period.
        process_noise: Scale = 1.0
        range_noise: Scale = 1.0
        bearing_noise: Scale = 0.01
        # The share of ranges and bearings that are wild.
        outliers: Annotated[float, Meta(ge=0, lt=1)] = 0.001

        def check(self, data: Data) -> None:
            super().check(data)
            if self.particles * self.oversampling > 2 * 10**6:
                raise InputError("learner.particles times learner.oversampling is past 2,000,000")
            if self.model is None and (data.target or len(data.features or "four") not in (4, 5)):
                raise InputError(
                    "data.features must be the columns of a sensor's x and y, the range, the "
                    "bearing and perhaps the sensor's heading, with no data.target"
                )
            model = self.state_model()
            if self.gate and not _has_residuals(model):
                raise InputError("learner.gate needs the model to have a method `residuals`")

        def default_features(self) -> tuple[str, ...] | None:
            return None if self.model else ("x", "y", "range", "bearing")

        def state_model(self) -> StateModel:
            if self.model is None:
                mean = vector("initial_mean", self.initial_mean, 4)
                root = covariance_root("initial_covariance", self.initial_covariance, 4)
                prior = Gaussian(mean, root)
                noises = self.range_noise, self.bearing_noise
                return RangeAndBearing(prior, self.process_noise, noises, self.outliers)
            if self.model not in StateModel.defined:
                raise InputError(f"learner.model: no --plugin defines {quoted(self.model)}")
            return StateModel.defined[self.model]()

    def __init__(self, settings: Settings, setup: Setup) -> None:
        super().__init__(settings, setup)
        self._settings = settings
        self._model = settings.state_model()
        self.parameters = tuple(self._model.state)
        self._particles: Array = np.zeros((0, len(self.parameters)))
        self._weights: Array = np.zeros(0)
        self._degenerate = 0
        self._disagreed_at = -1

    def _track(self, ticks: list[Tick], comm: Communicator) -> Steps[None]:
        for tick in ticks:
            yield from self._take(tick, comm)
            comm.steps += 1

    def _take(self, tick: Tick, comm: Communicator) -> Steps[None]:
        pairs = zip(tick.numbers, tick.values, strict=True)
        rows = {number: row for number, row in pairs if self._model.is_usable(row)}
        while True:
            random = np.random.default_rng([self._settings.random_state, self._ticks])
            candidates = self._candidates(tick, random)
            sample = candidates[:: max(len(candidates) // _FORECASTERS, 1)]
            expected = gaussian_of(sample)
            own = linearised(sample, self._residuals(sample, rows))
            screening = self._test.screen(own, expected)
            set_aside = own.only(screening.is_set_aside).numbers
            kept = {number: row for number, row in rows.items() if number not in set_aside}
            logs = self._log_likelihood(candidates, list(kept.values()))
            inside = yield from self._common_set(candidates, logs, comm)
            if inside is not None:
                break
            # Machines may round differently, and one such slip makes for other particles.
            yield from self._catch_up(comm)
        chosen, weights = _choose(inside, self._settings.particles, random)
        logs = yield from comm.sum(logs[chosen])
        particles = candidates[chosen]
        weights = weights * np.exp(logs - logs.max())
        weights = weights / weights.sum()
        accepted = own.whitened[:, :-1]
        if self._test.is_gating:
            offered = own.only(~screening.is_set_aside)
            (pooled,), inflation = yield from pool([offered], screening.inflation, False, comm)
            accepted = pooled.whitened_design(expected.mean)
            # Where all candidates are far from the rows, their weights may still be even.
            narrowing = np.hypot(1, np.linalg.svdvals(accepted @ expected.root)).prod()
            effective = min(1 / (weights @ weights), len(candidates) / narrowing / _MARGIN)
            if inflation or effective < _FEWEST_TO_GATE_BY:
                widening = np.sqrt(_GENEROSITY * inflation or 1.0)
                prior = Gaussian(expected.mean, widening * expected.root)
                particles = yield from self._redrawn(prior, kept, random, comm)
                weights = np.full(len(particles), 1 / len(particles))
        self._particles = particles
        self._weights = weights
        self._degenerate += self._effective() < _FEWEST_EFFECTIVE
        self._test.record(own, screening, accepted)
        self._pass(tick, measured=rows)
        self._announce(TrackedState(self.last_row, tick.at, *self._moments()), comm)

    def _redrawn(
        self,
        prior: Gaussian,
        rows: dict[int, Array],
        random: np.random.Generator,
        comm: Communicator,
    ) -> Steps[Array]:
        """Particles from a Kalman update, which is linearised again about each of its results.

        It starts about the draws that suit the rows best, since the prior may be too wide for any
        one linearisation to hold.
        """
        draws = drawn(prior, _DRAWS, random)
        squares: Array = np.zeros(_DRAWS)
        for each in self._residuals(draws, rows).values():
            squares += (each**2).sum(axis=1)
        squares = yield from comm.sum(squares)
        belief = gaussian_of(draws[squares.argsort(kind="stable")[:_BEST_DRAWS]])
        for _ in range(_LINEARISATIONS):
            sample = drawn(belief, _FORECASTERS, random)
            own = linearised(sample, self._residuals(sample, rows))
            (pooled,), _ = yield from pool([own], 0.0, False, comm)
            belief = pooled.update(prior)
        return drawn(belief, self._settings.particles, random)

    def _residuals(self, sample: Array, rows: dict[int, Array]) -> dict[int, Array]:
        residuals = {}
        for number, row in rows.items() if _has_residuals(self._model) else ():
            found = self._call("residuals", (len(sample), -1), sample, row)
            if np.isfinite(found).all():
                residuals[number] = found.clip(-MAX_MAGNITUDE, MAX_MAGNITUDE)
        return residuals

    def _candidates(self, tick: Tick, random: np.random.Generator) -> Array:
        count = self._settings.particles * self._settings.oversampling
        shape = (count, len(self.parameters))
        if not self._ticks:
            candidates = self._call("initial", shape, count, random)
        else:
            marks = (np.arange(count) + random.random()) / count
            parents = np.searchsorted(self._weights.cumsum()[:-1], marks)
            periods = self._interval(tick)
            candidates = self._call("move", shape, self._particles[parents], periods, random)
        if not (np.abs(candidates) < MAX_MAGNITUDE).all():
            raise InputError(f"at tick {self._ticks + 1:,}, a particle is no longer finite")
        return candidates

    def _log_likelihood(self, candidates: Array, rows: list[Array]) -> Array:
        """From zero down. A row that no candidate could have made says nothing."""
        total = np.zeros(len(candidates))
        for row in rows:
            logs = self._call("log_likelihood", total.shape, candidates, row)
            logs = np.where(np.isnan(logs), -np.inf, logs).clip(-MAX_MAGNITUDE, MAX_MAGNITUDE)
            total += logs - logs.max()
        return total

    def _call(self, method: str, shape: tuple[int, ...], *arguments: Any) -> Array:
        """Whatever goes wrong in a user's model ends the job with one message."""
        try:
            return np.asarray(getattr(self._model, method)(*arguments), float).reshape(shape)
        except Exception as error:
            raise InputError(f"{type(self._model).__name__}.{method} failed: {error!r}") from None

    def _common_set(
        self, candidates: Array, logs: Array, comm: Communicator
    ) -> Steps[np.ndarray | None]:
        """Which candidates every node allows. None if the nodes' candidates differ."""
        allowed = logs >= logs.max() - _PLAUSIBLE - np.log(comm.members)
        mean = candidates.mean(axis=0)
        bits = np.packbits(allowed)
        own = {"ends": Max(np.array([mean, -mean])), "allowed": AllBits(bits.tobytes())}
        merged = yield from comm.total(own)
        if (merged["ends"].sum(axis=0) <= 1e-9 * np.abs(merged["ends"]).max()).all():
            bits = np.unpackbits(np.frombuffer(merged["allowed"], np.uint8))
            return bits[: len(allowed)].astype(bool)
        if self._disagreed_at == self._ticks:
            raise InputError(
                "the nodes drew different particles: they need the same NumPy and the same "
                "model, which must draw only from the generator that it is given"
            )
        self._disagreed_at = self._ticks
        return None

    def _effective(self) -> float:
        return 1 / float(self._weights @ self._weights)

    def _moments(self) -> tuple[Array, Array]:
        mean = self._weights @ self._particles
        root = (self._particles - mean).T * np.sqrt(self._weights)
        return mean, Gaussian(mean, root).covariance

    def model_output(self) -> ModelOutput | None:
        if not self._ticks:
            return None
        mean, covariance = self._moments()
        details = {
            "covariance": covariance.tolist(),
            **self._details(),
            "effective_particles": self._effective(),
            "degenerate_ticks": self._degenerate,
        }
        return ModelOutput(self.parameters, mean, details, own=self._own_details())

    def _of_its_rows(self) -> Iterator[Notice]:
        yield from super()._of_its_rows()
        if self._degenerate:
            yield fault(
                "degenerate",
                f"the weights were degenerate at some ticks, with under {_FEWEST_EFFECTIVE:g} "
                "effective particles: check the prior and the noises, or raise "
                "learner.oversampling",
            )

    def _pack(self) -> Array:
        return np.append(self._degenerate, np.column_stack([self._particles, self._weights]))

    def _unpack(self, state: Array) -> None:
        rows = state[1:].reshape(-1, len(self.parameters) + 1)
        self._degenerate = int(state[0])
        self._particles = rows[:, :-1]
        self._weights = rows[:, -1]


def _has_residuals(model: StateModel) -> bool:
    return type(model).residuals is not StateModel.residuals


def _choose(
    inside: np.ndarray, count: int, random: np.random.Generator
) -> tuple[np.ndarray, Array]:
    """Candidates, evenly from inside and from outside, each weighted by those it stands for."""
    groups = [np.flatnonzero(inside), np.flatnonzero(~inside)]
    within = min(len(groups[0]), count - min(len(groups[1]), int(np.ceil(_OUTSIDE * count))))
    chosen = []
    weights = []
    for group, taken in zip(groups, (within, count - within), strict=True):
        stride = len(group) / max(taken, 1)
        chosen.append(group[((np.arange(taken) + random.random()) * stride).astype(int)])
        weights.append(np.full(taken, stride))
    return np.concatenate(chosen), np.concatenate(weights)


_ADJUSTABLE = {
    "particles",
    "oversampling",
    "random_state",
    "process_noise",
    "range_noise",
    "bearing_noise",
    "outliers",
}
SPEC = tracker_spec(Particle, _ADJUSTABLE, predictor=None)
