"""The cost weight / 2 * |u - home|^2. Summed over nodes, its minimiser is a mean."""

from node_service.solve.messages import Ask, Asking, Probe, Verdict
from node_service.solve.objective import NOT_FINITE, Coordinates, Evaluation, Objective
from protocol.job import Run
from protocol.peer import Array


class MeanObjective(Objective):
    def __init__(self, home: Array, weight: float, coordinates: Coordinates) -> None:
        super().__init__(coordinates)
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

    def search(self, run: Run, pending: Ask | None) -> Asking[Verdict]:
        pooled = Evaluation.of((yield Probe(self._home)))
        if pooled.non_finite:
            return Verdict("unconverged", NOT_FINITE)
        mean = self._home - pooled.gradient / pooled.strong_convexity
        return Verdict("converged", model=self.model(mean))
