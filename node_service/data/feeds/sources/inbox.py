"""Carries what a source's thread has received to the event loop, in bounded memory."""

import math
import threading
import time
from collections import deque
from collections.abc import Callable
from typing import Generic, TypeVar

T = TypeVar("T")


class Inbox(Generic[T]):
    """One thread puts, and another takes."""

    def __init__(self, capacity: int) -> None:
        # Called, from the putting thread, when there is something to take again.
        self.wake: Callable[[], None] = lambda: None
        self.closed = threading.Event()
        self._capacity = capacity
        self._held = 0
        self._changed = threading.Condition()
        # Each with the time at which it came, and its size.
        self._items: deque[tuple[float, int, T | Exception]] = deque()

    @property
    def next_at(self) -> float:
        """When the oldest item came, in seconds since 1970. Infinite if there is none."""
        return self._items[0][0] if self._items else math.inf

    @property
    def is_full(self) -> bool:
        return self._held >= self._capacity

    def put(self, item: T | Exception, size: int = 0) -> None:
        """An item with a size waits for room. An exception is raised by `take` in its turn."""
        at = time.time()
        with self._changed:
            while size and self.is_full and not self.closed.is_set():
                self._changed.wait()
            was_empty = not self._items
            self._items.append((at, size, item))
            self._held += size
        if was_empty:
            self.wake()

    def take(self) -> T:
        with self._changed:
            _, size, item = self._items.popleft()
            self._held -= size
            self._changed.notify()
        if isinstance(item, Exception):
            raise item
        return item

    def close(self) -> None:
        with self._changed:
            self.closed.set()
            self._changed.notify_all()
