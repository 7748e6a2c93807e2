"""How often bad data is named rightly on the IEEE cases, with PYPOWER's power flow as the truth.

usage: python benchmarks/power_grid.py [TRIALS]

Each trial draws new noise, and runs three areas in the simulator: once as it is, and once with a
meter 20 deviations off. "All" has five kinds of meter everywhere. "Two in three" loses a third of
them at random, which leaves some critical. A critical meter is never the wrong one.
"""

import sys
import tempfile
from pathlib import Path

from pypower.api import case14, case30, case118

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.oracles.grids import AREAS_OF_14, AREAS_OF_30, AREAS_OF_118, Metered, trial_rates


def main(trials):
    for case, areas in ((case14, AREAS_OF_14), (case30, AREAS_OF_30), (case118, AREAS_OF_118)):
        whole = Metered(case(), areas)
        for meters, metered in (("all", whole), ("two in three", whole.thinned(2 / 3))):
            with tempfile.TemporaryDirectory() as folder:
                clean, named = trial_rates(metered, Path(folder), trials)
            print(
                f"{case.__name__}, {meters}: clean data names none in {clean:.1%}; "
                f"the wrong meter alone is named in {named:.1%}",
                flush=True,
            )


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 200)
