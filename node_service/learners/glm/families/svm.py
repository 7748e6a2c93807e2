"""A support vector machine for two classes, as scikit-learn's `SVC` on the pooled rows.

    sum_i f_i(s) = |slopes|^2 / (2 C) + sum over rows of max(0, 1 - y h's)

With the RBF kernel, h is a set of random Fourier features that the root draws for all. Their inner
products approach the kernel, and they are nobody's rows. `hinge.py` has the prox.
Source: the chapter, section 3.2.2; Rahimi and Recht, "Random features for large-scale kernel
machines", 2007.
"""

import dataclasses
from functools import partial
from typing import Annotated, Any, Literal

import numpy as np
from msgspec import Meta

from node_service.learners.glm.families.hinge import Hinge
from node_service.learners.glm.learner import TableGlm, glm_spec, row_store
from node_service.learners.glm.model import Glm, Regulariser
from node_service.learners.glm.prediction import linear_predictor
from node_service.learners.glm.row_store import RowStore
from node_service.learners.glm.settings import Classification
from node_service.learners.glm.table_store import TableStore
from node_service.learners.numerics.newton import Penalty
from node_service.learners.spec import Predictor
from node_service.network.totals import Totals, values_of
from node_service.solve.learner import LocalFit, MetricKind, Setup
from node_service.solve.messages import Agreement, Preconditioner
from protocol.errors import InputError, require_shape
from protocol.job import Data
from protocol.limits import MAX_MAGNITUDE
from protocol.peer import Array
from protocol.result import Result
from protocol.settings import Positive, Seed


class Settings(Classification, frozen=True):
    scorings = ("accuracy", "roc_auc")

    kernel: Literal["linear", "rbf"] = "linear"
    # In exp(-gamma |x - x'|^2). None scales each column by its own pooled spread.
    gamma: Positive | None = None
    # How many random features stand for the kernel. More are closer to it, and slower.
    n_components: Annotated[int, Meta(ge=1, le=500)] = 100
    random_state: Seed = 0

    def check(self, data: Data) -> None:
        super().check(data)
        if self.kernel == "rbf" and not data.intercept:
            raise InputError("the rbf kernel needs data.intercept")
        if max(self.listed_values(), default=0.0) > MAX_MAGNITUDE:
            raise InputError(f"svm needs a learner.C of at most {MAX_MAGNITUDE:g}")


def draw_waves(centre: Array, rates: Array, count: int, seed: int) -> Array:
    """For the kernel exp(-sum(rates * (x - x')^2)): each row is frequencies, then a phase."""
    random = np.random.default_rng(seed)
    frequencies = random.normal(size=(count, len(rates))) * np.sqrt(2 * rates)
    phases = random.uniform(0, 2 * np.pi, count) - frequencies @ centre
    return np.column_stack([frequencies, phases])


def wave_features(waves: Array, features: Array) -> Array:
    return np.asarray(np.sqrt(2 / len(waves)) * np.cos(features @ waves[:, :-1].T + waves[:, -1]))


class KernelSvm(TableGlm):
    """Its preconditioner holds the waves, whose features need no scaling."""

    _settings: Settings

    def _preconditioner(
        self, glm: Glm[TableStore], totals: Totals, metric: MetricKind
    ) -> Preconditioner:
        settings = self._settings
        pooled = values_of(totals)["features"]
        width = len(glm.names)
        norms = np.linalg.norm(np.atleast_2d(pooled.factor), axis=0) * np.ones(width)
        scaled = pooled.weight / width / np.where(norms > 0, norms, np.inf) ** 2
        rates = np.full(width, settings.gamma) if settings.gamma else scaled
        centre = pooled.mean if len(pooled.mean) else np.zeros(width)
        count = settings.n_components
        return Preconditioner(
            origin=np.zeros(count),
            basis=np.ones(count),
            spread=np.ones(count),
            curvature=pooled.weight / count + glm.regulariser.penalty(pooled.weight).l2,
            strong_convexity=0.0,
            weight=pooled.weight,
            extra=draw_waves(centre, rates, count, settings.random_state),
            follows_curvature=metric == "full",
        )

    def _fit_of(
        self, glm: Glm[TableStore], agreement: Agreement, members: int, details: dict[str, Any]
    ) -> LocalFit:
        waves = np.asarray(agreement.preconditioner.extra)
        require_shape(waves.shape == (self._settings.n_components, len(glm.names) + 1))
        assert isinstance(glm.store, RowStore)
        names = tuple(f"wave {at + 1}" for at in range(len(waves)))
        store = glm.store.with_features(wave_features(waves, glm.store.features))
        mapped = dataclasses.replace(glm, names=names, store=store)
        details = details | {"features": list(glm.names), "waves": waves.tolist()}
        return super()._fit_of(mapped, agreement, members, details)


def _build(settings: Settings, setup: Setup) -> TableGlm:
    regulariser = Regulariser(lambda c, weight: Penalty(l2=1 / c), settings.strength)
    learner = KernelSvm if settings.kernel == "rbf" else TableGlm
    return learner(settings, setup, Hinge(), regulariser, row_store(settings, setup))


def _predictor(result: Result) -> Predictor:
    if "waves" not in result.details:
        return linear_predictor(result, Hinge())
    waves = np.array(result.details["waves"])
    return linear_predictor(result, Hinge(), partial(wave_features, waves))


_LINEAR = glm_spec(Settings, lambda settings: Hinge(), takes_offset=False)
SPEC = dataclasses.replace(_LINEAR, build=_build, predictor=_predictor)
