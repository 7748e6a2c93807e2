"""Puts the routers' rows in common time slots.

The router with the most rows sets the slots, and the others' stamps go to the nearest. So a poller
may drift, and routers may be polled in turn. A slot in which no router has a row is left out.
"""

import zlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from node_service.network.communicator import Communicator, Steps
from node_service.network.totals import Smallest
from node_service.solve.programs.snapshots import share
from protocol.errors import InputError, quoted
from protocol.limits import MAX_TIMES
from protocol.notices import NODE, Notice
from protocol.peer import Array

_DAY = 86_400
# Routers that are polled further apart than this share of a slot get a warning.
_MOST_LAG = 0.2


class Stamps(NamedTuple):
    """One router's column of times. Both lists are empty if the job names none."""

    rows: int
    labels: list[str]
    # In the reader's one spelling: a number, or else the label.
    instants: list[str]

    def seconds(self) -> Array | None:
        """None unless every one is a number or a time."""
        if not self.instants or self.first_text() is not None:
            return None
        seconds = np.array(self.instants, float)
        has_no_date = ":" in self.labels[0] and 0 <= seconds.min() <= seconds.max() < _DAY
        return np.unwrap(seconds, period=_DAY) if has_no_date else seconds

    def first_text(self) -> str | None:
        return next((each for each in self.instants if not _is_number(each)), None)


class Slots(NamedTuple):
    # The same at every router.
    labels: list[str]
    # Those that are true of this router.
    notices: list[Notice]
    # For each slot, this router's row, or -1 if it has none.
    rows: np.ndarray
    # For each slot, the time since its row in the slot before, in polling periods. NaN if it has
    # none there, or if a poll was lost between them.
    elapsed: Array

    def arrange(self, values: Array) -> Array:
        """From links by rows to links by slots."""
        return np.where(self.rows >= 0, values[:, self.rows], np.nan)


class _Router(NamedTuple):
    name: str
    rows: int
    digest: int
    first_text: str | None
    # Its earliest time, and the usual time between its rows.
    start: float
    period: float


class _Placing(NamedTuple):
    """Each of a router's rows on a clock that counts polling periods."""

    numbers: Array
    exact: Array
    # How far behind the slots it is polled, as a share of one.
    lag: float = 0.0


def align(stamps: Stamps, comm: Communicator) -> Steps[Slots]:
    seconds = stamps.seconds()
    gathered = yield from comm.gather(_describe(comm.name, stamps, seconds))
    routers = sorted(_Router(*each) for each in gathered)
    _check_rows(routers, has_times=bool(stamps.labels))
    reference = _reference(routers)
    if len({each.digest for each in routers}) == 1:
        placing = _by_row(stamps.rows, seconds, reference.period)
    elif seconds is None or any(each.first_text is not None for each in routers):
        placing = yield from _by_label(stamps, routers, reference, comm)
    else:
        _check_periods(routers, reference)
        is_reference = comm.name == reference.name
        grid = yield from share(np.unique(seconds) if is_reference else None, comm)
        placing = _by_time(seconds, grid, reference.period)
    numbers = yield from comm.merge(Smallest(np.unique(placing.numbers), MAX_TIMES + 1))
    if len(numbers) > MAX_TIMES:
        raise InputError(f"the nodes' times are past the limit of {MAX_TIMES:,}: split the period")
    rows = np.full(len(numbers), -1)
    # Of two rows in one slot, the later in the file stays.
    np.maximum.at(rows, np.searchsorted(numbers, placing.numbers), np.arange(stamps.rows))
    elapsed = np.diff(np.where(rows >= 0, placing.exact[rows], np.nan), prepend=np.nan)
    elapsed[np.diff(numbers, prepend=np.nan) != 1] = np.nan
    names = [reference.name, *(each.name for each in routers)]
    labels = yield from _labels(stamps, rows, names.index(comm.name), comm)
    return Slots(labels, list(_notices(stamps.rows, rows, placing.lag)), rows, elapsed)


def _is_number(text: str) -> bool:
    try:
        return bool(np.isfinite(float(text)))
    except ValueError:
        return False


def _describe(name: str, stamps: Stamps, seconds: Array | None) -> _Router:
    digest = zlib.crc32("\0".join(stamps.instants).encode(errors="replace"))
    if seconds is None:
        return _Router(name, stamps.rows, digest, stamps.first_text(), 0.0, 0.0)
    intervals = np.diff(np.unique(seconds))
    period = float(np.median(intervals)) if len(intervals) else 0.0
    return _Router(name, stamps.rows, digest, None, float(seconds.min()), period)


def _reference(routers: list[_Router]) -> _Router:
    """Of those with the most rows, the one whose clock is in the middle."""
    most = max(each.rows for each in routers)
    fullest = sorted((each for each in routers if each.rows == most), key=lambda each: each.start)
    return fullest[(len(fullest) - 1) // 2]


def _check_rows(routers: list[_Router], has_times: bool) -> None:
    first = routers[0]
    for router in routers:
        if not router.rows:
            raise InputError(f"node {quoted(router.name)} has no rows of counts")
    for router in routers:
        if router.rows != first.rows and not has_times:
            raise InputError(
                f"nodes {quoted(first.name)} and {quoted(router.name)} have {first.rows:,} and "
                f"{router.rows:,} rows of counts: name a column of times in learner.time"
            )


def _check_periods(routers: list[_Router], reference: _Router) -> None:
    """A count over ten minutes cannot stand for one over five. Few rows do not show a period."""
    for router in routers:
        is_alike = 0.8 * reference.period <= router.period <= 1.25 * reference.period
        if router.rows > 10 and not is_alike:
            raise InputError(
                f"in the column learner.time, node {quoted(reference.name)} has a row every "
                f"{reference.period:g}, but {quoted(router.name)} has one every "
                f"{router.period:g}: poll them equally often"
            )


def _by_row(rows: int, seconds: Array | None, period: float) -> _Placing:
    """All routers have the same stamps, so each row is a slot."""
    if seconds is None or not period or len(np.unique(seconds)) < rows:
        numbers = np.arange(rows, dtype=float)
        return _Placing(numbers, numbers)
    return _by_time(seconds, np.sort(seconds), period, least_step=1)


def _by_label(
    stamps: Stamps, routers: list[_Router], reference: _Router, comm: Communicator
) -> Steps[_Placing]:
    """Text has no order of its own, so the reference must have every label."""
    gathered = yield from comm.gather(stamps.instants if comm.name == reference.name else [])
    known = max(gathered, key=len)
    places = {label: at for at, label in enumerate(known)}
    if len(places) < len(known) or not places.keys() >= set(stamps.instants):
        router = next(each for each in routers if each.first_text is not None)
        raise InputError(
            f"the nodes differ in the column learner.time, and {quoted(str(router.first_text))} at "
            f"node {quoted(router.name)} is not a time that can be aligned: give whole dates and "
            "times, and set data.date_order if they can be read two ways"
        )
    numbers = np.array([places[each] for each in stamps.instants], float)
    return _Placing(numbers, numbers)


def _by_time(seconds: Array, grid: Array, period: float, least_step: int = 0) -> _Placing:
    """`grid` has the reference's stamps, in order."""
    period = period or 1.0
    steps = np.maximum(np.rint(np.diff(grid) / period), least_step)
    places = np.interp(seconds, grid, np.append(0, steps.cumsum()))
    places += (seconds - seconds.clip(grid[0], grid[-1])) / period
    # A mean on the circle, so that stamps about half a slot late all go the same way.
    lag = float(np.angle(np.exp(2j * np.pi * places).sum()) / (2 * np.pi))
    return _Placing(np.rint(places - lag), (seconds - grid[len(grid) // 2]) / period, lag)


def _labels(stamps: Stamps, rows: np.ndarray, rank: int, comm: Communicator) -> Steps[list[str]]:
    """Each slot's time, as it is written at the router of least `rank` that has it."""
    if not stamps.labels:
        return [str(slot + 1) for slot in range(len(rows))]
    claims = (rows >= 0) / (1 + rank)
    best = yield from comm.max(claims)
    own = [(slot, stamps.labels[rows[slot]]) for slot in np.flatnonzero(claims == best).tolist()]
    gathered = yield from comm.gather(own)
    return [label for _, label in sorted(pair for pairs in gathered for pair in pairs)]


def _notices(count: int, rows: np.ndarray, lag: float) -> Iterator[Notice]:
    used = int((rows >= 0).sum())
    if used < len(rows):
        yield Notice(
            "missing times",
            f"{NODE} has no row for {len(rows) - used:,} of the {len(rows):,} times: "
            "they are taken as gaps",
        )
    if used < count:
        yield Notice(
            "repeated times",
            f"{NODE} has more than one row at a time: the last is used, and {count - used:,} of "
            f"its {count:,} rows are not",
        )
    if abs(lag) > _MOST_LAG:
        yield Notice(
            "polling",
            f"{NODE} is polled {abs(lag):.0%} of a slot apart from the others, so a short anomaly "
            "may be given to the wrong flow",
        )
