"""Least squares beside the transport floor and the peers, and as it grows.

usage: python benchmarks/speed.py PEERS [PART]...        (Linux: it reads /proc)

PEERS is a virtual environment with disropt, mpich and tvopt. The parts are named in `PARTS`.
"""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import networkx as nx
import numpy as np
from floor import floor
from processes import ONEHOP, measure

from onehop.jobs.job_file import toml_text
from onehop.jobs.plan import plan_from_file

SCRIPTS = Path(__file__).parent / "peers"
ENDLESS = ["--set=run.tolerance=0", "--set=run.max_steps=10000"]


def make_job(folder, nodes, topology="ring", rows=100, features=10):
    """Standardised columns, which suit the peers' scalar penalties."""
    folder, random = Path(tempfile.mkdtemp(dir=folder)), np.random.default_rng(0)
    columns = random.normal(size=(nodes, rows, features))
    targets = columns @ random.normal(size=features) + 1 + random.normal(size=(nodes, rows))
    tables = np.dstack([columns, targets]).round(4)
    header = ",".join([*(f"x{at}" for at in range(features)), "y"])
    for number, table in enumerate(tables):
        body = "".join(",".join(map(str, row)) + "\n" for row in table.tolist())
        with (folder / f"{number:04}.csv").open("w") as file:
            file.writelines([header + "\n", body])
    pooled = tables.reshape(-1, features + 1)
    design = np.column_stack([pooled[:, :-1], np.ones(len(pooled))])
    np.save(folder / "pooled.npy", np.linalg.lstsq(design, pooled[:, -1])[0])
    job = {"data": {"files": "*.csv", "target": "y"}, "network": {"topology": topology}}
    (folder / "job.toml").write_text(toml_text(job))
    return folder / "job.toml"


def outcome(job, result):
    pooled, nodes = np.load(job.with_name("pooled.npy")), result["nodes"].values()
    error = max(np.linalg.norm(node["estimate"] - pooled) for node in nodes) / np.linalg.norm(
        pooled
    )
    return f"{result['status']} to {error:.0e} in {rounds_of(result)} rounds"


def rounds_of(result):
    return max(node["rounds"] for node in result["nodes"].values())


def rate(job, *arguments):
    """Set-up is included, which the floor leaves out. It is about a hundredth of the time."""
    command = [*ONEHOP, "run", job, "--json", *ENDLESS, *arguments]
    result = json.loads(subprocess.run(command, capture_output=True).stdout)
    return rounds_of(result) / result["seconds"]


def disropt(peers, job, nodes, penalty, rounds):
    """The whole command's seconds, the rounds' own seconds, and the error."""
    launch = [peers / "bin/mpiexec", "-n", nodes, peers / "bin/python", SCRIPTS / "on_disropt.py"]
    began = time.perf_counter()
    printed = subprocess.check_output([*map(str, [*launch, job.parent, penalty, rounds])])
    return time.perf_counter() - began, *json.loads(printed.splitlines()[-1])


def rates(folder, peers):
    for nodes in (8, 2):
        job = make_job(folder, nodes)
        keys = ["--keys", job.with_name("keys")]
        subprocess.run([*ONEHOP, "keys", job, *keys], check=True, capture_output=True)
        # In turns, since a shared machine's speed drifts.
        lockstep = "--set=run.mode=lockstep"
        turns = [(floor(nodes), rate(job), rate(job, *keys), rate(job, lockstep)) for _ in range(5)]
        bare, *ours = map(statistics.median, zip(*turns, strict=True))
        theirs = 100 / disropt(peers, job, nodes, 100, 100)[1]
        print(f"{nodes} processes, rounds/s: floor {bare:.0f}; DISROPT {theirs:.1f}")
        for name, each in zip(("default", "with CURVE", "lockstep"), ours, strict=True):
            print(f"  {name}: {each:.0f}, {each / bare:.3f} of the floor", flush=True)


def answer(folder, peers):
    """DISROPT is given its best penalty, and told how many rounds reach 1e-6."""
    job = make_job(folder, 8)
    result, ours, _ = sorted((measure(job) for _ in range(3)), key=lambda each: each[1])[1]
    errors = {each: disropt(peers, job, 8, each, 40)[2] for each in (50, 100, 200, 400, 800)}
    penalty, rounds = min(errors, key=errors.get), 20
    while (run := disropt(peers, job, 8, penalty, rounds))[2] > 1e-6 and rounds < 400:
        rounds += 4
    print(
        f"command to answer: onehop {ours:.2f} s, {outcome(job, result)}; DISROPT {run[0]:.1f} s "
        f"to {run[2]:.0e} in {rounds} rounds with penalty {penalty}: {run[0] / ours:.1f} times"
    )


def crowd(folder, peers):
    result, seconds, peak = measure(job := make_job(folder, 100, "expander"))
    print(f"100 daemons: {outcome(job, result)}, {seconds:.0f} s, {peak:.0f} MB each at most")
    for nodes in (8, 64):
        result = measure(make_job(folder, nodes), *ENDLESS, "--set=run.max_steps=600")[0]
        sent = statistics.mean(e["bytes_sent"] / e["rounds"] for e in result["nodes"].values())
        print(f"a ring of {nodes}: {sent:.0f} bytes a node and round")


def idle(folder, peers, seconds=20):
    job, address = make_job(folder, 8), "tcp://127.0.0.1:17911"
    commands = [["coordinator", job, "--bind", address]] + [
        ["node", "--name", path.stem, "--coordinator", address, "--data", path]
        for path in job.parent.glob("*.csv")
    ]
    started = [subprocess.Popen([*ONEHOP, *each], stderr=subprocess.DEVNULL) for each in commands]

    def used():
        stats = (Path(f"/proc/{each.pid}/stat").read_text().split() for each in started[1:])
        return np.array([int(each[13]) + int(each[14]) for each in stats]) / os.sysconf(
            "SC_CLK_TCK"
        )

    try:
        status = [*ONEHOP, "status", address, "--json", "--timeout=60"]
        while json.loads(subprocess.check_output(status))["status"] != "converged":
            pass
        time.sleep(3)
        before = used()
        time.sleep(seconds)
        print(f"idle: at most {(used() - before).max() / seconds:.2%} of a core a node")
    finally:
        for process in started:
            process.kill()
            process.wait()


def simulator(folder, peers):
    job = make_job(folder, 1000, "expander", rows=30)
    result, seconds, _ = measure(job, "--simulate")
    graph = nx.Graph(plan_from_file(job, local=False).topology.neighbours)
    np.save(job.with_name("adjacency.npy"), nx.to_numpy_array(graph))
    theirs = subprocess.check_output(
        [peers / "bin/python", SCRIPTS / "on_tvopt.py", job.parent, "10"]
    )
    print(
        f"1,000 simulated nodes: {outcome(job, result)}, {seconds:.0f} s; "
        f"{rounds_of(result) / seconds:.1f} rounds/s, reading included; tvopt {float(theirs):.1f}"
    )


PARTS = {part.__name__: part for part in (rates, answer, crowd, idle, simulator)}

if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    for name in sys.argv[2:] or PARTS:
        with tempfile.TemporaryDirectory() as scratch:
            PARTS[name](scratch, Path(sys.argv[1]))
