"""Links' counts as series in time: a row for each link, and NaN for a gap."""

import numpy as np

from protocol.peer import Array


def noise_of(counts: Array) -> Array:
    """Each link's standard deviation from one slot to the next, anomalies apart."""
    series = [each[~np.isnan(each)] for each in counts]
    changes = (np.abs(np.diff(each)) for each in series)
    return np.array([1.05 * np.median(each) if len(each) else 0.0 for each in changes])


def with_gaps_bridged(counts: Array) -> Array:
    """By straight lines. A link with no counts is all zeros."""
    bridged = np.zeros(counts.shape)
    for row, series in zip(bridged, counts, strict=True):
        seen = np.flatnonzero(~np.isnan(series))
        if len(seen):
            row[:] = np.interp(np.arange(len(series)), seen, series[seen])
    return bridged


def local_mean(series: Array, window: int) -> Array:
    """Over an odd `window` of slots about each, mirrored at the ends."""
    half = window // 2
    running = np.pad(series, ((0, 0), (half + 1, half)), "reflect").cumsum(axis=1)
    return np.asarray((running[:, window:] - running[:, :-window]) / window)


def local_median(series: Array, window: int) -> Array:
    """As `local_mean`."""
    padded = np.pad(series, ((0, 0), (window // 2, window // 2)), "reflect")
    windows = np.lib.stride_tricks.sliding_window_view(padded, window, axis=1)
    return np.asarray(np.median(windows, axis=2))
