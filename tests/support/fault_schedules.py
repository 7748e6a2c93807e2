"""A seeded script of faults over the node core, checked after every step that any node takes.

To replay one:  python -m tests.support.fault_schedules SEED
"""

import random
import sys

import numpy as np
from sklearn.linear_model import LogisticRegression

from coordinator.topology import Topology, build_topology
from node_service.network.decisions import digest
from onehop.runtime.simulator import Simulator
from tests.support.simulation import (
    distance,
    make_job,
    make_learner,
    regression,
    stacked,
    with_ones,
)

PEER_TIMEOUT = 0.4
ALPHA = 3.0
# Virtual seconds within which a run must converge once its faults have stopped.
PATIENCE = 60


class FaultTester(Simulator):
    def __init__(self, seed, is_verbose=False):
        self.seed = seed
        self.chance = chance = random.Random(seed)
        self.is_logistic = chance.random() < 0.15
        learner = {"kind": "logistic"} if self.is_logistic else {"kind": "ridge", "alpha": ALPHA}
        job = make_job(
            chance.randint(2, 6),
            2,
            learner=learner,
            network={
                "topology": chance.choice(["ring", "line", "star", "complete"]),
                "peer_timeout": PEER_TIMEOUT,
            },
            run={"mode": chance.choice(["arrival"] * 4 + ["lockstep"]), "seed": seed},
            faults={"loss": chance.choice([0, 0.1, 0.3]), "delay": chance.choice([0, 0.002])},
        )
        super().__init__(job, build_topology(job))
        self.script = []
        if is_verbose:
            self.on_change = lambda change: print(f"{self.now:.4f} {change}")
        # The chances that a message comes twice, and that it is held back for long.
        self.duplicates = self.delays = 0.0
        # Each node's present rows; and all that any node has had, by its digest.
        self.parts = {}
        self._ever_held = {}
        self._ids = {}
        self._checked = set()
        for name in job.network.nodes:
            self.change_data(name)

    def transmit(self, sender, recipient, payload, arrival):
        if self.delays and self.chance.random() < self.delays:
            arrival += self.chance.uniform(0, 2 * PEER_TIMEOUT)
        super().transmit(sender, recipient, payload, arrival)
        if self.duplicates and self.chance.random() < self.duplicates:
            super().transmit(sender, recipient, payload, arrival + self.chance.expovariate(50))

    def _advance(self, node):
        super()._advance(node)
        if node.has_stopped:
            self._check_verdict(node)

    def _check_verdict(self, node):
        assert node.status in ("converged", "partial"), node.progress().reason
        ids = node.members.ids
        assert self._ids[node.name] in ids, f"{node.name} has a verdict on other data"
        estimate = node.model_output().estimate
        if (ids, estimate.tobytes()) not in self._checked:
            self._checked.add((ids, estimate.tobytes()))
            names, parts = zip(*(self._ever_held[each] for each in ids), strict=True)
            assert len(set(names)) == len(names), "a node is counted twice"
            assert distance(estimate, self._pooled_fit(parts)) < 1e-6, f"wrong for {names}"

    def _pooled_fit(self, parts):
        features, target = stacked(parts)
        if self.is_logistic:
            fit = LogisticRegression(solver="newton-cholesky", tol=1e-12).fit(features, target)
            return [*fit.coef_[0], *fit.intercept_]
        design = np.vstack([with_ones(features), ALPHA**0.5 * np.eye(2, 3)])
        return np.linalg.lstsq(design, np.append(target, [0, 0]))[0]

    def _learner(self, name):
        learner = make_learner(self.job, *self.parts[name])
        self._ids[name] = digest(name, learner.counts.digest)
        self._ever_held[self._ids[name]] = name, self.parts[name]
        return learner

    def _draw_rows(self, name):
        ((features, target),) = regression([12], 2, self.chance.randrange(2**32))
        self.parts[name] = (
            features,
            (target > np.median(target)) * 1.0 if self.is_logistic else target,
        )

    def restart(self, name):
        self.start(name, self._learner(name))

    def change_data(self, name):
        self._draw_rows(name)
        self.restart(name)

    def reload(self, name):
        if name in self.nodes:
            self._draw_rows(name)
            self.nodes[name].load(self._learner(name), self.now)
            self.wake(name, self.now)

    def kill(self, name):
        if name in self.nodes:
            self.stop(name)

    def restart_root(self, name):
        self.restart(min(self.parts))

    def restart_two(self, name):
        self.restart(name)
        self.restart(self.chance.choice(self.topology.neighbours[name]))

    def cut_one_way(self, name):
        self.severed.add((name, self.chance.choice(self.topology.neighbours[name])))

    def partition(self, name):
        side = {each for each in self.parts if each == name or self.chance.random() < 0.4}
        for other in self.parts.keys() - side:
            self.severed |= {(each, other) for each in side} | {(other, each) for each in side}

    def heal(self, name):
        self.severed = set()

    def garble(self, name):
        self.duplicates = self.chance.choice([0, 0.3])
        self.delays = self.chance.choice([0, 0.2])

    def join(self, name):
        """A newcomer is linked to this node. Its name may make it the root."""
        newcomer = f"{self.chance.choice('az')}{len(self.parts)}"
        graph = self.topology.neighbours | {newcomer: [name]}
        graph[name] = sorted([*graph[name], newcomer])
        self.topology = Topology(graph, self.topology.penalty_scale, self.topology.degree)
        for other, node in self.nodes.items():
            node.reassign(self.topology.assignment(self.job, graph[other], {}), self.now)
            self.wake(other, self.now)
        self.change_data(newcomer)

    def play(self):
        chance = self.chance
        faults = [self.restart, self.restart, self.restart_root, self.restart_two, self.kill]
        faults += [self.change_data, self.reload, self.join, self.garble]
        faults += [self.cut_one_way, self.partition, self.heal]
        for _ in range(chance.randint(1, 8)):
            self.run_for(chance.choice([0.002, 0.02, 0.2, 2 * PEER_TIMEOUT]) * chance.random() * 2)
            fault = chance.choice(faults)
            name = chance.choice(sorted(self.parts))
            self.script.append(f"{self.now:.4f} {fault.__name__} {name}")
            fault(name)
        self.run_for(chance.choice([0, 3 * PEER_TIMEOUT]))
        self.severed = set()
        self.duplicates = self.delays = 0.0
        for name in sorted(self.parts.keys() - self.nodes.keys()):
            self.restart(name)
        self._await_convergence()

    def _await_convergence(self):
        everyone = tuple(sorted(self._ids.values()))
        give_up_at = self.now + PATIENCE
        while self.result().status != "converged":
            assert self.now < give_up_at, "it does not converge once the faults have stopped"
            self.run_for(0.05)
        for node in self.nodes.values():
            assert node.members.ids == everyone, "the result is not of the present data"


def play(seed, is_verbose=False):
    tester = FaultTester(seed, is_verbose)
    try:
        tester.play()
    except Exception as error:
        error.add_note(f"replay with: python -m tests.support.fault_schedules {seed}")
        error.add_note("\n".join(tester.script))
        raise


if __name__ == "__main__":
    play(int(sys.argv[1]), is_verbose=True)
