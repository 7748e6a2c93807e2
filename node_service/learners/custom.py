"""A user's own cost for a linear model: by its value and gradient, or by its proximal step."""

import math
from typing import Any, ClassVar, get_type_hints

import msgspec
import numpy as np
from msgspec.structs import replace

from node_service.learners.linear.base import Regression
from node_service.learners.linear.prediction import linear_predictor
from node_service.learners.numerics.newton import Loss as LossFunction
from node_service.learners.numerics.newton import Penalty, Smooth, Terms
from node_service.learners.numerics.whitening import model_map
from node_service.solve.learner import Learner, MetricKind, Predictor
from node_service.solve.objective import LocalObjective
from protocol.errors import InputError, quoted
from protocol.job import Data
from protocol.peer import Array, Evaluation, Moments, Preconditioner
from protocol.result import Result

_DIFFERENCE = 1e-6


class Loss:
    """Subclass this with a `kind`, and one of the two methods. The cost must be convex.

    Annotated attributes with defaults become the job's `[learner]` keys. `features` holds one
    node's rows, and ends in a column of ones unless the job has no intercept.
    """

    kind: ClassVar[str]
    # How many nodes are present. Divide any term that belongs to all, such as a prior, by it.
    nodes: int = 1
    defined: ClassVar[dict[str, type["Loss"]]] = {}

    def __init_subclass__(cls) -> None:
        if "kind" in vars(cls):
            Loss.defined[cls.kind] = cls

    def value_and_gradient(
        self, model: Array, features: Array, target: Array
    ) -> tuple[float, Array]:
        """Evaluate a smooth cost.

        Args:
            model: The coefficients, one for each column of `features`.
            features: One node's rows, ending in a column of ones unless the job has no intercept.
            target: Those rows' targets.

        Returns:
            The cost, summed over the rows, and its gradient with respect to `model`.
        """
        raise NotImplementedError

    def proximal(self, point: Array, penalty: float, features: Array, target: Array) -> Array:
        """Take the proximal step of a cost that need not be smooth.

        Args:
            point: The model to stay near.
            penalty: The weight on the distance from it.
            features: One node's rows, ending in a column of ones unless the job has no intercept.
            target: Those rows' targets.

        Returns:
            The model that minimises the cost plus penalty / 2 * |model - point|^2.
        """
        raise NotImplementedError

    def link(self, linear: Array) -> Array:
        """Turn linear scores into predictions.

        Args:
            linear: `features @ model`.

        Returns:
            One prediction for each score.
        """
        return linear


class _Custom(Regression):
    loss_type: ClassVar[type[Loss]]

    class Settings(Regression.Settings, frozen=True):
        def check(self, data: Data) -> None:
            super().check(data)
            if self.column:
                raise InputError("a loss of your own takes no weight or variance column")

    def __init__(self, settings: Settings, data: Data) -> None:
        super().__init__(settings, data)
        self._own = _configured(self.loss_type, msgspec.structs.asdict(settings))

    def _start(self, mean: float, variance: float) -> tuple[float, float]:
        return 0.0, 1.0

    def moments(self, metric_kind: MetricKind) -> Moments:
        moments = super().moments(metric_kind if self.has_gradient else "scalar")
        return replace(moments, tally=np.zeros(3))

    def preconditioner(self, pooled: Moments, metric_kind: MetricKind) -> Preconditioner:
        return super().preconditioner(pooled, metric_kind if self.has_gradient else "scalar")

    def _keeps_every_direction(self, weight: float) -> bool:
        """A prior may tell collinear columns apart."""
        return True

    def objective(self, preconditioner: Preconditioner, members: int) -> LocalObjective:
        self._own.nodes = members
        self._rows = np.column_stack([self._features, np.ones((self.rows, int(self._intercept)))])
        if not self.has_gradient:
            return _Proximal(self, preconditioner)
        return _Differenced(
            self._loss(preconditioner),
            self.parameter_map(preconditioner),
            Penalty(),
            preconditioner,
            members,
        )

    def call(self, method: str, model: Array, *arguments: float) -> Any:
        """Whatever goes wrong in the user's code ends the job with one message."""
        try:
            answer = getattr(self._own, method)(model.copy(), *arguments, self._rows, self._target)
            *value, vector = answer if method == "value_and_gradient" else (answer,)
            return *map(float, value), np.asarray(vector, float).reshape(model.shape)
        except Exception as error:
            raise InputError(f"{self.loss_type.__name__}.{method} failed: {error!r}") from None

    def _loss(self, preconditioner: Preconditioner) -> LossFunction:
        matrix, offset, _ = model_map(preconditioner, self._intercept)

        def gradient_at(point: Array) -> tuple[float, Array]:
            value, gradient = self.call("value_and_gradient", matrix @ point + offset)
            return value, gradient @ matrix

        def loss(point: Array) -> Terms:
            def hessian() -> Array:
                length = _DIFFERENCE * max(float(np.abs(point).max()), 1e-3)
                nudges = length * np.eye(len(point))
                rows = np.array(
                    [gradient_at(point + each)[1] - gradient_at(point - each)[1] for each in nudges]
                )
                return np.asarray(np.nan_to_num(rows + rows.T, posinf=0, neginf=0) / (4 * length))

            return Terms(*gradient_at(point), hessian)

        return loss

    @classmethod
    def predictor(cls, result: Result) -> Predictor:
        predictor = linear_predictor(result, _configured(cls.loss_type, result.settings).link)
        return predictor._replace(scores=predictor.apply, link=np.asarray)


class _Differenced(Smooth):
    """Its Hessian comes from differences of gradients, which lose digits."""

    _hessian_precision = 1e-9
    may_be_flat = True


class _Proximal(LocalObjective):
    # With no metric, a small residual says little, so it must be very small.
    nonsmooth_margin = 1e-5

    def __init__(self, learner: _Custom, preconditioner: Preconditioner) -> None:
        size = len(learner.parameters)
        self.matrix = np.eye(size)
        self.offset = np.zeros(size)
        self.spread = np.ones(size)
        self._learner = learner
        self._latest: Array = np.zeros(size)
        self._subgradient: Array = np.zeros(size)
        self._stepped = False

    def prox(self, prox_point: Array, rho: float, previous: Array) -> Array:
        self._latest = np.asarray(self._learner.call("proximal", prox_point, rho)[0])
        if not np.isfinite(self._latest).all():
            raise InputError(
                f"{self._learner.loss_type.__name__}.proximal gave a value that is not finite"
            )
        self._subgradient = rho * (prox_point - self._latest)
        self._stepped = True
        return self._latest

    def evaluate(self, point: Array) -> Evaluation:
        gap = math.dist(self._latest, point) if self._stepped else math.inf
        return Evaluation(0.0, self._subgradient, gap=gap)


def _configured(loss_type: type[Loss], settings: dict[str, Any]) -> Loss:
    loss = loss_type()
    vars(loss).update({key: settings[key] for key in _keys(loss_type) if key in settings})
    return loss


def _keys(loss_type: type[Loss]) -> dict[str, Any]:
    inherited = get_type_hints(Loss)
    return {key: hint for key, hint in get_type_hints(loss_type).items() if key not in inherited}


def as_learner(loss_type: type[Loss]) -> type[Learner]:
    if (
        loss_type.proximal is Loss.proximal
        and loss_type.value_and_gradient is Loss.value_and_gradient
    ):
        raise InputError(f"{quoted(loss_type.__name__)} needs value_and_gradient or proximal")
    fields = [(key, hint, getattr(loss_type, key, None)) for key, hint in _keys(loss_type).items()]
    settings = msgspec.defstruct("Settings", fields, bases=(_Custom.Settings,), frozen=True)
    members = {
        "loss_type": loss_type,
        "Settings": settings,
        "has_gradient": loss_type.proximal is Loss.proximal,
    }
    return type(loss_type.__name__, (_Custom,), members)
