"""Other methods on the same links, costs and stopping test, for comparison.

Each sends its plain estimate and keeps the last that it heard. Unlike the link form, those with
a multiplier can be left agreeing on a wrong answer by one lost message.

Sources: the chapter, sections 2, 4.1 and 4.2, for the printed forms; Nedic and Ozdaglar, 2009, for
gradient descent; Shi, Ling, Wu and Yin, 2015, for EXTRA; Ling, Shi, Wu and Ribeiro, 2015, for
linearised ADMM; Lopes and Sayed, 2008, for diffusion; Duchi, Agarwal and Wainwright, 2012, for
dual averaging; Nedic and Bertsekas, 2001, for the incremental gradient method.
"""

import math
import zlib
from collections.abc import Iterable
from typing import Any

import numpy as np

from node_service.solve.admm.iteration import Iteration
from node_service.solve.learner import LocalFit
from node_service.solve.messages import SolverConfig
from protocol.control import Assignment
from protocol.errors import InputError
from protocol.limits import MAX_MAGNITUDE
from protocol.peer import Array

# The default step, over the trace of a node's mean Hessian.
_CAUTIOUS_STEP = 0.3
# A rho that only keeps a local solve unique, as a share of a node's mean curvature.
_SLIGHT = 1e-9


class Baseline(Iteration):
    def __init__(
        self,
        local: LocalFit,
        config: SolverConfig,
        neighbours: Iterable[str],
        assignment: Assignment,
        rank: int,
    ) -> None:
        super().__init__(local, config, neighbours, relaxation=1.0)
        self._run = assignment.job.run
        self._rank = rank
        self._steps = 0
        self._mixing = 1 / (1 + assignment.degree)
        self._curvature = config.preconditioner.curvature / len(config.members.ids)
        usual = _CAUTIOUS_STEP / (self._curvature * max(len(self.estimate), 1))
        self._step_size = self._run.step_size or usual
        self._c = config.penalty / 2
        self._multiplier: Array = np.zeros(len(self.estimate))

    def follow(self, earlier: Iteration) -> None:
        """A stream renews its solver config, which must not wipe the multiplier."""
        is_alike = np.array_equal(earlier.objective.matrix, self.objective.matrix)
        if isinstance(earlier, Baseline) and is_alike:
            self._multiplier = earlier._multiplier

    def edge_message(self, neighbour: str) -> Array:
        return self.estimate

    def step(self) -> None:
        own = self.estimate
        self.before = self.edge_states.copy()
        self._steps += 1
        said = self.edge_message("")[: len(own)]
        apart = len(self.edge_states) * (said - self.edge_states.prox_point(said))
        moved = self._move(own, apart)
        if not np.abs(moved).max(initial=0.0) < MAX_MAGNITUDE:
            raise InputError(
                f"{self._run.method} diverges: try a smaller run.step_size or run.penalty"
            )
        self.estimate = moved

    def _move(self, own: Array, apart: Array) -> Array:
        """`apart` is the sum over the neighbours of this node's message less theirs."""
        raise NotImplementedError

    def _descent(self, point: Array) -> Array:
        return -self._step_size * self.objective.evaluate(point).gradient


class GradientDescent(Baseline):
    """With a constant step, it stops short of the answer by an amount in proportion to the step."""

    def _move(self, own: Array, apart: Array) -> Array:
        return own - self._mixing * apart + self._descent(own)


class Extra(Baseline):
    """Shi, Ling, Wu and Yin's correction of gradient descent."""

    def _move(self, own: Array, apart: Array) -> Array:
        moved = own - self._mixing * apart + self._descent(own) - self._multiplier
        self._multiplier = self._multiplier + self._mixing * apart / 2
        return moved


class LinearisedAdmm(Baseline):
    def _move(self, own: Array, apart: Array) -> Array:
        self._multiplier = self._multiplier + self._c * apart
        force = self._descent(own) / self._step_size - self._c * apart - self._multiplier
        return own + force / (1 / self._step_size + 2 * self._c * len(self.edge_states))


class DualAveraging(Baseline):
    """The nodes mix their sums of all gradients so far. The step falls as the root of the count."""

    def edge_message(self, neighbour: str) -> Array:
        return self._multiplier

    def _move(self, own: Array, apart: Array) -> Array:
        gradient = self.objective.evaluate(own).gradient
        self._multiplier = self._multiplier - self._mixing * apart + gradient
        return -self._step_size / math.sqrt(self._steps) * self._multiplier


class IncrementalGradient(Baseline):
    """One estimate tours the network, and takes a gradient step at each node that it visits.

    Each node passes it to its neighbours in turn, so in the end it crosses every link equally
    often. A step is therefore divided by the node's degree, and by the root of its visits. Every
    node starts a tour, and the one of highest rank outlives the others.
    """

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.edge_message_shape = (len(self.estimate) + 3,)
        # The latest news of a tour: its rank and its length. Then where it is, if that is known.
        self._tour = (float(self._rank), 0.0)
        self._is_here = True
        self._passed_to: str | None = None
        self._visits = 0

    def on_message(self, neighbour: str, edge_message: Array) -> None:
        rank, length, is_for_us = edge_message[-3:].tolist()
        if (rank, length) > self._tour or ((rank, length) == self._tour and is_for_us):
            self._tour = (rank, length)
            self.estimate = edge_message[:-3]
            self._is_here = bool(is_for_us)
            self._passed_to = None

    def edge_message(self, neighbour: str) -> Array:
        return np.append(self.estimate, [*self._tour, neighbour == self._passed_to])

    def _move(self, own: Array, apart: Array) -> Array:
        if not self._is_here:
            return own
        neighbours = list(self.edge_states)
        self._visits += 1
        self._tour = (self._tour[0], self._tour[1] + 1)
        self._is_here = not neighbours
        self._passed_to = neighbours[self._visits % len(neighbours)] if neighbours else None
        return own + self._descent(own) / max(len(neighbours), 1) / math.sqrt(self._visits)


class Printed(Baseline):
    """The chapter's two-vector recursion."""

    def _move(self, own: Array, apart: Array) -> Array:
        self._multiplier = self._multiplier + self._c * apart
        rho = 2 * self._c * len(self.edge_states) or _SLIGHT * self._curvature
        return self.objective.prox(own - (self._c * apart + self._multiplier) / rho, rho, own)


class PrintedLms(Baseline):
    def _move(self, own: Array, apart: Array) -> Array:
        self._multiplier = self._multiplier + self._c * apart
        force = self._multiplier + self._c * apart
        return self.objective.prox(own, 0.0, own) - self.objective.gain / 2 * force


class PrintedRls(Baseline):
    def _move(self, own: Array, apart: Array) -> Array:
        self._multiplier = self._multiplier + self._c * apart
        rho = _SLIGHT * self._curvature
        return self.objective.prox(own - self._multiplier / (2 * rho), rho, own)


class Diffusion(Baseline):
    """Combine the neighbours' estimates, then take an LMS step from there."""

    def _move(self, own: Array, apart: Array) -> Array:
        combined = own - self._mixing * apart
        return self.objective.prox(combined, 0.0, combined)


class Alone(Baseline):
    def _move(self, own: Array, apart: Array) -> Array:
        return self.objective.prox(own, _SLIGHT * self._curvature, own)


class NeighbourAveraging(Baseline):
    """Consensus averaging of each node's normal equations, which is exact for a quadratic cost."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._upper = np.triu_indices(len(self.estimate))
        gradient = self.objective.evaluate(self.estimate).gradient
        self._sums = np.append(-gradient, self.objective.hessian(self.estimate)[self._upper])
        self._heard: dict[str, Array] = {}
        self.edge_message_shape = self._sums.shape

    def on_message(self, neighbour: str, edge_message: Array) -> None:
        self._heard[neighbour] = edge_message

    def edge_message(self, neighbour: str) -> Array:
        return self._sums

    def step(self) -> None:
        own = self._sums
        size = len(self.estimate)
        self._sums = own + self._mixing * sum(each - own for each in self._heard.values())
        self._heard = {}
        hessian = np.zeros((size, size))
        hessian.T[self._upper] = hessian[self._upper] = self._sums[size:]
        self.estimate = np.linalg.lstsq(hessian, self._sums[:size])[0]


_METHODS: dict[str, type[Baseline]] = {
    "gradient-descent": GradientDescent,
    "dual-averaging": DualAveraging,
    "incremental-gradient": IncrementalGradient,
    "extra": Extra,
    "linearised-admm": LinearisedAdmm,
    "averaging": NeighbourAveraging,
    "diffusion": Diffusion,
    "printed": Printed,
    "alone": Alone,
}


def baseline(
    local: LocalFit,
    config: SolverConfig,
    neighbours: Iterable[str],
    assignment: Assignment,
    name: str,
) -> Iteration:
    method = _METHODS[assignment.job.run.method]
    if method is Printed and not config.is_final:
        method = PrintedLms if local.objective.gain else PrintedRls
    return method(local, config, neighbours, assignment, zlib.crc32(name.encode()))
