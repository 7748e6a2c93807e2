"""How a node's predictions at one horizon have fared, and how far to trust the next."""

import math
from typing import Any, NamedTuple

import numpy as np

from node_service.learners.adaptive.intervals import Intervals, LatestErrors
from node_service.solve.stream import Errors, RecentError
from protocol.notices import NODE, Notice
from protocol.peer import Array

# The network is clearly worse once the fading mean of (e^2 - a^2) / (e^2 + a^2) is above this,
# for its errors e and those alone a, and the mean squared errors are in this ratio too.
_WORSE = 0.08
_WORSE_RATIO = 1.2
_WORSE_KEPT = 0.99
# The first rows do not count, since the nodes are then still coming to agree.
_ROWS_TO_AGREE = 50
_ROWS_TO_JUDGE_BY = 120
# Errors below these shares of the target's usual change, and of its size, count as none.
_NEGLIGIBLE = 3e-3
_ROUNDING = 1e-6


class Outcomes(NamedTuple):
    """Some rows' errors, by each way to predict. They are NaN where that gave no prediction."""

    errors: Array
    alone: Array
    persistence: Array
    # Each target, and what its error is measured in.
    target: Array
    units: Array
    # That of the network's chosen model.
    network: Array


class Scorecard:
    def __init__(self, coverage: float) -> None:
        self._coverage = coverage
        self._means = {name: RecentError() for name in Errors._fields}
        self.intervals = Intervals(coverage)
        self._own, self._network = LatestErrors(), LatestErrors()
        self._change = RecentError()
        self._last_target: float | None = None
        self._excess = 0.0
        self._compared = 0

    def note(self, outcomes: Outcomes, scales: Array, half_widths: Array, is_grown: bool) -> None:
        """Each row had a prediction, with that scale and half-width.

        Until the model `is_grown`, its errors say nothing of those to come.
        """
        errors, alone, _, target, units, network = outcomes
        for mean, each in zip(self._means.values(), outcomes[:3], strict=True):
            if len(known := each[~np.isnan(each)]):
                mean.note(known)
        self._change.note(target - (target[0] if self._last_target is None else self._last_target))
        self._last_target = float(target[-1])
        if not is_grown:
            return
        self.intervals.note(sizes := np.abs(errors) / units, scales, half_widths)
        self._own.note(sizes)
        self._network.note(np.abs(network) / units)
        own, other = errors**2, alone**2
        floor = _NEGLIGIBLE**2 * (self._change.value or 0.0) + (_ROUNDING * target) ** 2
        excess = (own - other) / (own + other + floor)
        if len(excess := excess[np.isfinite(excess)]):
            kept = _WORSE_KEPT ** len(excess)
            latest = float(excess.sum()) / len(excess) * (self._compared >= _ROWS_TO_AGREE)
            self._excess = kept * self._excess + (1 - kept) * latest
            self._compared += len(excess)

    def errors(self) -> Errors:
        return Errors(*(mean.value for mean in self._means.values()))

    def figures(self) -> dict[str, Any]:
        """What may leave the node.

        These half-widths are for any later time, so they do not follow the present scale. They are
        rounded, or each would show one row's error.
        """
        widths = {
            "half_width": self._own.bound(self._coverage),
            "network_half_width": self._network.bound(self._coverage),
        }
        figures: dict[str, Any] = self.errors()._asdict()
        figures |= {
            key: float(f"{x:.3g}") if math.isfinite(x) else None for key, x in widths.items()
        }
        error, alone = figures["mse"], figures["mse_alone"]
        is_worse = self._compared >= _ROWS_TO_JUDGE_BY and self._excess > _WORSE
        return figures | {
            "is_worse": bool(is_worse and error and error > _WORSE_RATIO * (alone or 0))
        }

    def state(self) -> dict[str, Any]:
        return {
            "means": [mean.state() for mean in self._means.values()],
            "intervals": self.intervals.state(),
            "latest": [self._own.state(), self._network.state()],
            "excess": [self._excess, self._compared],
        }

    def restore(self, state: dict[str, Any]) -> None:
        for mean, each in zip(self._means.values(), state["means"], strict=True):
            mean.restore(each)
        self.intervals.restore(state["intervals"])
        self._own.restore(state["latest"][0])
        self._network.restore(state["latest"][1])
        self._excess, self._compared = state["excess"]


def worse_than_alone(memory_key: str | None) -> Notice:
    """`memory_key` is the setting for the memory, unless that is automatic already."""
    also = f' and learner.{memory_key} = "auto"' if memory_key else ""
    return Notice(
        "worse than alone",
        f"{NODE} predicts clearly worse with the network than it would alone, as its mse and "
        f'mse_alone show: set learner.sharing = "auto"{also}',
    )
