"""A support vector machine for two classes, as scikit-learn's `SVC` on the pooled rows.

    sum_i f_i(s) = |slopes|^2 / (2 C) + sum over rows of max(0, 1 - y h's)

With the RBF kernel, h is a set of random features that the root draws for all.

The nodes step the link form in `edge_state.py`, with the prox in `hinge.py`.
Source: the chapter, section 3.2.2; Rahimi and Recht, "Random features for large-scale kernel
machines", 2007.
"""

from functools import partial
from typing import Annotated, Literal

import numpy as np
from msgspec import Meta
from msgspec.structs import replace

from node_service.learners.classification.base import Classifier
from node_service.learners.classification.hinge import Hinge
from node_service.learners.classification.kernel import draw_waves, wave_features
from node_service.learners.linear.prediction import apply_linear
from node_service.learners.numerics.newton import ParameterMap, Penalty
from node_service.solve.learner import MetricKind, ModelOutput, Predictor
from node_service.solve.objective import LocalObjective
from protocol.errors import InputError
from protocol.job import Data
from protocol.limits import MAX_MAGNITUDE
from protocol.peer import Array, Moments, Preconditioner
from protocol.result import Result
from protocol.settings import Positive, Seed


class Svm(Classifier):
    class Settings(Classifier.Settings, frozen=True):
        scorings = ("accuracy",)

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

    target_kind = "margin"
    is_likelihood = False

    def __init__(self, settings: Settings, data: Data) -> None:
        super().__init__(settings, data)
        self._settings = settings

    def penalty(self, weight: float) -> Penalty:
        return Penalty(l2=1 / self.strength)

    def preconditioner(self, pooled: Moments, metric_kind: MetricKind) -> Preconditioner:
        preconditioner = super().preconditioner(pooled, metric_kind)
        settings = self._settings
        if len(preconditioner.labels) > 2:
            raise InputError(
                f"svm needs two classes, and there are {len(preconditioner.labels)}: "
                "choose some with data.positive, or use logistic"
            )
        if settings.kernel == "linear":
            return preconditioner
        norms = np.linalg.norm(np.atleast_2d(pooled.r_factor), axis=0) * np.ones(self.width)
        scaled = pooled.weight / self.width / np.where(norms > 0, norms, np.inf) ** 2
        rates = np.full(self.width, settings.gamma) if settings.gamma else scaled
        centre = preconditioner.origin[:-1] if len(preconditioner.origin) else np.zeros(self.width)
        waves = draw_waves(centre, rates, settings.n_components, settings.random_state)
        curvature = pooled.weight / len(waves) + 1 / self.strength
        return replace(
            preconditioner, extra=waves, curvature=curvature, warnings=self._label_warnings(pooled)
        )

    def objective(self, preconditioner: Preconditioner, members: int) -> LocalObjective:
        if preconditioner.extra is None:
            design = self._design(preconditioner)[0]
            parameter_map = self.parameter_map(preconditioner)
        else:
            count = len(preconditioner.extra)
            design = np.column_stack(
                [wave_features(preconditioner.extra, self._features), np.ones(len(self._features))]
            )
            parameter_map = ParameterMap(
                np.eye(count + 1), np.zeros(count + 1), np.ones(count + 1), np.arange(count)
            )
        signed = design * (2 * self._outcomes(preconditioner) - 1)[:, None]
        return Hinge(
            signed,
            self._loss_weights(preconditioner),
            parameter_map,
            self.penalty(preconditioner.weight),
            preconditioner,
            members,
        )

    def _scores(self, model: Array, preconditioner: Preconditioner) -> Array:
        if preconditioner.extra is None:
            return super()._scores(model, preconditioner)
        return _kernel_scores(model, preconditioner.extra, self._features)

    def _typical_scores(self, model: Array, preconditioner: Preconditioner) -> tuple[Array, float]:
        if preconditioner.extra is None:
            return super()._typical_scores(model, preconditioner)
        return np.zeros(()), 1.0  # the margin

    def parameter_names(self, preconditioner: Preconditioner) -> tuple[str, ...]:
        if preconditioner.extra is None:
            return self.parameters
        return (*(f"wave {at + 1}" for at in range(len(preconditioner.extra))), "intercept")

    def present(self, model: Array, preconditioner: Preconditioner) -> ModelOutput:
        shown = super().present(model, preconditioner)
        if preconditioner.extra is None:
            return shown
        details = shown.details | {
            "features": list(self._names),
            "waves": preconditioner.extra.tolist(),
        }
        return shown._replace(details=details)

    @classmethod
    def predictor(cls, result: Result) -> Predictor:
        if "waves" not in result.details:
            return super().predictor(result)
        waves = np.array(result.details["waves"])
        scores = partial(_kernel_scores, np.array(result.estimate), waves)
        return cls._predictor_from(result, result.details["features"], scores)


def _kernel_scores(model: Array, waves: Array, features: Array) -> Array:
    return apply_linear(model, wave_features(waves, features))
