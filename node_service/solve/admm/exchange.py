"""A node's ADMM messages, and how it gets its state back from them after a restart.

A returning node listens first. It does not step until each neighbour has sent a message, or a short
wait ends. On a link that it has still not heard, it holds its own messages for a few more steps.
Its neighbours meanwhile keep their end of each link as it was.
"""

import math
from collections.abc import Sequence

from node_service.network.fault_injection import Noise
from node_service.solve.admm.iteration import Iteration
from protocol.job import Job
from protocol.peer import AdmmState, Array
from protocol.quantization import quantized

_STEPS_BETWEEN_BACKUPS = 4
_STEPS_TO_HOLD_A_LINK = 10


class AdmmExchange:
    """Stands between one node's iteration and its links."""

    def __init__(self, name: str, job: Job) -> None:
        # The steps taken since the members last changed. A returning node inherits them.
        self.steps = 0
        # While the node is recovering, the time at which it stops waiting.
        self.recover_by = math.inf
        self._quantize = job.run.quantize
        self._noise = Noise(job.faults.noise, job.run.seed, name) if job.faults.noise else None
        self.reset()

    def reset(self) -> None:
        """The coordinates have changed, so no vector that was kept means anything."""
        self._outgoing: dict[str, Array] = {}
        self._own_backup: Array | None = None
        self._backups: dict[str, Array] = {}
        self._recovered: dict[str, AdmmState] = {}
        self._returned_backup: Array | None = None
        self._unheard: set[str] = set()
        self._steps_to_hold = 0

    def on_message(self, neighbour: str, state: AdmmState, iteration: Iteration) -> None:
        message = state.edge_message
        if self._noise:
            message = self._noise(message)
        if neighbour in self._unheard:
            self._unheard.remove(neighbour)
            iteration.recover_link(neighbour, message, self._unheard)
        else:
            iteration.on_message(neighbour, message)
        if state.backup is not None and not state.is_backup_returned:
            self._backups[neighbour] = state.backup

    def on_message_while_recovering(self, neighbour: str, state: AdmmState) -> None:
        self._recovered[neighbour] = state
        if state.is_backup_returned:
            self._returned_backup = state.backup

    def can_recover(self, neighbours: Sequence[str], restarted: Sequence[str]) -> bool:
        """Whether all that could give back any state have. The `restarted` have none to give."""
        unheard = set(neighbours) - self._recovered.keys()
        if not unheard or len(restarted) == len(neighbours):
            return True
        return unheard <= set(restarted) and self._returned_backup is not None

    def recover(self, iteration: Iteration, neighbours: Sequence[str]) -> None:
        states = self._recovered
        messages = {name: state.edge_message for name, state in states.items()}
        iteration.recover(messages, self._returned_backup)
        self.steps = max((state.steps for state in states.values()), default=0)
        self.recover_by = math.inf
        self._unheard = set(neighbours) - states.keys() if states else set()
        self._steps_to_hold = _STEPS_TO_HOLD_A_LINK
        self._recovered = {}

    def after_step(self, iteration: Iteration, neighbours: Sequence[str]) -> None:
        self.steps += 1
        if self._unheard:
            self._steps_to_hold -= 1
            if not self._steps_to_hold:
                self._unheard.clear()
        self._outgoing = {
            name: iteration.edge_message(name) for name in neighbours if name not in self._unheard
        }
        # With one link there is no other neighbour to ask for it.
        is_due = len(neighbours) > 1 and self.steps % _STEPS_BETWEEN_BACKUPS == 0
        self._own_backup = iteration.prox_point() if is_due else None

    def message(self, neighbour: str, iteration: Iteration, is_asked: bool) -> AdmmState | None:
        """The latest step's message. A neighbour that `is_asked` for its state gets its backup."""
        edge_message = self._outgoing.get(neighbour)
        if edge_message is None:
            return None
        backup = self._backups.get(neighbour) if is_asked else self._own_backup
        if self._quantize:
            edge_message = quantized(edge_message, self._quantize)
            backup = None if backup is None else quantized(backup, self._quantize)
        is_returned = is_asked and backup is not None
        return AdmmState(iteration.config.number, self.steps, edge_message, backup, is_returned)
