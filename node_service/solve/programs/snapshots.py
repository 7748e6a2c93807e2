"""How a program goes on from where it was, when it is started again in a new epoch.

Each node keeps its own state at points that all pass together. A node that has restarted has none,
and rebuilds its own from what the others share.
"""

from typing import Generic, NamedTuple, TypeVar

import numpy as np

from node_service.network.communicator import Communicator, Steps
from node_service.network.totals import ArgMax
from protocol.peer import Array

T = TypeVar("T")
# While a node is away the others work on a problem of their own. Both are remembered.
_PROBLEMS_KEPT = 2


class Recalled(NamedTuple, Generic[T]):
    # Whether any node has a state to go on from, and this node's own if it has one.
    exists: bool
    own: T | None


class Snapshots(Generic[T]):
    def __init__(self) -> None:
        # For each set of members and data: the latest two states, by the steps taken until then.
        self._by_problem: dict[int, dict[int, T]] = {}

    def keep(self, state: T, comm: Communicator) -> None:
        """All nodes must call this in the same round. `state` must not be changed afterwards."""
        kept = self._by_problem.pop(comm.members_digest, {})
        earlier = {steps: each for steps, each in kept.items() if steps < comm.steps}
        latest = dict(list(earlier.items())[-1:])
        self._by_problem[comm.members_digest] = latest | {comm.steps: state}
        if len(self._by_problem) > _PROBLEMS_KEPT:
            del self._by_problem[next(iter(self._by_problem))]

    def recall(self, comm: Communicator) -> Steps[Recalled[T]]:
        """The latest state that every node with a memory has. It sets `comm.steps` to match."""
        if not comm.has_history:
            return Recalled(False, None)
        kept = self._by_problem.get(comm.members_digest, {})
        latest = max(kept, default=-1)
        # An epoch can end when only some nodes have passed a point, so one may be a state behind.
        newest, before = yield from comm.max(np.array([latest, min(kept, default=-1)], float))
        if newest < 0:
            return Recalled(False, None)
        is_any_behind = yield from comm.max(int(latest == before != newest))
        comm.steps = comm.resumed_steps = int(before if is_any_behind else newest)
        return Recalled(True, kept.get(comm.steps))


def share(own: Array | None, comm: Communicator) -> Steps[Array]:
    """An array that the nodes with a memory all hold alike, for those without."""
    offer = np.zeros(0) if own is None else own
    return np.asarray((yield from comm.merge(ArgMax(offer, float(offer.size)))))
