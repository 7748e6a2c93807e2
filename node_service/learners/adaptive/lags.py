"""Past values as regressors, and the spectrum that their coefficients imply."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from node_service.learners.adaptive.settings import FilterSettings
from protocol.errors import InputError, quoted, suggestion
from protocol.peer import Array

_FREQUENCIES = 257


class Lag(NamedTuple):
    column: str
    # The `number` is that in its name. A forecast knows its own row's target, which is lag 1.
    number: int
    steps_back: int

    @property
    def name(self) -> str:
        return f"{self.column}[-{self.number}]"


def lags_of(settings: FilterSettings, features: Sequence[str], target: str) -> tuple[Lag, ...]:
    table = settings.lags if isinstance(settings.lags, dict) else {target: settings.lags}
    columns = [target, *features]
    for name in table:
        if name not in columns:
            raise InputError(
                f"learner.lags: {quoted(name)} is neither the target nor among data.features: "
                f"{suggestion(name, columns)}"
            )
    return tuple(
        Lag(name, number, number - bool(settings.horizon and name == target))
        for name in columns
        for number in _numbers(table.get(name, 0))
    )


def _numbers(given: int | tuple[int, ...]) -> Sequence[int]:
    return range(1, given + 1) if isinstance(given, int) else sorted(set(given))


def spectrum_of_lags(by_lag: Mapping[int, float]) -> dict[str, Any]:
    coefficients = np.zeros(max(by_lag))
    coefficients[np.array(list(by_lag)) - 1] = list(by_lag.values())
    return spectrum(coefficients)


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
