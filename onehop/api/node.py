"""`onehop.Node`: a node daemon inside one's own asyncio program."""

import asyncio
import json
import os
import socket
import tempfile
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, Self

from node_service.data.feeds.address import Address
from node_service.service.daemon import Daemon
from onehop.api.frames import as_file
from onehop.api.model import Model, PathLike
from onehop.runtime.node_setup import NodeOptions, node_setup
from protocol.errors import InputError

_LOOK_INTERVAL = 0.02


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
        )
        self._data = data
        self._temporary = ExitStack()

    async def __aenter__(self) -> Self:
        ours, self._theirs = socket.socketpair()
        _, self._writer = await asyncio.open_connection(sock=ours)
        pushed = Address("stdin", descriptor=self._theirs.fileno())
        try:
            source = pushed if self._data is None else Address("file", self._data_file())
            self._daemon = Daemon(*node_setup(self._options, [source]))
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
        self, features: Sequence[float] | Mapping[str, float], target: float | None = None
    ) -> None:
        """Give the node one sample. This waits while the node is behind.

        Args:
            features: The features in the job's order, or the whole sample by column name.
            target: The target, unless `features` names it. A sample with NaN in it is skipped.
        """
        if isinstance(features, Mapping):
            line = json.dumps(dict(features), default=float)
        else:
            cells = ("NA" if each is None else repr(float(each)) for each in (*features, target))
            line = ",".join(cells)
        self._writer.write(line.encode() + b"\n")
        if self._task.done() or self._writer.transport.get_write_buffer_size():
            await self._until(lambda: not self._writer.transport.get_write_buffer_size())
        await asyncio.sleep(0)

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
