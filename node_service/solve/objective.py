"""One node's share of what the network minimises."""

from abc import ABC, abstractmethod
from collections.abc import Generator
from typing import NamedTuple, TypeAlias

import numpy as np

from protocol.job import Run
from protocol.peer import Array, EvalRequest, Evaluation, SearchState, Termination

# A method whose every move is a sum over the network, such as K-means. The root runs it: it
# yields each probe, is sent the pooled evaluation, and returns the verdict.
RootIteration: TypeAlias = Generator[EvalRequest, Evaluation, Termination]

NOT_FINITE = "a sum over the rows is not finite"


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


class LocalObjective(ABC):
    """The cost f_i over working coordinates u. The model is `matrix @ u + offset`."""

    matrix: Array
    offset: Array
    # How far a unit of each model parameter moves a typical row's prediction.
    spread: Array
    # A cost with kinks has no gradient to bound its error by. Its residuals must instead fall to
    # this multiple of the tolerance.
    nonsmooth_margin: float | None = None
    # For a cost whose step is one of stochastic gradient: the step's size.
    gain = 0.0
    # For a cost with a `root_iteration`: the best that its probes have done on this node's rows.
    least_loss: float | None = None
    barrier: Barrier | None = None
    # Whether the cost can be truly flat at its minimum. A likelihood only seems so, far out.
    may_be_flat = False
    # The inner loop that has reached its cap. Whoever reports it clears it.
    capped_loop = ""

    @abstractmethod
    def prox(self, prox_point: Array, rho: float, previous: Array) -> Array:
        """The minimiser of f_i(u) + rho / 2 * |u - prox_point|^2. `previous` is the last one."""

    @abstractmethod
    def evaluate(self, point: Array) -> Evaluation:
        """How f_i looks at a probe. It leaves the node, summed with its children's."""

    def respond(self, probe: EvalRequest) -> Evaluation:
        """The evaluation for a probe that may ask for more than the plain cost."""
        return self.evaluate(probe.point)

    def hessian(self, point: Array) -> Array:
        """From a unit's change in each coordinate, where the evaluation does not carry it."""
        at = self.evaluate(point)
        if at.hessian is not None:
            return at.hessian
        rows = [self.evaluate(point + unit).gradient - at.gradient for unit in np.eye(len(point))]
        return (np.array(rows) + np.transpose(rows)) / 2

    def model(self, point: Array) -> Array:
        return self.matrix @ point + self.offset

    def accepts(self, probe: EvalRequest) -> bool:
        shape = self.matrix.shape[1:]
        return probe.point.shape == shape and (
            not probe.search or probe.search.point.shape == shape
        )

    def settled(self, estimate: Array) -> "LocalObjective":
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

    def root_iteration(self, run: Run, resumed: SearchState | None) -> RootIteration | None:
        return None
