"""How large a node's losses usually are, and how large they have been at their worst.

Real errors have heavy tails, and come in runs. So what counts as too large is taken from the
node's own past, in batches of rows, and not from a law.
"""

from typing import Any

import numpy as np

from protocol.peer import Array

BATCH = 16
_LEAST_BATCHES = 4
_MOST_BATCHES = 256
# The batches between these shares of its past are used. A sensor's first ones may be of its warming
# up, and a slow drift would raise the allowance with the latest.
_SPAN = 0.3, 0.75
_WORST = 0.95
# The allowance is at least these multiples of the mean batch, and of one of the worst.
_MARGINS = 3.0, 1.5
# A class's loss varies less than a square does, and can grow less.
_MARGINS_OF_A_CLASS = 1.5, 1.2
_MOST_CORRELATION = 0.9


class Baseline:
    def __init__(self, is_classifier: bool) -> None:
        self._margins = _MARGINS_OF_A_CLASS if is_classifier else _MARGINS
        # Each has its mean loss, the mean product of successive errors, and the target's square.
        self._batches: list[list[float]] = []
        self._count = 0
        self._stride = 1
        # The mean loss, and that above which a run of rows is a break. Both are 0 until known.
        self.usual = self.allowance = 0.0
        # About how many rows in a row say as much as one independent row.
        self.correlation_time = 1.0
        # The mean square of the target in those rows.
        self.level = 0.0

    def note(self, errors: Array, level: float, least: float) -> None:
        """Of one batch: the signed root of each loss. A mean below `least` is only rounding."""
        self._count += 1
        if self._count % self._stride:
            return
        loss = float(errors @ errors) / len(errors)
        product = float(errors[1:] @ errors[:-1]) / (len(errors) - 1)
        self._batches.append([loss, product, level] if loss > least else [least, 0.0, level])
        if len(self._batches) > _MOST_BATCHES:
            del self._batches[1::2]
            self._stride *= 2
        self._renew()

    def rise_to(self, loss: float) -> None:
        """The noise has grown for good."""
        growth = loss / self.usual
        self._batches = (np.array(self._batches) * [growth, growth, 1.0]).tolist()
        self._renew()

    def _renew(self) -> None:
        if len(self._batches) < _LEAST_BATCHES:
            return
        first, last = (int(share * len(self._batches)) for share in _SPAN)
        last = max(last, _LEAST_BATCHES)
        count = max(last - first, _LEAST_BATCHES)
        losses, products, levels = np.array(self._batches[last - count : last]).T
        self.usual, self.level = float(losses.mean()), float(levels.mean())
        worst = float(np.sort(losses)[round(_WORST * (count - 1))])
        correlation = min(max(float(products.mean()) / self.usual, 0.0), _MOST_CORRELATION)
        self.correlation_time = (1 + correlation) / (1 - correlation)
        # A short past has shown less of what the errors can do.
        doubt = 1 + self.correlation_time / count
        self.allowance = doubt * max(self._margins[0] * self.usual, self._margins[1] * worst)

    def state(self) -> list[Any]:
        return [list(self._batches), self._count, self._stride]

    def restore(self, state: list[Any]) -> None:
        self._batches, self._count, self._stride = list(state[0]), int(state[1]), int(state[2])
        self._renew()
