"""What D-LMS and D-RLS share: a linear model over a feed, with gaps and lags."""

from abc import abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from typing import Annotated, Any

import msgspec
import numpy as np
from msgspec import Meta

from node_service.learners.base import Detail, Learner, Rows
from node_service.learners.lags import Lags, lag_names, spectrum
from node_service.learners.least_squares import LeastSquares
from node_service.learners.stream import Forecasts, StreamLearner, Ticks
from node_service.learners.whitening import linear_frame
from protocol.errors import InputError
from protocol.job import Data
from protocol.limits import MAX_MAGNITUDE, MAX_PARAMETERS
from protocol.messages import Array, Frame, Moments

_ERROR_MEMORY = 0.99
# A direction that has faded to this share of its columns is left out until it is excited again.
_LIVE_RESOLUTION = 1e-6


class AdaptiveFilter(LeastSquares, StreamLearner):
    class Settings(LeastSquares.Settings, frozen=True):
        # How many of the target's past values to add as features.
        lags: Annotated[int, Meta(ge=0, le=MAX_PARAMETERS)] = 0

        def check(self, data: Data) -> None:
            super().check(msgspec.structs.replace(data, features=None) if self.lags else data)
            if self.covariance:
                raise InputError("learner.covariance is not for streams: use learner.variance")

        def default_features(self) -> tuple[str, ...] | None:
            return () if self.lags else None

    def __init__(self, settings: Settings, data: Data) -> None:
        self._given = len(data.features or ())
        features = (data.features or ()) + lag_names(str(data.target), settings.lags)
        super().__init__(settings, msgspec.structs.replace(data, features=features))
        self._settings = settings
        self._lags = Lags(settings.lags)
        self._errors_seen = 0.0

    def observe(self, ticks: Ticks, model: Array | None) -> Forecasts:
        values = ticks.values
        features, target, weights = values[:, : self._given], values[:, self._given], None
        usable = ~np.isnan(values.sum(axis=1))
        if self._settings.lags:
            past = self._lags.advance(target)
            features = np.hstack([features, past])
            usable &= ~np.isnan(past.sum(axis=1))
        if self._settings.column:
            usable &= values[:, -1] >= (0 if self._settings.weight else 1 / MAX_MAGNITUDE)
            weights = values[usable, -1] if self._settings.weight else 1 / values[usable, -1]
        rows = Rows(features[usable], target := target[usable], weights)
        clock = (~ticks.broken).cumsum()
        elapsed, numbers = int(clock[-1]), clock[usable]
        self._learn(rows, elapsed - numbers, elapsed)

        prediction = None if model is None else self._apply(model, rows.features)
        if prediction is not None and len(target):
            self._note_errors(target - prediction)
        forecasts = Forecasts((self.last_row + numbers).tolist(), target, prediction)
        self.last_row += elapsed
        self.rows += len(target)
        self.skipped += len(ticks) - len(target)
        return forecasts

    @abstractmethod
    def _learn(self, rows: Rows, ages: Any, elapsed: int) -> None:
        """Take in rows that are each `ages` ticks old, now that `elapsed` ticks have passed."""

    def _note_errors(self, errors: Array) -> None:
        errors = errors.clip(-MAX_MAGNITUDE, MAX_MAGNITUDE)
        self._errors_seen = self._errors_seen * _ERROR_MEMORY ** len(errors) + len(errors)
        share, latest = len(errors) / self._errors_seen, float(errors @ errors) / len(errors)
        self.recent_error = (1 - share) * (self.recent_error or 0.0) + share * latest

    def save(self) -> dict[str, Any]:
        return {
            "counts": [self.rows, self.skipped, self.last_row],
            "scatter": self._scatter.save(),
            "lags": self._lags.past.tolist(),
        }

    def restore(self, saved: dict[str, Any]) -> None:
        self.rows, self.skipped, self.last_row = map(int, saved["counts"])
        self._scatter.restore(saved["scatter"])
        self._lags.past = np.array(saved["lags"], float).reshape(self._lags.past.shape)

    def live_frame(self, pooled: Moments, detail: Detail) -> Frame:
        return linear_frame(pooled, detail, self._features, self._intercept, 0.0, _LIVE_RESOLUTION)

    def describe(self, model: Array) -> dict[str, Any]:
        lagged = model[self._given : self.width]
        return {"spectrum": spectrum(lagged)} if len(lagged) else {}

    @classmethod
    def inputs(cls, settings: Learner.Settings, parameters: Sequence[str], data: Data) -> list[str]:
        assert isinstance(settings, AdaptiveFilter.Settings)
        names = super().inputs(settings, parameters, data)
        return [*names[: -settings.lags], str(data.target)] if settings.lags else names

    @classmethod
    def predict(
        cls, settings: Learner.Settings, model: Array, blocks: Iterable[Array]
    ) -> Iterator[Array]:
        """With lags, each row is predicted from the rows before it."""
        assert isinstance(settings, AdaptiveFilter.Settings)
        if settings.lags:
            lags = Lags(settings.lags)
            blocks = (np.hstack([block[:, :-1], lags.advance(block[:, -1])]) for block in blocks)
        return super().predict(settings, model, blocks)
