"""The step between one device's rows, found from their stamps, which jitter and have gaps."""

from collections import deque
from collections.abc import Iterable

import numpy as np

_GAPS_KEPT = 64
_GAPS_BETWEEN_LOOKS = 32
# Stamps are regular if this share of their gaps is within a quarter of a whole number of steps.
_REGULAR_SHARE = 0.7
_GAPS_TO_JUDGE_BY = 16


class Cadence:
    def __init__(self, gaps: Iterable[float] = ()) -> None:
        self.gaps = deque(gaps, maxlen=_GAPS_KEPT)
        # None until two stamps have differed.
        self.step: float | None = None
        self.is_regular = True
        self._unseen = 0
        self._look()

    @property
    def is_established(self) -> bool:
        return self.is_regular and len(self.gaps) == _GAPS_KEPT

    def note(self, gap: float) -> None:
        self.gaps.append(gap)
        self._unseen += 1
        if len(self.gaps) < _GAPS_KEPT or self._unseen >= _GAPS_BETWEEN_LOOKS:
            self._look()

    def _look(self) -> None:
        self._unseen = 0
        gaps = np.array(self.gaps)
        sizes = np.sort(np.abs(gaps[gaps != 0]))
        if len(sizes):
            # Lost messages make gaps longer, so the step is among the shorter ones.
            short = sizes[len(sizes) // 5]
            alike = sizes[(sizes > short / 1.5) & (sizes < 1.6 * short)]
            self.step = float(alike[len(alike) // 2])
        if len(gaps) >= _GAPS_TO_JUDGE_BY:
            steps = gaps / (self.step or 1.0)
            fits = (np.abs(steps - steps.round()) <= 0.25) & (np.abs(steps) > 0.5)
            self.is_regular = bool(fits.mean() >= _REGULAR_SHARE)
