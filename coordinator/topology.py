"""Who talks to whom. NetworkX is a quarter of a start-up, so it is imported only if needed."""

import itertools
import math
from collections.abc import Callable, Collection, Iterable, Mapping, Set
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from protocol.control import DIAL_ONLY, Assignment
from protocol.errors import InputError, listed, quoted, suggestion
from protocol.graph import cut_node
from protocol.job import Job
from protocol.limits import MIN_MASKED_SITES
from protocol.peer import Array

Pairs: TypeAlias = Iterable[tuple[int, int]]
Graph: TypeAlias = Mapping[str, Collection[str]]

_EXPANDER_DEGREE = 4


def _grid(count: int, seed: int) -> Pairs:
    width = math.ceil(math.sqrt(count))
    across = ((at, at + 1) for at in range(count - 1) if (at + 1) % width)
    return itertools.chain(across, ((at, at + width) for at in range(count - width)))


def _geometric(count: int, seed: int) -> Pairs:
    """Random places in a unit square, with the radio range raised until all are connected."""
    import networkx as nx

    radius = math.sqrt(1.5 * math.log(count + 1) / (math.pi * count))
    while not nx.is_connected(graph := nx.random_geometric_graph(count, radius, seed=seed)):
        radius *= 1.1
    return list(graph.edges)


def _expander(count: int, seed: int) -> Pairs:
    """A random regular graph: few links a node, and few hops between any two."""
    if count <= _EXPANDER_DEGREE + 1:
        return itertools.combinations(range(count), 2)
    import networkx as nx

    graphs = (nx.random_regular_graph(_EXPANDER_DEGREE, count, s) for s in itertools.count(seed))
    return list(next(filter(nx.is_connected, graphs)).edges)


SHAPES: dict[str, Callable[[int, int], Pairs]] = {
    "ring": lambda count, _: ((at, (at + 1) % count) for at in range(count if count > 1 else 0)),
    "line": lambda count, _: itertools.pairwise(range(count)),
    "star": lambda count, _: ((0, at) for at in range(1, count)),
    "grid": _grid,
    "complete": lambda count, _: itertools.combinations(range(count), 2),
    "geometric": _geometric,
    "expander": _expander,
}


@dataclass(frozen=True)
class Topology:
    neighbours: dict[str, list[str]]
    # Kappa: see `penalty_scale_of`.
    penalty_scale: float
    degree: int

    def assignment(
        self, job: Job, neighbours: list[str], addresses: dict[str, str], name: str = ""
    ) -> Assignment:
        """For the node with these neighbours. Its `name` matters only if it may be dial-only."""
        dial_only = set(job.network.dial_only or ())
        return Assignment(
            job=job.for_nodes(),
            neighbours={
                other: DIAL_ONLY if other in dial_only else addresses.get(other, "")
                for other in neighbours
            },
            nodes=len(self.neighbours),
            penalty_scale=self.penalty_scale,
            degree=self.degree,
            dial_only=name in dial_only,
        )


def build_topology(job: Job) -> Topology:
    """The graph over `network.nodes`, from `network.edges` or else a named shape."""
    names = job.network.nodes
    edges = job.network.edges
    graph: dict[str, set[str]] = {name: set() for name in names}
    dial_only = set(job.network.dial_only or ())
    if reason := why_unworkable(names, edges, dial_only):
        raise InputError(f"network.dial_only: {reason}")
    if edges is None:
        pairs = SHAPES[job.network.topology or "expander"](len(names), job.run.seed)
        link(graph, ((names[first], names[second]) for first, second in pairs))
        if dial_only:
            graph = usable(graph, dial_only)
            connect(graph, names, dial_only)
    else:
        check_edges(edges, graph, "network.edges")
        link(graph, edges)
        parts = parts_of(graph, names)
        if len(parts) > 1:
            stranded = next(name for name in names if name not in parts[0])
            raise InputError(
                f"the network is disconnected: no path of links joins {quoted(names[0])} "
                f"and {quoted(stranded)}"
            )
    neighbours = {name: sorted(graph[name]) for name in names}
    return Topology(neighbours, penalty_scale_of(graph), max(map(len, graph.values())))


def link(graph: dict[str, set[str]], edges: Iterable[tuple[str, str]]) -> None:
    for first, second in edges:
        graph.setdefault(first, set()).add(second)
        graph.setdefault(second, set()).add(first)


def usable(graph: Graph, dial_only: Set[str]) -> dict[str, set[str]]:
    """Without the links between two dial-only nodes."""
    return {
        name: set(others) - dial_only if name in dial_only else set(others)
        for name, others in graph.items()
    }


def why_unworkable(
    names: Collection[str], edges: Iterable[tuple[str, str]] | None, dial_only: Set[str]
) -> str:
    """Why these nodes cannot all be dial-only, given any `edges` that the job lists, or nothing."""
    if len(names) > 1 and set(names) <= dial_only:
        return "every node would be dial-only, and a link needs one end that listens"
    for first, second in edges or ():
        if first in dial_only and second in dial_only:
            return (
                f"the job links {quoted(first)} and {quoted(second)}, but both are dial-only, "
                "so neither can reach the other"
            )
    return ""


def connect(
    graph: dict[str, set[str]], present: Collection[str], dial_only: Set[str]
) -> list[tuple[str, str]]:
    """Join up the parts into which the nodes present fall, if one listens. Returns the new links.

    Parts that have a listener are joined in a chain. Any other is a lone dial-only node.
    """

    def load(name: str) -> tuple[int, str]:
        return len(graph[name]), name

    parts = sorted(parts_of(graph, present), key=min)
    ends = [min(part - dial_only, key=load) for part in parts if part - dial_only]
    links = list(itertools.pairwise(ends))
    link(graph, links)
    listeners = [name for name in present if name not in dial_only]
    for part in parts:
        if listeners and part <= dial_only:
            links.append((min(part), min(listeners, key=load)))
            link(graph, links[-1:])
    return links


def check_hides_sites(graph: Graph, dial_only: Set[str]) -> None:
    """For a masked job."""
    if len(graph) < MIN_MASKED_SITES:
        raise InputError(f"privacy.masked needs at least {MIN_MASKED_SITES} nodes, to hide each")
    first = cut = cut_node(graph)
    mended = {name: set(others) for name, others in graph.items()}
    links = []
    while cut and (added := connect(mended, mended.keys() - {cut}, dial_only | {cut})):
        link(mended, added)
        links += added
        cut = cut_node(mended)
    if first:
        pairs = listed([f"[{quoted(one)}, {quoted(other)}]" for one, other in links])
        remedy = "let another node listen" if cut else f"add the links {pairs}"
        raise InputError(
            f"privacy.masked cannot hide a site from {quoted(first)}, which is a cut node: {remedy}"
        )


def parts_of(graph: Graph, present: Collection[str]) -> list[set[str]]:
    """The connected parts that these nodes make by themselves. The first node's comes first."""
    import networkx as nx

    members = set(present)
    among = nx.from_dict_of_lists({name: members.intersection(graph[name]) for name in present})
    return list(nx.connected_components(among))


def check_edges(edges: Iterable[tuple[str, str]], names: Collection[str], where: str) -> None:
    for edge in edges:
        for end in edge:
            if end not in names:
                raise InputError(
                    f"{where}: there is no node {quoted(end)}: {suggestion(end, names)}"
                )
        if edge[0] == edge[1]:
            raise InputError(f"{where}: {quoted(edge[0])} is linked to itself")


def laplacian(graph: Graph) -> Array:
    places = {name: at for at, name in enumerate(graph)}
    matrix = np.diag([float(len(neighbours)) for neighbours in graph.values()])
    for row, neighbours in zip(matrix, graph.values(), strict=True):
        row[[places[other] for other in neighbours]] = -1
    return matrix


def penalty_scale_of(graph: Graph) -> float:
    """1 / sqrt(2 l d - l^2), for mean degree d and algebraic connectivity l, capped at d."""
    if len(graph) == 1:
        return 1.0
    matrix = laplacian(graph)
    degree = float(matrix.diagonal().mean())
    connectivity = min(float(np.linalg.eigvalsh(matrix)[1]), degree)
    return 1 / math.sqrt(2 * connectivity * degree - connectivity**2)
