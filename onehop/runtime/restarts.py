"""When, and where, `faults.restart_every` strikes."""

import math
import random

from protocol.errors import InputError
from protocol.job import Job


def refuse_restarts(job: Job) -> None:
    """For a service, which starts no other process and so can restart none."""
    if job.faults.restart_every:
        raise InputError("faults.restart_every works only under `onehop run`: leave it out here")


class RestartSchedule:
    """A Poisson process of restarts, each at a random node, drawn from `run.seed`."""

    def __init__(self, job: Job) -> None:
        # The seconds from the start of the run to the next restart.
        self.next_at = math.inf
        self._mean = job.faults.restart_every or math.inf
        self._names = job.network.nodes
        self._random = random.Random(f"{job.run.seed} restarts")
        if job.faults.restart_every:
            self.next_at = self._random.expovariate(1 / self._mean)

    def pop(self) -> str:
        """The node that is due at `next_at`."""
        self.next_at += self._random.expovariate(1 / self._mean)
        return self._random.choice(self._names)
