"""What the graph alone says of convergence."""

import math
from typing import TYPE_CHECKING, Any

import networkx as nx
import numpy as np

from coordinator.topology import laplacian, penalty_scale_of
from protocol.job import Run

if TYPE_CHECKING:
    Graph = nx.Graph[str]

_LINKS_SUGGESTED = 3
_LARGEST_EXACT = 300
# What a message holds beside its edge message, with the probes' share of a round.
_ENVELOPE_BYTES = 95
# Requests and answers cross the tree this many times, outside the steps that count.
_CROSSINGS = 9
# The moments, the metric, the summary's sums and the verdict each cross a link of the tree with
# about one matrix, and with so many bytes besides.
_BODIES = 4
_BODY_BYTES = 1_000


def extremes(graph: "Graph") -> tuple[float, float]:
    """The chapter's gamma_o and Gamma_u. A lone node has neither."""
    matrix = laplacian(graph.adj)
    values = np.linalg.eigvalsh(matrix)
    return float(values[:2][-1]), float(np.linalg.eigvalsh(np.abs(matrix))[-1])


def describe(graph: "Graph") -> dict[str, Any]:
    connectivity, largest = extremes(graph)
    return {
        "nodes": len(graph),
        "links": graph.number_of_edges(),
        "diameter": nx.diameter(graph, usebounds=True),
        "algebraic_connectivity": connectivity,
        "largest_signless_eigenvalue": largest,
        "cut_nodes": sorted(nx.articulation_points(graph)),
    }


def _contraction(graph: "Graph", run: Run) -> float:
    """Of our iteration's error in a round, if every node had the mean Hessian.

    The estimates follow a recursion of second order. Its roots at 1 and -1 move no estimate.
    """
    if len(graph) == 1:
        return 0.0
    adjacency = nx.to_numpy_array(graph)
    degrees = adjacency.sum(axis=1)
    zero = np.zeros(adjacency.shape)
    pulls = degrees * (penalty_scale_of(graph.adj) if run.penalty is None else 2 * run.penalty)
    shares = pulls / (1 + pulls)
    if len(graph) <= _LARGEST_EXACT:
        mixing = 2 * (shares / degrees)[:, None] * adjacency
        recursion = np.block([[mixing, np.diag(1 - 2 * shares)], [np.eye(len(zero)), zero]])
        roots = np.linalg.eigvals(recursion)
    else:  # with the mean share, each of the graph's own modes goes its own way
        means = shares.mean() * np.linalg.eigvalsh(adjacency / np.sqrt(np.outer(degrees, degrees)))
        spread = np.sqrt(means**2 + 1 - 2 * shares.mean() + 0j)
        roots = np.append(means + spread, means - spread)
    for idle in (1, -1) if nx.is_bipartite(graph) else (1,):
        roots = np.delete(roots, np.abs(roots - idle).argmin())
    return float(np.abs(1 - run.relaxation + run.relaxation * roots).max())


def _rounds(graph: "Graph", run: Run) -> int:
    rate = min(max(_contraction(graph, run), 1e-3), 1 - 1e-12)
    steps = math.log((run.tolerance or 1e-6) / 10) / math.log(rate)
    height = max(nx.single_source_shortest_path_length(graph, min(graph)).values())
    return math.ceil(steps) + _CROSSINGS * height


def expect(graph: "Graph", run: Run, parameters: int | None) -> dict[str, Any]:
    """In lockstep, with the default metric, for nodes whose data are alike."""
    rounds = _rounds(graph, run)
    sent = None
    if parameters:
        each_round = 2 * graph.number_of_edges() * (_ENVELOPE_BYTES + 8 * parameters)
        bodies = _BODIES * (len(graph) - 1) * (_BODY_BYTES + 8 * parameters**2)
        sent = round((rounds * each_round + bodies) / len(graph))
    return {
        "expected_contraction": _contraction(graph, run),
        "expected_rounds": rounds,
        "expected_bytes_per_node": sent,
    }


def helpful_links(graph: "Graph", run: Run) -> list[dict[str, Any]]:
    """Each joins the two nodes that the slowest modes hold furthest apart, given those before."""
    graph, names, found = graph.copy(), list(graph), list[dict[str, Any]]()
    while len(found) < _LINKS_SUGGESTED and nx.density(graph) < 1 < len(graph):
        matrix = laplacian(graph.adj)
        values, vectors = np.linalg.eigh(matrix)
        places = vectors[:, 1:8] / values[1:8] ** 2
        gram = places @ places.T
        apart = np.where(matrix, -1, gram.diagonal()[:, None] + gram.diagonal() - 2 * gram)
        link = sorted(names[at] for at in np.unravel_index(apart.argmax(), apart.shape))
        graph.add_edge(*link)
        connectivity = float(np.linalg.eigvalsh(laplacian(graph.adj))[1])
        effect = {"algebraic_connectivity": connectivity, "expected_rounds": _rounds(graph, run)}
        found.append({"link": link} | effect)
    return found
