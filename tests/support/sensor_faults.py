"""Seeded networks of sensors, of which some go bad, or whose world changes."""

from typing import NamedTuple

import numpy as np

from tests.support.streams import AUTO, AUTO_LMS, finished

FAULTS = ("gain", "offset", "drift", "noise", "sticking", "swapped", "burst")
CHANGES = ("none", "slopes", "level", "gradual", "noise", "season", "most nodes")
LEARNERS = {"rls": {"kind": "rls"}, "lms": {"kind": "lms"}, "auto": AUTO, "auto lms": AUTO_LMS}
ROWS = 400


class Scenario(NamedTuple):
    feeds: list
    learner: dict
    sections: dict
    # By the name of each faulty node: its first bad row, from 1, and the columns that are spoilt.
    faults: dict
    title: str


def _noise(chance, law):
    """Of variance one."""
    if law == "heavy":
        return chance.standard_t(5, ROWS) / np.sqrt(5 / 3)
    noise = chance.normal(size=ROWS)
    for at in range(1, ROWS) if law == "in runs" else ():
        noise[at] = 0.6 * noise[at - 1] + 0.8 * noise[at]
    return noise


class _World:
    """Raw columns of any size. Sites may differ in their slopes, levels, ranges and noise."""

    def __init__(self, chance, are_unlike):
        self.nodes, width = int(chance.integers(3, 10)), int(chance.integers(2, 5))
        self.scales = 10 ** chance.uniform(-2, 3, width)
        self.centres = chance.uniform(-2, 8, width)
        slopes = chance.choice([-1, 1], width) * chance.uniform(3, 10, width)
        self.slopes = slopes + are_unlike * chance.normal(0, 1, (self.nodes, width))
        self.levels = 50 + are_unlike * chance.normal(0, 5, self.nodes)
        self.sizes = 2 ** (are_unlike * chance.uniform(-1, 1, self.nodes))
        self.inputs = chance.normal(size=(self.nodes, ROWS, width))
        self.inputs += are_unlike * chance.normal(0, 0.7, (self.nodes, 1, width))
        law = chance.choice(["normal", "heavy", "in runs"])
        self.noise = np.array([size * _noise(chance, law) for size in self.sizes])

    def tables(self, extra=0.0):
        signal = np.einsum("nrw,nw->nr", self.inputs, self.slopes) + self.levels[:, None]
        features = (self.inputs + self.centres) * self.scales
        return np.dstack([features, signal + self.noise + extra])


def _spoil(chance, table, fault, column, first, unit):
    """`unit` is the change in the column that moves the error by the noise's deviation."""
    rows = table[first:]
    values = rows[:, column]
    size = chance.choice([-1, 1]) * 4 * 10 ** chance.uniform(0, 1) * unit
    if fault == "gain":
        values *= 1 + size / np.sqrt(np.mean(values**2))
    elif fault == "offset":
        values += size
    elif fault == "drift":
        values += size * np.arange(len(values)) / 100
    elif fault == "noise":
        values += size * chance.normal(size=len(values))
    elif fault == "sticking":
        values[:] = chance.choice([values[0], 0.0, table[:, column].max()])
    elif fault == "burst":
        length = chance.integers(10, 41)
        values[:length] += size * 10 ** chance.uniform(0.3, 3) * chance.uniform(1, 1.2, length)
    else:
        other = (column + chance.integers(1, table.shape[1])) % table.shape[1]
        rows[:, [column, other]] = rows[:, [other, column]]
        return {column, other}
    return {column}


def _settings(chance, seed, nodes):
    name = list(LEARNERS)[seed % len(LEARNERS)]
    mode = chance.choice(["arrival", "lockstep"], p=[0.75, 0.25])
    topology = chance.choice(["ring", "line", "star"], p=[0.6, 0.2, 0.2])
    sections = {"run": {"mode": str(mode)}, "network": {"topology": str(topology)}}
    return LEARNERS[name], sections, f"{name}, {nodes} on a {topology}, {mode}"


def _feeds(tables):
    return [(table[:, :-1], table[:, -1]) for table in tables]


def faulty(seed):
    """Up to a third of the nodes go bad, at one row or at different ones."""
    chance = np.random.default_rng([1, seed])
    world = _World(chance, are_unlike=chance.random() < 0.5)
    tables = world.tables()
    fault = FAULTS[seed // len(LEARNERS) % len(FAULTS)]
    count = chance.integers(1, world.nodes // 3 + 1)
    firsts = np.resize(chance.integers(150, 250, chance.choice([1, count])), count)
    names = [*(f"x{at}" for at in range(len(world.scales))), "y"]
    faults = {}
    for node, first in zip(chance.permutation(world.nodes), firsts, strict=False):
        column = len(names) - 1 if chance.random() < 0.5 else chance.integers(len(names) - 1)
        unit = np.append(world.scales / np.abs(world.slopes[node]), 1.0)[column] * world.sizes[node]
        spoilt = _spoil(chance, tables[node], fault, column, first, unit)
        faults[f"n{node:02}"] = int(first) + 1, {names[at] for at in spoilt}
    learner, sections, title = _settings(chance, seed, world.nodes)
    return Scenario(_feeds(tables), learner, sections, faults, f"{fault}, {title}")


def sound(seed):
    """Unlike sites. A change may reach them up to ten rows apart."""
    chance = np.random.default_rng([2, seed])
    world = _World(chance, are_unlike=True)
    change = CHANGES[seed // len(LEARNERS) % len(CHANGES)]
    firsts = chance.integers(150, 250) + chance.integers(2) * chance.integers(0, 11, world.nodes)
    since = (np.arange(ROWS) - firsts[:, None] + 1).clip(0)
    size = 10 ** chance.uniform(0, 1.6)
    direction = chance.normal(size=len(world.scales))
    moved = size * world.inputs @ direction / np.linalg.norm(direction)
    is_reached = chance.permutation(world.nodes)[:, None] <= 2 * world.nodes // 3
    if change == "season":
        world.inputs += direction * np.sin(since / 40)[..., None] * 3
    extra = {
        "slopes": moved * (since > 0),
        "level": size * (since > 0),
        "gradual": (moved + size) * since / 200,
        "noise": world.noise * min(size, 10) * (since > 0),
        "most nodes": moved * (since > 0) * is_reached,
    }
    learner, sections, title = _settings(chance, seed, world.nodes)
    tables = world.tables(extra.get(change, 0.0))
    return Scenario(_feeds(tables), learner, sections, {}, f"{change}, {title}")


def raised(scenario):
    """The alarms that a simulated run of it raises."""
    return finished(scenario.feeds, scenario.learner, **scenario.sections).alarms("raised")


def named(alarms):
    return {each.node for each in alarms if each.kind != "network_change"}


def set_apart(alarms):
    return {each.node for each in alarms if each.kind in ("quarantine", "stuck")}
