"""Keeps a node's heartbeat going while its event loop is inside a long step."""

import threading
import time
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")


class HeartbeatThread:
    def __init__(self, beat: Callable[[], None], interval: float) -> None:
        self._beat = beat
        self._interval = interval
        self._lock = threading.Lock()
        self._stop = threading.Event()
        self._busy_since: float | None = None
        threading.Thread(target=self._watch, daemon=True).start()

    def while_busy(self, work: Callable[[float], T], now: float) -> T:
        """`work` must touch no socket. `beat` may then use them all."""
        self._busy_since = now
        try:
            return work(now)
        finally:
            with self._lock:
                self._busy_since = None

    def close(self) -> None:
        self._stop.set()

    def _watch(self) -> None:
        while not self._stop.wait(self._interval):
            with self._lock:
                since = self._busy_since
                if since is not None and time.monotonic() - since > self._interval:
                    self._beat()
