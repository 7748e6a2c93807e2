"""The one ADMM driver of the programs, and what becomes of a bug in a learner."""

import numpy as np
import pytest

from node_service.learners.glm.local_fit import GlmFit
from node_service.learners.tracking.kalman import Kalman
from node_service.solve.programs.iterate import Check, CheckedProblem, iterate
from node_service.solve.programs.snapshots import Snapshots
from onehop.jobs.plan import plan_from_file
from onehop.runtime.simulator import simulate
from tests.oracles.contracts import CONTRACTS
from tests.support.cli import write_job
from tests.support.programs import on_a_line

HOMES = {"a": [1.0, 2.0, 3.0], "b": [5.0, 6.0, 7.0], "c": [9.0, 10.0, 11.0]}


class Chain(CheckedProblem):
    """Each wants its home. `a` and `b` share entry 0, `b` and `c` entry 1, and none entry 2."""

    steps_between_checks = 10
    checks_before_giving_up = 50

    def __init__(self, name):
        self.name = name

    def shared(self, neighbour):
        return [0] if "a" in (self.name, neighbour) else [1]

    def prox(self, prox_point, rho, previous):
        self.estimate = (HOMES[self.name] + rho * prox_point) / (1 + rho)
        return self.estimate

    def start(self, comm):
        yield from ()
        return np.zeros(3)

    def check(self, admm, comm):
        moves = [abs(state - admm.before[name]).max() for name, state in admm.edge_states.items()]
        error = yield from comm.max(max(moves))
        return Check(error, error < 1e-12)

    def state(self):
        return None

    def restore(self, state, comm):
        return (yield from self.start(comm))


def solve_chain(snapshots):
    def program(comm):
        problem = Chain(comm.name)
        verdict = yield from iterate(problem, 1.0, snapshots[comm.name], comm)
        return verdict.outcome, problem.estimate, comm.steps - comm.resumed_steps

    outcomes, estimates, steps = zip(
        *on_a_line("abc", program, has_history=True).values(), strict=True
    )
    assert set(outcomes) == {"converged"}
    np.testing.assert_allclose(estimates, [[3, 2, 3], [3, 8, 7], [9, 8, 11]])
    return max(steps)


def test_links_agree_on_what_they_share_and_a_restart_goes_on_from_the_others():
    snapshots = {name: Snapshots() for name in "abc"}
    assert solve_chain(snapshots) > 10
    assert solve_chain(snapshots | {"b": Snapshots()}) == 10


def test_all_go_back_to_the_snapshot_of_a_node_that_is_one_behind():
    def program(comm):
        snapshots = Snapshots()
        for steps in {"a": (10, 20, 30), "b": (10, 20), "c": ()}[comm.name]:
            comm.steps = steps
            snapshots.keep(f"after {comm.steps}", comm)
        return (yield from snapshots.recall(comm)).own, comm.steps

    recalled = on_a_line("abc", program, has_history=True)
    assert recalled == {"a": ("after 20", 20), "b": ("after 20", 20), "c": (None, 20)}


@pytest.mark.parametrize("bug", [AssertionError, IndexError, KeyError])
@pytest.mark.parametrize(
    ("kind", "owner", "method"),
    [
        ("poisson", GlmFit, "__init__"),
        ("poisson", GlmFit, "answer"),
        ("poisson", GlmFit, "accepts"),
        ("poisson", GlmFit, "conclude"),
        ("kalman", Kalman, "_track"),
    ],
)
def test_a_bug_is_not_taken_for_a_bad_message_or_a_failed_solve(
    tmp_path, monkeypatch, kind, owner, method, bug
):
    def broken(*arguments):
        raise bug("planted")

    plan = plan_from_file(write_job(tmp_path, **CONTRACTS[kind](tmp_path)[0]))
    monkeypatch.setattr(owner, method, broken)
    with pytest.raises(bug, match="planted"):
        simulate(plan)
