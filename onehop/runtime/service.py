"""Runs a coordinator or a node until it is signalled."""

import asyncio
import gc
import signal
from collections.abc import Callable, Coroutine
from contextlib import suppress

import uvloop

# Where daemons share a machine's cores, threads inside each would only fight.
ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")
# Arrow's allocator would start one of its own, after which the process could not fork.
ONE_THREAD["JE_ARROW_MALLOC_CONF"] = "background_thread:false"
# A service prefers many short pauses to a few long ones.
_OBJECTS_BETWEEN_COLLECTIONS = 2_000


def until_signalled(
    service: Coroutine[None, None, None],
    on_hang_up: Callable[[], None] = lambda: None,
    on_user_signal: Callable[[], object] = lambda: None,
) -> None:
    """A signal is the normal way for a service to end, so it is no error."""

    async def serve() -> None:
        task = asyncio.ensure_future(service)
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, task.cancel)
        asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, on_hang_up)
        asyncio.get_running_loop().add_signal_handler(signal.SIGUSR1, on_user_signal)
        with suppress(asyncio.CancelledError):
            await task

    # All that was imported lives for ever, so the collector need not pause to look through it.
    gc.freeze()
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    # With asyncio's own loop, a node makes about a tenth fewer rounds a second.
    uvloop.run(serve())
