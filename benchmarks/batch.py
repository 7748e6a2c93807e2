"""A least-squares job through real daemons: accuracy, rounds, time and memory, under faults.

usage: python benchmarks/batch.py JOB        (Linux: it reads /proc)

Times are given beside the first case's. `commands.py` sets that one beside its peers.
"""

import os
import signal
import sys
import time
from pathlib import Path

import numpy as np
from processes import measure, status_field

from node_service.data.tables.table import Table
from onehop.jobs.plan import plan_from_file

CASES = {
    "default": [],
    "lockstep": ["run.mode=lockstep"],
    "30% loss": ["faults.loss=0.3"],
    "30% loss, lockstep": ["faults.loss=0.3", "run.mode=lockstep"],
    "delay 0-20 ms": ["faults.delay=0.01"],
    "one node 100x slower": [],
}


def pooled_fit(job):
    plan = plan_from_file(job)
    data = plan.job.data
    columns = [*data.features, data.target]
    tables = (Table(site.source.path, data, columns) for site in plan.sites)
    rows = np.vstack([block.values for table in tables for block in table.blocks(columns)])
    rows = rows[~np.isnan(rows).any(axis=1)]
    return np.linalg.lstsq(np.column_stack([rows[:, :-1], np.ones(len(rows))]), rows[:, -1])[0]


class Brake:
    """Lets a process run for 1 ms in every 100, from when it has read its file."""

    def __init__(self, job):
        self._files = {site.source.path.resolve() for site in plan_from_file(job).sites}
        self._most_threads = 0

    def _has_read(self, pid):
        """The thread that reads has ended. Arrow's threads end too, but with the file open."""
        threads = status_field(pid, "Threads")
        self._most_threads = max(self._most_threads, threads)
        opened = {each.readlink() for each in Path(f"/proc/{pid}/fd").iterdir()}
        return threads < self._most_threads and not opened & self._files

    def press(self, pid):
        if self._has_read(pid):
            os.kill(pid, signal.SIGSTOP)
            time.sleep(0.099)
            os.kill(pid, signal.SIGCONT)
        time.sleep(0.001)


def main(job):
    expected = pooled_fit(job)
    yardstick = None
    print("| case | status | worst error | rounds | seconds | x default | MB a node |")
    for case, settings in CASES.items():
        result, seconds, peak = measure(
            job,
            *(f"--set={each}" for each in settings),
            meddle=Brake(job).press if "slower" in case else None,
        )
        yardstick = yardstick or seconds
        nodes = result["nodes"].values()
        error = max(np.linalg.norm(node["estimate"] - expected) for node in nodes)
        print(
            f"| {case} | {result['status']} | {error / np.linalg.norm(expected):.0e} "
            f"| {max(node['rounds'] for node in nodes)} | {seconds:.1f} "
            f"| {seconds / yardstick:.1f} | {f'{peak:.0f}' if 'slower' not in case else ''} |"
        )


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(Path(sys.argv[1]))
