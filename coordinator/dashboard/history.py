"""A job's past, for the dashboard. A store that fails costs a warning, and stops nothing."""

import logging
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from coordinator.dashboard.alarm_log import AlarmLog, Entry
from coordinator.dashboard.samples import samples_of
from coordinator.dashboard.series import SPANS, Point, Series
from protocol.notices import Notice, fault
from protocol.result import Result

log = logging.getLogger("onehop")

_SAVE_INTERVAL = 10.0
_LONGEST_DEFAULT_SPAN = 86400
_SAVE = "save its history, and holds it in memory meanwhile"
_READ = "read its saved history"


class History:
    """Times are in seconds since 1970. `job` is the job's fingerprint."""

    def __init__(self, store: sqlite3.Connection, job: int) -> None:
        self._store = store
        self._series = Series(store, job)
        self._alarms = AlarmLog(store, job)
        self._saved_at = 0.0
        self._failures: dict[str, Notice] = {}
        with self._trying_to("read its past alarms"):
            self._alarms.load()
        with self._trying_to(_READ):
            if self._series.follows_another_job():
                log.warning(
                    "the job has changed, so the last job's history is not shown: "
                    "it is kept until this job's takes its place"
                )

    @property
    def notices(self) -> list[Notice]:
        return list(self._failures.values())

    def note(self, result: Result, time: float) -> None:
        self._series.add(samples_of(result), time)
        self._alarms.note(result.nodes, time)
        if not 0 <= time - self._saved_at < _SAVE_INTERVAL:
            self._saved_at = time
            self._save()

    def close(self) -> None:
        self._save()
        if _SAVE in self._failures:
            log.warning("the history that could not be saved is now lost")

    def _save(self) -> None:
        with self._trying_to(_SAVE):
            with self._store:
                self._series.write()
                self._alarms.write()
            self._series.mark_saved()
            self._alarms.mark_saved()
            if self._failures.pop(_SAVE, None):
                log.warning("the coordinator's history is being saved again")

    def alarms(self, node: str) -> list[Entry]:
        return self._alarms.of(node)

    def series(self, names: Sequence[str], span: int, time: float) -> dict[str, list[Point]]:
        with self._trying_to(_READ):
            return self._series.read(names, span, time)
        return self._series.read(names, span, time, only_unsaved=True)

    def default_span(self, time: float) -> int:
        """The shortest that shows all that there is, up to a day."""
        with self._trying_to(_READ):
            for at, span in enumerate(SPANS[: SPANS.index(_LONGEST_DEFAULT_SPAN)]):
                if not any(self._series.has_any_before(time - span, each) for each in SPANS[at:]):
                    return span
        return _LONGEST_DEFAULT_SPAN

    @contextmanager
    def _trying_to(self, action: str) -> Iterator[None]:
        try:
            yield
        except sqlite3.DatabaseError as error:
            notice = fault(action, f"the coordinator cannot {action}: {error}")
            if action not in self._failures:
                log.warning("%s", notice.text)
            self._failures[action] = notice
