"""Moving states, what sensors see of them, and central filters to compare with."""

import numpy as np
from filterpy import kalman
from filterpy.common import Q_continuous_white_noise
from pykalman import KalmanFilter

from coordinator.topology import build_topology
from node_service.data.ticks import Ticks
from node_service.solve.row_buffer import RowBuffer
from onehop.runtime.simulator import Simulator
from protocol.events import Estimate
from protocol.job import parse_job
from tests.support.cli import write_table
from tests.support.simulation import names, new_learner

# Constant velocity in the plane: x, y, vx, vy.
TRANSITION = np.eye(4) + np.eye(4, k=2)
PROCESS_NOISE = 0.05 * np.kron([[1 / 3, 1 / 2], [1 / 2, 1]], np.eye(2))
MODEL = {
    "kind": "kalman",
    "transition": TRANSITION.tolist(),
    "process_noise": PROCESS_NOISE.tolist(),
    "measurement_noise": 0.5,
    "initial_covariance": 10.0,
}
COLUMNS = {"features": ["x0", "x1", "x2", "x3"], "target": "y"}


def wander(ticks, random, transitions=(TRANSITION,), spread=10):
    states = [np.sqrt(spread) * random.normal(size=4)]
    kicks = random.multivariate_normal(np.zeros(4), PROCESS_NOISE, ticks)
    for tick in range(ticks - 1):
        states.append(transitions[tick % len(transitions)] @ states[-1] + kicks[tick])
    return np.array(states)


def sightings(states, nodes, random, noise=0.5):
    """Each node sees the position along one direction only, so none can observe the state."""
    angles = np.pi * np.arange(nodes) / nodes
    directions = np.column_stack([np.cos(angles), np.sin(angles), np.zeros((nodes, 2))])
    readings = states @ directions.T + np.sqrt(noise) * random.normal(size=(len(states), nodes))
    return [
        np.column_stack([np.tile(direction, (len(states), 1)), each])
        for direction, each in zip(directions, readings.T, strict=True)
    ]


def write_sightings(folder, tables):
    for name, table in zip("abcdefgh", tables, strict=False):
        write_table(
            folder / f"{name}.csv", **dict(zip([*COLUMNS["features"], "y"], table.T, strict=True))
        )


def central(tables, transitions=TRANSITION, process_noise=PROCESS_NOISE):
    """pykalman on the pooled measurements, and those. A gap is a row of zeros."""
    pooled = np.stack(tables, axis=1)
    pooled[np.isnan(pooled).any(axis=2)] = 0
    model = KalmanFilter(
        transitions,
        pooled[..., :4],
        process_noise,
        0.5 * np.eye(len(tables)),
        initial_state_mean=np.zeros(4),
        initial_state_covariance=10 * np.eye(4),
        n_dim_obs=len(tables),
    )
    return model, pooled[..., 4]


# For rows of a position's east and north, and then a time.
FIXES = MODEL | {"time": "t", "observation": np.eye(2, 4).tolist()}
FIX_COLUMNS = {"features": ["east"], "target": "north"}


def fixes(ticks, nodes=3, seed=0, detour=0):
    """A state, and each node's fixes of its position, at the times from zero up."""
    random = np.random.default_rng(seed)
    states = wander(ticks, random)
    states[:, :2] += detour
    noises = np.sqrt(0.5) * random.normal(size=(nodes, ticks, 2))
    return states, [np.column_stack([states[:, :2] + each, np.arange(ticks)]) for each in noises]


def central_fixes(tables, noise=0.5):
    """FilterPy's filter, after all these fixes in the order of their times."""
    rows = np.vstack(tables)
    rows = rows[rows[:, 2].argsort(kind="stable")]
    model = kalman.KalmanFilter(4, 2)
    model.P *= 10
    for row, gap in zip(rows, np.diff(rows[:, 2], prepend=rows[0, 2]), strict=True):
        spread = Q_continuous_white_noise(2, gap, 0.05, block_size=2, order_by_dim=False)
        model.predict(F=np.eye(4) + gap * np.eye(4, k=2), Q=spread)
        model.update(row[:2, None], noise, np.eye(2, 4))
    return model


class Trackers(Simulator):
    """One node for each feed: a table to replay, or an iterable of ticks that is live."""

    def __init__(self, feeds, learner, data=COLUMNS, **sections):
        network = {"nodes": names(len(feeds)), "topology": "ring"} | sections.pop("network", {})
        job = parse_job({"learner": learner, "data": data, "network": network} | sections)
        super().__init__(job, build_topology(job))
        self.events = []
        for name, feed in zip(job.network.nodes, feeds, strict=True):
            self.begin(name, feed)

    def begin(self, name, feed, learner=None):
        learner, replay = learner or new_learner(self.job, name), isinstance(feed, np.ndarray)
        row_buffer = RowBuffer(learner, replay=replay)
        self.start(
            name, learner, row_buffer, [as_ticks(feed)] if replay else feed, self.events.extend
        )

    def told(self, name="n00", kind=Estimate):
        """A node's first word on each tick, in order."""
        own = [each for each in self.events if type(each) is kind and each.node == name]
        return list({each.at: each for each in reversed(own)}.values())[::-1]

    def track(self, name="n00", kind=Estimate):
        return np.array(
            [each.estimate for each in sorted(self.told(name, kind), key=lambda e: e.at)]
        )


def as_ticks(table):
    return Ticks(table, np.zeros(len(table), bool))
