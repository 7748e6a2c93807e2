"""Simulated networks over feeds of arrays, and the answers that they should reach."""

from functools import partial

import numpy as np
from msgspec import UNSET

from coordinator.topology import build_topology
from node_service.data.ticks import Ticks
from node_service.solve.row_buffer import RowBuffer
from onehop.runtime.simulator import Simulator
from protocol.events import Alarm, Estimate, Prediction, Sample
from tests.support.simulation import make_job, new_learner, with_ones

STALL = Ticks(np.zeros((0, 0)), np.zeros(0, bool))
AUTO = {"kind": "rls", "forgetting": "auto", "sharing": "auto"}
AUTO_LMS = {"kind": "lms", "step_size": "auto", "sharing": "auto"}
LOCKSTEP = {"mode": "lockstep"}


def finished(feeds, learner, **sections):
    """A network that has replayed those (features, target), with few estimates among its events."""
    output = {"estimate_interval": 100.0}
    network = Streams(feeds, feeds[0][0].shape[1], learner=learner, output=output, **sections)
    network.final = network.finish()
    return network


def sensors(nodes, rows, width=4, *, apart=0.0, drift=0.0, seed=0):
    """Raw columns. Each node's slopes are `apart` from the others', and all `drift` together."""
    chance = np.random.default_rng(seed)
    slopes = chance.normal(size=width) + drift * chance.normal(size=(rows, width)).cumsum(axis=0)
    feeds = []
    for _ in range(nodes):
        features = chance.normal(size=(rows, width))
        own = slopes + apart * chance.normal(size=width)
        target = (features * own).sum(axis=1) + 3 + 0.5 * chance.normal(size=rows)
        feeds.append((features * np.geomspace(1e-2, 1e3, width) + 100, target))
    return feeds


def ticks(features, target):
    return Ticks(np.column_stack([features, target]), np.zeros(len(target), bool))


class Streams(Simulator):
    """One node for each feed: a (features, target) pair to replay, or any iterable of ticks."""

    def __init__(self, feeds, width, *, listen=True, rate=None, **sections):
        job = make_job(len(feeds), width, **sections)
        super().__init__(job, build_topology(job))
        self.events = []
        self._rate = rate
        self._listener = self.events.extend if listen else None
        for name, feed in zip(job.network.nodes, feeds, strict=True):
            self.restarters[name] = partial(self._start_on, name, feed)
            self._start_on(name, feed)

    def _start_on(self, name, feed):
        learner = new_learner(self.job)
        replay = isinstance(feed, tuple)
        row_buffer = RowBuffer(learner, replay=replay, rate=self._rate)
        self.start(name, learner, row_buffer, [ticks(*feed)] if replay else feed, self._listener)

    def samples(self, name):
        return [each for each in self.events if isinstance(each, Sample) and each.node == name]

    def alarms(self, state=None):
        return [x for x in self.events if isinstance(x, Alarm) and state in (None, x.state)]

    def predictions(self, name):
        return [each for each in self.events if isinstance(each, Prediction) and each.node == name]

    def mse(self, after=0, horizon=UNSET):
        """Each node's, over its samples after that row."""
        squares = {name: [] for name in self.nodes}
        for each in self.events:
            if isinstance(each, Sample) and each.row > after and each.horizon == horizon:
                squares[each.node].append(each.residual**2)
        return np.array([np.mean(each) for each in squares.values()])

    def coverage(self, after=0, horizon=UNSET):
        samples = (each for each in self.events if isinstance(each, Sample))
        late = [each for each in samples if each.row > after and each.horizon == horizon]
        return np.mean([each.lower <= each.target <= each.upper for each in late])

    def estimates(self, first_row=0, last_row=np.inf):
        events = (each for each in self.events if isinstance(each, Estimate))
        return np.array([each.estimate for each in events if first_row < each.row <= last_row])


def weighted_fit(parts, forgetting):
    """The pooled fit, with each row's weight falling with the rows after it at its own node."""
    designs, targets = [], []
    for features, target in parts:
        roots = np.sqrt(forgetting) ** np.arange(len(target))[::-1]
        complete = ~np.isnan(features.sum(axis=1) + target)
        designs.append((with_ones(features) * roots[:, None])[complete])
        targets.append((target * roots)[complete])
    return np.linalg.lstsq(np.vstack(designs), np.concatenate(targets))[0]


def pooled_rls_predictions(parts, forgetting):
    """Each tick's predictions, one for each node, by a central fit to all the earlier ticks."""
    designs = np.stack([with_ones(features) for features, _ in parts], axis=1)
    targets = np.stack([target for _, target in parts], axis=1)
    complete = ~np.isnan(designs.sum(axis=2) + targets)
    designs[..., :-1] -= np.nanmean(designs[..., :-1], axis=(0, 1))
    hessian, moment = 1e-9 * np.eye(designs.shape[2]), np.zeros(designs.shape[2])
    predictions = np.full(targets.shape, np.nan)
    for tick, seen in enumerate(complete):
        rows = designs[tick, seen]
        predictions[tick, seen] = rows @ np.linalg.solve(hessian, moment)
        hessian = forgetting * hessian + rows.T @ rows
        moment = forgetting * moment + targets[tick, seen] @ rows
    return predictions
