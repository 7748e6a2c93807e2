"""Notices a sensor that has gone silent, or that keeps sending one value."""

import statistics
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from node_service.data.feeds.channel import Channel
from node_service.data.feeds.payloads.assembly import Assembler
from node_service.data.feeds.saved import SavedFeed
from node_service.data.feeds.sources.base import Source
from node_service.data.repeats import Repeats
from node_service.data.ticks import Ticks
from node_service.data.time_form import utc
from protocol.control import FeedState
from protocol.errors import listed, quoted
from protocol.limits import MAX_ORIGINS
from protocol.notices import NODE, Notice
from protocol.peer import Array

_LEAST_SILENCE = 10.0
# Waits are sampled this many seconds apart at least, so that a burst counts as one arrival.
_SAMPLING_INTERVAL = 1.0
_WAITS_KEPT = 9
# The messages that make up a first row have this many seconds to come.
_FIRST_ROW_SECONDS = 2.0
# One of several topics is called silent only once so many of its waits are known.
_WAITS_OF_A_TOPIC = 3


class Pace:
    """When something last came, and how long it usually takes. Times are seconds since 1970."""

    def __init__(self, last_at: float | None = None, waits: Iterable[float] = ()) -> None:
        self.last_at = last_at
        self.waits = deque(waits, maxlen=_WAITS_KEPT)
        self._sampled_at = last_at or 0.0

    def note(self, at: float) -> None:
        if at - self._sampled_at >= _SAMPLING_INTERVAL:
            if self.last_at is not None:
                self.waits.append(at - self.last_at)
            self._sampled_at = at
        self.last_at = at

    def limit(self) -> float:
        """The seconds without anything that count as silence."""
        waits = self.waits or [0.0]
        return max(_LEAST_SILENCE, 5 * statistics.median(waits), 2 * max(waits))


class Health(NamedTuple):
    state: FeedState | None
    # The seconds since the last usable row, or since the feed was opened.
    row_age: float | None
    faults: list[str]


class FeedHealth:
    """Follows what a node's feeds give."""

    def __init__(self, assembler: Assembler, saved: SavedFeed, now: float) -> None:
        # That of the usable rows.
        self.pace = Pace(saved.last_row_at, saved.waits)
        # That of those with a target, and when the first came that had none, after the last.
        self._target_pace = Pace()
        self._unlabelled_at: float | None = None
        self._assembler = assembler
        self._schema = assembler.schema
        self._repeats = Repeats(self._schema.columns)
        self._opened_at = now
        # When the first line came after the last usable row.
        self._heard_at: float | None = None
        self._paces: dict[tuple[Channel, str], Pace] = {}

    def note_lines(self, channel: Channel, topics: Sequence[str], at: float) -> None:
        if self._heard_at is None:
            self._heard_at = at
        for topic in set(topics) or [""]:
            key = (channel, topic)
            is_new = key not in self._paces and len(self._paces) < MAX_ORIGINS
            if is_new and (not topic or channel.reader.uses(topic)):
                self._paces[key] = Pace()
            if key in self._paces:
                self._paces[key].note(at)

    def note_rows(self, ticks: Ticks, at: float) -> None:
        gaps = np.isnan(ticks.values)
        is_gap = gaps.all(axis=1) if self._schema.keeps_empty_rows else gaps.any(axis=1)
        if ticks.causes and not self._schema.keeps_empty_rows:  # a formula may allow a gap
            is_gap = gaps.all(axis=1) | np.array(list(map(bool, ticks.causes)))
        is_gap |= ticks.is_query
        rows = ticks.values[~is_gap]
        if len(rows):
            self.pace.note(at)
            self._target_pace.note(at)
            self._repeats.note(rows)
            self._assembler.note_usable_row()
            self._heard_at = self._unlabelled_at = None
        elif self._schema.optional and self._schema.needed:
            self._note_unlabelled(ticks.values[~gaps[:, self._schema.needed].any(axis=1)], at)

    def _note_unlabelled(self, rows: Array, at: float) -> None:
        """Rows that have the features show that the sensor is alive, though none is learnt."""
        if len(rows):
            self.pace.note(at)
            self._heard_at = None
            if self._unlabelled_at is None:
                self._unlabelled_at = at
            if self._target_pace.last_at is None:
                self._repeats.note(rows)

    def advice(self, now: float, has_ended: bool) -> Iterator[Notice]:
        if self._unlabelled_at is None or self.pace.last_at is None:
            return
        last_at = self._target_pace.last_at
        if last_at is None:
            is_due = has_ended or now - self._unlabelled_at > _FIRST_ROW_SECONDS
        else:
            is_due = self.pace.last_at - last_at > self._limit(self._target_pace)
        if is_due:
            since = "so far" if last_at is None else f"since {utc(last_at)}"
            target = quoted(str(self._schema.data.target))
            text = f"{NODE} only predicts, having had no row with {target} {since}"
            cause = self._assembler.why_no_row()
            yield Notice("only predicts", f"{text}: {cause}" if cause else text)

    def of_a_replay(self, has_ended: bool) -> Health:
        if self.pace.last_at is None:
            return Health(None, None, self._why_no_row() if has_ended else [])
        return Health(None, None, self._stuck())

    def at(self, now: float, sources: Sequence[Source]) -> Health:
        last_at = self.pace.last_at
        age = max(now - (last_at or self._opened_at), 0.0)
        if all(source.has_ended for source in sources):
            return Health("ended", age, self.of_a_replay(has_ended=True).faults)
        if min(age, now - self._opened_at) > self._limit(self.pace):
            return Health("silent", age, self._why_no_row() or [self._silence(sources)])
        if last_at is None:
            is_overdue = self._heard_at is not None and now - self._heard_at > _FIRST_ROW_SECONDS
            return Health("waiting", age, self._why_no_row() if is_overdue else [])
        stuck = self._stuck()
        return Health("stuck" if stuck else "live", age, stuck + self._silent_topics(now))

    def _limit(self, pace: Pace) -> float:
        return self._schema.data.silent_after or pace.limit()

    def _since(self) -> str:
        last_at = self.pace.last_at
        return "yet" if last_at is None else f"since {utc(last_at)}"

    def _silence(self, sources: Sequence[Source]) -> str:
        names = listed([str(source.address) for source in sources], 4)
        advice = sources[0].advice if self.pace.last_at is None else ""
        return ": ".join(filter(None, [f"{names} is silent, with no row {self._since()}", advice]))

    def _why_no_row(self) -> list[str]:
        cause = self._assembler.why_no_row() if self._heard_at is not None else ""
        return [f"its feed has given lines, but no row {self._since()}: {cause}"] if cause else []

    def _stuck(self) -> list[str]:
        complaint = self._repeats.complaint()
        return [f"a sensor may be stuck: {complaint}"] if complaint else []

    def _silent_topics(self, now: float) -> list[str]:
        faults = []
        for (channel, topic), pace in self._paces.items():
            is_known = self._schema.data.silent_after or len(pace.waits) >= _WAITS_OF_A_TOPIC
            if is_known and pace.last_at and now - pace.last_at > self._limit(pace):
                name = f"the topic {quoted(topic)}" if topic else channel.source.address
                faults.append(f"{name} has been silent since {utc(pace.last_at)}")
        return faults[:4]
