"""Least squares on Flower in one round of summed moments, with a client process for each file.

usage: python on_flower.py least-squares TARGET FEATURE,... FILE...

It prints the coefficients, the intercept last. All traffic is on loopback.
"""

import json
import os
import socket
import subprocess
import sys

os.environ["FLWR_TELEMETRY_ENABLED"] = "0"
os.environ["FLWR_DISABLE_UPDATE_CHECK"] = "1"

import flwr
import numpy as np


class Site(flwr.client.NumPyClient):
    def __init__(self, target, features, path):
        import pandas as pd

        columns = [*features.split(","), target]
        table = pd.read_csv(path, usecols=columns).dropna()[columns].to_numpy()
        self._rows = np.insert(table, -1, 1.0, axis=1)

    def fit(self, parameters, config):
        # Flower takes the mean, weighted by the rows.
        return [self._rows.T @ self._rows / len(self._rows)], len(self._rows), {}


class Moments(flwr.server.strategy.FedAvg):
    def aggregate_fit(self, server_round, results, failures):
        pooled, metrics = super().aggregate_fit(server_round, results, failures)
        (moments,) = flwr.common.parameters_to_ndarrays(pooled)
        print(json.dumps(np.linalg.solve(moments[:-1, :-1], moments[:-1, -1]).tolist()))
        return pooled, metrics


def serve(target, features, files):
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    clients = [
        subprocess.Popen([sys.executable, __file__, address, target, features, each])
        for each in files
    ]
    strategy = Moments(
        fraction_evaluate=0,
        min_fit_clients=len(files),
        min_available_clients=len(files),
        initial_parameters=flwr.common.ndarrays_to_parameters([]),
    )
    config = flwr.server.ServerConfig(num_rounds=1)
    flwr.server.start_server(server_address=address, config=config, strategy=strategy)
    for client in clients:
        client.wait()


role, target, features, *files = sys.argv[1:]
if role == "least-squares":
    serve(target, features, files)
else:
    site = Site(target, features, *files).to_client()
    flwr.client.start_client(server_address=role, client=site, max_retries=20)
