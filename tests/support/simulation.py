"""Simulated networks over arrays, and the answers that they should reach."""

from fractions import Fraction
from functools import partial

import numpy as np

from coordinator.topology import build_topology
from node_service.data.design.design import Batch
from node_service.learners.jobs import design_of, learner_settings
from node_service.learners.registry import spec_of_job
from node_service.solve.learner import Setup
from onehop.runtime.simulator import Simulator
from protocol.job import parse_job


def names(count):
    return [f"n{index:02}" for index in range(count)]


def make_job(count, width, **sections):
    data = {"target": "y", "features": [f"x{index}" for index in range(width)]}
    network = {"nodes": names(count)}
    return parse_job(
        sections
        | {
            "data": data | sections.get("data", {}),
            "network": network | sections.get("network", {}),
        }
    )


def new_learner(job, site="", policy=None):
    return spec_of_job(job).build(learner_settings(job), Setup(job, design_of(job), site, policy))


def learner_of(job, batch):
    """As a reader of a table leaves it."""
    learner = new_learner(job)
    if len(batch.features):
        learner.counts.add(batch)
        learner.add(batch)
    learner.finish()
    return learner


def make_learner(job, features, target, weights=None):
    has_labels = learner_settings(job).label_column(job.data)
    labels = [str(each) for each in target] if has_labels else []
    return learner_of(job, Batch(features, target, weights, labels=labels))


def objective_alone(learner):
    """Its cost, were it the only node."""
    agreement = learner.agree(learner.needs() | learner.moments("full"), "full", None)
    return learner.local_fit(agreement, members=1).objective


def network(parts, *, pace=None, absent=(), **sections):
    """A simulator with one node, started unless `absent`, for each (features, target)."""
    job = make_job(len(parts), parts[0][0].shape[1], **sections)
    simulator = Simulator(job, build_topology(job), pace or {})

    def start(name, part):
        simulator.start(name, make_learner(job, *part))

    for name, part in zip(job.network.nodes, parts, strict=True):
        simulator.restarters[name] = partial(start, name, part)
        if name not in absent:
            start(name, part)
    return simulator


def regression(counts, width=3, seed=0):
    """Rows for each node, from one model but with each node's features in a different place."""
    random = np.random.default_rng(seed)
    slopes = random.normal(size=width)
    parts = []
    for count in counts:
        features = random.normal(size=width) + random.normal(size=(count, width))
        parts.append((features, features @ slopes + 2 + 0.3 * random.normal(size=count)))
    return parts


def stacked(parts):
    return tuple(np.concatenate(each) for each in zip(*parts, strict=True))


def with_ones(features):
    return np.column_stack([features, np.ones(len(features))])


def pooled_fit(parts):
    features, target = stacked(parts)
    return np.linalg.lstsq(with_ones(features), target)[0]


def exact_fit(parts, intercept=True, alpha=0.0):
    """The pooled fit in rational arithmetic, for data on which NumPy itself loses digits."""
    features, target = stacked(parts)
    columns = np.column_stack([with_ones(features) if intercept else features, target])
    exact = np.vectorize(Fraction, otypes=[object])(columns)
    system = exact[:, :-1].T @ exact
    for index in range(features.shape[1]):
        system[index, index] += Fraction(alpha)
    for index in range(len(system)):
        pivot = system[index] / system[index, index]
        system -= np.outer(system[:, index], pivot)
        system[index] = pivot
    return system[:, -1].astype(float)


def distance(estimate, expected):
    return np.linalg.norm(np.subtract(estimate, expected)) / np.linalg.norm(expected)


def worst_distance(result, expected):
    nodes = [node for node in result.nodes.values() if node.status not in ("lost", "absent")]
    return max(distance(node.estimate, expected) for node in nodes)
