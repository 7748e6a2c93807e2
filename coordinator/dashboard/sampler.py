"""Takes the network's result a few times a second, for the history and for whoever asks."""

import asyncio
import sqlite3
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, closing

from msgspec.structs import replace

from coordinator.dashboard.history import History
from coordinator.registry import Registry

_SAMPLE_INTERVAL = 0.25


@asynccontextmanager
async def sampling(registry: Registry, store: sqlite3.Connection) -> AsyncIterator["Sampler"]:
    with closing(History(store, registry.job.fingerprint())) as history:
        sampler = Sampler(registry, history)
        task = asyncio.create_task(sampler.run())
        # A bug here would otherwise leave the page frozen, with nothing in the log.
        task.add_done_callback(lambda done: done.cancelled() or done.result())
        try:
            yield sampler
        finally:
            task.cancel()


class Sampler:
    def __init__(self, registry: Registry, history: History) -> None:
        self._registry = registry
        self.history = history
        self.result = registry.result(time.monotonic())

    async def run(self) -> None:
        while True:
            result = self._registry.result(time.monotonic())
            self.history.note(result, time.time())
            notices = [*self.history.notices, *result.notices]
            self.result = replace(result, notices=notices, warnings=[each.text for each in notices])
            await asyncio.sleep(_SAMPLE_INTERVAL)
