"""When a stream's first model is good enough for the rows that have waited to be predicted."""

import math

from node_service.solve.stream import Stream

# Once the network has enough rows, ADMM gets so many steps, unless it comes to rest before.
_STEPS = 60
# With so many rows waiting, a replay pauses for the network.
_MANY_WAITING = 512


class Settling:
    def __init__(self, learner: Stream, patience: float) -> None:
        """`patience` is the seconds for which a replay may pause, once."""
        # When it will have settled if there is no other step, and until when the rows pause.
        self.due_at = math.inf
        self.pauses_until = -math.inf
        self._learner = learner
        self._patience = patience
        self._steps = 0

    def has_settled(self, now: float, has_stepped: bool, is_over: bool, rest: float) -> bool:
        """Asked after each round. With no step for `rest` seconds, the nodes agree."""
        if self._learner.rows_waiting >= _MANY_WAITING and self.pauses_until == -math.inf:
            self.pauses_until = now + self._patience
        if has_stepped and self._learner.has_enough_rows:
            self._steps += 1
            self.due_at = now + rest
        if not (is_over or self._steps >= _STEPS or now >= self.due_at):
            return False
        self.due_at = math.inf
        self.pauses_until = -math.inf
        return True
