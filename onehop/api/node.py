"""`onehop.Node`: a node daemon inside one's own asyncio program."""

import asyncio
import json
import math
import os
import socket
import tempfile
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, suppress
from datetime import date
from pathlib import Path
from typing import Any, Self

from node_service.data.feeds.address import Address
from node_service.service.daemon import Daemon
from onehop.api.frames import as_file
from onehop.api.model import Model, PathLike
from onehop.runtime.node_setup import NodeOptions, node_setup
from protocol.errors import InputError
from protocol.events import Event, Prediction, Sample

_LOOK_INTERVAL = 0.02
# The seconds for which a push waits on a node that takes no row.
_PATIENCE = 1.0


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return '"' + " ".join(value.replace('"', '""').splitlines()) + '"'
    return "NA" if value is None else repr(float(value))


def _plain(value: Any) -> float | str:
    return value.isoformat() if isinstance(value, date) else float(value)


class Node:
    """A node daemon on the caller's event loop. Use it with `async with`.

    Args:
        name: The node's name in the job.
        job: A job file with `network.addresses`, for a network with no coordinator.
        coordinator: The coordinator's address, in place of `job`.
        data: The node's table: a path, a data frame or an array. With none, it learns from `push`,
            so the job must be a stream's.
        bind: Where to listen. The default is a free port, on loopback unless the coordinator is
            beyond it and there are `keys` or it is `insecure`.
        advertise: Where neighbours reach it, if that differs from `bind`.
        keys: The folder of keys, which encrypt and authenticate its links.
        state: A folder in which to keep checkpoints, and from which to resume.
        insecure: Whether it may listen beyond loopback with no keys.
        dial_only: Whether it listens on no port, and only dials its neighbours and the coordinator.
        policy: A file with the site's own rules on what a job may ask of it.
        audit: A file in which to log what leaves the node, and for whom.
        mapping: A file that maps the site's own column names, units and codes onto the job's.
        history: A file of earlier rows, to be learnt before those that are pushed.
        accept_slow_rows: Whether the site accepts that neighbours can work out rows that come
            slowly, and so wants no warning of it.
    """

    def __init__(
        self,
        name: str,
        *,
        job: PathLike | None = None,
        coordinator: str | None = None,
        data: Any = None,
        bind: str | None = None,
        advertise: str | None = None,
        keys: PathLike | None = None,
        state: PathLike | None = None,
        insecure: bool = False,
        dial_only: bool = False,
        policy: PathLike | None = None,
        audit: PathLike | None = None,
        mapping: PathLike | None = None,
        history: PathLike | None = None,
        accept_slow_rows: bool = False,
    ) -> None:
        def path(given: PathLike | None) -> Path | None:
            return None if given is None else Path(given)

        self._options = NodeOptions(
            name,
            coordinator,
            path(job),
            bind,
            advertise,
            keys=path(keys),
            state=path(state),
            insecure=insecure,
            dial_only=dial_only,
            policy=path(policy),
            audit=path(audit),
            mapping=path(mapping),
            history=path(history),
            accept_slow_rows=accept_slow_rows,
        )
        self._data = data
        self._temporary = ExitStack()
        self._pushed = 0
        self._pushing = asyncio.Lock()
        self._has_news = asyncio.Event()
        # The lines about the sample that a push is waiting for, and whether the last wait failed.
        self._said: list[Event] | None = None
        self._is_stalled = False

    async def __aenter__(self) -> Self:
        ours, self._theirs = socket.socketpair()
        _, self._writer = await asyncio.open_connection(sock=ours)
        pushed = Address("stdin", descriptor=self._theirs.fileno())
        try:
            source = pushed if self._data is None else Address("file", self._data_file())
            self._daemon = Daemon(*node_setup(self._options, [source]), self._on_rows)
        except InputError:
            self._close()
            raise
        self._task = asyncio.create_task(self._daemon.run())
        await asyncio.sleep(0)
        if self._task.done():
            await self.__aexit__()
        return self

    async def __aexit__(self, *exception: object) -> None:
        self._task.cancel()
        try:
            with suppress(asyncio.CancelledError):
                await self._task
        finally:
            self._close()

    def _close(self) -> None:
        self._writer.transport.abort()
        self._theirs.close()
        self._temporary.close()

    def _data_file(self) -> Path:
        if isinstance(self._data, str | os.PathLike):
            return Path(self._data)
        folder = self._temporary.enter_context(tempfile.TemporaryDirectory(prefix="onehop-"))
        return as_file(self._data, "y", Path(folder, "data.npy"))

    @property
    def model(self) -> Model:
        """As it stands now. Raises what stopped the node, if anything has."""
        if self._task.done() and not self._task.cancelled():
            self._task.result()
        return Model(self._daemon.result())

    async def push(
        self,
        features: Sequence[float] | Mapping[str, Any],
        target: float | str | None = None,
        *,
        wait: bool = True,
    ) -> float | dict[int, float] | None:
        """Give the node one sample, and get its prediction. This waits while the node is behind.

        Args:
            features: The features in the job's order, or the whole sample by column name.
            target: The target, unless `features` names it. With none, the sample is only predicted.
                A sample with NaN among its features is skipped.
            wait: Whether to wait for the prediction. Without that, samples go in far faster.

        Returns:
            The prediction, made before the sample is learnt. With a horizon it is the forecast
            that is made at this sample, and with several it is a dict by horizon. It is None if
            there is none, as before the network has a model, or after a second with no progress.
        """
        if isinstance(features, Mapping):
            if target is not None:
                await self._until(lambda: self._daemon.job is not None)
                assert self._daemon.job is not None
                features = {**features, str(self._daemon.job.data.target): target}
            line = json.dumps(dict(features), default=_plain)
        else:
            line = ",".join(map(_cell, (*features, target)))
        async with self._pushing:
            # The lines that come after this are then all about this sample.
            wait = wait and await self._catch_up()
            said: list[Event] = []
            self._said = said if wait else None
            await self._send(line)
            wait = wait and await self._catch_up()
            self._said = None
        return self._prediction_in(said) if said and wait else None

    async def _send(self, line: str) -> None:
        self._writer.write(line.encode() + b"\n")
        self._pushed += 1
        if self._task.done() or self._writer.transport.get_write_buffer_size():
            await self._until(lambda: not self._writer.transport.get_write_buffer_size())
        await asyncio.sleep(0)

    def _on_rows(self, events: list[Event]) -> None:
        if self._said is not None:
            self._said += events
        self._has_news.set()

    async def _catch_up(self) -> bool:
        """Wait until all that was pushed is predicted, unless the node has stalled."""
        loop = asyncio.get_running_loop()
        least = math.inf
        while (backlog := self._daemon.backlog(self._pushed)) > 0:
            if backlog < least:
                least, deadline = backlog, loop.time() + _PATIENCE
            if self._is_stalled or self._task.done() or loop.time() >= deadline:
                self._is_stalled = True
                return False
            self._has_news.clear()
            with suppress(TimeoutError):
                async with asyncio.timeout_at(deadline):
                    await self._has_news.wait()
        self._is_stalled = False
        return True

    def _prediction_in(self, said: list[Event]) -> float | dict[int, float] | None:
        lines = [each for each in said if isinstance(each, Sample | Prediction)]
        forecasts = {
            each.horizon: each.prediction
            for each in lines
            if isinstance(each, Prediction) and each.horizon and each.prediction is not None
        }
        if forecasts and isinstance(self._daemon.job and self._daemon.job.learner["horizon"], list):
            return forecasts
        own = (each.prediction for each in lines if not each.horizon)
        return next(iter(forecasts.values() or own), None)

    def rejoin(self) -> bool:
        """End the node's quarantine, after a recalibration of its sensors.

        Returns:
            Whether it was in one, or had a stuck reading, which it now takes for real.
        """
        return self._daemon.rejoin()

    async def finish(self) -> Model:
        """End this node's feed, and wait until all feeds have ended and the network has settled.

        Returns:
            The final model.
        """
        self._writer.write_eof()
        await self._until(lambda: self.model.status not in ("waiting", "running"))
        return self.model

    async def _until(self, condition: Callable[[], bool]) -> None:
        while self._task.done() or not condition():
            if (await asyncio.wait([self._task], timeout=_LOOK_INTERVAL))[0]:
                self._task.result()
