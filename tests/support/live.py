"""Daemons on live feeds."""

import socket
from contextlib import suppress

from tests.support.cli import eventually, free_addresses, status_when, write_job

LINE_JOB = {"learner": {"kind": "rls", "forgetting": 1}, "data": {"files": None, "features": ["x"]}}


def lines(start, count):
    """Points on y = 2x + 1."""
    return "".join(f"{x % 97},{2 * (x % 97) + 1}\n" for x in range(start, start + count))


class LiveNode:
    """A network of one node, which learns a line from a feed."""

    def __init__(
        self, spawn, folder, feed, *flags, learner=LINE_JOB["learner"], data=None, **options
    ):
        (self.address,) = free_addresses(1)
        network = {"addresses": {"a": self.address}}
        job = write_job(
            folder, network=network, learner=learner, data=LINE_JOB["data"] | (data or {})
        )
        self.process = spawn("node", "--name", "a", "--job", job, "--feed", feed, *flags, **options)

    def when(self, condition, **credentials):
        result = status_when(
            self.address, lambda result: condition(result.nodes["a"]), **credentials
        )
        return result.nodes["a"]

    def has_read(self, rows, skipped=0):
        return self.when(lambda node: (node.rows, node.skipped) == (rows, skipped))

    def warns(self, words):
        def said(result):
            return [each for each in result.warnings if words in each]

        return said(status_when(self.address, said))[0]

    @property
    def warnings(self):
        return status_when(self.address, lambda result: True).warnings

    def stop(self):
        self.process.terminate()
        assert self.process.wait(30) == 0


def connect(port):
    def attempt():
        with suppress(ConnectionRefusedError):
            return socket.create_connection(("127.0.0.1", port))

    return eventually(attempt)
