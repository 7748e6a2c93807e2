"""A breadth-first spanning tree that the nodes build among themselves, once in each epoch.

    ELECTING --every neighbour names the same root--> SETTLED
    SETTLED --a neighbour names another root--> ELECTING

Each node starts as its own root. It takes as its parent the neighbour that offers the least
(root, depth). Within an epoch a node's place only improves, so nobody loses its place when a
neighbour restarts, and the neighbour finds its old place again. A root that is gone for good is
forgotten, because the loss of a link begins a new epoch.
"""

from collections.abc import Iterable
from enum import Enum

from node_service.network.changes import Report
from protocol.peer import TreeState


class TreePhase(Enum):
    ELECTING = "electing"
    SETTLED = "settled"


class SpanningTree:
    def __init__(self, name: str, neighbours: Iterable[str], report: Report) -> None:
        self.root = name
        self.depth = 0
        self.parent: str | None = None
        self._report = report
        # What each neighbour said last in this epoch.
        self._seen: dict[str, TreeState | None] = dict.fromkeys(neighbours)

    def on_message(self, neighbour: str, state: TreeState) -> None:
        self._seen[neighbour] = state
        if (state.root, state.depth + 1) < (self.root, self.depth):
            self.root = state.root
            self.depth = state.depth + 1
            self.parent = neighbour
            self._report("parent", neighbour, f"it offers depth {self.depth} under {self.root}")

    @property
    def phase(self) -> TreePhase:
        if all(state and state.root == self.root for state in self._seen.values()):
            return TreePhase.SETTLED
        return TreePhase.ELECTING

    def is_child(self, neighbour: str) -> bool:
        state = self._seen[neighbour]
        return state is not None and state.is_child

    def children(self) -> list[str]:
        return sorted(filter(self.is_child, self._seen))
