"""Cumulative counters, such as SNMP's ifInOctets, as counts in each slot.

A counter falls when it wraps, at 2^32 or 2^64, and when it is reset. After a wrap the count is
known. After a reset it is not, so that slot is a gap.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from node_service.learners.anomalies.series import local_median, noise_of, with_gaps_bridged
from protocol.errors import InputError, counted, quoted
from protocol.notices import NODE, Notice
from protocol.peer import Array

# A series is recognised as a counter from at least so many changes, of which few may be resets.
_FEWEST_CHANGES = 11
_MOST_RESETS = 0.1
# A counter that wraps often is recognised by increments that vary this much less than it does.
_STEADIER = 0.25
# A slot's usual increment is the median of so many about it.
_WINDOW = 7
# A fall is a wrap if the increment is then within so many deviations of the usual one.
_WRAP_DEVIATIONS = 5
# Just after a reset, a counter is below so many usual increments.
_JUST_RESET = 1.5
# A series that seems to be reset in this share of the slots is no counter.
_NO_COUNTER = 0.25
_RECOGNISED = (
    "the counts rise as cumulative counters do, so they were differenced: "
    "set learner.counters to true, or to false if they are not counters"
)


class Counts(NamedTuple):
    # One router's links by slots.
    values: Array
    notices: list[Notice]


def counts_from(
    readings: Array, elapsed: Array, are_counters: bool | None, node: str, links: Sequence[str]
) -> Counts:
    """`elapsed` is each slot's length in polling periods, or NaN.

    If `are_counters` is None, they are if all this router's busy links look like counters.
    """
    if are_counters is False:
        return Counts(readings, [])
    where = f"node {quoted(node)}"
    is_counter = _looks_cumulative(readings)
    is_plain = _is_changing(readings) & ~is_counter
    if are_counters is None and (is_plain.any() or not is_counter.any()):
        doubts = [
            f"the link {quoted(links[at])} at {NODE} rises as a cumulative counter does, but not "
            "all there do, so it is taken as counts: set learner.counters"
            for at in np.flatnonzero(is_counter)[:1]
        ]
        return Counts(readings, [Notice("counters", text) for text in doubts])
    counts, is_reset = _differenced(readings, elapsed)
    most_resets = max(_NO_COUNTER * readings.shape[1], 2)
    for at in np.flatnonzero(is_reset.sum(axis=1) > most_resets).tolist():
        raise InputError(
            f"the link {quoted(links[at])} at {where} falls {is_reset[at].sum():,} times in "
            f"{readings.shape[1]:,} rows, so it is no cumulative counter: check learner.counters"
        )
    notices = [] if are_counters else [Notice("counters", _RECOGNISED)]
    if resets := int(is_reset.any(axis=0).sum()):
        text = f"{NODE} has {counted(resets, 'reset')} of counters: each leaves a gap"
        notices.append(Notice("resets", text))
    return Counts(counts, notices)


def _is_changing(readings: Array) -> np.ndarray:
    """For each link, whether it changes often enough to tell a counter from counts."""
    return np.asarray((np.abs(np.diff(readings)) > 0).sum(axis=1) >= _FEWEST_CHANGES)


def _looks_cumulative(readings: Array) -> np.ndarray:
    """For each link, whether it next to never falls, but by wrapping."""
    changes = np.diff(readings)
    modulus = _modulus(readings)
    is_steady = noise_of(changes % modulus) < _STEADIER * noise_of(readings)
    is_wrap = is_steady[:, None] & (changes < -modulus / 20)
    falls = ((changes < 0) & ~is_wrap).sum(axis=1)
    rarely_falls = falls <= _MOST_RESETS * (np.abs(changes) > 0).sum(axis=1)
    return np.asarray(_is_changing(readings) & rarely_falls & ~(readings < 0).any(axis=1))


def _differenced(readings: Array, elapsed: Array) -> tuple[Array, np.ndarray]:
    """The counts, and where there were resets."""
    changes = np.diff(readings, prepend=np.nan)
    counts = changes % _modulus(readings) / elapsed
    usual = local_median(with_gaps_bridged(counts), _WINDOW)
    is_usual = np.abs(counts - usual) <= _WRAP_DEVIATIONS * noise_of(counts)[:, None]
    is_low = readings <= _JUST_RESET * usual
    # A wrap takes a counter from the top of its range to the bottom.
    is_far = changes < -_modulus(readings) / 20
    is_wrap = is_far & (is_usual | ~is_low & _wraps_often(usual, readings))
    is_reset = (changes < 0) & ~is_wrap & ~np.isnan(counts)
    # A router that restarts resets all its counters, though on some that may look like a wrap.
    is_reset |= is_reset.any(axis=0) & is_low & (changes != 0) & ~np.isnan(counts)
    return np.where(is_reset, np.nan, counts), is_reset


def _modulus(readings: Array) -> Array:
    is_wide = (readings >= 2.0**32).any(axis=1, keepdims=True)
    return np.where(is_wide, 2.0**64, 2.0**32)


def _wraps_often(usual: Array, readings: Array) -> np.ndarray:
    """Whether a flood could well have carried the counter past the top."""
    return np.asarray(usual > _modulus(readings) / 1000)
