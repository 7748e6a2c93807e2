"""What D-LMS and D-RLS share: a linear model over a feed, with gaps and lags."""

from abc import abstractmethod
from typing import Annotated, Any

import msgspec
import numpy as np
from msgspec import Meta

from node_service.data.ticks import Ticks
from node_service.learners.adaptive.holding import HeldRows
from node_service.learners.adaptive.lags import Lags, lag_names, spectrum
from node_service.learners.adaptive.screen import Screen
from node_service.learners.linear.least_squares import LeastSquares
from node_service.learners.linear.prediction import apply_linear
from node_service.learners.numerics.qr_moments import column_norms
from node_service.learners.numerics.whitening import linear_preconditioner
from node_service.privacy.policy import Policy, RefusalError
from node_service.solve.learner import MetricKind, ModelOutput, Predictor, Rows
from node_service.solve.stream import Forecasts, StreamLearner
from protocol.errors import InputError, quoted, suggestion
from protocol.job import Data
from protocol.limits import MAX_MAGNITUDE, MAX_PARAMETERS
from protocol.peer import Array, Moments, Preconditioner
from protocol.result import NO_VALUE, UNREADABLE, Result

# A direction is left out, until it is excited again, once it has faded to these shares of its
# columns' spread, or of their latest values that were not zero.
_LIVE_RESOLUTION = 1e-6
_FADED = 1e-13


def _cause_of_gap(column: str, data: Data) -> str:
    categories = (each for each in data.levels or () if column.startswith(f"{each}["))
    return NO_VALUE + quoted(next(categories, column))


class AdaptiveFilter(LeastSquares, StreamLearner):
    class Settings(LeastSquares.Settings, frozen=True):
        # How many of the target's past values to add as features.
        lags: Annotated[int, Meta(ge=0, le=MAX_PARAMETERS)] = 0
        # Whether to set aside readings that are absurd beside the node's own history.
        guard: bool = True

        def check(self, data: Data) -> None:
            super().check(msgspec.structs.replace(data, features=None) if self.lags else data)
            if self.covariance:
                raise InputError("learner.covariance is not for streams: use learner.variance")
            features = [name for name in data.features or () if name not in data.categories]
            known = [*features, *filter(None, [data.target, self.column])]
            for name in data.range or ():
                if data.features is not None and name not in known:
                    hint = suggestion(name, known)
                    raise InputError(
                        f"data.range: the job has no numeric column {quoted(name)}: {hint}"
                    )

        def default_features(self) -> tuple[str, ...] | None:
            return () if self.lags else None

    adjustable = frozenset({"guard"})
    # The weight that a row keeps with each later one.
    _forgetting = 1.0

    def __init__(self, settings: Settings, data: Data) -> None:
        self._given = len(data.features or ())
        features = (data.features or ()) + lag_names(str(data.target), settings.lags)
        super().__init__(settings, msgspec.structs.replace(data, features=features))
        self._settings = settings
        self._lags = Lags(settings.lags)
        self._magnitudes: Array = np.zeros(self.width)
        columns = [*(data.features or ()), *filter(None, [data.target, settings.column])]
        self._gap_causes = [_cause_of_gap(name, data) for name in columns]
        self._held: HeldRows | None = None
        self._screen = Screen(data, columns, self._given + 1, settings.guard)
        unlisted = ", or a level that data.levels does not list" if data.levels else ""
        self._gap_causes.append(UNREADABLE + unlisted)

    def count_gaps(self, ticks: Ticks) -> None:
        """A row with several gaps is charged to the column that has most in these ticks."""
        gaps = np.isnan(ticks.values[~ticks.broken])
        gaps = gaps[gaps.any(axis=1)]
        # A feed blanks the whole of a row that it cannot read.
        is_blank = gaps.all(axis=1)
        blamed = np.where(is_blank, -1, (gaps * gaps.sum(axis=0)).argmax(axis=1))
        self.skipped_by.update(self._gap_causes[at] for at in blamed)

    def observe(self, ticks: Ticks, model: Array | None) -> None:
        values = ticks.values
        is_whole = ~np.isnan(values.sum(axis=1))
        wild_cells = self._screen.wild_cells(values, is_whole)
        is_wild = wild_cells.any(axis=1) & is_whole
        is_usable = is_whole ^ is_wild
        if self._settings.lags:
            values = self._with_lags(values, is_whole, wild_cells)
            is_usable &= ~np.isnan(values.sum(axis=1))
        if self._settings.column:
            is_usable &= values[:, self._given + 1] >= self._settings.least
        clock = (~ticks.broken).cumsum()
        elapsed = int(clock[-1])
        learnt = values[is_usable]
        rows = self._rows_of(learnt)
        if self._held:
            self._hold(learnt, self.last_row + clock[is_usable], elapsed, model)
        else:
            self._take_in(rows, elapsed - clock[is_usable], elapsed)

        wild = int(np.count_nonzero(is_wild))
        if wild:
            told = np.flatnonzero(is_usable | is_wild)
            for run in np.split(told, np.flatnonzero(np.diff(is_wild[told])) + 1):
                self._forecast(self._rows_of(values[run]), clock[run], model, bool(is_wild[run[0]]))
        else:
            self._forecast(rows, clock[is_usable], model, set_aside=False)
        self.last_row += elapsed
        self.set_aside += wild
        if skipped := len(ticks) - len(learnt) - wild:
            self.skipped += skipped
            self.count_gaps(ticks)
        # Unlearning one row would show it.
        if not self._held and (found := self._screen.review(learnt)):
            self._learn_again(*found)

    def _take_in(self, rows: Rows, ages: Any, elapsed: int) -> None:
        self._learn(rows, ages, elapsed)
        self._note_magnitudes(rows)
        self.rows += len(ages)

    def obey(self, policy: Policy) -> None:
        self._held = HeldRows(policy, len(self.parameters), self._given + 1, self._forgetting)

    def _hold(self, values: Array, numbers: Any, elapsed: int, model: Array | None) -> None:
        rows = self._rows_of(values)
        weights = np.ones(len(values)) if rows.weights is None else rows.weights
        errors = np.full(len(values), np.nan)
        if model is not None:
            errors = values[:, self._given] - apply_linear(model, rows.features)
        self._learn(self._rows_of(values[:0]), numbers[:0], elapsed)
        self._release(np.column_stack([values, weights, numbers, errors]), self.last_row + elapsed)

    def _release(self, block: Array, now: int) -> None:
        """Learn the rows that the policy lets out, or all of them if there is none."""
        try:
            released = self._held.put(block) if self._held else block
        except RefusalError as error:
            self.problem = str(error)
            return
        if released is not None:
            numbers, errors = released[:, -2:].T
            self._take_in(self._rows_of(released[:, :-3]), now - numbers, 0)
            if not np.isnan(errors).any():
                self._note_errors(errors, now)

    def _with_lags(self, values: Array, is_whole: np.ndarray, wild_cells: np.ndarray) -> Array:
        """A wild target is a gap in the lags."""
        is_wild = wild_cells[:, self._given].copy()
        if not is_whole.all():
            is_wild |= ~is_whole & self._screen.is_wild_target(values)
        signal = np.where(is_wild, np.nan, values[:, self._given])
        return np.hstack([values, self._lags.advance(signal)])

    def _rows_of(self, values: Array) -> Rows:
        """`values` are the given features, the target, perhaps a weight, and the lags."""
        settings = self._settings
        features = values[:, : self._given]
        if settings.lags:
            features = np.hstack([features, values[:, -settings.lags :]])
        weights = None
        if settings.column:
            weights = settings.weights_from(np.maximum(values[:, self._given + 1], settings.least))
        return Rows(features, values[:, self._given], weights)

    def _note_magnitudes(self, rows: Rows) -> None:
        weighted = rows.features if rows.weights is None else rows.features[rows.weights > 0]
        sizes = np.abs(weighted).max(axis=0, initial=0.0)
        np.copyto(self._magnitudes, sizes, where=sizes > 0)

    def _forecast(self, rows: Rows, clock: Any, model: Array | None, set_aside: bool) -> None:
        assert rows.target is not None
        prediction = None if model is None else apply_linear(model, rows.features)
        forecasts = Forecasts((self.last_row + clock).tolist(), rows.target, prediction, set_aside)
        if self._held:  # only the node's own outputs may have these yet
            self.news.append(forecasts)
        else:
            self._tell(forecasts)

    def _learn_again(self, first: Array, wild_cells: np.ndarray) -> None:
        """From the first rows, less those that have proved to be wild."""
        is_wild = wild_cells.any(axis=1)
        targets = first[wild_cells[:, self._given], self._given]
        lagged = first[:, first.shape[1] - self._settings.lags :]
        is_gap = np.isin(lagged, targets).any(axis=1) & ~is_wild
        self._lags.past[np.isin(self._lags.past, targets)] = np.nan
        kept = np.flatnonzero(~(is_wild | is_gap))
        self._forget()
        self._learn(self._rows_of(first[kept]), len(first) - 1 - kept, len(first))
        self.rows = len(kept)
        self.set_aside += int(is_wild.sum())
        self.skipped += int(is_gap.sum())
        self._screen.start_from(first[kept])

    def _forget(self) -> None:
        self._qr_moments.fade(0.0)

    def row_warnings(self) -> tuple[str, ...]:
        warnings = self._screen.warnings(self.site)
        if self._held and self._held.least > 1:
            warnings += (
                f"by its policy, node {quoted(self.site)} learns at least {self._held.least} rows "
                "at a time, so its latest may be neither in the model nor counted",
            )
        return warnings

    @abstractmethod
    def _learn(self, rows: Rows, ages: Any, elapsed: int) -> None:
        """Take in rows that are each `ages` ticks old, now that `elapsed` ticks have passed."""

    def save(self) -> dict[str, Any]:
        return {
            "counts": [self.rows, self.skipped, self.last_row],
            "scatter": self._qr_moments.save(),
            "lags": self._lags.past.tolist(),
            "magnitudes": self._magnitudes.tolist(),
            "set_aside": self.set_aside,
            "held": self._held.save() if self._held else [],
            "screen": self._screen.save(),
        }

    def restore(self, saved: dict[str, Any]) -> None:
        self.rows, self.skipped, self.last_row = map(int, saved["counts"])
        self._qr_moments.restore(saved["scatter"])
        self._magnitudes[:] = saved["magnitudes"]
        self.set_aside = int(saved.get("set_aside", 0))
        self._screen.restore(saved.get("screen", {}))
        self._lags.past = np.array(saved["lags"], float).reshape(self._lags.past.shape)

    def restore_held(self, saved: dict[str, Any]) -> None:
        if saved.get("held"):
            self._release(np.array(saved["held"], float), self.last_row)

    def moments(self, metric_kind: MetricKind) -> Moments:
        """The tally is each column's latest size, rounded up to a power of 1,000."""
        powers = np.ceil(np.log10(np.maximum(self._magnitudes, 1 / MAX_MAGNITUDE)) / 3)
        return msgspec.structs.replace(super().moments(metric_kind), tally=1e3**powers)

    def live_preconditioner(self, pooled: Moments, metric_kind: MetricKind) -> Preconditioner:
        """Through a run of zeros the moments fade without end. The preconditioner must not follow
        them, or the next real sample would be astronomical in it.
        """
        assert pooled.tally is not None
        spread = column_norms(np.atleast_2d(pooled.r_factor)) / np.sqrt(pooled.weight)
        least = np.maximum(_LIVE_RESOLUTION * spread, _FADED * pooled.tally)
        return linear_preconditioner(
            pooled, metric_kind, self._features, self._intercept, 0.0, least
        )

    def present(self, model: Array, preconditioner: Preconditioner) -> ModelOutput:
        lagged = model[self._given : self.width]
        return ModelOutput(
            self.parameters, model, {"spectrum": spectrum(lagged)} if len(lagged) else {}
        )

    @classmethod
    def predictor(cls, result: Result) -> Predictor:
        """With lags, each row is predicted from the rows before it."""
        plain = super().predictor(result)
        count = result.settings.get("lags", 0)
        if not count:
            return plain
        lags = Lags(count)
        return Predictor(
            [*plain.columns[:-count], str(result.data.target)],
            lambda block: plain.apply(np.hstack([block[:, :-1], lags.advance(block[:, -1])])),
        )
