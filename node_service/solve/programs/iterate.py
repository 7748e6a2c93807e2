"""Drives ADMM inside a program: it steps, checks, takes snapshots and resumes from them."""

import math
from abc import abstractmethod
from typing import Any, NamedTuple

from node_service.network.communicator import Communicator, Round, Steps
from node_service.solve.admm.link_form import Admm, EdgeStates
from node_service.solve.messages import Verdict, out_of_steps
from node_service.solve.problem import Problem
from node_service.solve.programs.snapshots import Snapshots
from node_service.solve.stopping.patience import Patience
from protocol.errors import require_shape
from protocol.peer import Array


class Check(NamedTuple):
    """What all the nodes have found, alike, of how far they are from the answer."""

    error: float
    is_converged: bool
    # Which inner loop has reached its cap, if one has.
    capped: str = ""
    # What to add to the reason, should the iteration be given up.
    advice: str = ""


class CheckedProblem(Problem):
    """A problem that the nodes themselves can tell is solved, by sums over the network."""

    steps_between_checks: int
    # The error must halve within so many checks. None is for a problem with a cap on its steps.
    checks_before_giving_up: int | None

    @abstractmethod
    def start(self, comm: Communicator) -> Steps[Array]:
        """The first estimate."""

    @abstractmethod
    def check(self, admm: Admm, comm: Communicator) -> Steps[Check | None]:
        """It may also renew its metric, and restate `admm` to suit. None makes no judgement."""

    @abstractmethod
    def state(self) -> Any:
        """What `restore` needs, as of the last check. It must not be changed afterwards."""

    @abstractmethod
    def restore(self, state: Any, comm: Communicator) -> Steps[Array]:
        """`state` is None at a node that has restarted. Returns an estimate for such a node."""


class Snapshot(NamedTuple):
    state: Any
    estimate: Array
    edge_states: EdgeStates


def iterate(
    problem: CheckedProblem,
    penalty: float,
    snapshots: Snapshots[Snapshot],
    comm: Communicator,
    most_steps: float = math.inf,
) -> Steps[Verdict]:
    """Go on from the `snapshots` of an earlier epoch, if there are any. `most_steps` count anew."""
    exists, own = yield from snapshots.recall(comm)
    if exists:
        start = yield from problem.restore(own.state if own else None, comm)
    else:
        start = yield from problem.start(comm)
    estimate = own.estimate if own else start
    admm = Admm(problem, estimate, comm.neighbours, penalty, comm.run.relaxation)
    if exists:
        yield from _restore_edge_states(admm, own.edge_states if own else EdgeStates())
    limit = problem.checks_before_giving_up
    patience = None if limit is None else Patience(limit)
    last_step = comm.steps + most_steps
    while True:
        for _ in range(problem.steps_between_checks):
            yield from step(admm, comm)
            if comm.step_limit_reached or comm.steps >= last_step:
                break
        check = yield from problem.check(admm, comm)
        snapshots.keep(Snapshot(problem.state(), admm.estimate, EdgeStates(admm.edge_states)), comm)
        if check and (verdict := judge(check, patience, comm)):
            return verdict
        if comm.steps >= last_step:
            return Verdict("unconverged", f"stopped after {most_steps:,} steps")


def judge(check: Check, patience: Patience | None, comm: Communicator) -> Verdict | None:
    """None means that the iteration goes on."""
    comm.note(check.error)
    if check.is_converged:
        return Verdict("converged")
    if comm.step_limit_reached:
        return out_of_steps(comm.run)
    if patience and comm.run.max_steps is None:
        patience.record(check.error, check.capped)
        if patience.is_exhausted:
            return Verdict("unconverged", patience.reason() + check.advice)
    return None


def step(admm: Admm, comm: Communicator) -> Steps[None]:
    """One step, and one round in which to exchange its messages."""
    admm.step()
    outgoing = {name: admm.edge_message(name) for name in admm.edge_states}
    heard = yield Round({name: each.ravel() for name, each in outgoing.items()}, edge_messages=True)
    for name, sent in outgoing.items():
        require_shape(name in heard and heard[name].size == sent.size)
        admm.on_message(name, heard[name].reshape(sent.shape))
    comm.steps += 1


def _restore_edge_states(admm: Admm, own: EdgeStates) -> Steps[None]:
    """At the fixed point an edge state equals the neighbour's message, so that gives it back."""
    kept = [name for name in admm.edge_states if name in own]
    admm.edge_states.update({name: own[name] for name in kept})
    heard = yield Round({name: admm.edge_message(name) for name in kept})
    for name in (admm.edge_states.keys() - kept) & heard.keys():
        require_shape(heard[name].shape == admm.edge_states[name].shape)
        admm.edge_states[name] = heard[name]
