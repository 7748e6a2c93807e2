"""A signal's own past as regressors, and the spectrum that their coefficients imply."""

from typing import Any

import numpy as np

from protocol.peer import Array

_FREQUENCIES = 257


class Lags:
    def __init__(self, count: int) -> None:
        # Oldest first. NaN until the signal has been seen, so those rows are skipped.
        self.past: Array = np.full(count, np.nan)

    def advance(self, signal: Array) -> Array:
        """For each value of `signal`, the values before it, latest first."""
        count = len(self.past)
        series = np.concatenate([self.past, signal])
        self.past = series[len(signal) :]
        return series.take(np.add.outer(np.arange(len(signal)), np.arange(count)[::-1]))


def lag_names(signal: str, count: int) -> tuple[str, ...]:
    return tuple(f"{signal}[-{lag}]" for lag in range(1, count + 1))


def spectrum(coefficients: Array) -> dict[str, Any]:
    """The power of the autoregression for unit driving noise, over 0 to pi radians a sample."""
    polynomial = np.append(1.0, -coefficients)

    def power(frequencies: Array) -> Array:
        response = np.polynomial.polynomial.polyval(np.exp(-1j * frequencies), polynomial)
        return np.asarray(1 / np.maximum(np.abs(response) ** 2, 1e-300))

    grid = np.linspace(0, np.pi, _FREQUENCIES)
    coarse = power(grid)
    # The spectrum is symmetric about both ends, so either may be a peak.
    padded = np.pad(coarse, 1, mode="reflect")
    tops = grid[(coarse > padded[:-2]) & (coarse >= padded[2:])]
    around = np.clip(tops[:, None] + grid[1] * np.linspace(-1, 1, 101), 0, np.pi)
    peaks = around[np.arange(len(tops)), power(around).argmax(axis=1)]
    peaks = peaks[np.argsort(-power(peaks))]
    return {"frequency": grid.tolist(), "power": coarse.tolist(), "peaks": peaks.tolist()}
