"""Streams through real daemons: throughput beside padasip, memory, latency, and predictions.

usage: python benchmarks/streams.py        (Linux: it reads /proc)
"""

import json
import os
import socket
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import ExitStack, closing, contextmanager
from http.client import HTTPConnection
from pathlib import Path

import numpy as np
import padasip
import zmq
from processes import status_field

sys.path.append(str(Path(__file__).parents[1]))

from onehop.runtime.client import ask_status
from protocol.codec import decode
from protocol.events import Estimate
from protocol.transport import topics
from tests.support.cli import free_ports
from tests.support.live import connect

FEATURES = [f"x{at}" for at in range(10)]
AUTO = 'forgetting = "auto"\nsharing = "auto"\n'


def samples(count):
    random = np.random.default_rng(0)
    features = random.normal(size=(count, len(FEATURES))).round(4)
    return features, (features.sum(axis=1) + 1 + 0.1 * random.normal(size=count)).round(4)


def as_lines(features, target):
    rows = np.column_stack([features, target]).tolist()
    return [(",".join(map(str, row)) + "\n").encode() for row in rows]


@contextmanager
def ring(count, learner="", flags=()):
    """RLS daemons that listen for lines. Gives each one's process, address and connection."""
    ports = free_ports(2 * count)
    addresses = {f"n{at}": f"tcp://127.0.0.1:{ports[at]}" for at in range(count)}
    with ExitStack() as stack:
        job = Path(stack.enter_context(tempfile.TemporaryDirectory()), "job.toml")
        job.write_text(
            f'[learner]\nkind = "rls"\n{learner}'
            f'[data]\ntarget = "y"\nfeatures = {json.dumps(FEATURES)}\n'
            '[network]\ntopology = "ring"\n[network.addresses]\n'
            + "".join(f'{name} = "{address}"\n' for name, address in addresses.items())
        )
        nodes = []
        for name, port in zip(addresses, ports[count:], strict=True):
            command = ["node", "--name", name, "--job", job, "--feed", f"tcp://127.0.0.1:{port}"]
            node = subprocess.Popen(
                [sys.executable, "-m", "onehop", *command, *flags],
                stderr=subprocess.DEVNULL,
                env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
            )
            nodes.append(stack.enter_context(node))
            stack.callback(node.kill)
        feeds = [stack.enter_context(connect(port)) for port in ports[count:]]
        yield nodes, list(addresses.values()), feeds


def throughput_and_memory(learner="", repeats=2):
    features, target = samples(100_000)
    design = np.column_stack([features, np.ones(len(target))])
    text, memory, seconds = b"".join(as_lines(features, target)), [], np.zeros(2)
    with ring(1, learner) as ((node,), (address,), (feed,)):
        # In turns, so that a change in the machine's speed falls on both alike.
        for turn in range(1, 6):
            began = time.perf_counter()
            padasip.filters.FilterRLS(design.shape[1], mu=0.999).run(target, design)
            between = time.perf_counter()
            feed.sendall(repeats * text)
            while ask_status(address, 10).nodes["n0"].rows < repeats * turn * len(target):
                time.sleep(0.05)
            seconds += between - began, time.perf_counter() - between
            memory.append(status_field(node.pid, "VmRSS") / 1000)
    theirs, ours = np.array([5, 5 * repeats]) * len(target) / seconds
    print(" ".join(learner.split()) or "default settings")
    print(f"  one node, text over TCP: {ours:,.0f} samples/s; padasip in memory: {theirs:,.0f}")
    print(f"  ratio {ours / theirs:.1f}")
    counts = f"{repeats * len(target):,} and {5 * repeats * len(target):,}"
    print(f"  memory after {counts} samples: {memory[0]:.1f} and {memory[-1]:.1f} MB")


def latency(count=8, rate=100, seconds=20):
    """From sending a sample to hearing, as `onehop watch` does, an estimate that includes it."""
    lines, sent = as_lines(*samples(count * rate * seconds)), np.zeros((count, rate * seconds))
    heard, done = np.full(sent.shape, np.inf), np.zeros(count, int)
    with ring(count) as (_, addresses, feeds), zmq.Context() as context:
        watcher = context.socket(zmq.SUB)
        watcher.subscribe(topics.ESTIMATE)
        for address, feed in zip(addresses, feeds, strict=True):
            watcher.connect(address)
            feed.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

        def send():
            began = time.perf_counter()
            for number, line in enumerate(lines):
                time.sleep(max(began + number / (count * rate) - time.perf_counter(), 0))
                sent[number % count, number // count] = time.perf_counter()
                feeds[number % count].sendall(line)

        threading.Thread(target=send).start()
        while done.min() < sent.shape[1] and watcher.poll(10_000):
            estimate = decode(watcher.recv().removeprefix(topics.ESTIMATE), Estimate)
            at = int(estimate.node[1:])
            heard[at, done[at] : estimate.row] = time.perf_counter()
            done[at] = estimate.row
        watcher.close(0)
    # In the first second the nodes are still agreeing on a frame, and have no estimate to publish.
    median, tail = 1000 * np.percentile((heard - sent)[:, rate:], [50, 99])
    print(f"{count} nodes at {rate} samples/s, sample to published estimate:")
    print(f"  median {median:.1f} ms, 99th percentile {tail:.1f} ms")


def prediction_over_http(requests=500):
    (port,) = free_ports(1)
    row = json.dumps(dict.fromkeys(FEATURES, 0.5))
    with ring(1, AUTO, ["--http", str(port)]) as (_, (address,), (feed,)):
        feed.sendall(b"".join(as_lines(*samples(5_000))))
        while ask_status(address, 10).nodes["n0"].rows < 5_000:
            time.sleep(0.05)
        seconds = {"POST /predict?interval": [], "GET /healthz": []}
        for request, body in list(zip(seconds, (row, None), strict=True)) * requests:
            began = time.perf_counter()
            with closing(HTTPConnection("127.0.0.1", port)) as connection:
                connection.request(*request.split(), body)
                assert connection.getresponse().status == 200
            seconds[request].append(time.perf_counter() - began)
    ours, floor = (1000 * np.median(each) for each in seconds.values())
    print(f"one prediction over a new HTTP connection: median {ours:.1f} ms")
    print(f"  {ours / floor:.1f} times an empty request")


if __name__ == "__main__":
    throughput_and_memory()
    throughput_and_memory(AUTO, repeats=1)
    latency()
    prediction_over_http()
