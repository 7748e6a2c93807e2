"""The graph as it stands: the job's own links, and those added for newcomers and to mend splits.

Links are only ever added, and one goes unused only while both its ends are dial-only. So a
restarted coordinator can take the union of what its nodes already have, and none is disturbed.
"""

import zlib
from collections.abc import Collection, Iterable

import msgspec

from coordinator.topology import Topology, connect, link, usable, why_unworkable
from protocol.job import Job
from protocol.limits import MAX_NODES

_LINKS_FOR_A_NEWCOMER = 2


class LiveTopology:
    """The links, and who is dial-only."""

    def __init__(self, job: Job, topology: Topology) -> None:
        network = job.network
        self._is_shape = network.edges is None
        self.may_rewire = self._is_shape if network.rewire is None else network.rewire
        self.may_join = self._is_shape if network.join is None else network.join
        self.topology_digest = 1 + zlib.crc32(
            msgspec.json.encode((topology.neighbours, self.may_rewire, self.may_join))
        )
        self._initial = topology.neighbours
        self._edges = network.edges
        self._all_links = {name: set(others) for name, others in topology.neighbours.items()}
        self._dial_only = set(network.dial_only or ())
        self._enrolled: set[str] = set()
        # Each node's neighbours, over the links that can be used.
        self.graph = usable(self._all_links, self._dial_only)

    def has_room_for(self, name: str) -> bool:
        return name in self._all_links or (self.may_join and len(self._all_links) < MAX_NODES)

    def why_not_dial_only(self, name: str) -> str:
        """Why the graph could not work if this node were dial-only, or nothing."""
        return why_unworkable({name, *self.graph}, self._edges, self._dial_only | {name})

    def enrol(
        self, name: str, is_dial_only: bool, recalled: Collection[str], present: Iterable[str]
    ) -> None:
        """`recalled` are the neighbours that an earlier coordinator of this job gave the node."""
        self._enrolled.add(name)
        if is_dial_only:
            self._dial_only.add(name)
        else:
            self._dial_only.discard(name)
        if is_dial_only and recalled:
            # A link that was left out shows that its other end is dial-only too.
            left_out = set(self._initial.get(name, ())).difference(recalled)
            self._dial_only |= left_out - self._enrolled
        if self._is_shape or self.may_rewire or self.may_join:
            for other in recalled:
                if other != name and self.has_room_for(other):
                    self._link([(name, other)])
        if name not in self._all_links:
            self._admit(name, present)
        self.graph = usable(self._all_links, self._dial_only)
        if self.graph != self._all_links and not recalled:
            self._link(connect(self.graph, list(self.graph), self._dial_only))

    def _admit(self, name: str, present: Iterable[str]) -> None:
        """Link a newcomer to those with fewest links, among the nodes present if there are any."""
        barred = self._dial_only if name in self._dial_only else set()
        hosts = set(present) - barred or self.graph.keys() - barred
        ranked = sorted(hosts, key=lambda host: (len(self.graph[host]), host))
        self._link((name, host) for host in ranked[:_LINKS_FOR_A_NEWCOMER])

    def repair(self, present: Collection[str]) -> list[tuple[str, str]]:
        """Join up the parts into which the nodes present have fallen. Returns the new links."""
        is_all = len(present) == len(self.graph)
        # The job's own graph is connected.
        if is_all and self._all_links == self.graph and self.graph.keys() == self._initial.keys():
            return []
        if not (self.may_rewire or (is_all and self._is_shape)):
            return []
        links = connect(self.graph, present, self._dial_only)
        self._link(links)
        return links

    def _link(self, links: Iterable[tuple[str, str]]) -> None:
        link(self._all_links, links)
