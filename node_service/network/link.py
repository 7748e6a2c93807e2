"""One end of the session with one neighbour.

    CONNECTING --a message names this start of ours--> UP
    UP --the neighbour restarts--> CONNECTING
    CONNECTING or UP --silence for the timeout--> LOST
    LOST --a message names this start of ours--> UP

The rules it keeps:

- A message counts only if it names this start of this node, so a link is up only while messages
  pass both ways, and nothing meant for an earlier start is acted on.
- A message that comes twice, or far behind later ones, is refused.
- The latest update is repeated, ever less often, until it is acknowledged or there is a newer one.
- An idle link carries a few empty messages in each timeout. If they stop, it is pinged rapidly, so
  that heavy loss is not taken for death.
"""

import itertools
import math
from dataclasses import dataclass
from enum import Enum
from typing import Literal, NamedTuple

from node_service.network.sequence import SequenceWindow
from protocol.codec import decode, encode
from protocol.errors import BadMessageError, DropReason
from protocol.peer import Envelope, Update

# These are shares of the timeout.
LONGEST_REPEAT_INTERVAL = 1 / 20
_HEARTBEAT_INTERVAL = 1 / 4
SILENCE_BEFORE_PINGS = 0.3
_PING_INTERVAL = 1 / 200

_REPLIES_TO_A_PING = 3
_MIN_REPLY_TIMEOUT = 0.002
_BACKOFF = 1.3
_LAST_REPEATS = 10
_IDLE_GRACE_ON_A_SOUND_LINK = 0.05
# A message is not repeated before a link of this many bytes a second could carry it.
_BANDWIDTH = 5e6
# Past this many bytes, not even the longest interval repeats it, nor does a newer update follow it,
# until the neighbour answers or that time is up.
_LARGE_MESSAGE = 2**20


class LinkState(Enum):
    CONNECTING = "connecting"
    UP = "up"
    LOST = "lost"


class LinkEvent(Enum):
    RESTARTED = "restarted"
    RETURNED = "returned"


@dataclass(frozen=True)
class Identity:
    job: int
    name: str
    incarnation: int


class _Intervals:
    """In seconds."""

    def __init__(self, timeout: float) -> None:
        self.timeout = timeout
        self.heartbeat = _HEARTBEAT_INTERVAL * timeout
        self.ping = max(_PING_INTERVAL * timeout, _MIN_REPLY_TIMEOUT)
        self.silence_before_pings = SILENCE_BEFORE_PINGS * timeout
        self.longest_repeat = LONGEST_REPEAT_INTERVAL * timeout


class _Transit(NamedTuple):
    """A large update that is on its way, and until when it is taken to be."""

    round: int
    until: float


class Link:
    """Encodes, checks and repeats the messages of one link.

    Attributes:
        inbox: Updates that have come and are not yet acted on, by round.
        newest: The latest update that has come.
        send_at: When `due_messages` should next be called.
        reply_timeout: How long after speaking to expect a reply.
        missed_rounds: How many rounds in a row this node has taken without the neighbour.
        last_error: Why the latest message did not count, if it did not.
    """

    def __init__(self, me: Identity, name: str, timeout: float, lockstep: bool, now: float) -> None:
        # From 30 attributes on, CPython 3.11 takes a slower way to each of them.
        self.name = name
        self.state = LinkState.CONNECTING
        self.inbox: dict[int, Update] = {}
        self.newest: Update | None = None
        self.send_at = now
        self.reply_timeout = _MIN_REPLY_TIMEOUT
        self.missed_rounds = 0
        self.last_error: DropReason | Literal["greeting"] | None = None
        self._me = me
        self._intervals = _Intervals(timeout)
        self._lockstep = lockstep
        self._incarnation = 0
        self._addressee = 0
        self._window = SequenceWindow(1)
        self._sequence_out = itertools.count(1)
        self._heard_at = now
        self._sent_at = -math.inf
        self._clock_offset = -math.inf
        self._round_trip = 0.0
        self._latest: Update | None = None
        self._previous: Update | None = None
        self._ack = 0
        self._repeat_at = now
        self._repeats = 0
        self._replies_due = 0
        self._idle_grace = 0.0
        self._in_transit: _Transit | None = None

    @property
    def expires_at(self) -> float:
        return self._heard_at + self._intervals.timeout

    def decode(self, payload: bytes, now: float) -> tuple[Update | None, LinkEvent | None]:
        """Check a message. Returns its update, and what it shows to have happened."""
        envelope: Envelope = decode(payload, Envelope)
        if envelope.job != self._me.job:
            raise BadMessageError("job")
        if envelope.sender != self.name or not envelope.incarnation:
            raise BadMessageError("sender")
        event = None
        if envelope.incarnation != self._incarnation:
            event = self._on_new_incarnation(envelope)
        is_newest = self._window.admit(envelope.sequence)
        self._clock_offset = envelope.clock - now
        if not self._addressee:
            self._addressee = envelope.incarnation
            self.retransmit_now(now)
        is_greeting = envelope.addressee != self._me.incarnation
        if envelope.ping or is_greeting:
            self._reply(_REPLIES_TO_A_PING, now)
        if is_greeting:
            self.last_error = "greeting"
            return None, event

        self._measure_round_trip(now - envelope.echo)
        self.last_error = None
        self._heard_at = now
        if self.state is not LinkState.UP:
            if self.state is LinkState.LOST:
                event = LinkEvent.RETURNED
            self.state = LinkState.UP
            self.retransmit_now(now)
        if self._in_transit and envelope.update and envelope.ack > self._in_transit.round:
            self._end_transit(now)
        if not self._lockstep:
            self._acknowledge(envelope, is_newest, now)
        return envelope.update, event

    def _on_new_incarnation(self, envelope: Envelope) -> LinkEvent | None:
        is_lost = self.state is LinkState.LOST
        # An earlier start is believed only after silence: its clock may have been set back.
        if envelope.incarnation < self._incarnation and not is_lost:
            raise BadMessageError("stale")
        has_restarted = self._incarnation and not is_lost
        self._incarnation = envelope.incarnation
        self._addressee = 0
        self._ack = 0
        self._window = SequenceWindow(envelope.sequence)
        self.inbox.clear()
        self.newest = None
        if not has_restarted:
            return None
        self.state = LinkState.CONNECTING
        return LinkEvent.RESTARTED

    def _measure_round_trip(self, sample: float) -> None:
        if not 0.0 <= sample <= self._intervals.timeout:
            sample = min(max(sample, 0.0), self._intervals.timeout)
        mean = self._round_trip
        if not mean:
            mean = sample
        elif sample < mean / 8:  # a pause at either end makes a few samples far too long
            mean += (sample - mean) / 2
        else:
            mean += (sample - mean) / 8
        self._round_trip = mean
        patience = 1.5 * mean
        self.reply_timeout = patience if patience > _MIN_REPLY_TIMEOUT else _MIN_REPLY_TIMEOUT

    def _acknowledge(self, envelope: Envelope, is_newest: bool, now: float) -> None:
        """Most acknowledgements ride on the next update. Only a repeat gets one of its own."""
        if is_newest:
            if envelope.ack < self._ack:  # it has refused an update that it had acknowledged
                self.retransmit_now(now)
            self._ack = envelope.ack
        if envelope.update and self.newest and envelope.update.round == self.newest.round:
            self._reply(1, now)

    def _end_transit(self, now: float) -> None:
        self._in_transit = None
        self._repeat_at = min(self._repeat_at, now + self._intervals.longest_repeat)
        self.send_at = min(self.send_at, self._repeat_at)

    def _reply(self, count: int, now: float) -> None:
        self._replies_due = max(self._replies_due, count)
        self.send_at = min(self.send_at, max(now, self._sent_at + self._intervals.ping))

    def extend_deadline(self, seconds: float, now: float) -> None:
        """This node was not listening for so long, which is not the neighbour's silence."""
        self._heard_at = min(self._heard_at + seconds, now)

    def drop(self) -> None:
        self.state = LinkState.LOST
        self._addressee = 0
        self.forget_updates()

    def forget_updates(self) -> None:
        self.inbox.clear()
        self.newest = None
        self._latest = None
        self._previous = None

    def send(self, update: Update, now: float, idle_grace: float) -> bytes | None:
        """Encode a new update. For `idle_grace` seconds, silence is no sign that it was lost.

        Returns None if it is held back, to go when a large one has arrived.
        """
        self._previous = self._latest
        self._latest = update
        self._repeats = 0
        self._idle_grace = idle_grace
        if self._in_transit and now < self._in_transit.until and not self._lockstep:
            return None
        return self._send_latest(now)

    def retransmit_now(self, now: float) -> None:
        self._repeat_at = self.send_at = now
        self._in_transit = None
        self._repeats = 0

    def due_messages(self, now: float) -> list[bytes]:
        """What to send, now that `send_at` has come."""
        messages = []
        if self._repeat_at <= now and self._is_settled():
            self._repeat_at = math.inf
        if self._repeat_at <= now:
            if self._lockstep and self._may_lack_previous():
                messages.append(self.encode(self._previous, now))
            messages.append(self._send_latest(now))
        elif self._heartbeat_at() <= now:
            messages.append(self.encode(None, now))
            self._note_sent(now)
        self.send_at = min(self._repeat_at, self._heartbeat_at())
        return messages

    def _is_settled(self) -> bool:
        """Whether the neighbour needs no repeat."""
        if self.state is not LinkState.UP or not self._repeats:
            return False
        if self._latest is None:
            return True
        if not self._lockstep:
            return self._ack > self._latest.round
        have_stopped = self._latest.final and self.newest is not None and self.newest.final
        return have_stopped and self._repeats >= _LAST_REPEATS

    def _may_lack_previous(self) -> bool:
        """In lockstep no round may be skipped."""
        if self._previous is None or not self._addressee:
            return False
        newest = self.newest
        return newest is None or (newest.round <= self._previous.round and not newest.final)

    def _heartbeat_at(self) -> float:
        soonest = self._sent_at + self._intervals.ping
        if self._replies_due:
            return soonest
        usual = self._sent_at + self._intervals.heartbeat
        if self.state is LinkState.LOST:
            return usual
        return min(usual, max(soonest, self._heard_at + self._intervals.silence_before_pings))

    def _send_latest(self, now: float) -> bytes:
        message = self.encode(self._latest if self._addressee else None, now)
        pause = self._idle_grace if self._window.has_gap else _IDLE_GRACE_ON_A_SOUND_LINK
        pause += 2 * self.reply_timeout
        if self._repeats:
            pause *= _BACKOFF ** min(self._repeats, 100)
        transit = len(message) / _BANDWIDTH
        pause += transit
        if pause > self._intervals.longest_repeat:
            pause = self._intervals.longest_repeat
        self.send_at = self._repeat_at = now + pause
        self._repeats += 1
        self._note_sent(now)
        if len(message) > _LARGE_MESSAGE and self._latest:
            self._repeat_at += transit
            self._in_transit = _Transit(self._latest.round, self._repeat_at)
        return message

    def _note_sent(self, now: float) -> None:
        self._sent_at = now
        if self._replies_due:
            self._replies_due -= 1

    def encode(self, update: Update | None, now: float) -> bytes:
        """Safe from another thread: it only reads, and draws a number."""
        me = self._me
        newest = self.newest
        echo = now + self._clock_offset
        envelope = Envelope(
            me.job,
            me.name,
            me.incarnation,
            self._addressee,
            next(self._sequence_out),
            now,
            echo if echo > 0.0 else 0.0,
            newest.round + 1 if newest else 0,
            now >= self._heard_at + self._intervals.silence_before_pings,
            update,
        )
        return encode(envelope)
