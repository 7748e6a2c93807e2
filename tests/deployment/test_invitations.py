"""Joining by invitation, and what `doctor` says when something is wrong."""

import json
import time

import pytest

from protocol.certificates import Certificate, Grant, new_signing_key, public_half, sign
from protocol.transport.key_files import new_key
from protocol.transport.keys import Keyring
from tests.support.cli import eventually, finished, free_addresses, onehop, refusal
from tests.support.hosts import with_hosts_file


class Operator:
    def __init__(self, hosts, spawn):
        self.hosts = hosts
        self.folder = hosts.folder
        self._spawn = spawn
        hosts.keys = hosts.folder / "keys"
        hosts.plan(peer_timeout=1)

    def invite(self, *words):
        done = onehop("invite", *words, "--coordinator", self.hosts.hub, cwd=self.folder)
        assert done.returncode == 0, done.stderr

    def join(self, name, *flags):
        own = [] if "--dial-only" in flags else ["--bind", self.hosts.addresses[name]]
        words = (f"{name}.invite", "--data", f"{name}.csv", *own, *flags)
        return self._spawn("join", *words, cwd=self.folder)

    def doctor(self, *flags, **options):
        """The text of each check that failed."""
        words = ("doctor", "--json", "--timeout", 2, *flags)
        done = finished(self._spawn(*words, cwd=self.folder, **options))
        failures = [each for each in json.loads(done.stdout)["findings"] if each["advice"]]
        assert done.returncode == (2 if failures else 0)
        return " ".join(each["detail"] for each in failures)


@pytest.fixture
def operator(hosts, spawn):
    return Operator(hosts, spawn)


def test_sites_join_with_their_own_keys_and_a_newcomer_needs_no_copying(operator, hosts):
    operator.invite("a", "b", "c")
    hub = hosts.coordinator()
    operator.join("a", "--dial-only")
    b = operator.join("b")
    operator.join("c")
    hosts.reaches("converged", "abc")
    secret = json.loads((hosts.folder / "onehop-a/keys/secret/a.key").read_text())["secret"]
    files = [hosts.folder / "a.invite", *filter(lambda path: path.is_file(), hosts.keys.rglob("*"))]
    assert not any(secret in path.read_text() for path in files)
    assert eventually(lambda: operator.doctor("--name", "a") == "")

    for process in (hub, b):
        process.kill()
        process.wait()
    hosts.coordinator()
    operator.join("b")
    operator.invite("d")
    operator.join("d")
    hosts.reaches("converged", "abcd")

    assert onehop("keys", "--revoke", "a", cwd=hosts.folder).returncode == 0
    hosts.reaches("partial", "bcd")


def test_a_used_expired_or_altered_invitation_is_refused(operator, hosts):
    operator.invite("a", "c")
    operator.invite("b", "--expires", "1s")
    hosts.coordinator()
    operator.join("a")
    hosts.when(lambda result: result.nodes["a"].status != "absent")
    assert "used already" in refusal(finished(operator.join("a", "--keys", "other")))

    expires = json.loads((hosts.folder / "b.invite").read_text())["grant"]["expires"]
    eventually(lambda: time.time() > expires)
    assert "expired" in refusal(finished(operator.join("b")))

    path = hosts.folder / "c.invite"
    path.write_text(path.read_text().replace('"name": "c"', '"name": "d"'))
    assert "has been altered" in refusal(finished(operator.join("c")))


def test_a_key_that_the_operator_has_not_signed_for_is_not_admitted(operator, hosts):
    """All that a coordinator could do alone is to offer the nodes a certificate of its making."""
    operator.invite("a")
    ticket = new_signing_key()
    grant = sign(Grant(name="a", ticket=public_half(ticket), expires=2**40), new_signing_key())
    stolen = json.loads((hosts.folder / "a.invite").read_text())["grant"]
    stolen.pop("type")
    keyring = Keyring(hosts.keys, None)
    for each in (grant, Grant(**stolen)):
        keyring.offer([sign(Certificate(grant=each, public=new_key("a").public), ticket)])
    assert keyring.key_of("a") is None


def test_doctor_names_each_cause(operator, hosts):
    hosts.make_keys()
    flags = ("--name", "a", "--keys", "keys", "--data", "a.csv", "--coordinator", hosts.hub)
    assert "the port is closed" in operator.doctor(*flags)

    named = hosts.hub.replace("127.0.0.1", "hub.invalid")
    said = operator.doctor(*flags, "--coordinator", named, command=with_hosts_file({}))
    assert "hub.invalid" in said
    assert "resolve" in said

    hosts.coordinator()
    hosts.when(lambda result: True)
    assert operator.doctor(*flags) == ""

    (hosts.folder / "other.csv").write_text("x0,z\n1,2\n")
    assert "has no column 'y'" in operator.doctor(*flags, "--data", "other.csv")

    onehop("keys", "--name", "a", "--out", "strange", cwd=hosts.folder)
    public = (hosts.keys / "public" / "coordinator.pub").read_bytes()
    (hosts.folder / "strange" / "public" / "coordinator.pub").write_bytes(public)
    assert "wrong key" in operator.doctor(*flags, "--keys", "strange")

    listening = ("--bind", hosts.addresses["a"], "--advertise", *free_addresses(1))
    hosts.node("a", *listening)
    hosts.when(lambda result: result.nodes["a"].status != "absent")
    assert "wrong advertised address" in operator.doctor(*flags, *listening)
