"""Which neighbours a node counts on.

A neighbour is counted on from the start, dropped once it has been silent for the timeout, and
taken back when it speaks. Each such change makes the node begin a new epoch.
"""

from collections.abc import Iterable

from node_service.network.link import Identity, Link, LinkState

UP = LinkState.UP.value
CONNECTING = LinkState.CONNECTING.value
SILENT = "silent"
# A node wakes twice in this share of the timeout. A longer gap means that it was paused, or busy.
_LONGEST_GAP = 1 / 4

_LINK_ERRORS = {
    "job": "it runs a different job",
    "version": "it speaks another version of the protocol",
    "sender": "another node answers at its address",
    "greeting": "it is heard but does not hear us: check this node's advertised address and key",
}


class Membership:
    def __init__(
        self, me: Identity, neighbours: Iterable[str], timeout: float, lockstep: bool, now: float
    ) -> None:
        self.links: dict[str, Link] = {}
        # When `tick` is next due.
        self.deadline = now
        self._me = me
        self._timeout = timeout
        self._lockstep = lockstep
        self._awake_at = now
        self.set_neighbours(neighbours, now)

    def set_neighbours(self, neighbours: Iterable[str], now: float) -> bool:
        """Returns whether these are not the neighbours that the node had."""
        known = dict(self.links)
        names = sorted(neighbours)
        if names == list(known):
            return False
        self.links.clear()
        for name in names:
            link = known.get(name) or Link(self._me, name, self._timeout, self._lockstep, now)
            self.links[name] = link
        return True

    def tick(self, now: float) -> list[str]:
        """Drop the silent neighbours. Returns their names."""
        gap = now - self._awake_at
        self._awake_at = now
        if gap > _LONGEST_GAP * self._timeout:
            for link in self.links.values():
                link.extend_deadline(gap, now)
        elif now < self.deadline:
            return []
        silent = [link for link in self.present() if link.expires_at <= now]
        for link in silent:
            link.drop()
        expiries = [link.expires_at for link in self.present()]
        self.deadline = min([*expiries, now + _LONGEST_GAP / 2 * self._timeout])
        return [link.name for link in silent]

    def present(self) -> list[Link]:
        return [link for link in self.links.values() if link.state is not LinkState.LOST]

    def describe(self) -> dict[str, str]:
        return {name: _description(link) for name, link in self.links.items()}


def _description(link: Link) -> str:
    if link.state is LinkState.LOST:
        return _LINK_ERRORS.get(link.last_error or "", SILENT)
    return UP if link.state is LinkState.UP else CONNECTING
