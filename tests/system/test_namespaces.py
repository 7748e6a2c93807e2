"""Hosts with their own addresses, on a network that really loses packets and really splits."""

import json
import os
import signal
import subprocess

import pytest

from tests.support.cli import ONEHOP, eventually, need, onehop, write_job, write_parts
from tests.support.simulation import distance, pooled_fit, regression

PARTS = dict(zip("abcde", regression([20, 30, 10, 25, 15]), strict=True))
ADDRESSES = {name: f"10.77.0.{number}" for number, name in enumerate(["hub", *PARTS], 1)}

NAT = """table ip router {
  chain out { type nat hook postrouting priority 100; oif "eth0" masquerade random; }
  chain in { type filter hook input priority 0; policy drop; }
  chain through {
    type filter hook forward priority 0; policy drop;
    ct state established accept; iif "lan" ct state new accept;
  }
}
"""


def ip(*words, **options):
    subprocess.run(["ip", *words], check=True, text=True, **options)


class Network:
    """A namespace for each host, and one for the switch. None has a way out."""

    def __init__(self):
        self.spaces = {name: f"onehop{os.getpid()}{name}" for name in ["switch", *ADDRESSES]}

    def build(self):
        for space in self.spaces.values():
            ip("netns", "add", space)
        switch = ("-n", self.spaces["switch"], "link")
        ip(*switch, "add", "wire", "up", "type", "bridge")
        for name, address in ADDRESSES.items():
            space, port = self.spaces[name], f"to-{name}"
            ip(*switch, "add", port, "type", "veth", "peer", "name", "eth0", "netns", space)
            ip(*switch, "set", port, "master", "wire", "up")
            ip("-n", space, "address", "add", f"{address}/24", "dev", "eth0")
            for device in ("lo", "eth0"):
                ip("-n", space, "link", "set", device, "up")

    def inside(self, name):
        return ["ip", "netns", "exec", self.spaces[name]]

    def drop(self, name, percent, strangers=""):
        rules = [f'iif "eth0" numgen random mod 100 < {percent} counter drop']
        rules += [f"ip saddr {ADDRESSES[each]} drop" for each in strangers]
        chain = "; ".join(["type filter hook input priority 0", *rules])
        script = f"flush ruleset\ntable ip faults {{ chain in {{ {chain}; }}; }}\n"
        subprocess.run([*self.inside(name), "nft", "-f", "-"], input=script, text=True, check=True)

    def put_behind_nat(self, name):
        """The host becomes a router that lets nothing in, with the site on a network behind it."""
        router = self.spaces[f"{name}-router"] = self.spaces[name]
        site = self.spaces[name] = f"{router}-site"
        ip("netns", "add", site)
        ip(
            "-n",
            router,
            "link",
            "add",
            "lan",
            "type",
            "veth",
            "peer",
            "name",
            "eth0",
            "netns",
            site,
        )
        for space, device, number in ((router, "lan", 1), (site, "eth0", 2)):
            ip("-n", space, "address", "add", f"192.168.1.{number}/24", "dev", device)
            ip("-n", space, "link", "set", device, "up")
        ip("-n", site, "link", "set", "lo", "up")
        ip("-n", site, "route", "add", "default", "via", "192.168.1.1")
        # With loose tracking off, a connection that it has forgotten is dropped for good.
        settings = ("net.ipv4.ip_forward=1", "net.netfilter.nf_conntrack_tcp_loose=0")
        ip("netns", "exec", router, "nft", "-f", "-", input=NAT)
        ip("netns", "exec", router, "sysctl", "-q", "-w", *settings)

    def forget_connections(self, name):
        ip("netns", "exec", self.spaces[f"{name}-router"], "conntrack", "-F")

    def dropped(self, name):
        listing = subprocess.check_output([*self.inside(name), "nft", "list", "ruleset"], text=True)
        return int(listing.split("counter packets ")[1].split()[0])


@pytest.fixture
def network():
    need("ip", "nft", root=True)
    network = Network()
    try:
        network.build()
        yield network
    finally:
        for space in network.spaces.values():
            subprocess.run(["ip", "netns", "delete", space])


class Job:
    """With keys, and the coordinator on the host `hub`."""

    def __init__(self, network, spawn, folder, **settings):
        self._network = network
        self._spawn = spawn
        self.folder = folder
        write_parts(folder, PARTS.values())
        self._job = write_job(folder, network=settings)
        self._keys = ("--keys", folder / "keys")
        self._hub = f"tcp://{ADDRESSES['hub']}:7000"
        onehop("keys", self._job, *self._keys)

    def _start(self, host, *arguments):
        command = [*self._network.inside(host), *ONEHOP]
        return self._spawn(*arguments, *self._keys, command=command, stderr=subprocess.DEVNULL)

    def coordinator(self):
        self._start("hub", "coordinator", self._job, "--bind", self._hub)

    def node(self, name, *flags):
        data = ("--data", self.folder / f"{name}.csv")
        return self._start(name, "node", "--name", name, "--coordinator", self._hub, *data, *flags)

    def reach(self, status, *groups, parts=PARTS):
        def reached():
            asking = self._start("hub", "status", self._hub, "--json")
            result = json.loads(asking.communicate()[0] or "{}")
            return result.get("status") == status and all(
                distance(
                    result["nodes"][name]["estimate"] or 0,
                    pooled_fit([parts[each] for each in group]),
                )
                < 1e-6
                for group in groups
                for name in group
            )

        eventually(reached, within=120, pause=1)


@pytest.mark.slow
@pytest.mark.timeout(400)
def test_the_pooled_answer_through_packet_loss_and_a_partition_that_heals(network, spawn, tmp_path):
    job = Job(network, spawn, tmp_path, topology="ring", peer_timeout=6)
    for name in PARTS:
        network.drop(name, 10)
        job.node(name, "--bind", f"tcp://{ADDRESSES[name]}:7000")
    job.coordinator()
    job.reach("converged", "abcde")
    assert all(network.dropped(name) > 10 for name in PARTS)

    for name in PARTS:
        network.drop(name, 10, strangers="cde" if name in "ab" else "ab")
    job.reach("partial", "ab", "cde")
    for name in PARTS:
        network.drop(name, 10)
    job.reach("converged", "abcde")


@pytest.mark.slow
@pytest.mark.timeout(600)
def test_two_sites_behind_nat_join_and_heal(network, spawn, tmp_path):
    need("conntrack")
    job = Job(network, spawn, tmp_path, peer_timeout=3)
    flags = {name: ["--dial-only"] * (name in "de") for name in PARTS}
    for name in "de":
        network.put_behind_nat(name)
    job.coordinator()
    nodes = {name: job.node(name, *flags[name]) for name in PARTS}
    job.reach("converged", "abcde")

    def refits(seed):
        """Only links that work both ways can bring every node to the new answer."""
        parts = PARTS | {"e": (PARTS["e"][0], PARTS["e"][1] + seed)}
        write_parts(tmp_path, parts.values())
        nodes["e"].send_signal(signal.SIGHUP)
        job.reach("converged", "abcde", parts=parts)

    for name in "de":
        network.forget_connections(name)
    refits(1)
    for seed, names in enumerate(["d", "abc"], 2):
        for name in names:
            nodes[name].kill()
            nodes[name].wait()
            nodes[name] = job.node(name, *flags[name])
        refits(seed)
