"""Makes rows of records that each hold only some of the columns.

A record with the target makes a row. Each column that it lacks takes the latest value from the
nearest origin that has one: the origin that shares most words with the target's.
Where records have a label, such as a device's name, it takes none from a record with another.

A record with no target is completed in the same way, and is then a query, which is only predicted.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

from node_service.data.design.categories import key_of
from node_service.data.feeds.payloads.names import full_name, words_of
from node_service.data.feeds.payloads.record import EARLIEST_DATE, Origin
from node_service.data.feeds.saved import Reading, SavedSender
from node_service.data.ticks import RowKind
from protocol.errors import listed, quoted
from protocol.job import Data
from protocol.limits import MAX_ORIGIN_LENGTH, MAX_ORIGINS

DEFAULT_MAX_AGE = 900.0
_MOST_UNUSED = 100
_FAILURES_TO_TELL = 3

# The values of a record, by the number of their column.
Found: TypeAlias = dict[int, Any]
Labels: TypeAlias = tuple[tuple[int, str], ...]


class Arrival(NamedTuple):
    """Which of a node's feeds gave a line, and when."""

    feed: int = 0
    at: float = 0.0
    # Whether it was written before the node came to it, at some time up to `at`.
    is_backlog: bool = False


class Queries(NamedTuple):
    """Which records with no target are to be predicted."""

    # The columns that a prediction needs, and the one whose every record asks for one.
    needed: Sequence[int]
    trigger: int


@dataclass(eq=False)
class _Sender:
    """One origin on one feed, with one set of labels."""

    feed: int
    origin: Origin
    labels: Labels = ()
    latest: dict[int, Reading] = field(default_factory=dict)
    # The columns that it has sent in one record with the target.
    together: set[int] = field(default_factory=set)
    # Its records since one was last used, which are gaps if it proves to send whole rows.
    unused: list[tuple[Found, RowKind]] = field(default_factory=list)
    # Whether it has sent every feature in one record with no target.
    sends_all: bool = False
    # Its queries in a row that could not be completed. None while it may be no sensor of the job's.
    failures: int | None = None
    # For each column that its rows lacked, the sender that last gave it.
    suppliers: dict[int, "_Sender"] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.words = {self.feed, *words_of(*self.origin)}

    def nearness(self, other: "_Sender") -> int:
        return len(self.words & other.words)

    @property
    def place(self) -> tuple[int, Origin]:
        return self.feed, self.origin

    def agrees_with(self, other: "_Sender") -> bool:
        own = dict(self.labels)
        return all(own.get(column, label) == label for column, label in other.labels)

    def __str__(self) -> str:
        if self.origin:
            return quoted(full_name(self.origin, ()))
        return f"{'a device of ' if self.labels else ''}feed {self.feed + 1}"


class Joiner:
    def __init__(
        self,
        data: Data,
        columns: Sequence[str],
        target: int,
        warn: Callable[[str], None],
        labels: Collection[int] = (),
        queries: Queries | None = None,
    ) -> None:
        """A record may have more fields, after the `columns`. Those are never joined.

        `labels` are the numbers of the fields that tell one device from another.
        """
        self._queries = queries
        self._labelled = sorted(labels)
        self._columns = columns
        self._target = target
        self._warn = warn
        self._max_age = data.max_age or DEFAULT_MAX_AGE
        # Otherwise, a value that is left out of a sender's usual row is missing.
        self._fills_any_gap = bool(data.max_age)
        self._senders: dict[tuple[int, Origin, Labels], _Sender] = {}
        self._nearest: dict[tuple[_Sender, int], list[_Sender]] = {}
        self._holds_values = False

    def rows(
        self, found: Found, origin: Origin, arrival: Arrival, time: float | None
    ) -> list[tuple[Found, RowKind]]:
        """The rows that this record completes: usually one, which with no target is a query."""
        given = (at for at in self._labelled if at in found)
        labels = tuple((at, key_of(str(found[at])[:MAX_ORIGIN_LENGTH])) for at in given)
        sender = self._sender(arrival.feed, origin, labels)
        if self._target not in found:
            return self._without_target(found, sender, arrival, time)
        rows = []
        if not sender.together.issuperset(found):
            sender.together.update(found)
            self._nearest.clear()
        if self._fills_any_gap:
            self._hold(sender, found, arrival, time)
        elif sender.unused:
            rows = [each for each in sender.unused if sender.together.issuperset(each[0])]
            sender.unused = []
        is_joined = not self._has_features(found)
        if self._holds_values:
            self._complete(found, sender, arrival, time)
        return [*rows, (found, "joined" if is_joined else "whole")]

    def _without_target(
        self, found: Found, sender: _Sender, arrival: Arrival, time: float | None
    ) -> list[tuple[Found, RowKind]]:
        is_gap = sender.together.issuperset(found) and not self._fills_any_gap
        if is_gap and self._has_features(found):
            return [(found, "whole")]
        if not is_gap:
            self._hold(sender, found, arrival, time)
        query = self._query(found, sender, arrival, time)
        gap: tuple[Found, RowKind] = found, "unanswered" if query else "whole"
        if not (is_gap or self._fills_any_gap) and len(sender.unused) < _MOST_UNUSED:
            sender.unused.append(gap)
        rows: list[tuple[Found, RowKind]] = [(query, "query")] if query else []
        return [*rows, gap] if is_gap else rows

    def _has_features(self, found: Found) -> bool:
        return self._queries is None or all(at in found for at in self._queries.needed)

    def _query(
        self, found: Found, sender: _Sender, arrival: Arrival, time: float | None
    ) -> Found | None:
        if self._queries is None or self._queries.trigger not in found:
            return None
        # With a gap in its own usual row, it must not take the value from before.
        is_strict = sender.sends_all and not self._fills_any_gap
        usual = sender.latest if is_strict else ()
        row = dict(found)
        is_in_doubt = False
        for column in range(len(self._columns)):
            if column not in row and column != self._target:
                nearest = self._nearest_to(sender, column)
                fresh = [each for each in nearest if self._is_fresh(each, column, arrival, time)]
                is_in_doubt |= len(fresh) > 1
                if len(fresh) == 1 and column not in usual:
                    row[column] = fresh[0].latest[column].cell
        sender.sends_all = sender.sends_all or self._has_features(found)
        if self._has_features(row):
            sender.failures = 0
            return row
        if is_in_doubt or sender.failures is not None:
            sender.failures = (sender.failures or 0) + 1
        if sender.failures == _FAILURES_TO_TELL:
            lacking = [quoted(self._columns[at]) for at in self._queries.needed if at not in row]
            self._warn(
                f"some records from {sender} are not predicted, since it is not known which "
                f"{listed(lacking, 4)} goes with them"
            )
        return None

    def _sender(self, feed: int, origin: Origin, labels: Labels) -> _Sender:
        sender = self._senders.get((feed, origin, labels))
        if sender is None:
            if len(self._senders) == MAX_ORIGINS:
                self._forget(next(iter(self._senders)))
            sender = self._senders[feed, origin, labels] = _Sender(feed, origin, labels)
        return sender

    def _forget(self, key: tuple[int, Origin, Labels]) -> None:
        if self._senders.pop(key).latest:
            self._warn(f"past the limit of {MAX_ORIGINS:,} topics and devices, some are forgotten")
        self._nearest.clear()

    def _hold(self, sender: _Sender, found: Found, arrival: Arrival, time: float | None) -> None:
        key = (*sender.place, sender.labels)
        if self._labelled and next(reversed(self._senders)) != key:
            # So that of those at one place, the last has the latest values.
            self._senders[key] = self._senders.pop(key)
            self._nearest.clear()
        own_time = time if time and time >= EARLIEST_DATE else None
        for column, cell in found.items():
            if column == self._target:
                continue
            if column not in sender.latest:
                self._nearest.clear()
            is_too_long = isinstance(cell, str) and len(cell) > MAX_ORIGIN_LENGTH
            sender.latest[column] = Reading(None if is_too_long else cell, arrival.at, own_time)
            self._holds_values = True

    def _complete(self, row: Found, sender: _Sender, arrival: Arrival, time: float | None) -> None:
        for column, name in enumerate(self._columns):
            if column in row:
                self._note_rivals(sender, column)
                continue
            if column in sender.together and not self._fills_any_gap:
                continue
            nearest = self._nearest_to(sender, column)
            fresh = [each for each in nearest if self._is_fresh(each, column, arrival, time)]
            if len(fresh) > 1:
                self._complain(column, fresh, "so rows that need it are skipped")
            elif fresh:
                (supplier,) = fresh
                row[column] = supplier.latest[column].cell
                supplier.unused = []
                earlier = sender.suppliers.get(column, supplier)
                sender.suppliers[column] = supplier
                if earlier.place != supplier.place:
                    self._complain(column, [earlier, supplier], "and rows have taken it from both")
            elif nearest:
                self._warn(
                    f"rows are skipped when the latest {quoted(name)} is not known to be within "
                    f"data.max_age = {self._max_age:g} s of the target"
                )

    def _note_rivals(self, sender: _Sender, column: int) -> None:
        """A plug may give its own `temperature`, where the room's was meant."""
        if column == self._target or (sender, column) in self._nearest:
            return
        nearest = self._nearest_to(sender, column)
        others = [each for each in nearest if not each.together and each.place != sender.place]
        if others and self._columns[column].casefold() != "time":
            self._complain(column, [sender, *others], "and the first is used")

    def _nearest_to(self, sender: _Sender, column: int) -> list[_Sender]:
        if (sender, column) not in self._nearest:
            senders = self._senders.values()
            held = (each for each in senders if column in each.latest and each.agrees_with(sender))
            holders = list({each.place: each for each in held}.values())
            most = max(map(sender.nearness, holders), default=0)
            targets = [each for each in senders if each.together] + self._other_askers(sender)
            # A value that is nearer to another target belongs to that device.
            self._nearest[sender, column] = [
                holder
                for holder in holders
                if sender.nearness(holder) == most
                and all(target.nearness(holder) <= most for target in targets)
            ]
        return self._nearest[sender, column]

    def _other_askers(self, sender: _Sender) -> list[_Sender]:
        """Those whose records are queries, and are further from it than some such sender is."""
        if self._queries is None:
            return []
        trigger = self._queries.trigger
        askers = [x for x in self._senders.values() if trigger in x.latest or trigger in x.together]
        nearest = max(map(sender.nearness, askers), default=0)
        return [each for each in askers if sender.nearness(each) < nearest]

    def _is_fresh(self, holder: _Sender, column: int, arrival: Arrival, time: float | None) -> bool:
        reading = holder.latest[column]
        if arrival.is_backlog and holder.feed != arrival.feed:
            return False
        if reading.time and time and time >= EARLIEST_DATE:
            return abs(time - reading.time) <= self._max_age
        return arrival.at - reading.at <= self._max_age

    def _complain(self, column: int, senders: list[_Sender], outcome: str) -> None:
        self._warn(
            f"{quoted(self._columns[column])} comes from {listed(list(map(str, senders)), 4)}, "
            f"{outcome}: to choose one, put a level of its topic before the column's name"
        )

    def save(self) -> list[SavedSender]:
        return [
            SavedSender(
                each.feed, each.origin, dict(each.latest), sorted(each.together), each.labels
            )
            for each in self._senders.values()
        ]

    def restore(self, saved: Sequence[SavedSender]) -> None:
        for each in saved:
            sender = self._sender(each.feed, each.origin, each.labels)
            sender.latest = dict(each.latest)
            sender.together = set(each.together)
            self._holds_values = self._holds_values or bool(each.latest)
