"""A bad network on purpose: seeded loss, delay and noise at a node's receiving end."""

import bisect
import math
import random
from operator import itemgetter

import numpy as np

from protocol.job import Faults
from protocol.messages import Array


class Channel:
    def __init__(self, faults: Faults, seed: int, name: str) -> None:
        self._faults = faults
        self._chance = random.Random(f"{seed} {name}")
        # Noise has its own stream, so that in lockstep it does not depend on what was resent.
        self._noise = random.Random(f"{seed} {name} noise")
        # What has come or is on its way: when it counts as having come, from whom, and the bytes.
        self._held: list[tuple[float, str, bytes]] = []

    def put(self, neighbour: str, payload: bytes, now: float) -> bool:
        """Returns False if the message is lost."""
        faults = self._faults
        if faults.loss and self._chance.random() < faults.loss:
            return False
        if faults.delay:
            bisect.insort(
                self._held, (now + self._chance.uniform(0, 2 * faults.delay), neighbour, payload)
            )
        else:
            self._held.append((now, neighbour, payload))
        return True

    def arrivals(self, now: float) -> tuple[list[tuple[float, str, bytes]], float]:
        """What has come by now, and when the next will."""
        held = self._held
        count = bisect.bisect(held, now, key=itemgetter(0)) if self._faults.delay else len(held)
        self._held = held[count:]
        return held[:count], self._held[0][0] if self._held else math.inf

    def disturb(self, proposal: Array) -> Array:
        if not self._faults.noise:
            return proposal
        deviation = math.sqrt(self._faults.noise)
        return np.array([self._noise.gauss(value, deviation) for value in proposal.tolist()])
