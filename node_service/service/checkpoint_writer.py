"""Decides when a node writes a checkpoint, and keeps the disk off the event loop."""

import math
import threading
from collections.abc import Callable

from node_service.service.checkpoint.format import Checkpoint
from node_service.service.checkpoint.store import StateFolder
from node_service.service.outputs.sinks import Outputs
from node_service.service.runner import Runner
from protocol.control import Progress

_INTERVAL = 1.0


class CheckpointWriter:
    def __init__(self, folder: StateFolder, outputs: Outputs | None) -> None:
        self.folder = folder
        self.saved = folder.read()
        self._outputs = outputs
        self._writer: threading.Thread | None = None
        self._news = object()
        self._alarms: list[tuple[str, str | None]] = []
        self._written_at = -math.inf

    def tick(self, runner: Runner, progress: Progress, now: float) -> None:
        """Write one if there is something new, and the last is done."""
        feed = runner.feed
        counts = (progress.rounds, progress.rows, progress.skipped, feed and feed.taken)
        alarms = [(each.kind, each.subject) for each in progress.alarms]
        news = (runner.assignment_now(), counts, runner.alarms.save())
        is_busy = self._writer is not None and self._writer.is_alive()
        is_due = now - self._written_at >= _INTERVAL or (feed and feed.awaits_checkpoint)
        # Or a crash in the next second would have an alarm's line written again.
        is_due = is_due or alarms != self._alarms
        if is_busy or not is_due or (news == self._news and not self.folder.is_behind):
            return
        self._news = news
        self._alarms = alarms
        self._written_at = now
        self._writer = threading.Thread(target=self._write, args=self._take(runner), daemon=True)
        self._writer.start()

    def finish(self, runner: Runner) -> None:
        self._join()
        self._write(*self._take(runner))

    def close(self) -> None:
        self._join()
        self.folder.close()

    def _join(self) -> None:
        if self._writer:
            self._writer.join()

    def _take(self, runner: Runner) -> tuple[Checkpoint, int, list[Callable[[], None]]]:
        self.saved = runner.checkpoint()
        receipts = runner.feed.receipts() if runner.feed else []
        return self.saved, self._outputs.queued if self._outputs else 0, receipts

    def _write(
        self, checkpoint: Checkpoint, events: int, receipts: list[Callable[[], None]]
    ) -> None:
        # A row that a checkpoint has passed is never read again, so its output must be out first.
        if self._outputs and not self._outputs.wait_for(events, within=_INTERVAL):
            self._news = object()
            return
        self.folder.write(checkpoint)
        if not self.folder.is_behind:
            for receipt in receipts:
                receipt()
