"""Cross-validation, which chooses the penalty or judges one model, while ADMM is paused.

For a quadratic cost, one sum brings every fold's moments, and the root solves the whole path.
For any other, each value of the penalty has its own config. All the folds take Newton steps at
once, each from its model for the value before, and are then scored on the rows that they left out.

The scores so far are in the config, and each fold's search is in the ask. So a root that has
restarted loses only a few probes.
"""

import operator
from functools import partial
from typing import Any

import numpy as np
from msgspec.structs import replace

from node_service.learners.glm.qr_store import QrStore
from node_service.learners.glm.row_store import RowStore
from node_service.learners.glm.settings import Reporting
from node_service.learners.glm.statistics import auc
from node_service.learners.glm.statistics.folds import (
    fold_metrics,
    fold_score,
    path_details,
    scoring_of,
)
from node_service.learners.glm.statistics.metrics import FitSums
from node_service.learners.glm.table_store import AgreedGlm
from node_service.learners.numerics.quadratic_path import FoldedRegression
from node_service.network.totals import Totals, prefixed, sums, values_of, within
from node_service.solve.messages import (
    Ask,
    Asking,
    PenaltyPath,
    Probe,
    Verdict,
)
from node_service.solve.objective import NOT_FINITE, Objective
from node_service.solve.stopping.criterion import StoppingTest
from node_service.solve.stopping.newton_search import NewtonSearch
from protocol.errors import InputError, counted, quoted, require_shape
from protocol.job import Run
from protocol.limits import MAX_MESSAGE_BYTES
from protocol.notices import Notice
from protocol.peer import Array, Message


class FoldFit(Message, frozen=True, tag=True):
    """A model that was fitted without one fold, and is to be scored on it."""

    model: Array
    # Why the fit did not converge, if it did not.
    reason: str = ""
    # For a classifier whose AUC is wanted, the bins of its histograms. None gives the usual ones.
    edges: Array | None = None


class AskFolds(Ask, frozen=True):
    """For each fold, a probe of the other folds' cost, or the fit of a model to it.

    With no tasks, it asks for each fold's second moments.
    """

    kind = "fold sums"
    tasks: tuple[Probe | FoldFit, ...] = ()


class CrossValidation:
    """Scores the values that one config covers."""

    def __init__(
        self, agreed: AgreedGlm, settings: Reporting, run: Run, hides_scores: bool
    ) -> None:
        path = agreed.agreement.path
        assert path is not None
        self._hides_scores = hides_scores
        self._tuning = settings.tuning
        is_wanted = scoring_of(settings) == "roc_auc" or not self._tuning
        self._is_ranked = agreed.glm.family.is_classifier and is_wanted
        self._agreed = agreed
        self._glm = agreed.glm
        self._settings = settings
        self._preconditioner = agreed.agreement.preconditioner
        self._path = path
        self._tolerance = run.tolerance or Run().tolerance
        require_shape(len(path.scores) <= len(path.values) and len(path.folds) > 1)

    def details(self) -> dict[str, Any]:
        return path_details(self._settings, self._path) if self._path.is_finished else {}

    def accepts(self, ask: AskFolds, objective: Objective) -> bool:
        count = 0 if self._glm.store.is_quadratic else len(self._path.folds)
        classes = len(self._agreed.agreement.classes)
        return len(ask.tasks) == count and all(
            objective.accepts(task)
            if isinstance(task, Probe)
            else objective.is_model(task.model) and auc.are_edges(task.edges, classes)
            for task in ask.tasks
        )

    def answer(self, ask: AskFolds) -> Totals:
        """This is all that leaves a node for cross-validation, after its moments."""
        store = self._glm.store
        if isinstance(store, QrStore):
            moments = (store.fold_moments(fold, self._preconditioner) for fold in self._path.folds)
            return sums({str(at): each for at, each in enumerate(moments)})
        assert isinstance(store, RowStore)
        totals: Totals = {}
        is_last = not any(isinstance(task, Probe) for task in ask.tasks)
        for at, (fold, task) in enumerate(zip(self._path.folds, ask.tasks, strict=True)):
            if isinstance(task, Probe):
                own = self._training(fold, store.with_rows(~store.is_in_fold(fold))).answer(task)
            else:
                own = self._held_out_sums(store, fold, task) if is_last else {}
            totals |= prefixed(str(at), own)
        return totals

    def _held_out_sums(self, whole: RowStore, fold: str, fit: FoldFit) -> Totals:
        store = whole.held_out(fold)
        model = self._agreed.at(fit.model)
        own: dict[str, Any] = store.fit_sums(model)
        own["unscored"] = float(whole.is_in_fold(fold).sum()) - own["rows"]
        if self._is_ranked:
            own |= auc.ranking_sums(store.ranking(model), fit.edges, self._hides_scores)
        return sums(own)

    def _training(self, fold: str, store: RowStore) -> Objective:
        """A penalty that grows with the rows must count only those of the other folds."""
        weight = sum(each for name, each in self._path.folds.items() if name != fold)
        preconditioner = replace(self._preconditioner, weight=weight)
        members = self._agreed.parametrisation.members
        parametrisation = self._glm.parametrisation(preconditioner, members)
        return store.objective(self._glm.family, parametrisation)

    def run(self, pending: AskFolds | None) -> Asking[PenaltyPath]:
        """Returns the path with more scores. Raises `InputError` if there can be none."""
        size = len(self._glm.parameters) + 2
        if 8 * len(self._path.folds) * size**2 > MAX_MESSAGE_BYTES / 2:
            raise InputError("too many folds and parameters for one message: use fewer folds")
        if self._glm.store.is_quadratic:
            return self._score_from_moments()
        if not self._preconditioner.follows_curvature:
            raise InputError('cross-validation of this learner needs run.metric = "full"')
        return self._score_one_value(pending)

    def _score_from_moments(self) -> Asking[PenaltyPath]:
        pooled = values_of((yield AskFolds()))
        moments = [pooled[str(at)] for at in range(len(self._path.folds))]
        if any(each is None for each in moments):
            raise InputError(f"in cross-validation, {NOT_FINITE}")
        regression = FoldedRegression(moments, self._glm.intercept)
        penalty_at = self._glm.regulariser.at
        values: tuple[float, ...] = (self._glm.regulariser.strength,)
        if self._tuning:
            unit = penalty_at(1.0, regression.weight)
            values = self._tuning.listed_values() or regression.path(unit)
        penalties = [partial(penalty_at, value) for value in values]
        by_fold = []
        for at, held_out in enumerate(moments):
            of_fold = {
                "weight": float(held_out[0, 0]),
                "deviation": float(held_out[0, -1]),
                "squared_deviation": float(held_out[-1, -1]),
            }
            errors = regression.held_out_errors(at, penalties)
            by_fold.append([of_fold | {"squared_error": each} for each in errors])
        if not self._tuning:
            return self._judged(self._path, [each[0] for each in by_fold])
        by_value = zip(*by_fold, strict=True)
        scores = tuple(tuple(fold_score(self._settings, x) for x in each) for each in by_value)
        return replace(self._path, values=values, scores=scores)

    def _judged(self, path: PenaltyPath, by_fold: list[FitSums]) -> PenaltyPath:
        """Where nothing is chosen, the path has one value, which stands for the job's own."""
        scores = tuple(fold_score(self._settings, each) for each in by_fold)
        metrics = tuple(fold_metrics(self._glm.family, each) for each in by_fold)
        return replace(path, values=(0.0,), scores=(scores,), metrics=metrics)

    def _score_one_value(self, pending: AskFolds | None) -> Asking[PenaltyPath]:
        tasks: list[Any] = list(pending.tasks) if pending else [None] * len(self._path.folds)
        unfinished = (at for at, task in enumerate(tasks) if not isinstance(task, FoldFit))
        searches = {at: self._search(at, tasks[at]) for at in unfinished}
        for at, search in searches.items():
            tasks[at] = next(search)
        totals = yield AskFolds(tuple(tasks))
        while searches:
            for at in list(searches):
                try:
                    tasks[at] = searches[at].send(within(str(at), totals))
                except StopIteration as end:
                    tasks[at] = FoldFit(end.value.model, end.value.reason.partition(";")[0])
                    del searches[at]
            totals = yield AskFolds(tuple(tasks))
        while (finer := self._with_finer_edges(tasks, totals)) is not None:
            tasks = finer
            totals = yield AskFolds(tuple(tasks))
        return self._with_scores(tasks, totals)

    def _with_finer_edges(self, fits: list[FoldFit], totals: Totals) -> list[FoldFit] | None:
        """None if every fold's AUC is known well enough, or none is wanted."""
        store = self._glm.store
        assert isinstance(store, RowStore)
        finer = list(fits)
        for at, fit in enumerate(fits if self._is_ranked else ()):
            pooled = values_of(within(str(at), totals))
            if pooled["unranked"] and scoring_of(self._settings) == "roc_auc":
                raise InputError("a site's policy keeps its scores back, and roc_auc needs them")
            ranking = store.with_rows(slice(0)).ranking(self._agreed.at(fit.model))
            if (edges := auc.further_edges(ranking, fit.edges, pooled)) is not None:
                finer[at] = replace(fit, edges=edges)
        return None if all(map(operator.is_, finer, fits)) else finer

    def _search(self, at: int, pending: Probe | None) -> Asking[Verdict]:
        glm = self._glm
        assert isinstance(glm.store, RowStore)
        objective = self._training(list(self._path.folds)[at], glm.store.with_rows(slice(0)))
        test = StoppingTest(objective, self._preconditioner, self._tolerance, glm.parameters)
        search = NewtonSearch(test, glm.regulariser.for_more)
        if pending and pending.reached is not None:
            return search.resume(pending)
        earlier = [each for each in self._path.models[at : at + 1] if objective.is_model(each)]
        return search.run(objective.points_of(np.array(earlier))[0] if earlier else None)

    def _with_scores(self, fits: list[FoldFit], totals: Totals) -> PenaltyPath:
        path = self._path
        by_fold = [values_of(within(str(at), totals)) for at in range(len(fits))]
        tuning = self._tuning
        setting = "its settings"
        if tuning:
            setting = f"learner.{tuning.tuned_key} = {self._glm.regulariser.strength:g}"
        notices = [
            Notice(
                "cross-validation",
                f"in cross-validation, the fit without the fold {quoted(fold)} did not converge at "
                f"{setting}, and was scored as it stood: {fit.reason}",
            )
            for fold, fit in zip(path.folds, fits, strict=True)
            if fit.reason
        ]
        notices = notices[:1]
        if unscored := round(sum(each["unscored"] or 0 for each in by_fold)):
            text = (
                f"cross-validation does not score {counted(unscored, 'row')}, whose local "
                "coefficients no row of another fold decides"
            )
            notices.append(Notice("unscored rows", text))
        if not tuning:
            return self._judged(replace(path, notices=tuple(notices)), by_fold)
        scores = tuple(fold_score(self._settings, each) for each in by_fold)
        if None in scores and not notices:
            text = f"cross-validation passed over {setting}: some fold's score is not finite"
            notices.append(Notice("cross-validation", text))
        return replace(
            path,
            values=tuning.listed_values() or tuning.automatic_path(),
            scores=(*path.scores, scores),
            models=tuple(fit.model for fit in fits),
            notices=path.notices or tuple(notices),
        )
