"""The cost weight / 2 * |u - home|^2. Summed over nodes, its minimiser is a mean."""

from node_service.solve.objective import NOT_FINITE, LocalObjective, RootIteration
from protocol.job import Run
from protocol.peer import Array, EvalRequest, Evaluation, SearchState, Termination


class MeanObjective(LocalObjective):
    def __init__(
        self, home: Array, weight: float, matrix: Array, offset: Array, spread: Array
    ) -> None:
        self.matrix = matrix
        self.offset = offset
        self.spread = spread
        self._home = home
        self._weight = weight

    def prox(self, prox_point: Array, rho: float, previous: Array) -> Array:
        return (self._weight * self._home + rho * prox_point) / (self._weight + rho)

    def evaluate(self, point: Array) -> Evaluation:
        gap = point - self._home
        return Evaluation(self._weight * float(gap @ gap) / 2, self._weight * gap, self._weight)


class FinalAverage(MeanObjective):
    """A mean that is wanted only so that the nodes end alike.

    The root reads it from one probe, which noise on the links cannot disturb.
    """

    def root_iteration(self, run: Run, resumed: SearchState | None) -> RootIteration:
        pooled = yield EvalRequest(self._home)
        if pooled.non_finite:
            return Termination("unconverged", NOT_FINITE)
        return Termination(
            "converged", model=self.model(self._home - pooled.gradient / pooled.strong_convexity)
        )
