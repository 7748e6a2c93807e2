"""Callbacks on the event loop whose exceptions end the daemon. The loop would only log them."""

import asyncio
import math
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

T = TypeVar("T")


class Supervisor:
    def __init__(self) -> None:
        self.loop = asyncio.get_running_loop()
        self.failure: asyncio.Future[None] = self.loop.create_future()

    def guarded(self, callback: Callable[..., None]) -> Callable[..., None]:
        def call(*arguments: Any) -> None:
            try:
                if not self.failure.done():
                    callback(*arguments)
            except Exception as error:
                self.failure.set_exception(error)

        return call

    def from_thread(self, callback: Callable[..., None], *arguments: Any) -> None:
        with suppress(RuntimeError):  # the loop has closed
            self.loop.call_soon_threadsafe(self.guarded(callback), *arguments)

    def fail(self, error: Exception) -> None:
        """End the daemon. Any thread may call this."""

        def throw() -> None:
            raise error

        self.from_thread(throw)

    def in_thread(self, work: Callable[[], T], then: Callable[[T], None]) -> None:
        """The thread is daemonic, so that unfinished work cannot delay an exit."""

        def run() -> None:
            try:
                self.from_thread(then, work())
            except Exception as error:
                self.fail(error)

        threading.Thread(target=run, daemon=True).start()


class Timer:
    """Calls back once, at the deadline that it was last given, on the monotonic clock.

    Each round moves the deadline later. The loop's timer is left as it is, and set again if it
    fires early.
    """

    def __init__(self, supervisor: Supervisor, callback: Callable[[], None]) -> None:
        self._loop = supervisor.loop
        self._callback = supervisor.guarded(callback)
        self._handle: asyncio.Handle | None = None
        self._deadline = math.inf
        self._fires_at = math.inf

    def set(self, deadline: float) -> None:
        self._deadline = deadline
        if deadline >= self._fires_at:
            return
        if self._handle:
            self._handle.cancel()
        self._fires_at = deadline
        # uvloop rounds to whole milliseconds, and would spin through the last half of one.
        delay = math.ceil(1000 * (deadline - time.monotonic())) / 1000
        self._handle = self._loop.call_later(delay, self._fire)

    def _fire(self) -> None:
        self._handle = None
        self._fires_at = math.inf
        if time.monotonic() < self._deadline:
            self.set(self._deadline)
        else:
            self._callback()
