"""How often the faulty nodes are named, and how often a sound one is set apart.

python benchmarks/sensor_faults.py [RUNS] [FIRST_SEED]
"""

import os
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
sys.path.append(str(Path(__file__).parents[1]))

import numpy as np

from tests.support.sensor_faults import faulty, named, raised, set_apart, sound


def with_faults(seed):
    scenario = faulty(seed)
    alarms = raised(scenario)
    is_right = named(alarms) == set_apart(alarms) == scenario.faults.keys()
    if not is_right:
        said = [(each.node, each.kind, each.row) for each in alarms]
        print(f"  seed {seed} ({scenario.title}): {scenario.faults} gave {said}", flush=True)
    firsts = {each.node: each for each in reversed(alarms) if each.node in scenario.faults}
    truths = [(each, *scenario.faults[name]) for name, each in firsts.items()]
    found = [(alarm.row - first, alarm.column in columns) for alarm, first, columns in truths]
    return scenario.title.partition(",")[0], is_right, found


def without(seed):
    scenario = sound(seed)
    alarms = raised(scenario)
    if apart := set_apart(alarms):
        print(f"  seed {seed} ({scenario.title}): set apart {sorted(apart)}", flush=True)
    return scenario.title.partition(",")[0], bool(apart), {each.kind for each in alarms}


def main(runs=1_000, first=0):
    seeds = range(first, first + runs)
    with ProcessPoolExecutor() as pool:
        results = list(pool.map(with_faults, seeds))
        for fault in dict.fromkeys(each[0] for each in results):
            own = [each for each in results if each[0] == fault]
            delays, columns = np.array([pair for each in own for pair in each[2]]).T
            print(
                f"{fault}: {sum(each[1] for each in own)} of {len(own)} right, after a median of "
                f"{np.median(delays):.0f} rows; the right column in {columns.mean():.0%}"
            )
        print(f"the faulty nodes and no others: {sum(each[1] for each in results)} of {runs}")
        results = list(pool.map(without, seeds))
    for change in dict.fromkeys(each[0] for each in results):
        kinds = Counter(kind for each in results if each[0] == change for kind in each[2])
        print(f"{change}: runs with each kind of alarm: {dict(kinds)}")
    print(f"sound runs with a node set apart: {sum(each[1] for each in results)} of {runs}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
