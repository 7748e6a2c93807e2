"""The cost weight / 2 * |u - home|^2. Summed over nodes, its minimiser is a mean."""

from node_service.learners.base import Cost
from protocol.messages import Array


class Distance(Cost):
    def __init__(
        self, home: Array, weight: float, matrix: Array, offset: Array, spread: Array
    ) -> None:
        self.matrix, self.offset, self.spread = matrix, offset, spread
        self.floor = self._weight = weight
        self._home = home

    def step(self, centre: Array, pull: float, previous: Array) -> Array:
        return (self._weight * self._home + pull * centre) / (self._weight + pull)

    def measure(self, point: Array) -> tuple[float, Array]:
        gap = point - self._home
        return self._weight * float(gap @ gap) / 2, self._weight * gap
