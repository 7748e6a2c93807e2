"""Reading a table, beside pandas; and a least-squares node's memory as its file grows.

usage: python benchmarks/reading.py
"""

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from processes import measure

from node_service.data.tables.columns import Roles
from node_service.data.tables.table import Table
from protocol.job import Data

ROWS = 500_000
TURNS = 5


def tables():
    random = np.random.default_rng(0)
    numbers = pd.DataFrame(random.normal(size=(ROWS, 10)), columns=[*"abcdefghi", "y"])
    yield "17 digits", numbers
    yield "3 decimals", numbers.round(3)
    mixed = numbers.round(3).mask(random.random(numbers.shape) < 0.02)
    mixed["ward"] = random.choice(["east", "north, upper", "west"], ROWS)
    mixed["smoker"] = random.random(ROWS) < 0.3
    yield "gaps, text and truth values", mixed


def read(path, names):
    roles = Roles(categories={"ward"} & set(names))
    blocks = Table(path, Data(), names).blocks(names, roles=roles)
    assert sum(len(block.lines) for block in blocks) == ROWS


def seconds(work, *arguments):
    began = time.process_time()
    work(*arguments)
    return time.process_time() - began


def speed(folder):
    text, parquet = folder / "table.csv", folder / "table.parquet"
    for title, table in tables():
        table.to_csv(text, index=False)
        table.to_parquet(parquet)
        names = list(table.columns)
        turns = [
            (seconds(pd.read_csv, text), seconds(read, text, names), seconds(read, parquet, names))
            for _ in range(TURNS)
        ]
        theirs, ours, typed = np.min(turns, axis=0)
        print(f"{title}: CSV over pandas {ours / theirs:.2f}, Parquet over CSV {typed / ours:.2f}")


def memory(folder):
    block = pd.DataFrame(np.random.default_rng(0).normal(size=(100_000, 5)), columns=[*"abcdy"])
    text = block.round(3).to_csv(index=False, header=False)
    for repeats in (1, 10, 100):
        with (folder / "a.csv").open("w") as file:
            file.writelines(["a,b,c,d,y\n", *[text] * repeats])
        pd.concat([block] * repeats, ignore_index=True).to_parquet(folder / "a.parquet")
        (folder / "b.csv").write_text("a,b,c,d,y\n1,2,3,4,5.5\n")
        for name in ("a.csv", "a.parquet"):
            # The delay keeps the daemons alive for long enough to be looked at.
            (job := folder / "job.toml").write_text(
                f'[data]\ntarget = "y"\nfiles = ["{name}", "b.csv"]\n[faults]\ndelay = 0.05\n'
            )
            result, _, megabytes = measure(job)
            print(f"{name}, {result['nodes']['a']['rows']:,} rows: {megabytes:.0f} MB")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        speed(Path(name))
        memory(Path(name))
