"""One node's share of what the network minimises, as ADMM sees it."""

from abc import ABC, abstractmethod
from typing import Any, TypeAlias

from protocol.peer import Array

# Which entries of an estimate a link covers, in any form that NumPy takes as an index.
Entries: TypeAlias = Any
EVERYTHING: Entries = ...


class Problem(ABC):
    def shared(self, neighbour: str) -> Entries | None:
        """The entries on which it must agree with that neighbour, in an order that both ends use.

        None means that the link carries nothing. An entry that is on no link is the node's own.
        """
        return EVERYTHING

    @abstractmethod
    def prox(self, prox_point: Array, rho: Any, previous: Array) -> Array:
        """The minimiser of f_i(u) + rho / 2 * |u - prox_point|^2. `previous` is the last one.

        `rho` is a number if every link covers everything, and otherwise one for each entry.
        """
