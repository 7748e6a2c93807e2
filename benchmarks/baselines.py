"""Rounds and bytes until every node is within 1e-6, for our default and for each tuned baseline.

usage: python benchmarks/baselines.py JOB...

Each job is simulated in lockstep on its raw columns, and on columns standardised beforehand. A
baseline gets the best point of a grid. Then the floor that `run.quantize` leaves is measured.
"""

import itertools
import sys
import tempfile
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from node_service.data.tables.table import Table
from node_service.learners.jobs import design_of
from node_service.service.loading import load
from onehop.analysis.conditioning import PooledCosts
from onehop.jobs.job_file import read_document, toml_text
from onehop.jobs.plan import plan_from_file
from onehop.runtime.simulator import LATENCY, PACE, Simulator

GOAL, TRIAL_ROUNDS, MOST_ROUNDS = 1e-6, 200, 3000


def standardised(job, folder):
    plan, document = plan_from_file(job), read_document(job)
    data = plan.job.data
    columns = list(dict.fromkeys([*design_of(plan.job).inputs, data.target]))
    tables = [
        np.vstack([each.values for each in Table(site.source.path, data, columns).blocks(columns)])
        for site in plan.sites
    ]
    pooled = np.vstack(tables)[:, :-1]
    for site, table in zip(plan.sites, tables, strict=True):
        table[:, :-1] = (table[:, :-1] - np.nanmean(pooled, axis=0)) / np.nanstd(pooled, axis=0)
        np.savetxt(
            folder / f"{site.name}.csv", table, "%.17g", ",", header=",".join(columns), comments=""
        )
    document["data"] |= {"files": "*.csv", "columns": columns}
    document["network"].pop("nodes", None)
    (folder / "job.toml").write_text(toml_text(document))
    return folder / "job.toml"


class Race:
    def __init__(self, job):
        self.plan = plan_from_file(job, ["run.mode=lockstep"])
        self.learners = {each.name: load(self.plan.job, each).learner for each in self.plan.sites}
        self.answer = np.array(self.start(tolerance=1e-9).finish().estimate)
        self.curvatures = np.linalg.eigvalsh(PooledCosts(self.plan).hessians("scalar"))

    def start(self, **run):
        job = replace(self.plan.job, run=replace(self.plan.job.run, **run))
        simulator = Simulator(job, self.plan.topology)
        for name, learner in self.learners.items():
            simulator.start(name, learner)
        return simulator

    def run(self, most, **run):
        """The error reached, and the rounds and a node's mean bytes that it took."""
        simulator, error, rounds = self.start(tolerance=0, max_steps=most, **run), np.inf, 0
        while error > GOAL and not any(node.has_stopped for node in simulator.nodes.values()):
            simulator.run_for((LATENCY + PACE) * (1 + rounds // 100))
            nodes = [node.progress() for node in simulator.nodes.values()]
            rounds = max(each.rounds for each in nodes)
            if all(each.estimate is not None for each in nodes):
                gaps = np.array([each.estimate for each in nodes]) - self.answer
                error = np.linalg.norm(gaps, axis=1).max() / np.linalg.norm(self.answer)
        return error, rounds, np.mean([each.bytes_sent for each in nodes])

    def grids(self):
        most = self.curvatures.max()
        steps = [{"step_size": each / most} for each in (0.05, 0.2, 0.5, 0.8, 1.2, 1.8)]
        falling = [{"step_size": each / most} for each in (0.5, 1, 2, 4, 8)]
        least = max(self.curvatures[:, 0].mean(), 1e-9 * most)
        penalties = [{"penalty": each} for each in np.geomspace(least / 4, most, 9)]
        return {
            "onehop's default": [{}],
            "newton": [{}],
            "printed": penalties,
            "linearised-admm": [a | b for a, b in itertools.product(steps[3:], penalties[::2])],
            "extra": steps,
            "gradient-descent": steps,
            "dual-averaging": falling,
            "incremental-gradient": falling,
            "averaging": [{}],
            "alone": [{}],
        }

    def tuned(self, method, grid):
        grid = [each | ({"method": method} if " " not in method else {}) for each in grid]

        def merit(run):
            error, rounds, _ = self.run(TRIAL_ROUNDS, **run)
            return max(error, GOAL), rounds

        best = min(grid, key=merit) if len(grid) > 1 else grid[0]
        error, rounds, sent = self.run(20 if method == "alone" else MOST_ROUNDS, **best)
        return f"{rounds:,}; {sent / 1000:,.0f} kB" if error <= GOAL else f"stays at {error:.0e}"


def main(jobs):
    for job in jobs:
        with tempfile.TemporaryDirectory() as folder:
            for form, path in (("standardised", standardised(job, Path(folder))), ("raw", job)):
                race = Race(path)
                for method, grid in race.grids().items():
                    print(f"{job.stem}, {form}, {method}: {race.tuned(method, grid)}", flush=True)
        for bits in ("float32", 24, 16, 12, 8):
            error, rounds, sent = race.run(300, quantize=bits)
            print(f"{job.stem}, quantize = {bits}: {error:.0e}, {sent / rounds:.0f} bytes a round")


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    main(map(Path, sys.argv[1:]))
