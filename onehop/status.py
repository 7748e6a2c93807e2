"""Asks a coordinator or a node how the job stands, or follows a node."""

import time
from collections.abc import Iterator
from contextlib import suppress

import zmq

from protocol import addresses, topics
from protocol.codec import decode, encode
from protocol.control import StatusRequest
from protocol.errors import BadMessageError, InputError
from protocol.events import Estimate
from protocol.limits import MAX_CONTROL_BYTES
from protocol.result import Result


def ask_status(address: str, timeout: float) -> Result:
    """An address does not say which of the two is there, so both are asked at once."""
    context = zmq.Context()
    try:
        to_coordinator, to_node = context.socket(zmq.DEALER), context.socket(zmq.SUB)
        poller = zmq.Poller()
        for socket in (to_coordinator, to_node):
            socket.maxmsgsize = MAX_CONTROL_BYTES
            addresses.connect(socket, address)
            poller.register(socket, zmq.POLLIN)
        # A node publishes its status whenever somebody subscribes to it.
        to_node.subscribe(topics.STATUS)
        with suppress(zmq.Again):  # already turned away, by a node
            to_coordinator.send(encode(StatusRequest()), zmq.DONTWAIT)
        deadline = time.monotonic() + timeout
        while (left := deadline - time.monotonic()) > 0:
            for socket, _ in poller.poll(int(left * 1000) + 1):
                payload = socket.recv().removeprefix(topics.STATUS)
                result: Result = decode(payload, Result, MAX_CONTROL_BYTES)
                return result
    except BadMessageError as error:
        raise InputError(f"the answer from {address} is not understood ({error.flaw})") from None
    finally:
        context.destroy(linger=0)
    raise InputError(f"no coordinator or node answered at {address} within {timeout:g} s")


def follow_estimates(address: str, timeout: float) -> Iterator[Estimate]:
    """A node's estimates as it publishes them, for ever. It may restart meanwhile."""
    with zmq.Context() as context, context.socket(zmq.SUB) as socket:
        socket.linger, socket.maxmsgsize = 0, MAX_CONTROL_BYTES
        addresses.connect(socket, address)
        socket.subscribe(topics.ESTIMATE)
        # A node with no estimate yet shows by its status that it is there.
        socket.subscribe(topics.STATUS)
        if not socket.poll(int(timeout * 1000)):
            raise InputError(f"no node answered at {address} within {timeout:g} s")
        socket.unsubscribe(topics.STATUS)
        while True:
            if (frame := socket.recv()).startswith(topics.ESTIMATE):
                with suppress(BadMessageError):
                    yield decode(frame.removeprefix(topics.ESTIMATE), Estimate)
