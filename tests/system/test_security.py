"""Keys, and peers that misbehave, against real daemons."""

import json
import shutil
import stat
from contextlib import contextmanager

import pytest
import zmq

from protocol.codec import decode, encode
from protocol.control import Progress, Report, ToNode
from protocol.errors import InputError
from protocol.limits import MAX_MESSAGE_BYTES
from protocol.transport import topics
from protocol.transport.curve import dial_securely, guarded_context, serve_securely
from protocol.transport.keys import COORDINATOR, Keyring, make_key, revoke_key
from tests.support.cli import eventually, finished, free_addresses, onehop, refusal, run_json
from tests.support.hosts import PARTS
from tests.support.live import LiveNode
from tests.support.simulation import distance, pooled_fit


@pytest.fixture
def keyed(hosts):
    hosts.plan(peer_timeout=1.5, topology="ring")
    hosts.make_keys()
    hosts.coordinator()
    return hosts


def outsider(hosts, name):
    """A folder with everyone's public keys, and a key for `name` that nobody else has seen."""
    shutil.copytree(hosts.keys / "public", (folder := hosts.folder / "outsider") / "public")
    (folder / "public" / f"{name}.pub").unlink(missing_ok=True)
    make_key(folder, name)
    return folder


@contextmanager
def dialling(kind, address, keyring, peer):
    with zmq.Context() as context, context.socket(kind) as socket:
        socket.linger = 0
        dial_securely(socket, keyring, peer)
        socket.connect(address)
        yield socket


def test_keys_are_private_and_are_made_only_once(hosts):
    hosts.make_keys()
    secrets = {path.name: path.read_text() for path in (hosts.keys / "secret").iterdir()}
    assert sorted(secrets) == ["a.key", "b.key", "c.key", "coordinator.key", "operator.key"]
    assert stat.S_IMODE((hosts.keys / "secret" / "a.key").stat().st_mode) == 0o600
    assert "secret" not in (hosts.keys / "public" / "a.pub").read_text()
    hosts.make_keys()
    assert (hosts.keys / "secret" / "a.key").read_text() == secrets["a.key"]


@pytest.mark.parametrize(
    ("path", "change", "complaint"),
    [
        ("secret/a.key", lambda path: path.chmod(0o644), "open to other users"),
        (
            "secret/a.key",
            lambda path: path.write_text(path.with_stem("b").read_text()),
            "not the secret key of 'a'",
        ),
        (
            "public/b.pub",
            lambda path: path.write_text('{"format":1,"name":"b","public":"xx"}'),
            "not a onehop key",
        ),
        (
            "public/z.pub",
            lambda path: path.write_text(path.with_stem("a").read_text().replace('"a"', '"z"')),
            "same key",
        ),
    ],
)
def test_a_bad_key_file_is_named(tmp_path, path, change, complaint):
    for name in "ab":
        make_key(tmp_path, name)
    change(tmp_path / path)
    with pytest.raises(InputError, match=complaint):
        Keyring(tmp_path, "a")


def test_a_local_run_with_keys(hosts):
    hosts.make_keys()
    files = [hosts.folder / f"{name}.csv" for name in "abc"]
    result = run_json(*files, "--target", "y", "--keys", hosts.keys)
    assert distance(result["estimate"], pooled_fit([PARTS[name] for name in "abc"])) < 1e-6


def test_a_stranger_can_neither_read_nor_write(keyed):
    for name in "ab":
        keyed.node(name)
    keyed.reaches("partial", "ab")
    keys = outsider(keyed, "c")
    for address, flags in ((keyed.hub, ()), (keyed.addresses["a"], ("--node", "a"))):
        asked = ("status", address, "--timeout", 0.5)
        assert "refuses our key" in refusal(onehop(*asked, "--keys", keys, *flags))
        assert "may need --keys" in refusal(onehop(*asked))

    stranger = keyed.node("c", "--keys", keys)
    assert any("refuses our key" in line for line in stranger.stderr)
    assert keyed.reaches("partial", "ab").nodes["c"].status == "absent"


def test_a_wrong_key_and_an_absent_peer_are_told_apart(hosts):
    hosts.plan(peer_timeout=1, addresses={name: hosts.addresses[name] for name in "abc"})
    hosts.make_keys()
    hosts.node("b", "--job", hosts.job)
    hosts.node("a", "--job", hosts.job, "--keys", outsider(hosts, "a"))
    hosts.link_says("b", "a", f"wrong key: {hosts.addresses['a']}")
    hosts.link_says("b", "c", f"nothing answers at {hosts.addresses['c']}")
    hosts.reaches("partial", "b", node="b")


def test_a_member_can_neither_speak_as_another_nor_read_its_envelopes(keyed):
    for name in "abc":
        keyed.node(name)
    keyed.reaches("converged", "abc")
    member, (elsewhere,) = Keyring(keyed.keys, "c"), free_addresses(1)
    with dialling(zmq.DEALER, keyed.hub, member, COORDINATOR) as socket:
        socket.send(
            encode(
                Report(
                    name="b",
                    incarnation=1,
                    address=elsewhere,
                    pid=1,
                    assignment=0,
                    progress=Progress(),
                )
            )
        )
        assert socket.poll(30_000)
        assert "the key of 'c' cannot speak for a node 'b'" in decode(socket.recv(), ToNode).reason

    with dialling(zmq.SUB, keyed.addresses["a"], member, "a") as socket:
        for topic in (
            b"",
            b"to ",
            topics.mailbox("b"),
            topics.announcement("b", elsewhere),
            topics.mailbox("c"),
        ):
            socket.subscribe(topic)
        heard = [socket.recv() for _ in range(10) if socket.poll(30_000)]
    assert [frame.startswith(topics.mailbox("c")) for frame in heard] == [True] * 10


def test_a_member_at_anothers_address_is_not_believed(hosts):
    hosts.plan(peer_timeout=1, addresses={name: hosts.addresses[name] for name in "abc"})
    hosts.make_keys()
    # c takes its own key, relabels it as a's, and listens where a should be.
    shutil.copytree(hosts.keys, forged := hosts.folder / "forged")
    stolen = json.loads((forged / "secret" / "c.key").read_text()) | {"name": "a"}
    (forged / "secret" / "a.key").write_text(json.dumps(stolen))
    hosts.node("a", "--job", hosts.job, "--keys", forged)
    hosts.node("b", "--job", hosts.job)
    hosts.link_says("b", "a", "wrong key")
    hosts.reaches("partial", "b", node="b")


def test_a_key_revoked_at_the_coordinator_is_cut_off_everywhere(keyed):
    # The nodes have their own copy of the keys, as on other hosts.
    shutil.copytree(keyed.keys, theirs := keyed.folder / "theirs")
    for name in "abc":
        keyed.node(name, "--keys", theirs)
    keyed.reaches("converged", "abc")
    with dialling(zmq.SUB, keyed.addresses["a"], Keyring(theirs, "c"), "a") as listening:
        listening.subscribe(topics.mailbox("c"))
        assert listening.poll(30_000)
        with listening.get_monitor_socket(zmq.EVENT_HANDSHAKE_FAILED_AUTH) as refused:
            assert onehop("keys", "--revoke", "c", "--keys", keyed.keys).returncode == 0
            assert refused.poll(30_000)
    assert "revoked" in keyed.reaches("partial", "ab").nodes["a"].links["c"]


def test_a_revoked_key_stays_out_even_if_its_file_comes_back(tmp_path):
    for name in "ab":
        make_key(tmp_path, name)
    public = (tmp_path / "public" / "b.pub").read_text()
    revoke_key(tmp_path, "b")
    (tmp_path / "public" / "b.pub").write_text(public)
    assert Keyring(tmp_path, "a").key_of("b") is None


def test_a_zeromq_feed_can_be_held_to_its_publishers_key(spawn, tmp_path):
    for name in ("a", "sensor"):
        make_key(tmp_path, name)
    (address,), sensor = free_addresses(1), Keyring(tmp_path, "sensor")
    with guarded_context(sensor) as context:
        socket = context.socket(zmq.XPUB)
        serve_securely(socket, sensor)
        socket.bind(address)
        feed = address.replace("tcp", "zmq") + "?publisher=sensor"
        node = LiveNode(spawn, tmp_path, feed, "--keys", tmp_path)
        assert socket.poll(30_000)
        socket.send(b"1,3\n2,5")
        node.when(lambda node: node.rows == 2, keyring=sensor, node="a")


def test_bad_frames_never_crash_a_daemon_and_the_link_works_afterwards(hosts):
    """The test stands between b and a, and passes b's messages on with others among them."""
    hosts.plan("ab", peer_timeout=3, addresses={name: hosts.addresses[name] for name in "ab"})
    (relay,), mailbox = free_addresses(1), topics.mailbox("a")
    with (
        zmq.Context() as context,
        context.socket(zmq.SUB) as source,
        context.socket(zmq.XPUB) as sink,
    ):
        source.linger = sink.linger = 0
        sink.bind(relay)
        source.subscribe(mailbox)
        source.connect(hosts.addresses["b"])
        target = hosts.node("a", "--job", hosts.job, "--set", f"network.addresses.b={relay}")
        hosts.node("b", "--job", hosts.job, "--advertise", relay)

        def subscribed():
            return sink.poll(100) and sink.recv() == b"\x01" + mailbox

        eventually(subscribed)
        sink.send(mailbox + bytes(MAX_MESSAGE_BYTES + 1))
        eventually(subscribed)

        def relay_then(result):
            while source.poll(5):
                frame = source.recv()
                other_version = mailbox + b"\x92\x01" + frame[len(mailbox) + 2 :]
                for each in (frame[:-3], other_version, frame, frame, mailbox + b"\x91" * 5000):
                    sink.send(each)
            return result.status == "converged"

        result = hosts.when(relay_then, "a")
    assert distance(result.estimate, pooled_fit([PARTS["a"], PARTS["b"]])) < 1e-6
    assert result.nodes["a"].dropped.keys() == {"malformed", "version", "stale"}
    target.terminate()
    assert "Traceback" not in finished(target).stderr
