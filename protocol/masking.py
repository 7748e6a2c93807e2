"""What the root of a masked job asks for. Each request is answered by one masked sum."""

from typing import TypeAlias

from protocol.peer import (
    Array,
    Column,
    Count,
    EvalRequest,
    Message,
    Preconditioner,
    SummaryRequest,
    Termination,
)


class SitesRequest(Message, frozen=True, tag=True):
    """How many sites have rows?"""


class LevelsRequest(Message, frozen=True, tag=True):
    """The levels and labels that are not yet `known`, hashed into so many buckets."""

    buckets: Count
    known: tuple[Column, ...]


class MeansRequest(Message, frozen=True, tag=True):
    """The weights and the sums of the columns."""

    # Empty where there is no category whose levels had to be found.
    columns: tuple[Column, ...]
    classes: tuple[str, ...]


class SidesRequest(Message, frozen=True, tag=True):
    """How many rows are above each column's pooled mean, and how many below?"""

    means: Array


class ScatterRequest(Message, frozen=True, tag=True):
    """The second moments about the pooled means, of the columns times `transform`."""

    columns: tuple[Column, ...]
    mean: Array
    target_mean: float
    transform: Array


class Probe(Message, frozen=True, tag=True):
    request: EvalRequest | SummaryRequest
    # It comes with the first probe.
    preconditioner: Preconditioner | None = None


class Conclusion(Message, frozen=True, tag=True):
    """The verdict, which needs no answer."""

    verdict: Termination
    preconditioner: Preconditioner | None = None


SumRequest: TypeAlias = (
    SitesRequest | LevelsRequest | MeansRequest | SidesRequest | ScatterRequest | Probe
)
