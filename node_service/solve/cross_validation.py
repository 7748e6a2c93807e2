"""The root's cross-validation, which chooses the penalty while ADMM is paused.

For a quadratic cost, one sum brings every fold's moments, and the root solves the whole path.
For any other, each value of the penalty has its own config. All the folds take Newton steps at
once, each from its model for the value before, and are then scored on the rows that they left out.

The scores so far are in the config, and each fold's search is in the request. So a root that has
restarted loses only a few probes.
"""

from collections.abc import Generator
from contextlib import suppress
from typing import TypeAlias

import numpy as np
from msgspec.structs import replace

from node_service.learners.statistics.folds import (
    chosen_value,
    fold_names,
    fold_score,
    path_details,
)
from node_service.learners.statistics.settings import MAX_FOLDS, Tuning
from node_service.learners.statistics.supervised import Supervised
from node_service.solve.admm.iteration import points_of
from node_service.solve.learner import Learner, MetricKind, Minimiser
from node_service.solve.objective import NOT_FINITE, LocalObjective, RootIteration
from node_service.solve.stopping.criterion import StoppingTest
from node_service.solve.stopping.newton_search import NewtonSearch
from protocol.errors import InputError, quoted
from protocol.job import Run
from protocol.limits import MAX_MESSAGE_BYTES
from protocol.peer import (
    EvalRequest,
    Evaluation,
    FoldFit,
    FoldRequest,
    FoldResponse,
    Members,
    Moments,
    PenaltyPath,
    Preconditioner,
    SolverConfig,
    Sums,
    Termination,
)

Validating: TypeAlias = Generator[FoldRequest, FoldResponse, PenaltyPath]


def path_for(
    settings: Learner.Settings, pooled: Moments, members: Members, earlier: SolverConfig | None
) -> PenaltyPath | None:
    """None if there is no cross-validation. Scores are kept while the members stay the same."""
    if not (isinstance(settings, Tuning) and settings.is_cross_validated):
        return None
    if earlier and earlier.path and earlier.members.ids == members.ids:
        return replace(earlier.path, moments=pooled)
    return PenaltyPath(pooled)


def is_validating(path: PenaltyPath | None) -> bool:
    return path is not None and not (path.values and len(path.scores) == len(path.values))


def preconditioner_on(
    path: PenaltyPath | None, learner: Minimiser, pooled: Moments, metric_kind: MetricKind
) -> Preconditioner:
    """For the value to try next, or for the best once all are scored."""
    if path is None or not path.scores:
        return learner.preconditioner(pooled, metric_kind)
    strength = path.values[len(path.scores)] if is_validating(path) else chosen_value(path)
    preconditioner = learner.with_strength(strength).preconditioner(pooled, metric_kind)
    return replace(preconditioner, strength=strength)


def with_choice(
    verdict: Termination, settings: Learner.Settings, path: PenaltyPath | None
) -> Termination:
    """The verdict, with the scores and the value that they chose."""
    if path is None or not isinstance(settings, Tuning):
        return verdict
    warnings = (*verdict.warnings, path.warning) if path.warning else verdict.warnings
    details = verdict.details | path_details(settings, path)
    return replace(verdict, warnings=warnings, details=details)


def _training_objective(learner: Supervised, config: SolverConfig, fold: str) -> LocalObjective:
    """A penalty that grows with the rows must count only those of the other folds."""
    assert config.path is not None
    weights = config.path.moments.fold_weights
    weight = sum(weights[name] for name in weights if name != fold)
    return learner.objective(replace(config.preconditioner, weight=weight), len(config.members.ids))


def respond_to_folds(
    learner: Supervised, config: SolverConfig, request: FoldRequest
) -> FoldResponse:
    """One node's share. This is all that leaves it for cross-validation, after its moments."""
    assert config.path is not None
    preconditioner = config.preconditioner
    folds = fold_names(config.path.moments)
    if learner.is_quadratic:
        moments = (learner.fold_moments(fold, preconditioner) for fold in folds)
        return FoldResponse(tuple(Sums({}, {"moments": each}) for each in moments))
    parts: list[Evaluation | Sums] = []
    for fold, task in zip(folds, request.tasks, strict=True):
        if isinstance(task, EvalRequest):
            training = learner.split(fold, held_out=False)
            parts.append(_training_objective(training, config, fold).respond(task))
        else:
            held_out = learner.split(fold, held_out=True)
            parts.append(Sums(held_out.fit_sums(task.model, preconditioner), {}))
    return FoldResponse(tuple(parts))


class CrossValidation:
    """Scores the values that one config covers."""

    def __init__(self, learner: Minimiser, config: SolverConfig, run: Run) -> None:
        learner = learner.under(config.preconditioner)
        assert config.path is not None
        assert isinstance(learner, Supervised)
        assert learner.tuning is not None
        self._learner = learner
        self._settings = learner.tuning
        self._config = config
        self._path = config.path
        self._folds = fold_names(config.path.moments)
        self._tolerance = run.tolerance or Run().tolerance

    def run(self, pending: FoldRequest | None) -> Validating:
        """Returns the path with more scores. Raises `InputError` if there can be none."""
        self._check()
        if self._learner.is_quadratic:
            return (yield from self._score_from_moments())
        return (yield from self._score_one_value(pending))

    def _check(self) -> None:
        count = len(self._folds)
        if count < 2:
            raise InputError(
                "cross-validation needs two folds or more, but every usable row is in the fold "
                f"{quoted(self._folds[0])}"
            )
        if count > MAX_FOLDS:
            raise InputError(f"cross-validation: {count} folds is past the limit of {MAX_FOLDS}")
        preconditioner = self._config.preconditioner
        size = len(self._learner.parameter_names(preconditioner)) + 2
        if 8 * count * size**2 > MAX_MESSAGE_BYTES / 2:
            raise InputError("too many folds and parameters for one message: use fewer folds")
        if not (self._learner.is_quadratic or preconditioner.follows_curvature):
            raise InputError('cross-validation of this learner needs run.metric = "full"')

    def _score_from_moments(self) -> Validating:
        response = yield FoldRequest()
        totals = [part for part in response.parts if isinstance(part, Sums) and not part.non_finite]
        if len(totals) < len(self._folds):
            raise InputError(f"in cross-validation, {NOT_FINITE}")
        solved = self._learner.solve_path([total.arrays["moments"] for total in totals])
        scores = tuple(
            tuple(_finite(fold_score(self._settings, sums)) for sums in by_fold)
            for by_fold in solved.values()
        )
        return replace(self._path, values=tuple(solved), scores=scores)

    def _score_one_value(self, pending: FoldRequest | None) -> Validating:
        earlier = pending.tasks if pending else [None] * len(self._folds)
        searches = {
            at: self._search(at, task)
            for at, task in enumerate(earlier)
            if not isinstance(task, FoldFit)
        }
        tasks = [
            task if isinstance(task, FoldFit) else next(searches[at])
            for at, task in enumerate(earlier)
        ]
        response = yield FoldRequest(tuple(tasks))
        while searches:
            for at in list(searches):
                evaluation = response.parts[at]
                assert isinstance(evaluation, Evaluation)
                try:
                    tasks[at] = searches[at].send(evaluation)
                except StopIteration as end:
                    tasks[at] = _fit_of(end.value)
                    del searches[at]
            response = yield FoldRequest(tuple(tasks))
        return self._with_scores([task for task in tasks if isinstance(task, FoldFit)], response)

    def _search(self, at: int, pending: EvalRequest | None) -> RootIteration:
        learner = self._learner
        preconditioner = self._config.preconditioner
        objective = _training_objective(learner.without_rows(), self._config, self._folds[at])
        names = learner.parameter_names(preconditioner)
        test = StoppingTest(objective, preconditioner, self._tolerance, names)
        search = NewtonSearch(test, learner.penalty_advice, most_steps=None)
        if pending and pending.search:
            return search.resume(pending)
        start = None
        with suppress(IndexError, ValueError):
            (start,) = points_of(objective, self._path.models[at][None])
        return search.run(start)

    def _with_scores(self, fits: list[FoldFit], response: FoldResponse) -> PenaltyPath:
        path = self._path
        scores = tuple(
            _finite(fold_score(self._settings, part.numbers))
            if isinstance(part, Sums) and not part.non_finite
            else None
            for part in response.parts
        )
        setting = f"learner.{self._settings.tuned_key} = {self._learner.strength:g}"
        warnings = (
            f"in cross-validation, the fit without the fold {quoted(fold)} did not converge at "
            f"{setting}, and was scored as it stood: {fit.reason}"
            for fold, fit in zip(self._folds, fits, strict=True)
            if fit.reason
        )
        return replace(
            path,
            values=self._settings.listed_values() or self._learner.automatic_path(),
            scores=(*path.scores, scores),
            models=tuple(fit.model for fit in fits),
            warning=path.warning or next(warnings, ""),
        )


def _fit_of(verdict: Termination) -> FoldFit:
    assert verdict.model is not None
    return FoldFit(verdict.model, verdict.reason.partition(";")[0])


def _finite(score: float | None) -> float | None:
    return score if score is not None and np.isfinite(score) else None
