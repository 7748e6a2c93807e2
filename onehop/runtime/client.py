"""Asks a coordinator or a node how the job stands, follows a node, or has it rejoin."""

import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from typing import Any

import msgspec
import zmq

from protocol.alarms import ENDED_BY_REJOINING
from protocol.codec import decode, encode
from protocol.control import Briefing, Inquiry, Rejoined, StatusRequest
from protocol.errors import BadMessageError, InputError, quoted
from protocol.events import Estimate
from protocol.limits import MAX_CONTROL_BYTES
from protocol.result import Result
from protocol.transport import addresses, topics
from protocol.transport.addresses import Socket
from protocol.transport.curve import Credentials
from protocol.transport.keys import COORDINATOR, Keyring
from protocol.transport.monitor import Handshake

_ASK_AGAIN_SECONDS = 0.5
_REDIAL_SECONDS = 5.0
_LOOK_MILLISECONDS = 100


class UnreachedError(InputError):
    """There was no answer. The handshake, if there was one, tells a bad key from a bad address."""

    def __init__(self, handshake: Handshake, address: str, timeout: float, hint: str = "") -> None:
        trouble = handshake.trouble(address) or f"{address} did not answer within {timeout:g} s"
        super().__init__(trouble + hint)
        self.was_refused = handshake.was_refused
        self.was_broken_off = handshake.was_broken_off


def credentials_for(keyring: Keyring | None, peer: str) -> Credentials | None:
    if keyring is None:
        return None
    key = keyring.key_of(peer)
    if key is None:
        raise InputError(f"--keys has no key for {quoted(peer)}")
    return Credentials(keyring.own, key)


@contextmanager
def dial(
    kind: int, address: str, credentials: Credentials | None, failures: int = 0
) -> Iterator[tuple[Socket, Handshake]]:
    with zmq.Context() as context, context.socket(kind) as socket:
        socket.linger = 0
        socket.maxmsgsize = MAX_CONTROL_BYTES
        if credentials:
            credentials.apply(socket)
        with closing(Handshake(socket, keyed=credentials is not None)) as handshake:
            addresses.check_reachable(address)
            addresses.connect(socket, addresses.choose(address, failures))
            yield socket, handshake


def ask_coordinator(
    address: str,
    credentials: Credentials | None,
    request: msgspec.Struct,
    expected: Any,
    timeout: float,
) -> Any:
    """The request may be sent more than once, since the coordinator may not be up yet."""
    deadline = time.monotonic() + timeout
    failures = 0
    while True:
        with dial(zmq.DEALER, address, credentials, failures) as (socket, handshake):
            with suppress(zmq.Again):  # already turned away
                socket.send(encode(request), zmq.DONTWAIT)
            redial_at = min(time.monotonic() + _REDIAL_SECONDS, deadline)
            while not socket.poll(_LOOK_MILLISECONDS):
                handshake.trouble(address)
                if handshake.was_refused or time.monotonic() >= deadline:
                    raise UnreachedError(handshake, address, timeout)
                if time.monotonic() >= redial_at:
                    break
            else:
                return _understood(socket.recv(), expected, address)
        failures += 1


def ask_briefing(address: str, keyring: Keyring | None, name: str, timeout: float) -> Briefing:
    """The keyring takes in the certificates and revocations that come with it."""
    credentials = credentials_for(keyring, COORDINATOR)
    request = Inquiry(name=name)
    briefing: Briefing = ask_coordinator(address, credentials, request, Briefing, timeout)
    if keyring:
        keyring.offer(briefing.certificates)
        keyring.refresh(briefing.revoked)
    return briefing


def _understood(answer: bytes, expected: Any, address: str) -> Any:
    try:
        return decode(answer, expected, MAX_CONTROL_BYTES)
    except BadMessageError as error:
        raise InputError(f"the answer from {address} is not understood ({error.reason})") from None


def ask_status(
    address: str, timeout: float, keyring: Keyring | None = None, node: str | None = None
) -> Result:
    """With keys, it must be said if a `node` is there. Without, both kinds are asked at once."""
    with ExitStack() as stack:
        poller = zmq.Poller()
        subscriptions = []
        if node or keyring is None:
            credentials = credentials_for(keyring, node or "")
            socket, handshake = stack.enter_context(dial(zmq.SUB, address, credentials))
            # A node publishes its status whenever somebody subscribes to it.
            subscriptions.append((socket, topics.STATUS))
            poller.register(socket, zmq.POLLIN)
        if node is None:
            socket, handshake = stack.enter_context(
                dial(zmq.DEALER, address, credentials_for(keyring, COORDINATOR))
            )
            with suppress(zmq.Again):  # already turned away
                socket.send(encode(StatusRequest()), zmq.DONTWAIT)
            poller.register(socket, zmq.POLLIN)
        if answering := _first_to_answer(poller, timeout, subscriptions):
            answer = answering.recv().removeprefix(topics.STATUS)
            result: Result = _understood(answer, Result, address)
            return result
        hint = "; for a node, add --node NAME" if keyring and not node else ""
        raise UnreachedError(handshake, address, timeout, hint)


def ask_to_rejoin(
    address: str, timeout: float, keyring: Keyring | None = None, node: str | None = None
) -> tuple[str, str | None]:
    """End a node's quarantine. Returns its name, and the kind of alarm that ended, if any."""
    try:
        status = ask_status(address, timeout, keyring, node or "")
    except UnreachedError as error:
        raise InputError(f"{error}; this needs the address at which the node listens") from None
    name = next(iter(status.nodes), "")
    if node and node != name:
        raise InputError(f"the node at {address} is {quoted(name)}, not {quoted(node)}")
    alarms = {alarm.kind: alarm for each in status.nodes.values() for alarm in each.alarms}
    alarm = next((alarms[kind] for kind in ENDED_BY_REJOINING if kind in alarms), None)
    if alarm is None:
        return name, None
    topic = topics.rejoin(alarm.time)
    with dial(zmq.SUB, address, credentials_for(keyring, name)) as (socket, handshake):
        poller = zmq.Poller()
        poller.register(socket, zmq.POLLIN)
        if not _first_to_answer(poller, timeout, [(socket, topic)]):
            raise UnreachedError(handshake, address, timeout)
        answer: Rejoined = _understood(socket.recv().removeprefix(topic), Rejoined, address)
    if alarm.kind == "quarantine" and not answer.is_over:
        raise InputError(
            f"node {quoted(name)} stays in quarantine: its job or its feed is not running"
        )
    return name, alarm.kind if answer.is_over else None


def follow_estimates(
    address: str, timeout: float, keyring: Keyring | None = None, node: str | None = None
) -> Iterator[Estimate]:
    """A node's estimates as it publishes them, for ever. It may restart meanwhile."""
    if keyring and not node:
        raise InputError("with --keys, say which node it is: --node NAME")
    with dial(zmq.SUB, address, credentials_for(keyring, node or "")) as (socket, handshake):
        poller = zmq.Poller()
        poller.register(socket, zmq.POLLIN)
        # A node with no estimate yet shows by its status that it is there.
        subscriptions = [(socket, topics.ESTIMATE), (socket, topics.STATUS)]
        if not _first_to_answer(poller, timeout, subscriptions):
            raise UnreachedError(handshake, address, timeout)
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
