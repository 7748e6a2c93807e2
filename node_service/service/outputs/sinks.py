"""Writes a node's events as JSON lines, from a thread, so that a slow reader stops no heartbeat."""

import os
import queue
import select
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING

import msgspec

from node_service.data.feeds.address import Address
from protocol.errors import InputError, require_extra, trying_to
from protocol.events import Estimate, Event
from protocol.notices import NODE, Notice, fault

if TYPE_CHECKING:
    from node_service.service.outputs.mqtt import BrokerSink

# With this many events unwritten, the feed is slowed and estimates are left out.
_MOST_QUEUED = 4096
# How long closing waits for a reader or a broker. `onehop run` gives a daemon a second to end.
_CLOSING_SECONDS = 0.5


class _File:
    """Appends. If the file is moved away, as by log rotation, a new one is begun."""

    def __init__(self, address: Address) -> None:
        self._path = None if address.scheme == "stdin" else address.path
        self._descriptor = self._open() if self._path else os.dup(1)

    def _open(self) -> int:
        assert self._path is not None
        self._path.parent.mkdir(parents=True, exist_ok=True)
        return os.open(self._path, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o666)

    def write(self, lines: list[bytes]) -> None:
        if self._path and not (
            self._path.exists() and os.path.samestat(self._path.stat(), os.fstat(self._descriptor))
        ):
            stale = self._descriptor
            self._descriptor = self._open()
            os.close(stale)
        # Nodes may share a pipe, which keeps a write whole only up to PIPE_BUF.
        piece = b""
        for line in lines:
            if len(piece) + len(line) >= select.PIPE_BUF:
                self._write_all(piece)
                piece = b""
            piece += line + b"\n"
        self._write_all(piece)

    def _write_all(self, data: bytes) -> None:
        while data:
            data = data[os.write(self._descriptor, data) :]

    def is_idle(self) -> bool:
        return True

    def faults(self) -> list[str]:
        return []

    def close(self) -> None:
        os.close(self._descriptor)


def _open(address: Address, on_error: Callable[[Exception], None]) -> "_File | BrokerSink":
    if address.host:
        require_extra("paho", "mqtt", "MQTT")
        from node_service.service.outputs.mqtt import BrokerSink

        return BrokerSink(address, on_error)
    with trying_to(f"write {address}"):
        return _File(address)


class Outputs:
    def __init__(self, addresses: Sequence[Address], on_error: Callable[[Exception], None]) -> None:
        """`on_error` may be called from any thread."""
        self._sinks = {_label(address): _open(address, on_error) for address in addresses}
        self._on_error = on_error
        self._queue: queue.SimpleQueue[list[Event]] = queue.SimpleQueue()
        # Each of these has one writer, so neither needs a lock.
        self.queued = self._written = 0
        self._writer = threading.Thread(target=self._write, daemon=True)
        self._writer.start()

    @property
    def congested(self) -> bool:
        return self.queued - self._written > _MOST_QUEUED

    def is_idle(self) -> bool:
        return self.queued == self._written and all(sink.is_idle() for sink in self._sinks.values())

    def notices(self) -> list[Notice]:
        faults = (each for sink in self._sinks.values() for each in sink.faults())
        return [fault(f"output {at}", f"{NODE}: {each}") for at, each in enumerate(faults)]

    def put(self, events: list[Event]) -> None:
        if self.congested:
            # A tracker's ticks are kept while slowing the feed may still help.
            hopeless = self.queued - self._written > 8 * _MOST_QUEUED
            events = [each for each in events if not _is_passing(each, hopeless)]
        if events:
            self.queued += len(events)
            self._queue.put(events)

    def wait_for(self, count: int, within: float) -> bool:
        """Whether the first `count` events queued were written in time."""
        return _wait(lambda: self._written >= count, within)

    def flush(self, within: float) -> None:
        _wait(self.is_idle, within)

    def close(self) -> None:
        """No file is touched once this returns, unless a reader is too slow to wait for."""
        deadline = time.monotonic() + _CLOSING_SECONDS
        self.flush(_CLOSING_SECONDS)
        self._queue.put([])
        self._writer.join(max(deadline - time.monotonic(), 0))

    def _write(self) -> None:
        encode = msgspec.json.Encoder().encode
        for events in self._batches():
            lines = [encode(event) for event in events]
            for label, sink in self._sinks.items():
                try:
                    sink.write(lines)
                except OSError as error:
                    self._on_error(InputError(f"cannot write {label}: {error.strerror}"))
            self._written += len(events)
        for sink in self._sinks.values():
            sink.close()

    def _batches(self) -> Iterator[list[Event]]:
        """All that is queued goes together, since a write to a broker waits for its answer."""
        batch: list[Event] = []
        while events := self._queue.get():
            batch += events
            if self._queue.empty() or len(batch) > _MOST_QUEUED // 4:
                yield batch
                batch = []
        if batch:
            yield batch


def _wait(condition: Callable[[], bool], within: float) -> bool:
    deadline = time.monotonic() + within
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.005)
    return condition()


def _is_passing(event: Event, ticks_too: bool) -> bool:
    if not (isinstance(event, Estimate) and event.status == "running"):
        return False
    return ticks_too or event.at is None


def _label(address: Address) -> str:
    return "standard output" if address.scheme == "stdin" else str(address)
