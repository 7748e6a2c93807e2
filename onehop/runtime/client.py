"""Asks a coordinator or a node how the job stands, or follows a node."""

import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress

import zmq

from protocol import topics
from protocol.codec import decode, encode
from protocol.control import StatusRequest
from protocol.errors import BadMessageError, InputError, quoted
from protocol.events import Estimate
from protocol.limits import MAX_CONTROL_BYTES
from protocol.result import Result
from protocol.transport import addresses
from protocol.transport.addresses import Socket
from protocol.transport.curve import dial_securely
from protocol.transport.keys import COORDINATOR, Keyring
from protocol.transport.monitor import Handshake

_ASK_AGAIN_SECONDS = 0.5


@contextmanager
def _dial(
    kind: int, address: str, keyring: Keyring | None, peer: str
) -> Iterator[tuple[Socket, Handshake]]:
    with zmq.Context() as context, context.socket(kind) as socket:
        socket.linger = 0
        socket.maxmsgsize = MAX_CONTROL_BYTES
        if not dial_securely(socket, keyring, peer):
            raise InputError(f"--keys has no key for {quoted(peer)}")
        with closing(Handshake(socket, keyed=keyring is not None)) as handshake:
            addresses.check_reachable(address)
            addresses.connect(socket, addresses.choose(address))
            yield socket, handshake


def ask_status(
    address: str, timeout: float, keyring: Keyring | None = None, node: str | None = None
) -> Result:
    """With keys, it must be said if a `node` is there. Without, both kinds are asked at once."""
    with ExitStack() as stack:
        poller = zmq.Poller()
        subscriptions = []
        if node or keyring is None:
            socket, handshake = stack.enter_context(_dial(zmq.SUB, address, keyring, node or ""))
            # A node publishes its status whenever somebody subscribes to it.
            subscriptions.append((socket, topics.STATUS))
            poller.register(socket, zmq.POLLIN)
        if node is None:
            socket, handshake = stack.enter_context(
                _dial(zmq.DEALER, address, keyring, COORDINATOR)
            )
            with suppress(zmq.Again):  # already turned away
                socket.send(encode(StatusRequest()), zmq.DONTWAIT)
            poller.register(socket, zmq.POLLIN)
        if answering := _first_to_answer(poller, timeout, subscriptions):
            try:
                result: Result = decode(
                    answering.recv().removeprefix(topics.STATUS), Result, MAX_CONTROL_BYTES
                )
            except BadMessageError as error:
                raise InputError(
                    f"the answer from {address} is not understood ({error.reason})"
                ) from None
            return result
        hint = "; for a node, add --node NAME" if keyring and not node else ""
        raise InputError(_no_answer(handshake, address, timeout) + hint)


def follow_estimates(
    address: str, timeout: float, keyring: Keyring | None = None, node: str | None = None
) -> Iterator[Estimate]:
    """A node's estimates as it publishes them, for ever. It may restart meanwhile."""
    if keyring and not node:
        raise InputError("with --keys, say which node it is: --node NAME")
    with _dial(zmq.SUB, address, keyring, node or "") as (socket, handshake):
        poller = zmq.Poller()
        poller.register(socket, zmq.POLLIN)
        # A node with no estimate yet shows by its status that it is there.
        if not _first_to_answer(
            poller, timeout, [(socket, topics.ESTIMATE), (socket, topics.STATUS)]
        ):
            raise InputError(_no_answer(handshake, address, timeout))
        handshake.close()
        socket.unsubscribe(topics.STATUS)
        while True:
            frame = socket.recv()
            if frame.startswith(topics.ESTIMATE):
                with suppress(BadMessageError):
                    yield decode(frame.removeprefix(topics.ESTIMATE), Estimate)


def _first_to_answer(
    poller: zmq.Poller, timeout: float, subscriptions: Sequence[tuple[Socket, bytes]]
) -> Socket | None:
    """A busy node may pass over a subscription, so each is made again until there is an answer."""
    deadline = time.monotonic() + timeout
    while True:
        for subscriber, topic in subscriptions:
            subscriber.subscribe(topic)
        left = max(deadline - time.monotonic(), 0.0)
        ready: list[tuple[Socket, int]] = poller.poll(int(1000 * min(left, _ASK_AGAIN_SECONDS)))
        if ready:
            return ready[0][0]
        if left <= _ASK_AGAIN_SECONDS:
            return None
        for subscriber, topic in subscriptions:
            subscriber.unsubscribe(topic)


def _no_answer(handshake: Handshake, address: str, timeout: float) -> str:
    return handshake.trouble(address) or f"{address} did not answer within {timeout:g} s"
