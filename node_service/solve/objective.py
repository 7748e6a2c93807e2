"""A problem whose pooled cost the root can probe, so that it can verify the answer."""

from abc import abstractmethod
from typing import NamedTuple, final

import numpy as np

from node_service.network.totals import Max, Totals, sums, values_of
from node_service.solve.messages import Ask, Asking, Probe, Verdict
from node_service.solve.problem import EVERYTHING, Entries, Problem
from protocol.job import Run
from protocol.peer import Array

NOT_FINITE = "a sum over the rows is not finite"


class Evaluation(NamedTuple):
    """How the cost looks at a probe: one node's, or the sum over them all."""

    value: float
    gradient: Array
    # A lower bound on the curvature.
    strong_convexity: float = 0.0
    # All the nodes give one, or none does. The same goes for `extra`, which is any other sum.
    hessian: Array | None = None
    extra: Array | None = None
    # For a cost with kinks: the furthest from the probe that one of these gradients was taken.
    gap: float = 0.0
    # The rest is for a sum. If some node's cost is not finite at this probe, it says nothing.
    non_finite: bool = False
    # The totals that it was made from.
    totals: Totals = {}

    def as_totals(self) -> Totals:
        named = {name: getattr(self, name) for name in _SUMMED}
        given = {name: value for name, value in named.items() if value is not None}
        return sums(given) | {"gap": Max(self.gap)}

    @classmethod
    def of(cls, totals: Totals) -> "Evaluation":
        pooled = values_of(totals)
        named = {name: pooled[name] for name in (*_SUMMED, "gap") if name in pooled}
        if any(value is None for value in named.values()):
            return cls(0.0, np.zeros(0), non_finite=True, totals=totals)
        return cls(**named, totals=totals)

    @property
    def capped(self) -> str:
        """Which inner loop, at which node, has reached its cap since the last probe."""
        return str(values_of(self.totals).get("capped", {}).get("", ""))


_SUMMED = ("value", "gradient", "strong_convexity", "hessian", "extra")


def is_out_of_steps(totals: Totals) -> bool:
    """Whether every node that answered has used up its steps."""
    return not values_of(totals).get("has steps left", True)


class Curvature(NamedTuple):
    """The pooled Hessian's eigensystem, over the directions in which the optimum is free."""

    values: Array
    # One column for each value. They are orthonormal before any rescaling.
    directions: Array
    # Which values are too small to be told from rounding error.
    is_flat: np.ndarray


class NewtonStep(NamedTuple):
    """Where the pooled evaluation at a probe says that the optimum is."""

    direction: Array
    # The model to finish with if the move is small enough. None keeps the probed one.
    model: Array | None = None
    # Known only where the evaluation carries the Hessian.
    curvature: Curvature | None = None
    # False if the move may be far too short: the solve was cut off, or the cost is flat but slopes.
    is_reliable: bool = True


class Barrier(NamedTuple):
    """How a cost's kinks are smoothed, for a probe that asks for it."""

    # At smoothing m, the smoothed cost's minimiser costs at most m times this above the optimum.
    weight: float
    # Below this smoothing, rounding error decides the steps.
    least_smoothing: float


class Coordinates(NamedTuple):
    """At the point u, the model is `matrix @ u + offset`."""

    matrix: Array
    offset: Array
    # How far a unit of each model parameter moves a typical row's prediction.
    spread: Array

    @classmethod
    def plain(cls, size: int) -> "Coordinates":
        return cls(np.eye(size), np.zeros(size), np.ones(size))


class Objective(Problem):
    """The cost f_i over working coordinates."""

    # A cost with kinks has no gradient to bound its error by. Its residuals must instead fall to
    # this multiple of the tolerance.
    nonsmooth_margin: float | None = None
    # For a cost whose step is one of stochastic gradient: the step's size.
    gain = 0.0
    # For a cost with its own `search`: the best that its probes have done on this node's rows.
    least_loss: float | None = None
    barrier: Barrier | None = None
    # Whether the cost can be truly flat at its minimum. A likelihood only seems so, far out.
    may_be_flat = False
    # The inner loop that has reached its cap. Whoever reports it clears it.
    capped_loop = ""

    def __init__(self, coordinates: Coordinates) -> None:
        self.coordinates = coordinates
        self.matrix, self.offset, self.spread = coordinates

    @final
    def shared(self, neighbour: str) -> Entries:
        """All the nodes are probed at one point. A node's own unknowns must be eliminated first."""
        return EVERYTHING

    @abstractmethod
    def evaluate(self, point: Array) -> Evaluation:
        """How f_i looks at a probe. It leaves the node, summed with its children's."""

    def smoothed(self, point: Array, smoothing: float) -> Evaluation:
        """For a cost that has a `barrier`: with that in place of its kinks."""
        return self.evaluate(point)

    def accepts(self, ask: Ask) -> bool:
        """Whether the ask is one that it answers, with arrays of the shapes that it expects."""
        shape = self.matrix.shape[1:]
        if not (isinstance(ask, Probe) and ask.point.shape == shape):
            return False
        return ask.reached is None or ask.reached.shape == shape

    def answer(self, ask: Ask) -> Totals:
        assert isinstance(ask, Probe)
        if ask.smoothing:
            return self.smoothed(ask.point, ask.smoothing).as_totals()
        return self.evaluate(ask.point).as_totals()

    def is_model(self, model: Array) -> bool:
        """Whether a verdict's model has a shape that it can have."""
        return model.shape == self.offset.shape

    def hessian(self, point: Array) -> Array:
        """From a unit's change in each coordinate, where the evaluation does not carry it."""
        at = self.evaluate(point)
        if at.hessian is not None:
            return at.hessian
        rows = [self.evaluate(point + unit).gradient - at.gradient for unit in np.eye(len(point))]
        return (np.array(rows) + np.transpose(rows)) / 2

    def model(self, point: Array) -> Array:
        return self.matrix @ point + self.offset

    def settled(self, estimate: Array) -> "Objective":
        """The cost on which to finish, once no more rows will come."""
        return self

    # The rest is called at the root only, with the whole network's evaluation.

    def newton_step(self, point: Array, pooled: Evaluation, typical_curvature: float) -> NewtonStep:
        """Newton's step, with `typical_curvature` for the Hessian if the evaluation has none."""
        return NewtonStep(-pooled.gradient / typical_curvature)

    def l1_penalty(self, point: Array) -> float:
        """The part of the pooled cost that the evaluation leaves out."""
        return 0.0

    def wanted_metric(self, pooled: Evaluation) -> Array | None:
        """The curvature for the preconditioner to follow, if it changes from place to place."""
        return pooled.hessian

    def search(self, run: Run, pending: Ask | None) -> Asking[Verdict] | None:
        """For a method whose every move is a sum over the network, such as K-means."""
        return None

    def points_of(self, models: Array) -> Array:
        """In working coordinates, the nearest point to each row of `models`."""
        # Rows are scaled alike, or a column's units would decide what counts as rounding.
        sizes = np.abs(self.matrix).max(axis=1, initial=0.0)
        sizes[sizes == 0] = 1.0
        scaled = (models - self.offset) / sizes
        return np.asarray(np.linalg.lstsq(self.matrix / sizes[:, None], scaled.T)[0].T)
