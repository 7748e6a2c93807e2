"""ADMM beside Newton's method, calm and under restarts, and the cost of cross-validation and masks.

usage: python benchmarks/methods.py JOB...

The first job must be least squares.
"""

import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from processes import ONEHOP

from onehop.jobs.plan import plan_from_file
from onehop.runtime.simulator import LOOK_INTERVAL, simulate

BAD_NETWORK = ["faults.loss=0.2", "faults.delay=0.05"]


def compare_methods(job):
    for method in ("admm", "newton"):

        def run(*settings, method=method, watch=None):
            return simulate(plan_from_file(job, [f"run.method={method}", *settings]), watch)

        nodes = run("run.mode=lockstep").nodes.values()
        sent = np.mean([node.bytes_sent for node in nodes]) / 1000
        print(f"{job.stem}, {method}: {max(node.rounds for node in nodes)} rounds, {sent:.0f} kB")
        for restarts in ([], ["faults.restart_every=0.4"]):
            seconds = [to_verdict(run, *restarts, f"run.seed={seed}") for seed in range(5)]
            print(f"  bad links {restarts}: {np.median(seconds):.1f} simulated seconds")


def to_verdict(run, *settings):
    """By the simulator's clock, since a node's own begins again at each restart."""
    looks = []
    result = run(*BAD_NETWORK, *settings, watch=lambda result: looks.append(result.status))
    assert result.status == "converged"
    return len(looks) * LOOK_INTERVAL


def ratio(job, plain, other, turns=5):
    """Of whole commands' times, taken in turns."""
    seconds = [[], []]
    for _ in range(turns):
        for times, flags in zip(seconds, (plain, other), strict=True):
            began = time.perf_counter()
            subprocess.run([*ONEHOP, "run", job, "--json", *flags], check=True, capture_output=True)
            times.append(time.perf_counter() - began)
    return statistics.median(seconds[1]) / statistics.median(seconds[0])


def main(jobs):
    lasso = ["--set=learner.kind=lasso"]
    path = f"--set=learner.alpha={np.geomspace(0.01, 100, 20).tolist()}"
    print(f"20 values and 5 folds of the Lasso: {ratio(jobs[0], lasso, [*lasso, path]):.2f} fits")
    with tempfile.TemporaryDirectory() as keys:
        subprocess.run([*ONEHOP, "keys", jobs[0], "--out", keys], check=True, capture_output=True)
        masked = ["--keys", keys, "--set=privacy.masked=true"]
        print(f"masked, beside no keys and no masks: {ratio(jobs[0], [], masked):.2f}")
    for job in jobs:
        compare_methods(job)


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    main([Path(each) for each in sys.argv[1:]])
