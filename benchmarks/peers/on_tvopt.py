"""tvopt's relaxed ADMM. usage: python on_tvopt.py FOLDER ROUNDS. Prints rounds a second."""

import sys
import time
from pathlib import Path

import numpy as np
from tvopt import costs, distributed_solvers, networks

folder, rounds = Path(sys.argv[1]), int(sys.argv[2])
parts = []
for path in sorted(folder.glob("*.csv")):
    rows = np.loadtxt(path, delimiter=",", skiprows=1)
    design = np.column_stack([rows[:, :-1], np.ones(len(rows))])
    parts.append(costs.Quadratic(design.T @ design, -design.T @ rows[:, -1:]))
network = networks.Network(np.load(folder / "adjacency.npy"))
began = time.perf_counter()
distributed_solvers.admm(
    {"f": costs.SeparableCost(parts), "network": network}, 20, 0.9, num_iter=rounds
)
print(rounds / (time.perf_counter() - began))
