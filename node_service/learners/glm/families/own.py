"""A user's own cost for a linear model: by its value and gradient, or by its proximal step."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, get_type_hints

import msgspec
import numpy as np

from node_service.learners.glm.family import Family, WorkingRows
from node_service.learners.glm.learner import glm_spec
from node_service.learners.glm.settings import Regression
from node_service.learners.numerics.newton import Loss as LossFunction
from node_service.learners.numerics.newton import Parametrisation, Smooth, Terms
from node_service.learners.spec import Sends, Spec
from node_service.solve.objective import Coordinates, Evaluation, Objective
from protocol.errors import InputError, quoted
from protocol.job import Data
from protocol.peer import Array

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


class _Settings(Regression, frozen=True):
    def check(self, data: Data) -> None:
        super().check(data)
        if self.column:
            raise InputError("a loss of your own takes no weight or variance column")


class _OwnFamily(Family):
    uses_target_moments = False
    keeps_every_direction = True

    def __init__(self, loss_type: type[Loss], settings: _Settings) -> None:
        self._loss = loss_type()
        vars(self._loss).update({key: getattr(settings, key) for key in _keys(loss_type)})
        self.metric = None if _has_gradient(loss_type) else "scalar"

    def mean(self, scores: Array) -> Array:
        return self._loss.link(scores)

    def start(self, mean: float, variance: float) -> tuple[float, float]:
        return 0.0, 1.0

    def details(self, model: Array) -> dict[str, Any]:
        return {"own_loss": type(self._loss).__name__}

    def objective(self, rows: WorkingRows, parametrisation: Parametrisation) -> Objective:
        self._loss.nodes = parametrisation.members
        count, width = rows.features.shape
        size = len(parametrisation.coordinates.offset)
        features = np.column_stack([rows.features, np.ones((count, size - width))])
        call = partial(_call, self._loss, features, rows.target)
        if self.metric == "scalar":
            return _Proximal(call, size, type(self._loss).__name__)
        return _Differenced(_loss_by(call, parametrisation), parametrisation)


def _call(
    loss: Loss, features: Array, target: Array, method: str, model: Array, *arguments: float
) -> Any:
    """Whatever goes wrong in the user's code ends the job with one message."""
    try:
        answer = getattr(loss, method)(model.copy(), *arguments, features, target)
        *value, vector = answer if method == "value_and_gradient" else (answer,)
        return *map(float, value), np.asarray(vector, float).reshape(model.shape)
    except Exception as error:
        raise InputError(f"{type(loss).__name__}.{method} failed: {error!r}") from None


def _loss_by(call: Callable[..., Any], parametrisation: Parametrisation) -> LossFunction:
    matrix, offset, _ = parametrisation.coordinates

    def gradient_at(point: Array) -> tuple[float, Array]:
        value, gradient = call("value_and_gradient", matrix @ point + offset)
        return value, gradient @ matrix

    def loss(point: Array) -> Terms:
        def hessian() -> Array:
            length = _DIFFERENCE * max(float(np.abs(point).max()), 1e-3)
            nudges = length * np.eye(len(point))
            changes = [gradient_at(point + by)[1] - gradient_at(point - by)[1] for by in nudges]
            rows = np.array(changes)
            return np.asarray(np.nan_to_num(rows + rows.T, posinf=0, neginf=0) / (4 * length))

        return Terms(*gradient_at(point), hessian)

    return loss


class _Differenced(Smooth):
    """Its Hessian comes from differences of gradients, which lose digits."""

    _hessian_precision = 1e-9
    may_be_flat = True


class _Proximal(Objective):
    # With no metric, a small residual says little, so it must be very small.
    nonsmooth_margin = 1e-5

    def __init__(self, call: Callable[..., Any], size: int, name: str) -> None:
        super().__init__(Coordinates.plain(size))
        self._call = call
        self._name = name
        self._latest: Array = np.zeros(size)
        self._subgradient: Array = np.zeros(size)
        self._stepped = False

    def prox(self, prox_point: Array, rho: float, previous: Array) -> Array:
        self._latest = np.asarray(self._call("proximal", prox_point, rho)[0])
        if not np.isfinite(self._latest).all():
            raise InputError(f"{self._name}.proximal gave a value that is not finite")
        self._subgradient = rho * (prox_point - self._latest)
        self._stepped = True
        return self._latest

    def evaluate(self, point: Array) -> Evaluation:
        gap = math.dist(self._latest, point) if self._stepped else math.inf
        return Evaluation(0.0, self._subgradient, gap=gap)


def _keys(loss_type: type[Loss]) -> dict[str, Any]:
    inherited = get_type_hints(Loss)
    return {key: hint for key, hint in get_type_hints(loss_type).items() if key not in inherited}


def _has_gradient(loss_type: type[Loss]) -> bool:
    return loss_type.proximal is Loss.proximal


def spec_of_loss(loss_type: type[Loss]) -> Spec:
    if _has_gradient(loss_type) and loss_type.value_and_gradient is Loss.value_and_gradient:
        raise InputError(f"{quoted(loss_type.__name__)} needs value_and_gradient or proximal")
    fields = [(key, hint, getattr(loss_type, key, None)) for key, hint in _keys(loss_type).items()]
    settings: Any = msgspec.defstruct("Settings", fields, bases=(_Settings,), frozen=True)
    spec = glm_spec(settings, partial(_OwnFamily, loss_type), takes_offset=False)
    methods = tuple(each for each in spec.methods if each != "newton" or _has_gradient(loss_type))
    return dataclasses.replace(spec, sends=Sends.OWN_SUMS, methods=methods, is_own=True)
