"""A bad network on purpose: seeded loss, delay and noise at a node's receiving end."""

import heapq
import itertools
import math
import random
from collections.abc import Iterator

import numpy as np

from protocol.job import Faults
from protocol.messages import Array


class Channel:
    def __init__(self, faults: Faults, seed: int, name: str) -> None:
        self._faults = faults
        self._chance = random.Random(f"{seed} {name}")
        # Noise has its own stream, so that in lockstep it does not depend on what was resent.
        self._noise = random.Random(f"{seed} {name} noise")
        self._held: list[tuple[float, int, str, bytes]] = []
        self._order = itertools.count()

    @property
    def deadline(self) -> float:
        return self._held[0][0] if self._held else math.inf

    def put(self, neighbour: str, payload: bytes, now: float) -> bool:
        """Returns False if the message is lost."""
        faults = self._faults
        if faults.loss and self._chance.random() < faults.loss:
            return False
        delay = self._chance.uniform(0, 2 * faults.delay) if faults.delay else 0.0
        heapq.heappush(self._held, (now + delay, next(self._order), neighbour, payload))
        return True

    def arrivals(self, now: float) -> Iterator[tuple[str, bytes]]:
        while self._held and self._held[0][0] <= now:
            yield heapq.heappop(self._held)[2:]

    def disturb(self, proposal: Array) -> Array:
        if not self._faults.noise:
            return proposal
        deviation = math.sqrt(self._faults.noise)
        return np.array([self._noise.gauss(value, deviation) for value in proposal.tolist()])
