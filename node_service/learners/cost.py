"""One node's share of what the network minimises."""

from abc import ABC, abstractmethod
from typing import NamedTuple, Protocol

import numpy as np

from protocol.messages import Array, Evidence, Verdict


class Aim(NamedTuple):
    """Where the pooled evidence at a probe says that the optimum is."""

    move: Array
    # The model to finish with if the move is small enough. None keeps the probed one.
    model: Array | None = None


class Procedure(Protocol):
    """For methods such as K-means, whose every move is a sum over the network. The root runs it."""

    def first_probe(self) -> Array: ...

    def after(self, point: Array, evidence: Evidence) -> Array | Verdict:
        """The next probe, or the end."""


class Cost(ABC):
    """The cost f_i over working coordinates u. The model is `matrix @ u + offset`."""

    matrix: Array
    offset: Array
    # How far a unit of each model parameter moves a typical row's prediction.
    spread: Array
    # A cost with kinks has no gradient to bound its error by. Its residuals must instead fall to
    # this multiple of the tolerance.
    kink_margin: float | None = None
    # For a cost whose step is one of stochastic gradient: the step's size.
    gain = 0.0
    # For a cost with a `procedure`: the best that its probes have done on this node's rows.
    least_loss: float | None = None

    @abstractmethod
    def step(self, centre: Array, pull: float, previous: Array) -> Array:
        """The minimiser of f_i(u) + pull / 2 * |u - centre|^2. `previous` is the last one."""

    @abstractmethod
    def evidence(self, point: Array) -> Evidence:
        """How f_i looks at a probe. It leaves the node, summed with its children's."""

    def linear_step(self, pull: float) -> tuple[Array, Array] | None:
        """The step as `slope @ centre + shift`, if it is that to full precision."""
        return None

    def hessian(self, point: Array) -> Array:
        """From a unit's change in each coordinate, where the evidence does not carry it."""
        at = self.evidence(point)
        if at.hessian is not None:
            return at.hessian
        rows = [self.evidence(point + unit).gradient - at.gradient for unit in np.eye(len(point))]
        return (np.array(rows) + np.transpose(rows)) / 2

    def model(self, point: Array) -> Array:
        return self.matrix @ point + self.offset

    def accepts(self, point: Array) -> bool:
        return point.shape == self.matrix.shape[1:]

    def settled(self, estimate: Array) -> "Cost":
        """The cost on which to finish, once no more rows will come."""
        return self

    # The rest is called at the root only, with the whole network's evidence.

    def aim(self, point: Array, pooled: Evidence, hessian: Array) -> Aim:
        """`hessian` is the pooled one, or one number standing for its diagonal."""
        gradient = pooled.gradient
        return Aim(-np.linalg.solve(hessian, gradient) if hessian.ndim else -gradient / hessian)

    def wanted_metric(self, pooled: Evidence) -> Array | None:
        """The curvature that the frame should follow, if it changes from place to place."""
        return pooled.hessian

    def procedure(self, tolerance: float) -> Procedure | None:
        return None
