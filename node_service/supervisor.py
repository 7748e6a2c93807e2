"""Callbacks on the event loop whose exceptions end the daemon. The loop would only log them."""

import asyncio
import math
import threading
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
    """Calls back once, at the latest deadline that it was given, on the monotonic clock."""

    def __init__(self, supervisor: Supervisor, callback: Callable[[], None]) -> None:
        self._loop = supervisor.loop
        self._callback = supervisor.guarded(callback)
        self._handle: asyncio.Handle | None = None
        self._deadline = math.inf

    def set(self, deadline: float, now: float) -> None:
        # One that is left to fire early wakes the process, which costs more than a new one.
        if deadline == self._deadline:
            return
        if self._handle:
            self._handle.cancel()
        self._deadline = deadline
        # uvloop rounds to whole milliseconds, and would spin through the last half of one.
        self._handle = self._loop.call_later(math.ceil(1000 * (deadline - now)) / 1000, self._fire)

    def _fire(self) -> None:
        self._handle = None
        self._deadline = math.inf
        self._callback()
