"""Generated traffic on a graph of routers, and the files that its routers would have."""

import itertools
from datetime import UTC, datetime, timedelta
from functools import partial

import networkx as nx
import numpy as np
import pandas as pd

from node_service.learners.anomalies.alarms import find_alarms
from node_service.learners.anomalies.series import noise_of
from node_service.network.communicator import Communicator
from protocol.job import Run
from tests.support.cli import write_job

GRAPHS = {
    "line-4": nx.path_graph(4),
    "ring-6": nx.cycle_graph(6),
    "star-7": nx.star_graph(6),
    "grid-9": nx.convert_node_labels_to_integers(nx.grid_2d_graph(3, 3)),
    "mesh-12": nx.connected_watts_strogatz_graph(12, 4, 0.3, seed=1),
    "scale-free-20": nx.barabasi_albert_graph(20, 2, seed=1),
}


def stamp(slot, seconds=0):
    moment = datetime(2026, 3, 2, tzinfo=UTC) + timedelta(seconds=300 * slot + float(seconds))
    return moment.strftime("%Y-%m-%dT%H:%M:%SZ")


class Traffic:
    """Flows of log-normal sizes, each with its own daily cycle and with noise in proportion.

    `memory` is the correlation of a flow's noise from one five-minute slot to the next.
    """

    def __init__(self, graph, seed, slots=288, noise=0.05, memory=0.0):
        self.graph = GRAPHS[graph]
        self.random = random = np.random.default_rng(seed)
        ends = list(itertools.permutations(self.graph, 2))
        paths = [list(itertools.pairwise(nx.shortest_path(self.graph, *each))) for each in ends]
        self.links = list(self.graph.to_directed().edges)
        self.names = [f"r{start}>r{end}" for start, end in ends]
        self.routing = np.array([[link in path for path in paths] for link in self.links], float)
        sizes = 1e8 * random.lognormal(0, 1, (len(ends), 1))
        phases = random.uniform(0, 2, (len(ends), 1))
        shocks = random.normal(size=(len(ends), slots))
        for slot in range(1, slots):
            shocks[:, slot] *= np.sqrt(1 - memory**2)
            shocks[:, slot] += memory * shocks[:, slot - 1]
        cycles = 1 + 0.5 * np.sin(2 * np.pi * np.arange(slots) / 288 + phases)
        self.flows = sizes * cycles * np.exp(noise * shocks)
        self._link_noise = np.sqrt(self.routing @ (noise * sizes[:, 0]) ** 2)

    def flood(self, start, shape, deviations=20):
        """In a random flow, at so many deviations of its noisiest link. Returns flow and size."""
        flow = self.random.integers(len(self.names))
        size = deviations * (self._link_noise * self.routing[:, flow]).max()
        self.flows[flow, start : start + len(shape)] += size * np.asarray(shape)
        return self.names[flow], size

    def counts(self):
        return (self.routing @ self.flows).round()

    def tables(self):
        """Each router's outgoing links, by time."""
        names = [f"r{start}-r{end}" for start, end in self.links]
        times = pd.Index(map(stamp, range(self.flows.shape[1])), name="time")
        whole = pd.DataFrame(self.counts().T, times, names)
        return {f"r{each}": whole.filter(regex=f"^r{each}-").copy() for each in self.graph}

    def write(self, folder, tables=None, **learner):
        for name, table in (tables or self.tables()).items():
            table.to_csv(folder / f"{name}.csv")
        names = pd.Index([f"r{start}-r{end}" for start, end in self.links], name="link")
        pd.DataFrame(self.routing, names, self.names).to_csv(folder / "routing.txt")
        return write_job(
            folder,
            learner={"kind": "anomalies", "routing": "routing.txt", "time": "time"} | learner,
            data={"target": None},
            network={"edges": [[f"r{start}", f"r{end}"] for start, end in self.graph.edges]},
        )


def alone(program):
    """What `program(comm)` returns at a node that has no neighbours."""
    comm = Communicator("alone", [], None, [], 0, 1, 0, True, 1.0, Run())
    try:
        next(program(comm))
    except StopIteration as end:
        return end.value
    raise AssertionError("a node with no neighbours waited for a round")


def pooled_alarms(traffic, counts=None, false_alarm_rate=0.01):
    """Each alarm's flow, first slot and length, with all the links at one router."""
    counts = traffic.counts() if counts is None else counts
    noise = np.sqrt(np.mean(noise_of(counts) ** 2))
    found = alone(
        partial(find_alarms, counts, traffic.routing, len(counts), noise, false_alarm_rate)
    )
    return [(traffic.names[each.flow], each.start, each.length) for each in found.alarms]
