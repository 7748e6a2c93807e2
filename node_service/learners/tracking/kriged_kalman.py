"""The kriged Kalman filter: a field over the plane, tracked from readings at known places.

    reading = trend(place) + lasting(place, t) + fleeting(place, t) + noise

Both fields have the correlation exp(-distance / `range`). The lasting one keeps `memory` of itself
each period and the fleeting one none. For channel gain in dB, the trend is path loss from a
`transmitter` and the fields are shadowing.

The state is the trend's coefficients and both fields at some knots. What the knots leave open at
a place counts as noise there, so the filter is exact for radios that stand at knots.

`linear_filter.py` has the recursion. Source: the chapter, section 4.3.
"""

from typing import Annotated, Any

import numpy as np
from msgspec import Meta

from node_service.learners.numerics.geometry import distances, places_from, spread_out
from node_service.learners.numerics.matrix_settings import vector
from node_service.learners.spec import Predictor, require_target
from node_service.learners.tracking.base import tracker_spec
from node_service.learners.tracking.gaussian import Gaussian, Transition
from node_service.learners.tracking.innovations import Measurements
from node_service.learners.tracking.linear_filter import LINEAR_ADJUSTABLE, LinearTracker
from node_service.learners.tracking.tick_buffer import Tick
from node_service.learners.tracking.window import WindowEntry
from node_service.network.communicator import Communicator, Steps
from node_service.solve.learner import ModelOutput, Setup
from node_service.solve.stream import TrackedState
from protocol.errors import InputError
from protocol.job import Data
from protocol.peer import Array
from protocol.result import Result
from protocol.settings import Scale, Share, Strength, parse_section

_MOST_KNOTS = 150
# The trend's prior deviation, in deviations of the fields.
_VAGUE = 1e3
# The share of the fields' variance that is left open even at a knot, so that knots may coincide.
_JITTER = 1e-12


class KrigedKalman(LinearTracker):
    class Settings(LinearTracker.Settings, frozen=True):
        # The distance over which correlation falls to 1/e. None is a quarter of the knots' span.
        range: Scale | None = None
        variance: Scale = 36.0
        memory: Share = 0.99
        fleeting_variance: Strength = 1.0
        measurement_noise: Strength = 1.0
        transmitter: tuple[float, ...] | None = None
        # None is where the first tick's readings were taken.
        knots: Annotated[list[Any], Meta(max_length=_MOST_KNOTS)] | None = None

        def check(self, data: Data) -> None:
            super().check(data)
            require_target(data)
            if data.features is not None and len(data.features) != 2:
                raise InputError("data.features must be the two columns of a reading's place")
            if self.knots is not None:
                _Field(self, places_from("knots", self.knots))
            elif self.transmitter is not None:
                vector("transmitter", self.transmitter, 2)

        def default_features(self) -> tuple[str, ...]:
            return ("x", "y")

    def __init__(self, settings: Settings, setup: Setup) -> None:
        super().__init__(settings, setup)
        self.parameters = setup.data.features or ()
        self._settings = settings
        self._field: _Field | None = None
        self._batch = 1
        if settings.knots is not None:
            self._lay_out(places_from("knots", settings.knots))

    def _lay_out(self, knots: Array) -> None:
        self._field = field = _Field(self._settings, knots)
        self.state_names = tuple(f"knot {at + 1}" for at in range(len(knots)))
        self._at_knots = field.design(knots)[0] @ field.merge
        self._start_from(Gaussian(np.zeros(len(field.deviations)), np.diag(field.deviations)))

    def _track(self, ticks: list[Tick], comm: Communicator) -> Steps[None]:
        if self._field is None:
            places = ticks[0].values[:, :2]
            own = spread_out(places[~np.isnan(places).any(axis=1)], _MOST_KNOTS)
            gathered = yield from comm.gather(own.ravel().tolist())
            knots = spread_out(np.concatenate(gathered).reshape(-1, 2), _MOST_KNOTS)
            if not len(knots):
                raise InputError("no row of the first tick has a place: give learner.knots")
            self._lay_out(knots)
        yield from super()._track(ticks, comm)

    def _move(self, step: int, periods: float) -> Transition:
        assert self._field is not None
        kept = self._field.memories**periods
        return Transition(np.diag(kept), np.diag(self._field.deviations * np.sqrt(1 - kept**2)))

    def _measurements(self, tick: Tick) -> Measurements:
        assert self._field is not None
        complete = ~np.isnan(tick.values).any(axis=1)
        design, left_open = self._field.design(tick.values[complete, :2])
        equations = np.column_stack([design @ self._field.merge, tick.values[complete, 2]])
        deviations = np.sqrt(self._settings.measurement_noise + left_open)
        used = np.array(tick.numbers, int)[complete].tolist()
        whitened = equations / deviations[:, None]
        return Measurements(equations, whitened, np.zeros(len(used), bool), used)

    def _snapshot(self, held: WindowEntry, belief: Gaussian) -> TrackedState:
        return TrackedState(held.row, held.at, self._at_knots @ belief.mean, None)

    def model_output(self) -> ModelOutput | None:
        if not (self._field and self._ticks):
            return None
        field = self._field
        merged = Gaussian(field.merge @ self._belief.mean, field.merge @ self._belief.root)
        details = {
            **self._details(),
            "knots": field.knots.tolist(),
            "trend": merged.mean[: field.trends].tolist(),
            "map": {"mean": merged.mean.tolist(), "covariance": merged.covariance.tolist()},
        }
        estimate = self._at_knots @ self._belief.mean
        return ModelOutput(self.state_names, estimate, details, own=self._own_details())

    def _pack(self) -> Array:
        if self._field is None:
            return np.zeros(1)
        knots = self._field.knots
        return np.concatenate([[len(knots)], knots.ravel(), super()._pack()])

    def _unpack(self, state: Array) -> None:
        if count := int(state[0]):
            self._lay_out(state[1 : 1 + 2 * count].reshape(count, 2))
            super()._unpack(state[1 + 2 * count :])

    @classmethod
    def predictor(cls, result: Result) -> Predictor:
        """The field at each place, and its `variance` there."""
        settings = parse_section(cls.Settings, "learner", result.settings)
        field = _Field(settings, np.array(result.details["knots"]))
        mean, spread = (np.array(result.details["map"][key]) for key in ("mean", "covariance"))

        def variance(places: Array) -> Array:
            design, left_open = field.design(places)
            return np.asarray(((design @ spread) * design).sum(axis=1) + left_open)

        columns = list(result.data.features or settings.default_features())
        others = {"variance": variance}
        return Predictor(columns, lambda places: field.design(places)[0] @ mean, others)


class _Field:
    """The map's coefficients are the trend's, then the two fields' sum at whitened knots."""

    def __init__(self, settings: KrigedKalman.Settings, knots: Array) -> None:
        self.knots = knots
        count = len(knots)
        apart = distances(knots, knots)
        self._range = settings.range or float(apart.max()) / 4 or 1.0
        correlation = np.exp(-apart / self._range) + _JITTER * np.eye(count)
        self._whiten = np.linalg.inv(np.linalg.cholesky(correlation))
        given = settings.transmitter
        self._transmitter = None if given is None else vector("transmitter", given, 2)
        self.trends = 1 if given is None else 2
        self._variance = settings.variance + settings.fleeting_variance
        counts = [self.trends, count, count * (settings.fleeting_variance > 0)]
        variances = [_VAGUE**2 * self._variance, settings.variance, settings.fleeting_variance]
        self.deviations = np.sqrt(np.repeat(variances, counts))
        self.memories = np.repeat([1.0, settings.memory, 0.0], counts)
        # From the state to the map's coefficients.
        self.merge = np.eye(self.trends + count, sum(counts))
        self.merge[self.trends :, self.trends + count :] = np.eye(count, counts[2])

    def design(self, places: Array) -> tuple[Array, Array]:
        """Each place's weights on the coefficients, and the variance that they leave open."""
        weights = np.exp(-distances(places, self.knots) / self._range) @ self._whiten.T
        trend = [np.ones((len(places), 1))]
        if self._transmitter is not None:
            away = distances(places, self._transmitter[None])
            trend.append(-10 * np.log10(np.maximum(away, self._range / 100)))
        left_open = self._variance * (1 - (weights**2).sum(axis=1)).clip(_JITTER)
        return np.hstack([*trend, weights]), left_open


SPEC = tracker_spec(KrigedKalman, {*LINEAR_ADJUSTABLE, "memory"}, KrigedKalman.predictor)
