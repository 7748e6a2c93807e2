"""ZeroMQ sockets that are woken by their descriptors.

Draining on a wake-up is about twice as fast as awaiting each message. The descriptor is
edge-triggered, so a socket must be read until it is empty, and again after any send.
"""

import asyncio
from collections.abc import Callable
from contextlib import suppress

import zmq

from protocol.transport.addresses import Socket

# Only the newest messages matter, so a stalled peer may not make a long queue.
_QUEUE_LENGTH = 64
_FRAMES_PER_WAKE = 256
_EVENTS = int(zmq.EVENTS)
_READABLE = int(zmq.POLLIN)
DO_NOT_WAIT = int(zmq.DONTWAIT)
# Without pyzmq's Python wrappers, which cost as much as the calls do.
send_frame = zmq.backend.Socket.send


class EventedSocket:
    """Calls `read`, which must not wait, for each message that arrives, and then `done`."""

    def __init__(
        self,
        context: zmq.Context[Socket],
        kind: int,
        limit: int,
        read: Callable[[Socket], None],
        done: Callable[[], None],
    ) -> None:
        self.socket = socket = context.socket(kind)
        socket.linger = 0
        socket.maxmsgsize = limit
        socket.sndhwm = socket.rcvhwm = _QUEUE_LENGTH
        socket.reconnect_ivl = 20
        socket.reconnect_ivl_max = 500
        self._read = read
        self._done = done
        self._loop = asyncio.get_running_loop()
        self._descriptor = socket.fileno()
        self._loop.add_reader(self._descriptor, self.drain)
        self._is_due = False
        self.drain_soon()

    def drain_soon(self) -> None:
        """Any thread may call this."""
        if not self._is_due:
            self._is_due = True
            with suppress(RuntimeError):  # the loop has closed
                self._loop.call_soon_threadsafe(self.drain)

    def is_empty(self) -> bool:
        return not self.socket.get(_EVENTS) & _READABLE  # type: ignore[operator]

    def drain(self) -> None:
        self._is_due = False
        socket = self.socket
        if socket.closed:
            return
        # A wake-up nearly always means a message, and to ask first costs as much as to read.
        try:
            self._read(socket)
        except zmq.Again:
            return
        count = 1
        while socket.get(_EVENTS) & _READABLE:  # type: ignore[operator]
            if count == _FRAMES_PER_WAKE:
                self.drain_soon()
                break
            self._read(socket)
            count += 1
        self._done()

    def close(self) -> None:
        """Before the context ends: libuv aborts if it is to watch a descriptor that is closed."""
        self._loop.remove_reader(self._descriptor)
        self.socket.close()
