"""What D-LMS and D-RLS share: the stages between a feed and a linear model.

ticks -> the screen -> lags -> rows held for a policy -> a `Glm` whose store fades
"""

import dataclasses
from abc import abstractmethod
from collections.abc import Callable
from itertools import compress
from typing import Annotated, Any

import msgspec
import numpy as np
from msgspec import Meta

from node_service.data.design.design import Batch
from node_service.data.ticks import Ticks
from node_service.learners.adaptive.holding import HeldRows
from node_service.learners.adaptive.lags import Lags, lag_names, spectrum
from node_service.learners.adaptive.screen import Screen, screened_columns
from node_service.learners.glm.families.gaussian import Normal
from node_service.learners.glm.model import Glm, Regulariser, Store, apply_linear
from node_service.learners.glm.prediction import linear_predictor
from node_service.learners.glm.settings import Regression
from node_service.learners.numerics.qr_moments import QRMoments
from node_service.learners.spec import STREAM_METHODS, Input, Predictor, Sends, Spec
from node_service.linalg import column_norms
from node_service.network.totals import Sum, Totals, values_of
from node_service.privacy.policy import RefusalError
from node_service.solve.learner import LocalFit, MetricKind, Minimiser, ModelOutput, Setup
from node_service.solve.messages import Agreement, PenaltyPath
from node_service.solve.stream import Forecasts, Stream
from protocol.errors import InputError, quoted, suggestion
from protocol.job import Data
from protocol.limits import MAX_MAGNITUDE, MAX_PARAMETERS
from protocol.peer import Array
from protocol.result import NO_VALUE, UNREADABLE, Result

# A direction is left out, until it is excited again, once it has faded to these shares of its
# columns' spread, or of their latest values that were not zero.
_LIVE_RESOLUTION = 1e-6
_FADED = 1e-13


class FilterSettings(Regression, frozen=True):
    no_covariance = "is not for streams: use learner.variance"

    # How many of the target's past values to add as features.
    lags: Annotated[int, Meta(ge=0, le=MAX_PARAMETERS)] = 0
    # Whether to set aside readings that are absurd beside the node's own history.
    guard: bool = True

    def check(self, data: Data) -> None:
        super().check(msgspec.structs.replace(data, features=None) if self.lags else data)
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


class FadingStore(Store):
    """Takes rows as they come."""

    rows_per_round: int
    # The weight that a row keeps with each later one.
    forgetting = 1.0
    # Whether its rows make a pooled cost, whose minimum is the answer once the feeds have ended.
    has_pooled_cost: bool

    def __init__(self, width: int) -> None:
        # Why it cannot go on, if it cannot.
        self.problem = ""
        self._qr = QRMoments(width)

    @abstractmethod
    def learn(self, rows: Batch, ages: Any, elapsed: int) -> None:
        """Take in rows that are each `ages` ticks old, now that `elapsed` ticks have passed."""

    def elapse(self, seconds: float) -> None:
        """Time has passed, with or without rows."""

    def forget(self) -> None:
        self._qr.fade(0.0)

    def state(self) -> dict[str, Any]:
        return {"scatter": self._qr.state()}

    def restore(self, state: dict[str, Any]) -> None:
        self._qr.restore(state["scatter"])


class AdaptiveFilter(Minimiser, Stream):
    def __init__(self, settings: FilterSettings, setup: Setup, store: FadingStore) -> None:
        super().__init__(setup)
        data = setup.data
        self._settings = settings
        self._design = setup.design
        self._given = len(setup.design.columns)
        model = setup.design.model
        target = setup.design.target_name
        names = setup.design.names + lag_names(target, settings.lags)
        self._glm = Glm(names, data.intercept, Normal(), Regulariser(), store)
        self._store = store
        self.parameters = self._glm.parameters
        self.rows_per_round = store.rows_per_round
        self._lags = Lags(settings.lags)
        self._magnitudes: Array = np.zeros(len(names))
        others = [*filter(None, [target, settings.column]), *(x.text for x in model.offsets[:1])]
        columns, guarded = screened_columns(setup.design)
        self._screen = Screen(data, columns, guarded, settings.guard)
        self._target_as_read = guarded[-1]
        self.notices.watch(self._screen.notices)
        inputs = [*(column.term for column in setup.design.columns), *others]
        unlisted = ", or a level that data.levels does not list" if data.levels else ""
        self._gap_causes = [*(NO_VALUE + quoted(name) for name in inputs), UNREADABLE + unlisted]
        self._held: HeldRows | None = None
        self._refusal = ""
        if setup.policy:
            count = len(self.parameters)
            self._held = HeldRows(setup.policy, count, setup.design, store.forgetting)
            self.notices.watch(self._held.notices)

    @property
    def problem(self) -> str:
        return self._refusal or self._store.problem

    def count_gaps(self, ticks: Ticks) -> None:
        """A row with several gaps is charged to the column that has most in these ticks."""
        gaps = np.isnan(ticks.values)
        is_skipped = gaps.any(axis=1) & ~ticks.broken
        gaps = gaps[is_skipped]
        known = list(compress(ticks.causes, is_skipped)) or [""] * len(gaps)
        # A feed blanks the whole of a row that it cannot read.
        is_blank = gaps.all(axis=1)
        blamed = np.where(is_blank, -1, (gaps * gaps.sum(axis=0)).argmax(axis=1))
        self.counts.skipped_by.update(
            cause or self._gap_causes[at] for cause, at in zip(known, blamed, strict=True)
        )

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
            is_usable &= values[:, self._given + 1] >= self._design.least_weight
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
        self.counts.set_aside += wild
        if skipped := elapsed - len(learnt) - wild:
            self.counts.skipped += skipped
            self.count_gaps(ticks)
        # Unlearning one row would show it.
        if not self._held and (found := self._screen.review(learnt)):
            self._learn_again(*found)

    def _take_in(self, rows: Batch, ages: Any, elapsed: int) -> None:
        self._store.learn(rows, ages, elapsed)
        self._note_magnitudes(rows)
        self.counts.rows += len(ages)

    def _hold(self, values: Array, numbers: Any, elapsed: int, model: Array | None) -> None:
        rows = self._rows_of(values)
        weights = np.ones(len(values)) if rows.weights is None else rows.weights
        errors = np.full(len(values), np.nan)
        if model is not None and rows.target is not None:
            errors = rows.target - apply_linear(model, rows.features)
        self._store.learn(self._rows_of(values[:0]), numbers[:0], elapsed)
        self._release(np.column_stack([values, weights, numbers, errors]), self.last_row + elapsed)

    def _release(self, block: Array, now: int) -> None:
        """Learn the rows that the policy lets out, or all of them if there is none."""
        try:
            released = self._held.put(block) if self._held else block
        except RefusalError as error:
            self._refusal = str(error)
            return
        if released is not None:
            numbers, errors = released[:, -2:].T
            self._take_in(self._rows_of(released[:, :-3]), now - numbers, 0)
            if not np.isnan(errors).any():
                self._note_errors(errors, now)

    def _with_lags(self, values: Array, is_whole: np.ndarray, wild_cells: np.ndarray) -> Array:
        """A wild target is a gap in the lags."""
        is_wild = wild_cells[:, self._target_as_read].copy()
        if not is_whole.all():
            is_wild |= ~is_whole & self._screen.is_wild_target(values)
        signal = np.where(is_wild, np.nan, values[:, self._given])
        return np.hstack([values, self._lags.advance(signal)])

    def _rows_of(self, values: Array) -> Batch:
        """`values` are as the design has expanded them, and then the lags.

        Any offset is taken from the target.
        """
        rows = self._design.split(values)
        if rows.offsets is not None and rows.target is not None:
            rows = dataclasses.replace(rows, target=rows.target - rows.offsets)
        if not self._settings.lags:
            return rows
        features = np.hstack([rows.features, values[:, -self._settings.lags :]])
        return dataclasses.replace(rows, features=features)

    def _note_magnitudes(self, rows: Batch) -> None:
        weighted = rows.features if rows.weights is None else rows.features[rows.weights > 0]
        sizes = np.abs(weighted).max(axis=0, initial=0.0)
        np.copyto(self._magnitudes, sizes, where=sizes > 0)

    def _forecast(self, rows: Batch, clock: Any, model: Array | None, set_aside: bool) -> None:
        assert rows.target is not None
        prediction = None if model is None else apply_linear(model, rows.features)
        target = rows.target
        if rows.offsets is not None:
            target = target + rows.offsets
            prediction = None if prediction is None else prediction + rows.offsets
        forecasts = Forecasts((self.last_row + clock).tolist(), target, prediction, set_aside)
        if self._held:  # only the node's own outputs may have these yet
            self.news.append(forecasts)
        else:
            self._tell(forecasts)

    def _learn_again(self, first: Array, wild_cells: np.ndarray) -> None:
        """From the first rows, less those that have proved to be wild."""
        is_wild = wild_cells.any(axis=1)
        targets = first[wild_cells[:, self._target_as_read], self._given]
        lagged = first[:, first.shape[1] - self._settings.lags :]
        is_gap = np.isin(lagged, targets).any(axis=1) & ~is_wild
        self._lags.past[np.isin(self._lags.past, targets)] = np.nan
        kept = np.flatnonzero(~(is_wild | is_gap))
        self._store.forget()
        self._store.learn(self._rows_of(first[kept]), len(first) - 1 - kept, len(first))
        self.counts.rows = len(kept)
        self.counts.set_aside += int(is_wild.sum())
        self.counts.skipped += int(is_gap.sum())
        self._screen.start_from(first[kept])

    def elapse(self, seconds: float) -> None:
        self._store.elapse(seconds)

    def state(self) -> dict[str, Any]:
        return self._store.state() | {
            "counts": [self.counts.rows, self.counts.skipped, self.last_row],
            "lags": self._lags.past.tolist(),
            "magnitudes": self._magnitudes.tolist(),
            "set_aside": self.counts.set_aside,
            "held": self._held.state() if self._held else [],
            "screen": self._screen.state(),
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.counts.rows, self.counts.skipped, self.last_row = map(int, state["counts"])
        self._store.restore(state)
        self._magnitudes[:] = state["magnitudes"]
        self.counts.set_aside = int(state.get("set_aside", 0))
        self._screen.restore(state.get("screen", {}))
        self._lags.past = np.array(state["lags"], float).reshape(self._lags.past.shape)
        if state.get("held"):
            self._release(np.array(state["held"], float), self.last_row)

    def moments(self, metric: MetricKind, needs: Totals | None = None) -> Totals:
        """With each column's latest size, rounded up to a power of 1,000."""
        powers = np.ceil(np.log10(np.maximum(self._shared_magnitudes(), 1 / MAX_MAGNITUDE)) / 3)
        return self._glm.moments(metric) | {"magnitudes": Sum(1e3**powers)}

    def _shared_magnitudes(self) -> Array:
        return self._magnitudes

    def agree(self, totals: Totals, metric: MetricKind, path: PenaltyPath | None) -> Agreement:
        if self._store.has_pooled_cost:
            return Agreement(self._glm.preconditioner(totals, metric))
        return self.agree_for_now(totals, metric)

    def agree_for_now(self, totals: Totals, metric: MetricKind) -> Agreement:
        """Through a run of zeros the moments fade without end.

        The preconditioner must not follow them, or the next sample would be astronomical in it.
        """
        pooled = values_of(totals)
        features = pooled["features"]
        spread = column_norms(np.atleast_2d(features.factor)) / np.sqrt(features.weight)
        least = np.maximum(_LIVE_RESOLUTION * spread, _FADED * pooled["magnitudes"])
        return Agreement(self._glm.preconditioner(totals, metric, least))

    def local_fit(self, agreement: Agreement, members: int) -> LocalFit:
        parametrisation = self._glm.parametrisation(agreement.preconditioner, members)
        return LocalFit(self._glm.objective(parametrisation), self.parameters, self._present)

    def _present(self, model: Array) -> ModelOutput:
        details = {"design": self._design.state()}
        if self._settings.lags:
            details["spectrum"] = spectrum(model[self._given : len(self._magnitudes)])
        return ModelOutput(self.parameters, model, details)


def _predictor(result: Result) -> Predictor:
    """With lags, each row is predicted from the rows before it."""
    plain = linear_predictor(result, Normal())
    count = result.settings.get("lags", 0)
    if not count:
        return plain
    lags = Lags(count)
    design = plain.design and plain.design.with_target(result.data)
    width = len(design.columns) if design else len(plain.columns) - count

    def apply(block: Array) -> Any:
        past = lags.advance(block[:, width])
        return plain.apply(np.hstack([block[:, :width], past, block[:, width + 1 :]]))

    columns = [*plain.columns[:width], str(result.data.target)]
    return Predictor(columns + (plain.columns[width:] if design else []), apply, design=design)


def filter_spec(
    settings: type[FilterSettings],
    store: Callable[[Any, int], FadingStore],
    adjustable: set[str],
    methods: tuple[str, ...] = STREAM_METHODS,
    with_local: Callable[[Any, Setup], AdaptiveFilter] | None = None,
) -> Spec:
    """`store` makes that part from the job's settings and the number of columns.

    `with_local` makes the learner of a job that has local terms, if there can be one.
    """

    def build(given: FilterSettings, setup: Setup) -> AdaptiveFilter:
        if with_local and setup.design.local:
            return with_local(given, setup)
        return AdaptiveFilter(given, setup, store(given, len(setup.design.columns) + given.lags))

    return Spec(
        settings,
        build,
        Sends.SUMS,
        input=Input(
            is_feed=True,
            takes_range=True,
            takes_formula=True,
            takes_offset=True,
            takes_local=with_local is not None,
        ),
        methods=methods,
        predictor=_predictor,
        adjustable=frozenset({"guard", *adjustable}),
    )
