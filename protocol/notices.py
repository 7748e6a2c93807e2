"""What a user should know of a job, beside its status. A result shows these as its warnings."""

from collections.abc import Callable, Iterable, Iterator
from typing import Literal

import msgspec
from msgspec.structs import replace

from protocol.errors import quoted

# In a notice's text, this stands for the node of which it is true. `quoted` never gives it.
NODE = "\0"
# The key of whatever says that a site differs from the others. It alone may come several times.
SITE_FIT = "site fit"
_MOST_NAMES_SHOWN = 30


class Notice(msgspec.Struct, frozen=True):
    # What it is about. A node has at most one notice with each key.
    key: str
    text: str
    # A fault is something that has gone wrong. Advice is about a job that works.
    level: Literal["fault", "advice"] = "advice"
    # Those of which it is true. Empty if it is true of the whole network.
    nodes: tuple[str, ...] = ()

    def at(self, node: str) -> "Notice":
        return replace(self, nodes=(node,)) if NODE in self.text and not self.nodes else self

    def written_out(self) -> "Notice":
        """With the names of its nodes in its text."""
        if not self.nodes:
            return self
        first, *others = map(quoted, self.nodes[:_MOST_NAMES_SHOWN])
        text = self.text.replace(NODE, f"node {first}")
        if len(self.nodes) > _MOST_NAMES_SHOWN:
            others.append(f"and {len(self.nodes) - _MOST_NAMES_SHOWN:,} more")
        return replace(self, text=f"{text} (also at {', '.join(others)})" if others else text)


def fault(key: str, text: str) -> Notice:
    return Notice(key, text, "fault")


class Notices:
    """Those of one job at one node."""

    def __init__(self) -> None:
        self._by_key: dict[str, Notice] = {}
        self._sources: list[Callable[[], Iterable[Notice]]] = []

    def set(self, *notices: Notice) -> None:
        """Each replaces any that has its key."""
        self._by_key |= {notice.key: notice for notice in notices}

    def watch(self, source: Callable[[], Iterable[Notice]]) -> None:
        """For what comes and goes: `source` gives the notices that hold whenever it is asked."""
        self._sources.append(source)

    def __iter__(self) -> Iterator[Notice]:
        watched = {notice.key: notice for source in self._sources for notice in source()}
        return iter((self._by_key | watched).values())


def _one_for_each_site(notices: Iterable[Notice]) -> Iterator[Notice]:
    """The ways in which one site differs mostly have one cause."""
    by_site: dict[tuple[str, ...], list[str]] = {}
    for notice in notices:
        if notice.key == SITE_FIT:
            by_site.setdefault(notice.nodes, []).append(notice.text)
        else:
            yield notice
    for nodes, said in by_site.items():
        yield Notice(SITE_FIT, "; also, ".join(dict.fromkeys(said)), "fault", nodes)


def combined(notices: Iterable[Notice]) -> list[Notice]:
    """As a user sees them: each once, with the names of all its nodes, and faults first."""
    nodes: dict[Notice, set[str]] = {}
    for notice in _one_for_each_site(notices):
        nodes.setdefault(replace(notice, nodes=()), set()).update(notice.nodes)
    shown = (replace(each, nodes=tuple(sorted(nodes[each]))).written_out() for each in nodes)
    return sorted(shown, key=lambda notice: notice.level != "fault")


def texts(notices: Iterable[Notice]) -> list[str]:
    return [notice.text for notice in combined(notices)]
