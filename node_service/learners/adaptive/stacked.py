"""Several models as one problem, so that one message carries them all."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from node_service.learners.numerics.mean import FinalAverage
from node_service.solve.objective import Coordinates, Evaluation, NewtonStep, Objective
from protocol.peer import Array


class Component(NamedTuple):
    # None for a model that no node has a row for. Its coefficients are then zero.
    objective: Objective | None
    # Its pooled curvature over that of the first, for which the links' penalty is chosen.
    share: float = 1.0
    # The number of an earlier one, in the same coordinates, and how strongly it is held to that.
    leader: int = 0
    pull: float = 0.0


class Stacked(Objective):
    def __init__(self, components: Sequence[Component], is_round: bool) -> None:
        """`is_round` says that each one's pooled Hessian is a multiple of the identity."""
        present = [(at, x.objective) for at, x in enumerate(components) if x.objective]
        size = len(present[0][1].offset)
        rows = size * len(components)
        columns = sum(each.matrix.shape[1] for _, each in present)
        matrix, offset, spread = np.zeros((rows, columns)), np.zeros(rows), np.ones(rows)
        self._parts: dict[int, tuple[Objective, slice, Component]] = {}
        start = 0
        for at, each in present:
            point = slice(start, start + each.matrix.shape[1])
            model = slice(at * size, (at + 1) * size)
            matrix[model, point], offset[model], spread[model] = each.coordinates
            self._parts[at] = each, point, components[at]
            start = point.stop
        super().__init__(Coordinates(matrix, offset, spread))
        self.gain = present[0][1].gain
        self._is_round = is_round

    def prox(self, prox_point: Array, rho: float, previous: Array) -> Array:
        point = np.empty(len(prox_point))
        for objective, own, (_, share, leader, pull) in self._parts.values():
            towards, strength = prox_point[own], share * rho
            if pull:
                strength += pull
                towards = towards + pull / strength * (point[self._parts[leader][1]] - towards)
            point[own] = objective.prox(towards, strength, previous[own])
        return point

    def evaluate(self, point: Array) -> Evaluation:
        """Each cost is divided by its share, which moves no minimum and makes the whole round."""
        parts = [(x.evaluate(point[own]), of.share) for x, own, of in self._parts.values()]
        return Evaluation(
            sum(each.value / share for each, share in parts),
            np.concatenate([each.gradient / share for each, share in parts]),
            min(each.strong_convexity / share for each, share in parts),
        )

    def newton_step(self, point: Array, pooled: Evaluation, typical_curvature: float) -> NewtonStep:
        step = super().newton_step(point, pooled, typical_curvature)
        return step._replace(model=self.model(point + step.direction)) if self._is_round else step

    def settled(self, estimate: Array) -> Objective:
        """Steps of stochastic gradient have no pooled cost, so the nodes meet at their mean."""
        return FinalAverage(estimate, 1.0, self.coordinates) if self.gain else self
