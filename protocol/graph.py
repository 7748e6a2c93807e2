"""Whether a graph can hide each site's share of a masked sum from any one member."""

from collections.abc import Collection, Mapping


def cut_node(graph: Mapping[str, Collection[str]]) -> str | None:
    """A node of a connected graph without which it would fall apart, if there is one.

    Source: Hopcroft and Tarjan, "Efficient algorithms for graph manipulation", 1973.
    """
    root = min(graph)
    order = {root: 0}
    # The earliest node to which each one's subtree has a link.
    reach = {root: 0}
    path = [(root, iter(graph[root]))]
    while path:
        node, neighbours = path[-1]
        neighbour = next(neighbours, None)
        if neighbour is None:
            path.pop()
            if not path:
                break
            parent = path[-1][0]
            is_last_of_root = parent == root and len(order) == len(graph)
            if reach[node] >= order[parent] and not is_last_of_root:
                return parent
            reach[parent] = min(reach[parent], reach[node])
        elif neighbour in order:
            reach[node] = min(reach[node], order[neighbour])
        else:
            order[neighbour] = reach[neighbour] = len(order)
            path.append((neighbour, iter(graph[neighbour])))
    return None
