"""Which of a neighbour's recent messages have come, as in IPsec's anti-replay window."""

from protocol.errors import BadMessageError

_LENGTH = 64
_FULL = 2**_LENGTH - 1


class SequenceWindow:
    """For one start of the neighbour."""

    def __init__(self, first: int) -> None:
        # Whether a recent message is missing, which shows that the link loses some.
        self.has_gap = False
        self._newest = first - 1
        # Bit k says that the message k before the newest has come.
        self._arrived = 0

    def admit(self, sequence: int) -> bool:
        """Returns whether no later message has come. Refuses a repeat, and one far behind."""
        ahead = sequence - self._newest
        if ahead > 0:
            earlier = self._arrived << ahead if ahead < _LENGTH else 0
            arrived = (earlier | 1) & _FULL
            self._newest = sequence
        elif -ahead >= _LENGTH or self._arrived >> -ahead & 1:
            raise BadMessageError("stale")
        else:
            arrived = self._arrived | 1 << -ahead
        self._arrived = arrived
        self.has_gap = arrived & (arrived + 1) != 0
        return ahead > 0
