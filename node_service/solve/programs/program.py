"""Methods that are more than one minimisation, written as a program that every node runs.

A program is a generator. Each `yield` is one lockstep round: it says something to its neighbours,
and gets back what they said. Lost messages are resent, so it sees a perfect network. When the
membership changes, or a node restarts, it is started again on the same learner, which may go on
from its `Snapshots`.

Every node must take the same rounds. So a program branches only on what all nodes know alike.
"""

import json
import math
from abc import abstractmethod
from collections.abc import Callable, Generator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from node_service.solve.admm.link_form import EdgeStates
from node_service.solve.history import ThinnedHistory
from node_service.solve.learner import Learner, ModelOutput
from protocol.job import Run
from protocol.peer import Array, Parcel, Termination

T = TypeVar("T")


class Round(NamedTuple):
    outgoing: Mapping[str, Array] = {}
    # Whether these are ADMM edge messages, which bear noise and rounding. All else must be exact.
    edge_messages: bool = False
    # The round is not over before the time that this returns. It is asked whenever rows come.
    until: Callable[[], float] | None = None
    # What is not an array of numbers.
    parcels: Mapping[str, Parcel] = {}


Received: TypeAlias = dict[str, Array]
Steps: TypeAlias = Generator[Round, Received, T]


@dataclass
class Communicator:
    """The network as one node's program sees it. Use its methods with `yield from`."""

    name: str
    neighbours: list[str]
    # This node's place in the spanning tree, and the tree's height.
    parent: str | None
    children: list[str]
    height: int
    members: int
    # The same for as long as the members and their data are.
    members_digest: int
    # Whether they are all the nodes that the job has.
    is_whole: bool
    penalty_scale: float
    run: Run
    # Whether there has been an earlier epoch, in which some node may have done part of the work.
    has_history: bool = False
    # ADMM steps, and how many of them were taken in earlier epochs.
    steps: int = 0
    resumed_steps: int = 0
    now: float = 0.0
    # When a neighbour was first seen to be waiting for this node to finish the round.
    pressed_at: float = math.inf
    history: ThinnedHistory[float] = field(default_factory=ThinnedHistory)
    # The content of each neighbour's parcel in the latest round.
    parcels: dict[str, bytes] = field(default_factory=dict)

    @property
    def step_limit_reached(self) -> bool:
        return self.run.max_steps is not None and self.steps >= self.run.max_steps

    @property
    def penalty(self) -> float:
        """M, in units of a node's mean curvature."""
        return self.penalty_scale if self.run.penalty is None else 2 * self.run.penalty

    def note(self, figure: float) -> None:
        """A point of the learning curve."""
        self.history.note(self.steps, float(figure))

    def allreduce(self, own: Array, merge: Callable[[Array, Array], Array]) -> Steps[Array]:
        """Every node's array merged into one, up the tree and down again: the same bits at all."""
        below: Received = {}
        outgoing: Received = {}
        whole = None
        merged = False
        for remaining in reversed(range(2 * self.height + 1)):
            if not merged and len(below) == len(self.children):
                for child in self.children:
                    own = merge(own, below[child])
                merged = True
                if self.parent is None:
                    whole = own
                    outgoing = dict.fromkeys(self.children, own)
                else:
                    outgoing = {self.parent: own}
            if remaining:
                heard = yield Round(outgoing)
                outgoing = {}
                below |= {child: heard[child] for child in self.children if child in heard}
                if self.parent in heard:
                    whole = heard[self.parent]
                    outgoing = dict.fromkeys(self.children, whole)
        assert whole is not None, "the tree did not answer"
        return whole

    def allreduce_sum(self, own: Array) -> Steps[Array]:
        return (yield from self.allreduce(own.ravel(), np.add)).reshape(own.shape)

    def allreduce_max(self, own: Array) -> Steps[Array]:
        return (yield from self.allreduce(own.ravel(), np.maximum)).reshape(own.shape)

    def post(self, kind: str, outgoing: Mapping[str, bytes]) -> Steps[dict[str, bytes]]:
        """One round of bytes. `kind` says what they are, for a site's audit."""
        yield Round(parcels={name: Parcel(kind, data) for name, data in outgoing.items()})
        return self.parcels

    def reduce(
        self, kind: str, own: bytes, merge: Callable[[bytes, bytes], bytes]
    ) -> Steps[bytes | None]:
        """Every node's bytes merged into one, up the tree. Only the root gets the result."""
        awaited = set(self.children)
        parent = self.parent
        for _ in range(self.height):
            outgoing = {}
            if parent is not None and not awaited:
                outgoing = {parent: own}
                parent = None
            for child, data in (yield from self.post(kind, outgoing)).items():
                awaited.remove(child)
                own = merge(own, data)
        return own if self.parent is None else None

    def broadcast(self, kind: str, own: bytes) -> Steps[bytes]:
        """The root's bytes, down the tree. The others' are not used."""
        is_news = self.parent is None
        for _ in range(self.height):
            heard = yield from self.post(kind, dict.fromkeys(self.children, own) if is_news else {})
            is_news = self.parent in heard
            own = heard.get(str(self.parent), own) if is_news else own
        return own

    def allgather(self, own: Any) -> Steps[list[Any]]:
        """A little plain data, such as a name, from every node."""
        gathered = yield from self.reduce(
            "settings", b"," + json.dumps(own).encode(), bytes.__add__
        )
        whole = yield from self.broadcast("settings", gathered or b"")
        return list(json.loads(b"[" + whole[1:] + b"]"))

    def edge_states(self, start: Array) -> EdgeStates:
        return EdgeStates((name, start) for name in self.neighbours)

    def exchange(
        self, edge_states: EdgeStates, estimates: Array | Mapping[str, Array]
    ) -> Steps[None]:
        """One round of ADMM. Where links cover different unknowns, give an estimate for each."""
        if isinstance(estimates, np.ndarray):
            estimates = dict.fromkeys(edge_states, estimates)
        outgoing = {
            name: edge_states.edge_message(name, estimates[name]).ravel() for name in edge_states
        }
        heard = yield Round(outgoing, edge_messages=True)
        for name, edge_state in edge_states.items():
            edge_states.on_message(name, heard[name].reshape(edge_state.shape), self.run.relaxation)
        self.steps += 1

    def average(self, own: Array, edge_states: EdgeStates, rounds: int) -> Steps[Array]:
        """Near the nodes' mean, by ADMM. The `edge_states` can be used again to get nearer."""
        rho = self.penalty * len(edge_states)

        def estimate() -> Array:
            return (own + rho * edge_states.prox_point(own)) / (1 + rho)

        for _ in range(rounds):
            yield from self.exchange(edge_states, estimate())
        return estimate()


class Program(Learner):
    # What it gives to `Communicator.note`.
    figure: str

    @abstractmethod
    def run(self, comm: Communicator) -> Steps[Termination]:
        """Raising `InputError` at any one node ends the job at all, with that message."""

    @abstractmethod
    def model_output(self) -> ModelOutput | None:
        """The model so far, if there is one. It is asked for many times a second."""

    def warnings(self) -> tuple[str, ...]:
        return ()
