"""The graph as it stands: the job's own links, and those added for newcomers and to mend splits.

Links are only ever added. So a restarted coordinator can simply take the union of what its nodes
already have, and none of them is disturbed.
"""

import itertools
import zlib
from collections.abc import Iterable

import msgspec
import networkx as nx

from coordinator.topology import Topology
from protocol.job import Job
from protocol.limits import MAX_NODES

_LINKS_FOR_A_NEWCOMER = 2


class Wiring:
    def __init__(self, job: Job, topology: Topology) -> None:
        network, is_shape = job.network, job.network.edges is None
        self.may_rewire = is_shape if network.rewire is None else network.rewire
        self.may_join = is_shape if network.join is None else network.join
        self.layout = 1 + zlib.crc32(
            msgspec.json.encode((topology.neighbours, self.may_rewire, self.may_join))
        )
        self.graph: nx.Graph[str] = nx.Graph()
        self.graph.add_nodes_from(topology.neighbours)
        self.graph.add_edges_from(
            (name, other) for name in topology.neighbours for other in topology.neighbours[name]
        )

    def has_room_for(self, name: str) -> bool:
        return name in self.graph or (self.may_join and len(self.graph) < MAX_NODES)

    def recall(self, name: str, neighbours: Iterable[str]) -> None:
        """Take in the links that an earlier coordinator gave a node."""
        for other in neighbours if self.may_rewire or self.may_join else ():
            if other != name and self.has_room_for(other):
                self.graph.add_edge(name, other)

    def admit(self, name: str, present: Iterable[str]) -> None:
        """Link a newcomer to those with fewest links, among the nodes present if there are any."""
        hosts = sorted(list(present) or self.graph, key=self._load)[:_LINKS_FOR_A_NEWCOMER]
        self.graph.add_edges_from((name, host) for host in hosts)

    def mend(self, present: Iterable[str]) -> list[tuple[str, str]]:
        """Join up the parts into which the nodes present have fallen. Returns the new links."""
        if not self.may_rewire:
            return []
        parts = sorted(nx.connected_components(self.graph.subgraph(present)), key=min)
        links = list(itertools.pairwise(min(part, key=self._load) for part in parts))
        self.graph.add_edges_from(links)
        return links

    def _load(self, name: str) -> tuple[int, str]:
        return len(self.graph[name]), name
