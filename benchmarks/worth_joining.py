"""What the network adds to a stream's predictions, on Beijing, beside learning alone and river.

usage: python benchmarks/worth_joining.py JOB

JOB replays the stations in lockstep. The defaults were chosen on its first 4,000 hours, and the
second span is of a year that had no part in that.
"""

import gzip
import json
import subprocess
import sys
import tempfile
import tomllib
from collections import defaultdict
from pathlib import Path

import numpy as np
import pandas as pd
from river import linear_model, optim, preprocessing

HOURS = 4_000
WARM_UP = 500
SPANS = {"from March 2013": 0, "from March 2015": 17_520}
AUTO = ("learner.forgetting=auto", "learner.sharing=auto")
HORIZONS = (1, 6, 24)
RIVER = {
    **{f"SGD {rate}": lambda rate=rate: optim.SGD(rate) for rate in (0.003, 0.01, 0.03)},
    **{f"Adam {rate}": lambda rate=rate: optim.Adam(rate) for rate in (0.1, 1)},
    **{f"AdaGrad {rate}": lambda rate=rate: optim.AdaGrad(rate) for rate in (3, 10)},
}


def replay(job, folder, *settings):
    """Through daemons. Gives the result, and by horizon each station's later samples."""
    with tempfile.TemporaryDirectory() as out:
        settings += (f"data.files={folder}/*.csv", "output.estimate_interval=60")
        flags = [word for each in settings for word in ("--set", each)]
        command = [sys.executable, "-m", "onehop", "run", job, "--json", *flags]
        done = subprocess.run([*command, "--output", f"{out}/{{node}}"], capture_output=True)
        samples = defaultdict(list)
        for path in sorted(Path(out).iterdir()):
            lines = pd.read_json(path, lines=True).query(f"type == 'sample' and row > {WARM_UP}")
            for horizon, each in lines.groupby(lines.get("horizon", 0 * lines.row)):
                samples[horizon].append(each)
    return json.loads(done.stdout), samples


def rmse(errors):
    return np.sqrt(np.nanmean(np.square(errors)))


def coverage(stations):
    held = [((x.lower <= x.target) & (x.target <= x.upper)).mean() for x in stations]
    return f"intervals hold {min(held):.1%} to {max(held):.1%}"


def by_river(table, features, target, optimiser):
    regression = linear_model.LinearRegression(optimiser(), intercept_lr=0.1)
    model = preprocessing.StandardScaler() | regression
    errors = []
    for hour, row in table[[*features, target]].dropna().to_dict("index").items():
        value = row.pop(target)
        errors += [value - model.predict_one(row)] * (hour >= WARM_UP)
        model.learn_one(row, value)
    return rmse(errors)


def compare(job, folder, tables, data):
    figures = {}
    for name, settings in {
        "default": (),
        "default, in arrival": ("run.mode=arrival",),
        "both auto": AUTO,
        "both auto, alone": (*AUTO, "run.method=alone"),
    }.items():
        result, samples = replay(job, folder, *settings)
        figures[name] = np.array([rmse(each.residual) for each in samples[0]])
        sent = sum(node["bytes_sent"] for node in result["nodes"].values()) / 1e6
        cost = f"{result['seconds']:.0f} s, {sent:.0f} MB"
        print(f"  {name:20} RMSE {figures[name].mean():.2f}; {coverage(samples[0])}; {cost}")
    together, alone = figures["both auto"], figures["both auto, alone"]
    print(f"  both auto over alone: {together.mean() / alone.mean():.3f}")
    print(f"  the same at the worst station: {(together / alone).max():.3f}")
    errors = {
        name: np.mean([by_river(x, data["features"], data["target"], each) for x in tables])
        for name, each in RIVER.items()
    }
    best = min(errors, key=errors.get)
    print(f"  river, best of {len(errors)} ({best}): {errors[best]:.2f}")
    print(f"  both auto over river: {together.mean() / errors[best]:.3f}")


def forecast(job, folder, tables, data):
    _, samples = replay(job, folder, *AUTO, "learner.lags=2", f"learner.horizon={list(HORIZONS)}")
    for horizon, stations in samples.items():
        ours = np.array([rmse(each.residual) for each in stations])
        last = (
            x[data["target"]].to_numpy()[y.from_row.astype(int) - 1]
            for x, y in zip(tables, stations, strict=True)
        )
        theirs = np.array([rmse(y.target - x) for x, y in zip(last, stations, strict=True)])
        print(
            f"  {horizon:2.0f} hours ahead: RMSE {ours.mean():.2f}, "
            f"persistence {theirs.mean():.2f}, "
            f"better at {(ours < theirs).sum()} of {len(ours)}; {coverage(stations)}"
        )


def main(job):
    data = tomllib.loads(Path(job).read_text())["data"]
    paths = sorted(path for each in data["files"] for path in Path(job).parent.glob(each))
    for title, start in SPANS.items():
        print(f"{HOURS:,} hours {title}, after the first {WARM_UP}", flush=True)
        with tempfile.TemporaryDirectory() as folder:
            for path in paths:
                header, *rows = gzip.decompress(path.read_bytes()).splitlines(keepends=True)
                Path(folder, path.stem).write_bytes(
                    b"".join([header, *rows[start : start + HOURS]])
                )
            tables = [pd.read_csv(Path(folder, path.stem)) for path in paths]
            compare(job, folder, tables, data)
            forecast(job, folder, tables, data)


if __name__ == "__main__":
    main(sys.argv[1])
