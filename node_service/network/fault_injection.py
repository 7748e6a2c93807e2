"""A bad network on purpose: seeded loss, delay and noise at a node's receiving end."""

import bisect
import math
import random
from operator import itemgetter

import numpy as np

from protocol.job import Faults
from protocol.peer import Array

_TIME = itemgetter(0)


class FaultyChannel:
    def __init__(self, faults: Faults, seed: int, name: str) -> None:
        self._faults = faults
        self._chance = random.Random(f"{seed} {name}")
        # What has come or is on its way: when it counts as having come, from whom, and the bytes.
        self._held: list[tuple[float, str, bytes]] = []

    def put(self, neighbour: str, payload: bytes, now: float) -> bool:
        """Returns False if the message is lost."""
        faults = self._faults
        if faults.loss and self._chance.random() < faults.loss:
            return False
        delay = self._chance.uniform(0, 2 * faults.delay) if faults.delay else 0.0
        bisect.insort(self._held, (now + delay, neighbour, payload), key=_TIME)
        return True

    def arrivals(self, now: float) -> tuple[list[tuple[float, str, bytes]], float]:
        """What has come by now, and when the next will."""
        held = self._held
        count = bisect.bisect(held, now, key=_TIME)
        self._held = held[count:]
        return held[:count], self._held[0][0] if self._held else math.inf


class Noise:
    """It has a stream of its own, so that in lockstep it does not depend on what was resent."""

    def __init__(self, variance: float, seed: int, name: str) -> None:
        self._deviation = math.sqrt(variance)
        self._chance = random.Random(f"{seed} {name} noise")

    def __call__(self, edge_message: Array) -> Array:
        values = edge_message.tolist()
        return np.array([self._chance.gauss(value, self._deviation) for value in values])
