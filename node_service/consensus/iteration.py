"""Relaxed ADMM with its state on the links.

    step:        u    = argmin f(u) + penalty / 2 * sum_j |u - w_j|^2
    send to j:   q_j  = 2 u - w_j
    hear from j: w_j += relaxation * (q - w_j)

It converges from any w, so a lost message, a restart or a departure needs no repair. With
relaxation 1/2 in lockstep, these are the chapter's iterates for c = penalty / 2.
"""

from collections.abc import Iterable

import numpy as np

from node_service.learners.base import Cost
from protocol.messages import Agreement, Array

# With no neighbours, a node is held this lightly to its last estimate, so its step stays unique.
_SOLITARY_PULL = 1e-6


class Iteration:
    def __init__(
        self, cost: Cost, agreement: Agreement, neighbours: Iterable[str], relaxation: float
    ) -> None:
        self.cost, self.agreement = cost, agreement
        self.estimate: Array = np.zeros(cost.matrix.shape[1])
        # The chapter has no name for w: it is an estimate and a multiplier in one vector.
        self._anchors = {name: self.estimate.copy() for name in neighbours}
        self._relaxation = relaxation

    def resume(self, earlier: "Iteration") -> None:
        """Carry the estimate and the multipliers over from another frame."""
        old, new = earlier.cost, self.cost
        # Rows are scaled alike, or a column's units would decide what counts as rounding.
        sizes = np.abs(new.matrix).max(axis=1, keepdims=True, initial=0.0)
        sizes[sizes == 0] = 1.0
        inverse = np.linalg.pinv(new.matrix / sizes) / sizes.T
        self.estimate = inverse @ (old.model(earlier.estimate) - new.offset)
        # A multiplier is a gradient, so it changes by the transpose.
        carry = np.linalg.pinv(inverse @ old.matrix).T
        ratio = earlier.agreement.penalty / self.agreement.penalty
        for name in self._anchors:
            stretch = earlier._anchors.get(name, earlier.estimate) - earlier.estimate
            self._anchors[name] = self.estimate + ratio * (carry @ stretch)

    def hear(self, neighbour: str, proposal: Array) -> None:
        anchor = self._anchors[neighbour]
        anchor += self._relaxation * (proposal - anchor)

    def step(self) -> None:
        penalty, degree = self.agreement.penalty, len(self._anchors)
        if degree:
            centre = sum(self._anchors.values(), np.zeros(len(self.estimate))) / degree
            self.estimate = self.cost.step(centre, penalty * degree)
        else:
            self.estimate = self.cost.step(self.estimate, penalty * _SOLITARY_PULL)

    def proposal(self, neighbour: str) -> Array:
        return 2 * self.estimate - self._anchors[neighbour]
