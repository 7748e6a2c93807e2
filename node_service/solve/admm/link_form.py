"""The link form of ADMM, which keeps its state on the edges of the graph.

The problem is to minimise sum_i f_i(u_i), subject to u_i = u_j on every link. Node i holds one
vector z_j for each neighbour j, and repeats:

    prox:            u    = argmin f(u) + penalty / 2 * sum_j |u - z_j|^2
    send to j:       q_j  = 2 u - z_j
    receive from j:  z_j += relaxation * (q - z_j)

This is Douglas-Rachford splitting on the dual. For convex f_i it converges from any z, whichever
nodes step and whichever messages arrive, so long as each link keeps being heard. With relaxation
1/2 in lockstep, these are the iterates of the chapter's section 2, for c = penalty / 2.

Source: Bastianello, Carli, Schenato and Todescato, "Asynchronous distributed optimization over
lossy networks via relaxed ADMM: stability and linear convergence", 2021.
"""

from protocol.peer import Array


class EdgeStates(dict[str, Array]):
    """z, by neighbour. Each is an estimate plus a multiplier over the penalty."""

    def on_message(self, neighbour: str, edge_message: Array, relaxation: float) -> None:
        edge_state = self[neighbour]
        self[neighbour] = edge_state + relaxation * (edge_message - edge_state)

    def edge_message(self, neighbour: str, estimate: Array) -> Array:
        return estimate + estimate - self[neighbour]

    def prox_point(self, alone: Array) -> Array:
        """The point that a step is pulled to. With no links, that is `alone`."""
        total, *others = self.values() or [alone]
        for edge_state in others:
            total = total + edge_state
        return total / len(self) if others else total
