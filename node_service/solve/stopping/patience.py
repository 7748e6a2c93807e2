"""The one policy for giving up: an iteration must halve its error within so many checks.

A number can be halved only so often, so every iteration that follows this policy ends.
"""

import math

# A check at which an inner loop reached its cap took far more work, so it counts as this many.
_CAPPED_WORK = 5
# An error counts as lower only by this share, which rounding alone does not give.
_LEAST_FALL = 1e-9


class Patience:
    """Follows an iteration's error."""

    def __init__(self, limit: int) -> None:
        """`limit` is the number of checks within which the error must halve."""
        # The checks made since the error last halved.
        self.work = 0
        self._limit = limit
        self._error_at_halving = math.inf
        self._lowest = math.inf
        self._checks_since_halving = 0
        self._falls_since_halving = 0
        self._has_just_fallen = False
        self._capped = ""

    def record(self, error: float, capped: str = "") -> None:
        """Count one check. `capped` says which inner loop reached its cap, if one did."""
        self._has_just_fallen = error < self._lowest * (1 - _LEAST_FALL)
        self._lowest = min(self._lowest, error)
        if error < self._error_at_halving / 2:
            self._error_at_halving = error
            self.work = 0
            self._checks_since_halving = 0
            self._falls_since_halving = 0
            self._capped = ""
            return
        self.work += _CAPPED_WORK if capped else 1
        self._checks_since_halving += 1
        self._falls_since_halving += self._has_just_fallen
        self._capped = capped or self._capped

    @property
    def is_exhausted(self) -> bool:
        return self.work >= self._limit

    def reason(self) -> str:
        """What was seen since the error last halved."""
        checks = self._checks_since_halving
        if self._has_just_fallen or self._falls_since_halving > checks / 10:
            fall = 100 * (1 - self._lowest / self._error_at_halving)
            reason = f"the error falls too slowly, by {fall:.2g}% in the last {checks} checks"
        else:
            reason = "the error stopped falling"
        return f"{reason} ({self._capped})" if self._capped else reason
