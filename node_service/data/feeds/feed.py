"""A node's feeds, whatever they come from, as one sequence of ticks.

Each source receives on a thread of its own. Its lines are read on the event loop, so that a
checkpoint sees the sources, the held values and the learner at one moment.
"""

import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import chain

import numpy as np

from node_service.data.counts import RowCounts
from node_service.data.design.mentions import Mentions
from node_service.data.feeds.address import Address
from node_service.data.feeds.channel import Channel
from node_service.data.feeds.expansion import Expansion
from node_service.data.feeds.health import FeedHealth, Health
from node_service.data.feeds.history import History
from node_service.data.feeds.opening import Access, by_source, open_source, saved_for
from node_service.data.feeds.payloads.assembly import Assembler
from node_service.data.feeds.payloads.join import Arrival
from node_service.data.feeds.saved import SavedFeed, SavedSource
from node_service.data.feeds.schema import Schema
from node_service.data.feeds.sources.base import Lines, Piece, Source
from node_service.data.feeds.sources.file import Replay
from node_service.data.ticks import Position, Ticks
from protocol.alarms import ActiveAlarm, Condition
from protocol.errors import InputError
from protocol.notices import NODE, Notice, fault


class Feed:
    """A daemon calls `start` and then `take`. A replay may be iterated instead."""

    def __init__(
        self,
        addresses: Sequence[Address],
        schema: Schema,
        counts: RowCounts,
        mentions: Mentions,
        access: Access,
        saved: SavedFeed | None = None,
        still_open: Mapping[str, Channel] = {},
    ) -> None:
        """It notes in `counts` the rows that it filters out, which the learner never sees.

        `still_open` are the channels that an earlier job has handed over.
        """
        self.replay = addresses[0].scheme == "file"
        self.rate = (addresses[0].rate or schema.data.rate) if self.replay else None
        # A count that rises whenever there is something new for a checkpoint.
        self.taken = 0
        self._history: History | None = None
        saved = saved or SavedFeed({})
        self._has_read_history = saved.has_read_history
        self._assembler = Assembler(schema)
        self._counts = counts
        self._expansion = Expansion(schema.design, mentions, schema.annotations is not None)
        counts.filtered = saved.filtered
        self._health = FeedHealth(self._assembler, saved, time.time())
        self._time_form = saved.time_form
        # Read before a restart, or while finding the place in a replay, and not yet learnt.
        self._unlearnt = _waiting_in(saved)
        # By the name under which a checkpoint knows each.
        self.channels: dict[str, Channel] = {}
        groups = by_source(addresses)
        for name, group in groups.items():
            if name in still_open:
                self.channels[name] = still_open[name].for_job(self._assembler)
                continue
            earlier = saved_for(name, list(groups), saved.sources) or SavedSource()
            source = open_source(group, earlier, access, self._assembler)
            headers = earlier.headers if source.keeps_headers else {}
            self.channels[name] = Channel(source, self._assembler, headers)
        # Held values name their feed by its number, which another list of feeds would change.
        if self._assembler.joiner and list(saved.sources) == list(groups):
            self._assembler.joiner.restore(saved.senders)

    @property
    def _sources(self) -> list[Source]:
        return [channel.source for channel in self.channels.values()]

    @property
    def lines(self) -> int:
        """How many it has read, with those of any earlier job on the same channels."""
        return sum(channel.lines for channel in self.channels.values())

    @property
    def overflow(self) -> int:
        """Rows dropped because they came faster than they could be learnt."""
        return sum(source.overflow for source in self._sources)

    @property
    def has_more(self) -> bool:
        """Whether `take` has something to give now."""
        is_backlogged = bool(self._unlearnt or self._history)
        return is_backlogged or any(each.inbox.next_at < math.inf for each in self._sources)

    @property
    def has_ended(self) -> bool:
        return not (self._unlearnt or self._history) and all(
            source.has_ended for source in self._sources
        )

    def __iter__(self) -> Iterator[Ticks]:
        (source,) = self._sources
        assert isinstance(source, Replay)
        for piece in source.pieces():
            if len(ticks := self._ticks(0, piece, 0.0)):
                yield ticks
        source.has_ended = True

    def leave_stuck_sensors(self) -> None:
        """Its learner finds them."""
        self._health.repeats = None

    def resume_at(self, position: Position) -> None:
        """Pass over the rows of a replay that a checkpoint has learnt."""
        reached = Position()
        for ticks in self if position != reached else ():
            count = position.reached_in(ticks, reached)
            reached = reached.after(ticks.part(0, len(ticks) if count is None else count))
            if count is not None:
                self._unlearnt = ticks.part(count, len(ticks))
                break
        if reached != position:
            raise InputError(
                f"{self._sources[0].address} does not begin with the {position.records:,} rows "
                "that the checkpoint has learnt: restore the file, or use a new --state folder"
            )

    def begin_with(self, history: "Feed", position: Position) -> None:
        """Give the rows of that replay first, from the position that a checkpoint holds."""
        history.resume_at(position)
        history._counts = self._counts
        self._history = History(chain(filter(None, [history._unlearnt]), history), position)

    def start(self, wake: Callable[[], None]) -> None:
        """`wake` is called, from another thread, when `has_more` has become true."""
        for source in self._sources:
            source.start(wake)

    def take(self) -> Ticks:
        """The rows of what came first, which may be none. Only while `has_more`."""
        self.taken += 1
        if ticks := self._unlearnt:
            self._unlearnt = None
            return ticks
        if self._history:
            if ticks := self._history.take():
                return ticks
            self._history = None
            self._has_read_history = True
            return Ticks(np.zeros((0, 0)), np.zeros(0, bool))
        sources = self._sources
        queue = sorted((source.inbox.next_at, number) for number, source in enumerate(sources))
        at, number = queue[0]
        piece = sources[number].take(until=min(queue[1][0], at + 1) if queue[1:] else at + 1)
        return self._ticks(number, piece, at)

    def _ticks(self, number: int, piece: Piece, at: float) -> Ticks:
        if isinstance(piece, Lines):
            channel = list(self.channels.values())[number]
            # A replay must give the same rows each time, however long it takes.
            ticks = channel.read(piece, Arrival(number, 0 if self.replay else at, piece.is_backlog))
            if piece.lines:
                self._health.note_lines(channel, piece.topics, at)
        else:
            ticks = piece
        self._time_form = ticks.time_form or self._time_form
        selected = self._expansion.select(ticks)
        if filtered := ticks.records - selected.records:
            self._counts.filtered += filtered
            self._assembler.note_filtered()
        self._health.note_rows(selected, at)
        return self._expansion.expand(selected)

    def health(self) -> Health:
        if self.replay:
            return self._health.of_a_replay(self.has_ended)
        return self._health.at(self._now(), self._sources)

    def _now(self) -> float:
        # What waits to be read has come, so it is no silence.
        return min(time.time(), *(source.inbox.next_at for source in self._sources))

    @property
    def _may_give_more(self) -> bool:
        return not (self.replay or all(source.has_ended for source in self._sources))

    def conditions(self) -> list[Condition]:
        """The causes of alarms that hold now."""
        silences = self._health.silences(self._now(), self._sources) if self._may_give_more else []
        return silences + self._health.stuck()

    def may_still_hold(self, alarm: ActiveAlarm) -> bool:
        """Whether nothing has yet shown that its cause has ended, as just after a restart."""
        if alarm.kind == "stuck":
            return not (self.has_ended or self._health.has_varied(alarm.column))
        if alarm.kind != "silent" or not self._may_give_more:
            return False
        if alarm.subject and not any(each.may_give(alarm.subject) for each in self._sources):
            return False
        return not self._health.is_heard(alarm.subject, self._now())

    def notices(self) -> list[Notice]:
        of_sources = [each for source in self._sources for each in source.faults()]
        faults = [*of_sources, *self._assembler.warnings, *self.health().faults]
        named = (fault(f"feed {at}", f"{NODE}: {each}") for at, each in enumerate(faults))
        advice = self._health.advice(time.time(), self.has_ended)
        return [*named, *advice, *self._expansion.time_units.notices()]

    def save(self, waiting: Sequence[Ticks]) -> SavedFeed | None:
        """`waiting` has been taken and not learnt. A replay has only its position to save."""
        if self.replay:
            return None
        joiner = self._assembler.joiner
        blocks = [ticks for ticks in (*waiting, self._unlearnt) if ticks]
        return SavedFeed(
            {name: channel.save() for name, channel in self.channels.items()},
            joiner.save() if joiner else [],
            [row for ticks in blocks for row in _as_lists(ticks)],
            self._time_form,
            self._health.pace.last_at,
            list(self._health.pace.waits),
            self._counts.filtered,
            list(Ticks.joined(blocks).notes) if blocks else [],
            self._history.position if self._history else None,
            self._has_read_history,
        )

    def receipts(self) -> list[Callable[[], None]]:
        """To be called once a checkpoint with this moment's `save` is on disk."""
        return [receipt for source in self._sources if (receipt := source.receipt())]

    @property
    def awaits_checkpoint(self) -> bool:
        return any(source.awaits_checkpoint for source in self._sources)

    def hand_over(self) -> dict[str, Channel]:
        """For the next job: the channels that would lose rows if they were opened again."""
        for source in self._sources:
            if source.can_reopen:
                source.close()
        return {name: each for name, each in self.channels.items() if not each.source.can_reopen}

    def close(self) -> None:
        for source in self._sources:
            source.close()


def _as_lists(ticks: Ticks) -> Iterator[list[float | None]]:
    for row, is_broken in zip(ticks.values.tolist(), ticks.broken, strict=True):
        yield [] if is_broken else [None if math.isnan(value) else value for value in row]


def _waiting_in(saved: SavedFeed) -> Ticks | None:
    width = max(map(len, saved.waiting), default=0)
    if not width:
        return None
    values = np.array([row or [None] * width for row in saved.waiting], float)
    broken = np.array([not row for row in saved.waiting])
    return Ticks(values, broken, time_form=saved.time_form, notes=saved.notes)
