"""The learner that fits a `Glm` to a whole table, and the spec of each such learner."""

import dataclasses
import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

import numpy as np
from msgspec.structs import replace

from node_service.data.design.classes import Classes
from node_service.data.design.design import Batch, Design
from node_service.data.design.levels import level_notices
from node_service.learners.glm.family import Family, Likelihood, Shaped, has_fitted_shape
from node_service.learners.glm.local_fit import GlmFit
from node_service.learners.glm.local_terms.elimination import SharedGlm, Split
from node_service.learners.glm.local_terms.store import ProfiledStore
from node_service.learners.glm.model import Glm, Regulariser
from node_service.learners.glm.prediction import linear_predictor
from node_service.learners.glm.row_store import RowStore
from node_service.learners.glm.settings import (
    Alpha,
    Classification,
    Regression,
    Reporting,
    Tuning,
    needs_each_row,
)
from node_service.learners.glm.statistics.cross_validation import AskFolds
from node_service.learners.glm.statistics.folds import folds_in, strength_on
from node_service.learners.glm.statistics.shape import AskShape
from node_service.learners.glm.table_store import AgreedGlm, TableStore
from node_service.learners.numerics.newton import Penalty
from node_service.learners.spec import BATCH_METHODS, Input, Predictor, Sends, Spec
from node_service.network.totals import Totals, Union, values_of
from node_service.solve.learner import LocalFit, MetricKind, Minimiser, Setup
from node_service.solve.messages import Agreement, PenaltyPath, Preconditioner
from protocol.errors import InputError, RowError, require_shape
from protocol.result import Result
from protocol.settings import parse_section


class TableGlm(Minimiser):
    asks = (AskFolds, AskShape)
    widest_full_metric = math.inf

    def __init__(
        self,
        settings: Regression,
        setup: Setup,
        family: Family,
        regulariser: Regulariser,
        store: TableStore,
    ) -> None:
        super().__init__(setup)
        data = setup.job.data
        self._settings = settings
        # It gains a column with each level that this node is the first to hold.
        self._design = setup.design
        self._glm = Glm(self._design.names, data.intercept, family, regulariser, store)
        self.parameters = self._glm.parameters
        self._is_validated = isinstance(settings, Reporting) and settings.is_cross_validated
        self._tuning = settings.tuning if isinstance(settings, Reporting) else None
        self._fold_rows: Counter[str] = Counter()
        self._classes: Classes | None = None
        if isinstance(settings, Classification):
            is_masked = setup.job.privacy.masked
            self._classes = Classes(
                data,
                site=None if is_masked else setup.site,
                is_balanced=settings.class_weight == "balanced",
                names_only_classes=setup.policy is not None and not is_masked,
            )

    def add(self, batch: Batch) -> None:
        if batch.design:
            self._glm = self._in_columns_of(batch.design)
            self._design = batch.design
        weights = np.ones(len(batch.features)) if batch.weights is None else batch.weights
        if self._classes:
            batch = dataclasses.replace(batch, target=self._classes.add(batch.labels, weights))
        else:
            assert batch.target is not None
            is_wrong = ~self._glm.family.is_possible(batch.target) & (weights > 0)
            if is_wrong.any():
                raise RowError(int(is_wrong.argmax()), self._glm.family.complaint)
        self._fold_rows.update({fold: len(places) for fold, places in batch.folds.items()})
        self._glm.store.add(batch)

    def finish(self) -> None:
        self._glm.store.finish()

    def _in_columns_of(self, design: Design) -> Glm[TableStore]:
        glm = dataclasses.replace(self._glm, names=design.names)
        if design.keys == self._design.keys:
            return glm
        store = glm.store.with_columns(design.places_in(self._design))
        return dataclasses.replace(glm, store=store)

    def _model_in(self, design: Design) -> Glm[TableStore]:
        """That whose coefficients the nodes share."""
        glm = self._in_columns_of(design)
        if not design.local:
            return glm
        assert isinstance(glm.store, RowStore)
        split = Split.of(design, glm.intercept)
        return SharedGlm.of(glm, split, ProfiledStore(glm.store, split))

    def _fitted(self, levels: Mapping[str, Iterable[str]]) -> Design:
        return self._design.fitted(levels, self.setup.job.data)

    def needs(self) -> Totals:
        needs = self._design.needs() | (self._classes.needs() if self._classes else {})
        if self._is_validated:
            needs["folds"] = Union(dict(self._fold_rows), self._glm.store.fold_weights())
        return needs

    def moments(self, metric: MetricKind, needs: Totals | None = None) -> Totals:
        design = self._design if needs is None else self._fitted(self._design.pooled_levels(needs))
        return self._model_in(design).moments(metric, design.keys)

    def agree(self, totals: Totals, metric: MetricKind, path: PenaltyPath | None) -> Agreement:
        design = self._fitted(self._design.pooled_levels(totals))
        listed = self.setup.job.data.levels or {}
        levels = {name: tuple(each) for name, each in design.levels.items() if name not in listed}
        notices = list(level_notices(levels))
        glm = self._model_in(design)
        strength = None
        if self._is_validated:
            path = path or PenaltyPath(folds_in(totals))
            notices += path.notices
        if self._tuning and path:
            strength = strength_on(path, self._tuning)
            glm = glm.with_strength(strength)
        classes: tuple[str, ...] = ()
        class_weights = None
        if self._classes:
            classes, class_weights, doubts = self._classes.fitted(totals)
            glm = dataclasses.replace(glm, family=glm.family.for_classes(classes))
            notices += doubts
            if len(classes) > 2 and needs_each_row(self.setup.job.data):
                raise InputError(
                    f"data.local and offsets need two classes, and there are {len(classes)}"
                )
        features = values_of(totals)["features"].in_columns(design.keys)
        made = self._preconditioner(glm, totals | {"features": features}, metric)
        made = replace(made, notices=(*made.notices, *notices))
        seeks_shape = has_fitted_shape(glm.family)
        return Agreement(
            made, levels, classes, class_weights, path, strength, seeks_shape=seeks_shape
        )

    def _preconditioner(
        self, glm: Glm[TableStore], totals: Totals, metric: MetricKind
    ) -> Preconditioner:
        made = glm.preconditioner(totals, metric)
        glm.parametrisation(made, members=1)  # which the family may refuse
        return made

    def local_fit(self, agreement: Agreement, members: int) -> LocalFit:
        design = self._fitted(agreement.levels)
        glm = self._model_in(design)
        details: dict[str, Any] = {"design": design.state()}
        if agreement.levels:
            details["levels"] = {name: list(each) for name, each in agreement.levels.items()}
        if self._classes:
            glm = self._with_classes(glm, self._classes, agreement)
            details["classes"] = list(agreement.classes)
        if agreement.class_weights is not None:
            details["class_weights"] = agreement.class_weights.tolist()
        require_shape((agreement.path is not None) == self._is_validated)
        require_shape((agreement.strength is None) == (self._tuning is None))
        if isinstance(glm.family, Shaped) and agreement.shape is not None:
            glm = dataclasses.replace(glm, family=glm.family.with_shape(agreement.shape))
        if agreement.strength is not None:
            glm = glm.with_strength(agreement.strength)
        return self._fit_of(glm, agreement, members, details)

    def _with_classes(
        self, glm: Glm[TableStore], classes: Classes, agreement: Agreement
    ) -> Glm[TableStore]:
        assert isinstance(glm.store, RowStore)
        weights = agreement.class_weights
        require_shape(weights is None or weights.shape == (len(agreement.classes),))
        store = glm.store.with_classes(classes.places_in(agreement.classes), weights)
        family = glm.family.for_classes(agreement.classes)
        return dataclasses.replace(glm, family=family, store=store)

    def _fit_of(
        self, glm: Glm[TableStore], agreement: Agreement, members: int, details: dict[str, Any]
    ) -> LocalFit:
        agreed = AgreedGlm(glm, agreement, glm.parametrisation(agreement.preconditioner, members))
        return GlmFit(agreed, self._settings, self.setup, details)


def row_store(settings: Regression, setup: Setup) -> TableStore:
    design = setup.design
    return RowStore(len(design.columns), setup.job.data.intercept, bool(design.model.offsets))


R = TypeVar("R", bound=Regression)


def glm_spec(
    settings: type[R],
    family: Callable[[R], Family],
    regulariser: Callable[[R], Regulariser] = lambda settings: Regulariser(),
    store: Callable[[R, Setup], TableStore] = row_store,
    takes_offset: bool = True,
) -> Spec:
    """`family`, `regulariser` and `store` make those parts from the job's settings."""

    def build(given: R, setup: Setup) -> TableGlm:
        return TableGlm(given, setup, family(given), regulariser(given), store(given, setup))

    def predictor(result: Result) -> Predictor:
        return linear_predictor(result, family(parse_section(settings, "learner", result.settings)))

    # Any other loss has kinks, or is a user's, and needs more than sums to be verified.
    is_likelihood = isinstance(family(settings()), Likelihood)
    return Spec(
        settings,
        build,
        Sends.SUMS,
        input=Input(
            finds_levels=True,
            takes_formula=True,
            takes_offset=takes_offset,
            takes_local=is_likelihood,
        ),
        methods=BATCH_METHODS,
        is_maskable=is_likelihood,
        predictor=predictor,
    )


def mean_loss_ridge(settings: Tuning) -> Regulariser:
    """As scikit-learn's generalised linear models: the mean loss, plus alpha / 2 * |slopes|^2."""
    return Regulariser(
        lambda alpha, weight: Penalty(l2=weight * alpha),
        settings.strength,
        for_more="raise learner.alpha",
    )


def spec_of_family(family: Likelihood) -> Spec:
    name = family.name.lower().replace(" ", "_")

    class Settings(Tuning, frozen=True):
        scorings = (f"neg_mean_{name}_deviance", "neg_mean_squared_error", "r2")
        alpha: Alpha = 1.0

    return glm_spec(Settings, lambda settings: family, mean_loss_ridge)
