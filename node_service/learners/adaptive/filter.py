"""What D-LMS, D-RLS and the live likelihoods share: the stages between a feed and a model.

ticks -> a block, screened and with lags -> each horizon's forecaster -> learning
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from msgspec.structs import replace

from node_service.data.ticks import Ticks
from node_service.learners.adaptive import lines
from node_service.learners.adaptive.blocks import BlockMaker
from node_service.learners.adaptive.forecaster import Block, Forecaster, Outcome
from node_service.learners.adaptive.lags import lags_of
from node_service.learners.adaptive.learning import Learning
from node_service.learners.adaptive.poll import FeedKind, Report
from node_service.learners.adaptive.pooling import StreamFit, agreement_of, totals_of
from node_service.learners.adaptive.presentation import Presenter
from node_service.learners.adaptive.scorecard import worse_than_alone
from node_service.learners.adaptive.settings import FilterSettings
from node_service.learners.adaptive.shared import SharedModels
from node_service.learners.adaptive.store import Parts
from node_service.learners.adaptive.upgrade import upgraded
from node_service.network.totals import Max, Totals, values_of
from node_service.solve.learner import LocalFit, MetricKind, Minimiser, ModelOutput, Setup
from node_service.solve.messages import Agreement, PenaltyPath
from node_service.solve.stream import Errors, Forecasts, Stream
from protocol.alarms import Condition
from protocol.errors import InputError, quoted
from protocol.limits import MAX_PARAMETERS
from protocol.notices import NODE, Notice, fault
from protocol.peer import Array, Payload

# A replay's round takes at most this share of the shortest memory, so the nodes keep in step.
# With one memory it may take a few rows, whatever that is.
_SHARE_OF_A_MEMORY = 1 / 64
_FEWEST_ROWS = 4


class AdaptiveFilter(Minimiser, Stream):
    finds_stuck_sensors = True

    def __init__(
        self, settings: FilterSettings, setup: Setup, make: Callable[[tuple[str, ...]], Parts]
    ) -> None:
        """`make` is given the names of the regressors, once for each horizon."""
        super().__init__(setup)
        design = setup.design
        lags = lags_of(settings, design.names, design.target_name)
        regressors = (*design.names, *(lag.name for lag in lags))
        names = regressors + ("intercept",) * setup.job.data.intercept
        self._settings = settings
        self._forecasters: list[Forecaster] = []
        all_parts = [make(regressors) for _ in settings.horizons]
        for horizon, parts in zip(settings.horizons, all_parts, strict=True):
            _check_size(setup, len(names), len(parts.glms) * len(settings.horizons))
            shared = SharedModels(parts, len(names), is_guarded=setup.policy is not None)
            self._forecasters.append(Forecaster(horizon, parts, shared, settings))
        self._first = first = self._forecasters[0]
        self._shared = [each.shared for each in self._forecasters]
        self._stores = [store for each in self._shared for store in each.stores]
        family = first.family
        self._maker = BlockMaker(settings, setup, lags, family)
        of_method: dict[str, Any] = {"classes": ["0", "1"]} if family.is_classifier else {}
        of_method |= {} if family.is_linear else {"live": True}
        self._presenter = Presenter(settings, design, lags, names, self._forecasters, of_method)
        self.parameters = self._presenter.parameters
        self.rows_per_round = self._stores[0].rows_per_round
        self._is_blended = settings.sharing == "auto" or len(first.shared.stores) > 1
        self._waiting = lines.WaitingRows()
        self.awaits_model = not settings.horizon
        self._members = 1
        self._network_step = 0.0
        # The network's models as they were before the last agreement, which has only the chosen.
        self._earlier: Array | None = None
        has_quarantine = settings.guard and settings.quarantine is not False
        reference = all_parts[0].reference if has_quarantine else None
        reference = None if setup.job.run.method == "alone" else reference
        self._learning = Learning(
            setup, self._maker, self._forecasters, reference, all_parts[0].half_life
        )
        self._quarantine = self._learning.quarantine
        self._held = self._learning.held
        # Under a policy, the figures and the report as they were at the last release.
        self._released = [each.figures() for each in self._forecasters]
        self._report: Report | None = None
        self._version = self._released_at = 0
        self.notices.watch(self._waiting.notices)
        self.notices.watch(self._notices)

    @property
    def problem(self) -> str:
        problems = (self._learning.refusal, *(each.problem for each in self._stores))
        return next(filter(None, problems), "")

    def count_gaps(self, ticks: Ticks) -> None:
        self._maker.count_gaps(ticks, np.isnan(ticks.values).any(axis=1) & ~ticks.broken)

    def rows_at_once(self, is_replay: bool) -> int:
        """A live feed's backlog is taken in long blocks, unless a blend needs each row's error."""
        if self._quarantine and self._quarantine.is_urgent:
            return 1
        if not (is_replay or self._is_blended):
            return self.rows_per_round
        most = min(self.rows_per_round, self._first.own.longest_block)
        if is_replay and self._members > 1:
            memory = min(each.memory for each in self._stores)
            if len(self._first.shared.stores) == 1:
                memory = max(memory, _FEWEST_ROWS / _SHARE_OF_A_MEMORY)
            # At first the nodes are far apart, and need more steps for each row.
            memory = min(memory, 2.0 * (self._maker.last_row + self._maker.queries))
            most = int(min(most, max(memory * _SHARE_OF_A_MEMORY, 1)))
        return most

    def observe(self, ticks: Ticks, model: Array | None) -> None:
        block = self._maker.block(ticks)
        models = self._unstacked(model)
        is_learnt = np.zeros(len(ticks), bool)
        is_told = is_learnt.copy()
        told: list[Forecasts] = []
        outcomes: list[Outcome] = []
        is_apart = self._learning.is_apart
        with np.errstate(all="ignore"):
            for at, forecaster in enumerate(self._forecasters):
                outcome = forecaster.observe(block, None if models is None else models[at])
                outcomes.append(outcome)
                if self._maker.past:
                    forecaster.tidy(self._maker.past.latest_places)
                is_learnt[outcome.places] = is_told[outcome.answered.places] = True
                said = lines.samples(block, ticks.notes, outcome.answered, forecaster.horizon)
                told.append(lines.quarantined(said) if is_apart else said)
                told += self._predictions(forecaster, ticks, block, outcome)
            self._learning.take(ticks, block, outcomes)
        is_set_aside = block.is_wild
        if is_set_aside.any():
            is_set_aside = is_set_aside & ~np.isnan(ticks.values.sum(axis=1))
            told.append(
                lines.unpredicted(block, ticks.notes, np.flatnonzero(is_set_aside & ~is_told))
            )
            self.counts.set_aside += int(np.count_nonzero(is_set_aside))
        self.news.append(told)
        self.last_row = self._maker.last_row
        self._maker.count_unused(ticks, block, is_learnt | is_set_aside)
        self._follow_learning()
        self._answer_waiting(model, self._waiting.excess)

    def _follow_learning(self) -> None:
        """Under a policy its figures change only with a release, or as often in a quarantine."""
        has_news = self._learning.version != self._version or self._learning.is_apart
        if self._held and has_news and self.last_row - self._released_at >= self._held.least:
            self._version, self._released_at = self._learning.version, self.last_row
            self._released = [each.figures() for each in self._forecasters]
        if not self._held or self._released_at == self.last_row:
            self._note_curve()

    def expect(self, now: float, replay: bool, more: bool) -> None:
        kind: FeedKind = "replay" if replay else "backlog" if self.has_backlog else "live"
        self._learning.feed = kind if more else "ended"
        with np.errstate(all="ignore"):
            self._learning.decide()

    @property
    def is_ahead(self) -> bool:
        return self._quarantine is not None and self._quarantine.is_ahead

    def conditions(self) -> list[Condition]:
        condition = self._quarantine.condition if self._quarantine else None
        return list(filter(None, [condition, self._maker.screen.stuck.condition]))

    def rejoin(self) -> bool:
        with np.errstate(all="ignore"):
            return self._learning.feed != "ended" and self._learning.rejoin()

    def message(self) -> Payload | None:
        return self._quarantine.message(self._own_report) if self._quarantine else None

    def _own_report(self) -> Report:
        """Under a policy, it is renewed only after as many rows as a release has."""
        assert self._quarantine is not None
        report, earlier = self._quarantine.report(), self._report
        if self._held and earlier and report.row - earlier.row < self._held.least:
            return replace(earlier, feed=report.feed)
        self._report = report
        return report

    def on_message(self, neighbour: str, payload: Payload | None) -> None:
        if self._quarantine:
            self._quarantine.poll.on_message(neighbour, payload)

    def relink(self, name: str, neighbours: Sequence[str]) -> None:
        if self._quarantine:
            self._quarantine.poll.relink(name, neighbours)

    def _predictions(
        self, forecaster: Forecaster, ticks: Ticks, block: Block, outcome: Outcome
    ) -> list[Forecasts]:
        made = outcome.made
        is_alone = lines.without_target(block, ticks.notes, outcome)
        count = int(np.count_nonzero(is_alone))
        self.counts.predicted += count * (forecaster is self._first)
        if forecaster.horizon:
            made = lines.only(made, ~np.isnan(made.prediction))
        elif not count:
            return []
        elif self.awaits_model:
            self._waiting.put(block, ticks.notes, made.places[is_alone])
            return []
        else:
            made = lines.only(made, is_alone)
        return [lines.predictions(block, ticks.notes, made, forecaster.horizon)]

    @property
    def has_enough_rows(self) -> bool:
        return self._first.memories.is_determined

    @property
    def rows_waiting(self) -> int:
        return len(self._waiting)

    def on_settled(self, model: Array | None) -> None:
        self.awaits_model = False
        self._answer_waiting(model, len(self._waiting))

    def _answer_waiting(self, model: Array | None, count: int) -> None:
        if count:
            block, notes = self._waiting.take(count)
            models = self._unstacked(model)
            with np.errstate(all="ignore"):
                made = self._first.observe(block, None if models is None else models[0]).made
            self.news.append([lines.predictions(block, notes, made, 0)])

    def _unstacked(self, model: Array | None) -> Array | None:
        """By horizon and by memory."""
        if model is None:
            return None
        memories = len(self._first.shared.stores)
        models = model.reshape(len(self._forecasters), -1, len(self._first.shared.parameters))
        if models.shape[1] == memories:
            return models
        stack = models[:, [0] * memories] if self._earlier is None else self._earlier.copy()
        for at, forecaster in enumerate(self._forecasters):
            stack[at, forecaster.memories.chosen or 0] = models[at, 0]
        return stack

    def _figures(self) -> list[dict[str, Any]]:
        """Those that may leave the node."""
        return self._released if self._held else [each.figures() for each in self._forecasters]

    def recent_errors(self) -> Errors:
        if self._held:
            return Errors(*map(self._released[0].get, Errors._fields))
        return self._first.scorecard.errors()

    def _note_curve(self) -> None:
        if self._maker.last_row >= self.errors.due_at:
            error = self.recent_errors().mse
            if error is not None:
                self.errors.note(self._maker.last_row, error)

    def _notices(self) -> Iterator[Notice]:
        is_compared = self._settings.sharing != "auto" and not self._learning.is_apart
        if is_compared and any(each["is_worse"] for each in self._figures()):
            yield worse_than_alone(
                self._stores[0].setting[0] if len(self._first.shared.stores) == 1 else None
            )
        if self._held and len(self._stores) > 1:
            text = f"by its policy, {NODE} gives its rows only to the network's longest memory"
            yield Notice("guarded memories", f"{text}, so that is the one in the estimate")
        if self.setup.design.local and self.counts.predicted and not self.counts.rows:
            text = f"{NODE} predicts nothing, since it has learnt no row to decide its local terms"
            yield fault("no local terms", text)
        if self._maker.past:
            yield from self._maker.past.step_notices(self._network_step)
        yield from self._stores[self._first.memories.chosen or 0].notices()

    def elapse(self, seconds: float) -> None:
        self._learning.seconds += seconds
        for forecaster in self._forecasters:
            forecaster.own.elapse(seconds)
        for store in self._stores:
            store.elapse(seconds)

    def state(self) -> dict[str, Any]:
        counts = self.counts
        return self._maker.state() | {
            "counts": [counts.rows, counts.skipped, counts.set_aside, counts.predicted],
            "causes": dict(counts.skipped_by),
            "horizons": [each.state() for each in self._forecasters],
            "quarantined": counts.quarantined,
            "learning": self._learning.state(),
            "released": self._released[0] if self._held else None,
            "unanswered": self._waiting.state(),
        }

    def restore(self, state: dict[str, Any]) -> None:
        state = upgraded(state, self.setup.design.target_name)
        counts = self.counts
        counts.rows, counts.skipped, counts.set_aside, counts.predicted = map(int, state["counts"])
        counts.skipped_by.update(state["causes"])
        self._maker.restore(state)
        self.last_row = self._maker.last_row
        for forecaster, each in zip(self._forecasters, state["horizons"], strict=True):
            forecaster.restore(each)
        counts.quarantined = int(state["quarantined"])
        self._learning.restore(state["learning"])
        self._waiting.restore(state["unanswered"])
        if state["released"] and len(state["released"]["usual"]) == len(self._stores):
            self._released = [state["released"]]

    def moments(self, metric: MetricKind, needs: Totals | None = None) -> Totals:
        step = self._maker.past and self._maker.past.usual_step()
        return totals_of(self._shared, self._figures(), metric) | {"step": Max(step or 0.0)}

    def agree(self, totals: Totals, metric: MetricKind, path: PenaltyPath | None) -> Agreement:
        return self._agree(totals, metric, is_last=True)

    def agree_for_now(self, totals: Totals, metric: MetricKind) -> Agreement:
        return self._agree(totals, metric, is_last=False)

    def _agree(self, totals: Totals, metric: MetricKind, is_last: bool) -> Agreement:
        agreement = agreement_of(self._shared, self._settings.horizons, totals, metric, is_last)
        return replace(agreement, step=max(float(values_of(totals)["step"]), 0.0))

    def local_fit(self, agreement: Agreement, members: int) -> LocalFit:
        on_begin = partial(self._begin, agreement, members)
        return StreamFit(self._shared, agreement, members, self.parameters, self._present, on_begin)

    def _begin(self, agreement: Agreement, members: int, model: Array | None) -> None:
        self._earlier = self._unstacked(model)
        self._members = members
        if self._quarantine:
            self._quarantine.count_members(members)
        self._network_step = agreement.step
        for forecaster, memories in zip(self._forecasters, agreement.horizons, strict=True):
            forecaster.memories = memories

    def _present(self, model: Array) -> ModelOutput:
        models = self._unstacked(model)
        assert models is not None
        with np.errstate(all="ignore"):
            return self._presenter.present(models, self._figures(), self._network_step)


def _check_size(setup: Setup, parameters: int, models: int) -> None:
    if models > 1 and parameters * models > MAX_PARAMETERS:
        raise InputError(
            f"{models} models, for the job's memories and horizons, of {parameters:,} parameters "
            f"each are past the limit of {MAX_PARAMETERS:,}: give a number for the memory"
        )
    if models > 1 and setup.job.run.method in ("printed", "diffusion"):
        method = quoted(setup.job.run.method)
        raise InputError(f'run.method = {method} has one model, so no "auto" and one horizon')
