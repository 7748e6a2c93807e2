"""What a user waits for: whole commands with default settings, in turns with the peers.

usage: python benchmarks/commands.py PEERS BEIJING_JOB [PART]...        (Linux: it reads /proc)

PEERS is a virtual environment with pandas, scikit-learn and Flower. The parts are named in `PARTS`.
"""

import json
import statistics
import subprocess
import sys
import tempfile
import time
from functools import partial
from itertools import cycle, islice, permutations
from pathlib import Path

import numpy as np
import pandas as pd
from processes import ONEHOP, measure
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression, Ridge

from onehop.jobs.job_file import toml_text
from onehop.jobs.plan import plan_from_file

SCRIPTS = Path(__file__).parent / "peers"


def distance(found, expected):
    return np.linalg.norm(np.subtract(found, expected)) / np.linalg.norm(expected)


def ours(job):
    result = json.loads(subprocess.check_output([*ONEHOP, "run", job, "--json"]))
    return result["estimate"]


def theirs(peers, script, job):
    """The command for a peer's script, on the job's files."""
    plan = plan_from_file(job)
    data, files = plan.job.data, [site.source.path for site in plan.sites]
    command = [peers / "bin/python", SCRIPTS / script, plan.job.kind, data.target]
    command += [",".join(data.features), *files]
    return lambda: json.loads(subprocess.check_output(command, stderr=subprocess.DEVNULL))


def in_turns(title, contenders, turns=6):
    """Prints median times. A first turn warms the caches, and checks that the answers agree."""
    first, *others = (run() for run in contenders.values())
    apart = max(distance(each, first) for each in others)
    seconds = {name: [] for name in contenders}
    # In every order, since a command gains from the memory that the one before has just freed.
    for order in islice(cycle(permutations(contenders)), turns):
        for name in order:
            began = time.perf_counter()
            contenders[name]()
            seconds[name].append(time.perf_counter() - began)
    medians = {name: statistics.median(each) for name, each in seconds.items()}
    own = medians.pop("onehop")
    print(f"{title}: onehop {own:.2f} s; the answers are {apart:.0e} apart")
    for name, each in medians.items():
        if name.startswith("onehop"):
            print(f"  {name} {each:.2f} s, which is {each / own:.2f} times that", flush=True)
        else:
            print(f"  {name} {each:.2f} s; onehop takes {own / each:.2f} times that", flush=True)


def correlated(rows, columns):
    """Raw columns with offsets and unlike units, and a linear signal of unit size in them."""
    random = np.random.default_rng(0)
    standard = random.normal(size=(rows, columns)) + random.normal(size=(rows, 1))
    signal = standard @ random.normal(size=columns)
    scales = 10 ** random.uniform(-1, 2, columns)
    return (standard + random.uniform(-5, 5, columns)) * scales, signal / signal.std()


def write_job(folder, kind, features, target, site_of_row, suffix="csv"):
    folder = Path(tempfile.mkdtemp(dir=folder))
    table = pd.DataFrame(features).add_prefix("x").assign(y=target)
    for site, part in table.groupby(site_of_row):
        getattr(part, f"to_{suffix}")(folder / f"site{site}.{suffix}", index=False)
    job = {"learner": {"kind": kind}, "data": {"files": f"*.{suffix}", "target": "y"}}
    (folder / "job.toml").write_text(toml_text(job))
    return folder / "job.toml"


def beijing(folder, peers, job):
    contenders = {
        "onehop": partial(ours, job),
        "pandas and NumPy": theirs(peers, "on_pandas.py", job),
        "Flower": theirs(peers, "on_flower.py", job),
    }
    in_turns("Beijing", contenders)


def logistic(folder, peers, job):
    for rows in (400_000, 1_000_000):
        features, signal = correlated(rows, 20)
        labels = (2 * signal > np.random.default_rng(1).logistic(size=rows)).astype(int)
        write = partial(write_job, folder, "logistic", features.round(4), labels)
        text, parquet = (write(np.arange(rows) % 4, suffix) for suffix in ("csv", "parquet"))
        contenders = {
            "onehop": partial(ours, text),
            "pandas and scikit-learn": theirs(peers, "on_pandas.py", text),
            "onehop on Parquet": partial(ours, parquet),
        }
        in_turns(f"logistic regression, {rows:,} rows", contenders)


def report(title, job, model):
    result, seconds, peak = measure(job)
    error = distance(
        result["estimate"], np.c_[np.atleast_2d(model.coef_), model.intercept_].ravel()
    )
    print(f"{title}: {result['status']}, {error:.0e} off, {seconds:.1f} s, {peak:.0f} MB a node")


def wide(folder, peers, job):
    for columns in (600, 2_000):
        rows = 4 * columns
        features, signal = correlated(rows, columns)
        features, target = features.round(4), signal + np.random.default_rng(1).normal(size=rows)
        written = write_job(folder, "ridge", features, target, np.arange(rows) % 4)
        report(f"ridge, {columns:,} columns", written, Ridge(solver="svd").fit(features, target))
    pixels, digits = load_digits(return_X_y=True)
    model = LogisticRegression(solver="newton-cholesky", tol=1e-12).fit(pixels, digits)
    model.intercept_ -= model.intercept_.mean()
    report("digits", write_job(folder, "logistic", pixels, digits, digits // 2), model)


def growth(folder, peers, job):
    for rows in (400_000, 4_000_000):
        features, signal = correlated(rows, 10)
        written = write_job(
            folder, "least-squares", features.round(4), signal.round(2), np.arange(rows) % 4
        )
        _, seconds, peak = measure(written)
        print(f"least squares, {rows:,} rows: {seconds:.2f} s, {peak:.0f} MB a node")


PARTS = {part.__name__: part for part in (beijing, logistic, wide, growth)}

if __name__ == "__main__":
    if len(sys.argv) < 3:
        sys.exit(__doc__)
    for name in sys.argv[3:] or PARTS:
        with tempfile.TemporaryDirectory() as scratch:
            PARTS[name](scratch, Path(sys.argv[1]), Path(sys.argv[2]))
