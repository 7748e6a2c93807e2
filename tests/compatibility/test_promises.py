"""Programs written against a release keep working, and what they stored still opens whole."""

import json
import shutil
import urllib.request

import msgpack
import msgspec
import pytest
import zmq

from node_service.service.checkpoint.store import StateFolder
from onehop import load
from protocol.transport.keys import Keyring
from tests.compatibility.surface import public_surface
from tests.support.cli import ROOT, eventually, free_addresses, free_ports, onehop, status_when
from tests.support.live import LiveNode, lines

RELEASED = ROOT / "tests" / "compatibility" / "released"
PREDICTIONS = json.loads((RELEASED / "results" / "predictions.json").read_text())
ESTIMATES = json.loads((RELEASED / "checkpoints" / "estimates.json").read_text())


def lost_from(old, new, path=""):
    """The paths of the values in `old` that `new` lacks or has changed."""
    if not (isinstance(old, dict) and isinstance(new, dict)):
        return [] if old == new else [path]
    lost = [f"{path}/{key}" for key in old if key not in new]
    for key in old.keys() & new.keys():
        lost += lost_from(old[key], new[key], f"{path}/{key}")
    return lost


# The old defaults are still what the new ones choose, wherever they gave a right answer.
CORRECTED_DEFAULTS = {"job cartography.method = 'lasso'", "job power-grid.relaxation_rounds = 5000"}


def test_the_public_surface_has_lost_nothing():
    released = set((RELEASED / "surface.txt").read_text().splitlines())
    released -= CORRECTED_DEFAULTS
    released |= set((RELEASED / "3d94a4d" / "surface.txt").read_text().splitlines())
    assert sorted(released - public_surface()) == []


@pytest.mark.parametrize("kind", PREDICTIONS)
def test_a_released_result_opens_whole_and_predicts_the_same(tmp_path, kind):
    path = RELEASED / "results" / f"{kind}.json"
    saved_again = load(path).save(tmp_path)
    assert lost_from(json.loads(path.read_text()), json.loads(saved_again.read_text())) == []
    predicted = onehop("predict", path, RELEASED / "results" / "rows.csv", "--json")
    assert json.loads(predicted.stdout)["predictions"] == pytest.approx(PREDICTIONS[kind])


def released_state(kind, folder):
    folder.mkdir()
    shutil.copy(RELEASED / "checkpoints" / f"{kind}.json", folder / "checkpoint.json")
    return folder


@pytest.mark.parametrize("kind", ESTIMATES)
def test_a_released_checkpoint_opens_whole(tmp_path, kind):
    state = released_state(kind, tmp_path / "state")
    folder = StateFolder(state, "a")
    opened = json.loads(msgspec.json.encode(folder.read()))
    folder.close()
    stored = json.loads((state / "checkpoint.json").read_text())["checkpoint"]
    assert lost_from(stored, opened) == []


@pytest.mark.parametrize("kind", ESTIMATES)
def test_a_node_resumes_from_a_released_checkpoint(spawn, tmp_path, kind):
    """No coordinator listens, so the job comes from the checkpoint too."""
    state = released_state(kind, tmp_path / "state")
    hub, address = free_addresses(2)
    flags = ("--name", "a", "--coordinator", hub, "--bind", address, "--state", state)
    if kind != "ridge":
        node = spawn("node", *flags, "--feed", f"follow:{tmp_path}/absent.csv")
        result = status_when(address, lambda result: result.estimate)
        assert result.nodes["a"].rows == 40
        assert result.estimate == pytest.approx(ESTIMATES[kind]["after 40 rows"], rel=1e-5)
        node.kill()
        node.wait()
        shutil.copy(RELEASED / "checkpoints" / f"{kind}.json", state / "checkpoint.json")
    spawn("node", *flags, "--data", RELEASED / "checkpoints" / "rows.csv")
    result = status_when(address, lambda result: result.status == "converged")
    assert result.nodes["a"].rows == 60
    # What LMS makes of a row depends on the frame that was in force when it came.
    within = 0.1 if kind == "lms" else 1e-5
    assert result.estimate == pytest.approx(ESTIMATES[kind]["after 60 rows"], rel=within)


def test_released_keys_still_admit_and_refuse(hosts):
    hosts.keys = shutil.copytree(RELEASED / "test-keys", hosts.folder / "keys")
    for secret in (hosts.keys / "secret").iterdir():
        secret.chmod(0o600)
    hosts.plan("ab")
    hosts.coordinator()
    hosts.node("a")
    hosts.node("b")
    assert hosts.reaches("converged", "ab")
    (revoked,) = (hosts.keys / "public").glob("c.*.revoked")
    shutil.copy(revoked, hosts.keys / "public" / "c.pub")
    assert Keyring(hosts.keys, "a").key_of("c") is None


def test_the_status_and_estimate_topics_speak_version_1(spawn, tmp_path):
    (tmp_path / "a.csv").write_text("x,y\n" + lines(0, 50))
    node = LiveNode(spawn, tmp_path, tmp_path / "a.csv")
    node.when(lambda node: node.status == "converged")
    for topic in (b"status\0", b"estimate\0"):
        with zmq.Context() as context, context.socket(zmq.SUB) as socket:
            socket.subscribe(topic)
            socket.connect(node.address)
            assert socket.poll(60_000)
            version, message = msgpack.unpackb(socket.recv().removeprefix(topic))
        assert (version, message["parameters"]) == (1, ["x", "intercept"])
        assert message["estimate"] == pytest.approx([2, 1])


def test_the_http_routes_answer(spawn, hosts):
    (port,) = free_ports(1)
    spawn("coordinator", hosts.job, "--bind", hosts.hub, "--http", port)

    def get(route):
        try:
            with urllib.request.urlopen(f"http://127.0.0.1:{port}{route}") as answer:
                return answer.read().decode()
        except OSError:
            return None

    assert eventually(lambda: get("/healthz")) == "ok\n"
    assert "<html" in get("/")
    assert json.loads(get("/status"))["format"] == 1
    assert "onehop_status" in get("/metrics")
