"""Alarms: runs of slots in which one flow is too far from normal traffic to be chance.

A flood that is among the slots which normal traffic is fitted to becomes part of it. So two steps
take turns, until the slots that are held out stay the same:

1. Fit normal traffic to the slots that are not held out.
2. Explain all slots by as few events as will do, by orthogonal matching pursuit over the flows.
   Hold out their slots.

A flood of hours can hide from the first fit. So each pass also holds out, on trial, the run of
slots in which a step in some flow would best improve the fit.

The constants here were chosen on generated traffic, and on the first of Abilene's two weeks.
"""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from node_service.learners.anomalies.events import LASTING, Event, joined, likeliest, mask_of
from node_service.learners.anomalies.findings import Findings
from node_service.learners.anomalies.normal_traffic import (
    Excess,
    Links,
    NormalTraffic,
    fit_normal_traffic,
)
from node_service.learners.anomalies.series import local_mean, noise_of, with_gaps_bridged
from node_service.network.communicator import Communicator, Steps
from protocol.peer import Array

FEWEST_SLOTS = 12
_MOST_PASSES = 8
# The passes that may put a step on trial. The rest are for the verdict.
_MOST_TRIALS = 5
# The share of the slots that may be held out.
_MOST_HELD_OUT = 0.6
# The most events at one slot.
_MOST_AT_ONCE = 6
# A flow's usual spread is taken from its sizes clipped at so many robust deviations.
_CLIP = 4.0
# Traffic is noisier at busy hours, so the spread is also taken over a window of so many slots.
_SPREAD_WINDOW = 61
# No flow's spread is below this share of its links' noise.
_LEAST_SPREAD = 0.03
# Each length of step that is tried is this much longer than the last.
_STEP_GROWTH = 1.2
# A score compares a slot with so many about it.
_SCORE_WINDOW = 5


class _Pursuit(NamedTuple):
    """What one model of normal traffic makes of the counts."""

    # Strongest first.
    events: list[Event]
    # Flows by slots: the events' sizes, and each flow's excess over its usual spread.
    sizes: Array
    deviations: Array
    # This router's counts without the events, and with their gaps filled; and what is left in them.
    cleaned: Array
    excess: Excess
    # The deviation that an event must reach.
    threshold: float


def _threshold_for(chance: float, freedom: float) -> float:
    """Where Student's t has this `chance` in its two tails, by inverting a normal approximation."""
    if not chance:
        return math.inf
    normal = NormalDist().inv_cdf(chance / 2)
    return math.sqrt(freedom * math.expm1(normal**2 * (freedom - 1.5) / (freedom - 1) ** 2))


def find_alarms(
    counts: Array,
    routing: Array,
    links: int,
    typical_noise: float,
    false_alarm_rate: float,
    comm: Communicator,
) -> Steps[Findings]:
    """`counts` and `routing` have this router's rows. There are so many `links` in all.

    `false_alarm_rate` is the number of alarms that clean traffic may be expected to give.
    """
    noise = noise_of(counts)
    noise = np.where(noise > 1e-6 * typical_noise, noise, typical_noise)[:, None]
    # Counts are in units of their link's noise, and sizes in units of the typical one.
    own = Links(~np.isnan(counts), routing * typical_noise / noise, links)
    coverage = yield from _coverage_of(own, comm)
    detector = _Detector(with_gaps_bridged(counts) / noise, own, coverage)
    found = yield from detector.search(false_alarm_rate / coverage.shares.size, comm)
    scores = yield from detector.scores(found, comm)
    is_alarm = mask_of(found.events, scores.shape)
    sizes = found.sizes * typical_noise * is_alarm
    return Findings(found.events, sizes, found.deviations * is_alarm, scores)


class _Coverage(NamedTuple):
    # Flows by slots: the share of the flow's path that has counts.
    shares: Array
    # For each slot, whether any link lacks a count.
    has_gap: np.ndarray
    # A column with the squared length of each flow's column of the routing matrix.
    lengths: Array


def _coverage_of(links: Links, comm: Communicator) -> Steps[_Coverage]:
    weights = np.vstack([np.square(links.routing).T, np.ones(len(links.seen))])
    with_whole = np.column_stack([links.seen, np.ones(len(links.seen))])
    sums = yield from comm.sum(weights @ with_whole)
    lengths = sums[:-1, -1:]
    return _Coverage(sums[:-1, :-1] / lengths, sums[-1, :-1] < links.total, lengths)


class _Detector:
    """One router's part. All its decisions are made from sums, so every router makes the same."""

    def __init__(self, counts: Array, links: Links, coverage: _Coverage) -> None:
        self._counts = counts
        self._links = links
        self._coverage = coverage.shares
        self._has_gap = coverage.has_gap
        self._has_counts = np.asarray(coverage.shares.any(axis=0))
        self._least_variance = _LEAST_SPREAD**2 / coverage.lengths

    def search(self, chance: float, comm: Communicator) -> Steps[_Pursuit]:
        """`chance` is that of a false alarm in one flow at one slot."""
        held_out = np.zeros(len(self._has_counts), bool)
        cleaned = self._counts
        trials: list[Event] = []
        memory = 1.0
        for number in range(_MOST_PASSES):
            is_normal = self._has_counts & ~held_out
            model = yield from fit_normal_traffic(cleaned, is_normal, memory, self._links, comm)
            found = yield from self._pursue(model, chance, comm)
            cleaned = found.cleaned
            memory = _memory_of(found.excess, is_normal)
            suspects = _furthest_out(found.deviations) if number == 0 else []
            step = _best_step(found, model) if number < _MOST_TRIALS else None
            if step and not any(_is_repeat(step, each) for each in trials):
                trials.append(step)
                suspects.insert(0, step)
            following = _slots_of(found.events + suspects, self._has_counts)
            if (following == held_out).all():
                break
            held_out = following
        return found

    def scores(self, found: _Pursuit, comm: Communicator) -> Steps[Array]:
        """How far each flow stands out from the slots about it, over how far it usually does.

        A lasting event does not stand out from itself. Its k-th strongest slot scores its deviation
        over sqrt(k), so that it ranks high without crowding out all else.
        """
        brief = [each for each in found.events if each.length < LASTING]
        is_brief = mask_of(brief, found.sizes.shape)
        counts = found.cleaned + self._links.routing @ (found.sizes * is_brief)
        sudden = counts - local_mean(counts, _SCORE_WINDOW)
        model = yield from fit_normal_traffic(sudden, self._has_counts, 1, self._links, comm)
        excess = yield from model.excess(sudden, comm)
        squares = excess.sizes**2 / excess.inflation * self._has_counts
        others = (squares.sum(axis=1, keepdims=True) - squares) / (self._has_counts.sum() - 1)
        scores: Array = np.sqrt(squares / np.maximum(others, self._least_variance))
        for event in found.events:
            deviations = np.abs(found.deviations[event.entries])
            ranks = 1 + np.argsort(np.argsort(-deviations))
            scores[event.entries] = np.maximum(scores[event.entries], deviations / np.sqrt(ranks))
        return scores

    def _pursue(self, model: NormalTraffic, chance: float, comm: Communicator) -> Steps[_Pursuit]:
        """Add events until none is left, and drop any that later ones have made needless."""
        threshold = _threshold_for(chance, min(model.degrees_of_freedom, _SPREAD_WINDOW))
        events: list[Event] = []
        was_tried = np.zeros(self._coverage.shape, bool)
        for remaining in reversed(range(_MOST_AT_ONCE + 2)):
            is_free = mask_of(events, was_tried.shape)
            sizes, cleaned = yield from model.separate(self._counts, is_free, self._has_gap, comm)
            excess = yield from model.excess(cleaned, comm)
            spread = self._spread(excess, (model.is_normal | is_free.any(axis=0)) & ~is_free)
            deviations = (sizes + excess.sizes) / spread
            kept = [each for each in events if np.abs(deviations[each.entries]).max() > threshold]
            fresh = []
            if remaining > 1:
                gains = excess.sizes**2 * excess.precision * ~was_tried
                fresh = likeliest(deviations * ~was_tried, gains, self._coverage, threshold)
                was_tried |= mask_of(fresh, was_tried.shape)
            if kept + fresh == events:
                break
            events = joined(kept + fresh)
        kept.sort(key=lambda each: -np.linalg.norm(deviations[each.entries]))
        return _Pursuit(kept, sizes, deviations, cleaned, excess, threshold)

    def _spread(self, excess: Excess, is_usual: np.ndarray) -> Array:
        """The standard deviation of each size, from the flow's own usual slots."""
        coverage = self._coverage * is_usual
        squares = excess.sizes**2 / excess.inflation * (coverage > 0)
        # The slots that do not count are sorted last.
        ordered = np.sort(np.where(coverage > 0.5, squares, np.inf), axis=1)
        middles = (coverage > 0.5).sum(axis=1, keepdims=True) // 2
        robust_variance = 1.4826**2 * np.take_along_axis(ordered, middles, axis=1)
        squares = np.minimum(squares, _CLIP**2 * robust_variance)
        overall = squares.sum(axis=1, keepdims=True) / coverage.sum(axis=1, keepdims=True).clip(1)
        nearby = local_mean(squares, _SPREAD_WINDOW)
        nearby /= local_mean(coverage, _SPREAD_WINDOW).clip(0.25)
        variance = np.maximum(np.maximum(overall, nearby), self._least_variance)
        return np.asarray(np.sqrt(variance * excess.inflation))


def _slots_of(events: list[Event], has_counts: np.ndarray) -> np.ndarray:
    """The slots of the first events that leave enough counts to fit.

    A flood may build up and die away, so a margin goes with each where there is room.
    """
    slots = np.zeros(len(has_counts), bool)
    for event in events:
        for margin in (0, event.length // 4):
            more = slots.copy()
            more[max(event.start - margin, 0) : event.stop + margin] = True
            if (more & has_counts).sum() <= _MOST_HELD_OUT * has_counts.sum():
                slots = more
    return slots


def _furthest_out(deviations: Array) -> list[Event]:
    """One slot in 24. A spike can hide among few slots of many links, as a factor of its own."""
    distances = np.abs(deviations)
    slots = np.argsort(-distances.max(axis=0), kind="stable")[: -(-distances.shape[1] // 24)]
    return [Event(int(distances[:, slot].argmax()), slot, slot + 1) for slot in slots.tolist()]


def _memory_of(excess: Excess, is_normal: np.ndarray) -> float:
    """How many slots count as one in a regression, if the typical flow's noise is AR(1)."""
    sizes = excess.sizes[:, is_normal]
    products = (sizes[:, 1:] * sizes[:, :-1]).sum(axis=1)
    correlations = products / np.square(sizes).sum(axis=1).clip(1e-300)
    squared = float(np.median(correlations).clip(0, 0.95)) ** 2
    return (1 + squared) / (1 - squared)


def _is_repeat(step: Event, earlier: Event) -> bool:
    overlap = min(step.stop, earlier.stop) - max(step.start, earlier.start)
    return overlap > 0.8 * step.length


def _best_step(found: _Pursuit, model: NormalTraffic) -> Event | None:
    """The run of normal slots whose indicator, added to a flow's regression, has the highest t."""
    excess = found.excess
    slots = np.flatnonzero(model.is_normal)
    residuals = (excess.sizes * np.sqrt(excess.precision))[:, slots]
    running = np.pad(residuals.cumsum(axis=1), ((0, 0), (1, 0)))
    running_factors = np.pad(excess.factors[:, slots].cumsum(axis=1), ((0, 0), (1, 0)))
    best = found.threshold**2 / model.degrees_of_freedom
    step = None
    length = LASTING
    while length <= len(slots) / 2:
        in_model = np.square(running_factors[:, length:] - running_factors[:, :-length]).sum(axis=0)
        unexplained = (length - length**2 / len(slots) - in_model).clip(1e-9)
        ratios = np.square(running[:, length:] - running[:, :-length]) / unexplained
        if ratios.max() > best:
            best = ratios.max()
            flow, first = divmod(int(ratios.argmax()), ratios.shape[1])
            step = Event(flow, int(slots[first]), int(slots[first + length - 1]) + 1)
        length = math.ceil(length * _STEP_GROWTH)
    return step
