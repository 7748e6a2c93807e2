"""Each node's latest alarms, past and present, as the coordinator has seen them come and go."""

import math
import sqlite3
from collections.abc import Mapping

import msgspec

from coordinator.dashboard.samples import is_present
from protocol.alarms import ActiveAlarm
from protocol.result import NodeResult

_MOST_FOR_A_NODE = 50
# Nodes that have left, and those of earlier jobs, make way for others.
_MOST_NODES = 2000


class Entry(msgspec.Struct, frozen=True):
    alarm: ActiveAlarm
    # When the coordinator first had a report without it, in seconds since 1970.
    cleared: float | None = None


def _key(alarm: ActiveAlarm) -> tuple[str, str | None, float]:
    return alarm.kind, alarm.subject, alarm.time


class AlarmLog:
    """That of one job."""

    def __init__(self, store: sqlite3.Connection, job: int) -> None:
        self._store = store
        self._job = job
        self._entries: dict[str, list[Entry]] = {}
        self._unsaved: set[str] = set()

    def load(self) -> None:
        rows = self._store.execute("SELECT node, entries FROM alarms WHERE job = ?", (self._job,))
        damaged = 0
        for name, entries in rows:
            try:
                self._entries[name] = msgspec.json.decode(entries, type=list[Entry])
            except (msgspec.MsgspecError, TypeError, UnicodeError):
                damaged += 1
        if damaged:
            raise sqlite3.DatabaseError(f"those of {damaged:,} of the nodes are corrupt")

    def of(self, name: str) -> list[Entry]:
        """Those not cleared come first, and then the latest to have been."""
        return self._entries.get(name, [])

    def note(self, nodes: Mapping[str, NodeResult], time: float) -> None:
        for name, node in nodes.items():
            # Only a node that is at work can say that an alarm is over.
            if not is_present(node) or (node.status == "waiting" and not node.alarms):
                continue
            before = self.of(name)
            if not node.alarms and not (before and before[0].cleared is None):
                continue
            active = {_key(each): Entry(each) for each in node.alarms if math.isfinite(each.time)}
            past = [
                # The node's clock may be ahead of this one.
                Entry(each.alarm, max(time, each.alarm.time)) if each.cleared is None else each
                for each in before
                if _key(each.alarm) not in active
            ]
            entries = [*active.values(), *past][:_MOST_FOR_A_NODE]
            if entries != before:
                self._entries[name] = entries
                self._unsaved.add(name)

    def write(self) -> None:
        """Within the caller's transaction, after which it calls `mark_saved`."""
        rows = [(self._job, name, msgspec.json.encode(self.of(name))) for name in self._unsaved]
        self._store.executemany("REPLACE INTO alarms VALUES (?, ?, ?)", rows)
        self._store.execute(
            "DELETE FROM alarms WHERE rowid IN "
            "(SELECT rowid FROM alarms ORDER BY rowid DESC LIMIT -1 OFFSET ?)",
            (_MOST_NODES,),
        )

    def mark_saved(self) -> None:
        self._unsaved.clear()
