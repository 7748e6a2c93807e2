"""DISROPT's ADMM on a ring. usage: mpiexec -n N python on_disropt.py FOLDER PENALTY ROUNDS

Prints the seconds that the rounds took, and the worst node's distance from the pooled fit.
"""

import json
import sys
import time

import numpy as np
from disropt.agents import Agent
from disropt.algorithms import ADMM
from disropt.functions import QuadraticForm, Variable
from disropt.problems import Problem
from mpi4py import MPI

folder, penalty, rounds = sys.argv[1], float(sys.argv[2]), int(sys.argv[3])
world = MPI.COMM_WORLD
rows = np.loadtxt(f"{folder}/{world.rank:04}.csv", delimiter=",", skiprows=1)
design, target = np.column_stack([rows[:, :-1], np.ones(len(rows))]), rows[:, -1:]
neighbours = sorted({(world.rank - 1) % world.size, (world.rank + 1) % world.size})
agent = Agent(in_neighbors=neighbours, out_neighbors=neighbours)
zero = np.zeros((design.shape[1], 1))
agent.set_problem(
    Problem(QuadraticForm(Variable(len(zero)), design.T @ design, -2 * design.T @ target))
)
admm = ADMM(agent, {each: zero.copy() for each in [*neighbours, world.rank]}, zero.copy())
world.barrier()
began = time.perf_counter()
admm.run(rounds, penalty)
seconds = time.perf_counter() - began
pooled = np.load(f"{folder}/pooled.npy")
errors = world.gather(
    np.linalg.norm(admm.get_result()[0].ravel() - pooled) / np.linalg.norm(pooled)
)
if world.rank == 0:
    print(json.dumps([seconds, max(errors)]))
