"""A coordinator and nodes, each a process started by hand, as on separate machines."""

import sys
from contextlib import suppress
from pathlib import Path

from protocol.transport.keys import Keyring
from tests.support.cli import free_addresses, onehop, status_when, write_job, write_parts
from tests.support.simulation import exact_fit, regression, worst_distance

PARTS = dict(zip("abcde", regression([20, 30, 10, 25, 15]), strict=True))


class Hosts:
    def __init__(self, folder, spawn):
        self.folder, self._spawn = folder, spawn
        self.hub, *addresses = free_addresses(1 + len(PARTS))
        self.addresses = dict(zip(PARTS, addresses, strict=True))
        self.keys, self.alpha = None, 0.0
        write_parts(folder, PARTS.values())
        self.plan()

    def plan(self, names="abc", alpha=0.0, faults=(), **network):
        self.alpha = alpha
        self.job = write_job(
            self.folder,
            learner={"kind": "ridge", "alpha": alpha},
            data={"files": None},
            network={"nodes": list(names), "topology": "line"} | network,
            faults=dict(faults),
        )

    def make_keys(self):
        self.keys = self.folder / "keys"
        assert onehop("keys", self.job, "--out", self.keys).returncode == 0

    def coordinator(self, *flags, **options):
        keys = ("--keys", self.keys) if self.keys else ()
        return self._spawn("coordinator", self.job, "--bind", self.hub, *keys, *flags, **options)

    def node(self, name, *flags, **options):
        """Later flags win, so `flags` can replace these."""
        own = ["--name", name, "--data", self.folder / f"{name}.csv"]
        own += [] if "--dial-only" in flags else ["--bind", self.addresses[name]]
        own += [] if "--job" in flags else ["--coordinator", self.hub]
        own += ["--keys", self.keys] if self.keys else []
        return self._spawn("node", *own, *flags, **options)

    def when(self, condition, node=None):
        """The result, from the coordinator or a node, once it meets the condition."""
        keyring = Keyring(self.keys, None) if self.keys else None
        address = self.addresses[node] if node else self.hub
        return status_when(address, condition, keyring=keyring, node=node)

    def reaches(self, status, members, node=None):
        expected = exact_fit([PARTS[name] for name in members], alpha=self.alpha)
        return self.when(
            lambda result: result.status == status and worst_distance(result, expected) < 1e-6, node
        )

    def link_says(self, node, neighbour, words):
        return self.when(lambda result: words in result.nodes[node].links.get(neighbour, ""), node)


def listening_ports(pid):
    """The TCP ports on which a process listens."""
    sockets = set()
    for descriptor in Path(f"/proc/{pid}/fd").iterdir():
        with suppress(FileNotFoundError):
            sockets.add(str(descriptor.readlink()))
    tables = Path(f"/proc/{pid}/net").glob("tcp*")
    rows = [line.split() for table in tables for line in table.read_text().splitlines()[1:]]
    return [
        int(row[1].rpartition(":")[2], 16)
        for row in rows
        if row[3] == "0A" and f"socket:[{row[9]}]" in sockets
    ]


def with_hosts_file(names):
    """A command that is `onehop`, where only these names resolve, to these lists of numbers."""
    script = f"""
import socket
from onehop.cli import main

real = socket.getaddrinfo

def getaddrinfo(host, *others, **options):
    numbers = {names!r}.get(host, [host])
    options["flags"] = socket.AI_NUMERICHOST
    return [each for number in numbers for each in real(number, *others, **options)]

socket.getaddrinfo = getaddrinfo
main()
"""
    return [sys.executable, "-c", script]
