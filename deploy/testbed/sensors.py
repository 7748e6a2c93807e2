"""Made-up weather sensors. Each appends rows to its own node's file."""

import itertools
import os
import random
import time
from pathlib import Path

RATE, ROWS = float(os.environ["RATE"]), int(os.environ["ROWS"])
ROWS_PER_FILE = 100_000


def row(site: int) -> str:
    temperature = random.gauss(10 + 3 * site, 4)
    pressure, traffic = random.gauss(101_300, 700), random.gauss(500 * site + 1000, 300)
    pollutant = 60 - 0.8 * temperature + 0.004 * (pressure - 101_300) + 0.012 * traffic
    return f"{temperature:.2f},{pressure:.0f},{traffic:.0f},{random.gauss(pollutant, 3):.2f}\n"


for count in range(ROWS) if ROWS else itertools.count():
    for site, volume in enumerate(sorted(Path("/feeds").iterdir())):
        path = volume / "rows.csv"
        if count and count % ROWS_PER_FILE == 0:
            path.replace(volume / "rows.csv.1")
        header = "" if path.exists() else "temperature,pressure,traffic,pollutant\n"
        with path.open("a") as file:
            file.write(header + row(site))
    time.sleep(1 / RATE)
