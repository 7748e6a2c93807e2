"""The memories that `forgetting = "auto"` keeps side by side."""

from typing import NamedTuple


class MemoryBank(NamedTuple):
    # The forgetting factors. The longest memory is first.
    forgetting: tuple[float, ...]
    # A node's own fits beside the longest: each one's memory, and the rows that its pull is worth.
    pulls: tuple[tuple[int, float], ...] = ()
    # The network's shorter memories are held to its longest by this share of their curvature.
    hold: float = 0.0


MEASUREMENTS = MemoryBank((0.999, 0.98, 0.9, 0.75), ((1, 2.0), (2, 2.0), (3, 0.5), (3, 3.0)), 0.003)
# A class or a count says less than a measurement does.
COUNTS = MEASUREMENTS._replace(forgetting=(0.999, 0.995, 0.98, 0.9))
# One spike is a forecast's target and then its lags, and would throw a short memory far out.
FORECASTS = MemoryBank(COUNTS.forgetting, ((1, 10.0), (2, 10.0), (3, 3.0), (3, 20.0)), 0.1)
