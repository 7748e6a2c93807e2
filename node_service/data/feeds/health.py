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
from protocol.alarms import Condition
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
# A pace is known once so many of its waits are. Only then is one of several topics called silent.
_WAITS_OF_A_PACE = 3
# A sensor whose pace is not known may just be slow, so its alarm waits for this many seconds.
_SILENCE_AT_ANY_PACE = 7200.0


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
        # None if the learner looks for stuck sensors.
        self.repeats: Repeats | None = Repeats(self._schema.columns)
        # The first row since the feed was opened, and the columns that have differed from it.
        self._first_row: Array | None = None
        self._has_varied = np.zeros(len(self._schema.columns), bool)
        self._has_given_rows = False
        self._opened_at = now
        # When the first line came after the last usable row.
        self._heard_at: float | None = None
        self._paces: dict[tuple[Channel, str], Pace] = {}
        self._topics_heard: set[str] = set()
        # That of all the lines, and when they last began again after a silence.
        self._line_pace = Pace()
        self._resumed_at = now

    def note_lines(self, channel: Channel, topics: Sequence[str], at: float) -> None:
        if self._heard_at is None:
            self._heard_at = at
        gap = at - (self._line_pace.last_at or at)
        if gap > _SAMPLING_INTERVAL and gap > self._limit(self._line_pace):
            self._resumed_at = at
        self._line_pace.note(at)
        if len(self._topics_heard) < MAX_ORIGINS:
            self._topics_heard.update(topics)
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
            self._has_given_rows = True
            self._note_values(rows)
            self._assembler.note_usable_row()
            self._heard_at = self._unlabelled_at = None
        elif self._schema.optional and self._schema.needed:
            self._note_unlabelled(ticks.values[~gaps[:, self._schema.needed].any(axis=1)], at)

    def _note_unlabelled(self, rows: Array, at: float) -> None:
        """Rows that have the features show that the sensor is alive, though none is learnt."""
        if len(rows):
            self.pace.note(at)
            self._has_given_rows = True
            self._heard_at = None
            if self._unlabelled_at is None:
                self._unlabelled_at = at
            if self._target_pace.last_at is None:
                self._note_values(rows)

    def _note_values(self, rows: Array) -> None:
        if self.repeats:
            self.repeats.note(rows)
            rows = np.where(np.isnan(rows), np.inf, rows)
            if self._first_row is None:
                self._first_row = rows[0]
            self._has_varied |= (rows != self._first_row).any(axis=0)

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
        complaint = self.repeats.complaint() if self.repeats else ""
        return [f"a sensor may be stuck: {complaint}"] if complaint else []

    def _silent_topics(self, now: float) -> list[str]:
        faults = []
        for (channel, topic), pace in self._paces.items():
            if self._is_known(pace) and pace.last_at and now - pace.last_at > self._limit(pace):
                faults.append(_silence_of(channel, topic, pace.last_at))
        return faults[:4]

    def _is_known(self, pace: Pace) -> bool:
        return bool(self._schema.data.silent_after) or len(pace.waits) >= _WAITS_OF_A_PACE

    def silences(self, now: float, sources: Sequence[Source]) -> list[Condition]:
        """That of the whole feed, and those of topics that are silent while others are not."""
        found = []
        limit = self._limit(self.pace) if self._is_known(self.pace) else _SILENCE_AT_ANY_PACE
        if now - max(self.pace.last_at or 0.0, self._opened_at) > max(
            limit, self._limit(self.pace)
        ):
            (text,) = self._why_no_row() or [self._silence(sources)]
            found.append(Condition("silent", f"at {NODE}, {text}"))
        latest = max((pace.last_at or 0.0 for pace in self._paces.values()), default=0.0)
        for (channel, topic), pace in self._paces.items():
            last_at = pace.last_at or 0.0
            if self._is_known(pace) and latest - max(last_at, self._resumed_at) > self._limit(pace):
                text = f"at {NODE}, {_silence_of(channel, topic, last_at)}"
                found.append(Condition("silent", text, subject=_origin(channel, topic)))
        return found

    def is_heard(self, origin: str | None, now: float) -> bool:
        """Whether a topic, or else the whole feed, has spoken lately, and since it was opened."""
        if origin is None:
            paces = [self.pace] if self._has_given_rows else []
        else:
            paces = [pace for key, pace in self._paces.items() if _origin(*key) == origin]
        if not paces:  # unless it has spoken, and the job has no use for it
            return origin in self._topics_heard
        return all(now - (pace.last_at or 0.0) <= self._limit(pace) for pace in paces)

    def stuck(self) -> list[Condition]:
        column = self.repeats.found.column if self.repeats and self.repeats.found else None
        return [Condition("stuck", f"at {NODE}, {text}", column) for text in self._stuck()]

    def has_varied(self, column: str | None) -> bool:
        """Since the feed was opened: that column, or else any. True if it is not its to judge."""
        columns = self._schema.columns
        if self.repeats is None or column not in (None, *columns):
            return True
        return bool(self._has_varied[columns.index(column)] if column else self._has_varied.any())


def _origin(channel: Channel, topic: str) -> str:
    return topic or str(channel.source.address)


def _silence_of(channel: Channel, topic: str, last_at: float) -> str:
    name = f"the topic {quoted(topic)}" if topic else channel.source.address
    return f"{name} has been silent since {utc(last_at)}"
