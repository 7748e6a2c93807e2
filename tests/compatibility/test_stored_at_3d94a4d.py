"""What users stored with commit 3d94a4d still opens whole, and still does its work."""

import json
import shutil
import subprocess

import msgspec
import pytest

from node_service.service.checkpoint.store import StateFolder
from onehop import load
from onehop.jobs.site_files import read_policy
from protocol.transport.keys import Keyring
from tests.compatibility.test_promises import RELEASED, lost_from
from tests.support.cli import (
    finished,
    free_addresses,
    onehop,
    refusal,
    status_when,
    write_job,
)
from tests.support.live import LiveNode, lines

STORED = RELEASED / "3d94a4d"
OUTPUTS = json.loads((STORED / "results" / "outputs.json").read_text())
INVITED_TO = "tcp://127.0.0.1:11987"
BROKER_PORT = 11988


def copied(name, folder):
    """Git does not keep a secret key's mode."""
    copy = shutil.copytree(STORED / name, folder / "stored")
    for secret in (*copy.rglob("secret/*"), *copy.rglob("signing/*")):
        secret.chmod(0o600)
    return copy


def assert_close(found, released):
    if isinstance(released, dict):
        for key, each in released.items():
            assert_close(found[key], each)
    elif isinstance(released, list):
        for pair in zip(found, released, strict=True):
            assert_close(*pair)
    else:
        assert found == (pytest.approx(released, 1e-9) if type(released) is float else released)


@pytest.mark.parametrize("name", OUTPUTS)
def test_a_result_opens_whole_and_gives_the_same_outputs(tmp_path, name):
    path = STORED / "results" / f"{name}.json"
    rows = STORED / "results" / "rows.csv"
    released = OUTPUTS[name]
    saved_again = load(path).save(tmp_path)
    assert lost_from(json.loads(path.read_text()), json.loads(saved_again.read_text())) == []
    assert load(path).summary() == released["summary"]
    predicted = onehop("predict", path, rows, "--json", *released["flags"])
    assert_close(json.loads(predicted.stdout), released["predict"])
    if released["score"]:
        assert_close(json.loads(onehop("score", path, rows, "--json").stdout), released["score"])


@pytest.mark.parametrize("name", ["mqtt-joined", "held", "replay"])
def test_a_checkpoint_opens_whole(tmp_path, name):
    state = copied(f"checkpoints/{name}", tmp_path)
    folder = StateFolder(state, "a")
    opened = json.loads(msgspec.json.encode(folder.read()))
    folder.close()
    stored = json.loads((state / "checkpoint.json").read_text())["checkpoint"]
    assert lost_from(stored, opened) == []


def test_a_node_keeps_its_mqtt_client_and_the_value_that_awaited_its_target(
    spawn, tmp_path, broker
):
    broker.port = BROKER_PORT
    broker.restart()
    state = copied("checkpoints/mqtt-joined", tmp_path)
    client_id = json.loads((state / "mqtt-client.json").read_text())["client_id"]
    node = LiveNode(spawn, tmp_path, broker.url("air/#"), "--state", state, data={"max_age": 1e9})
    node.has_read(20)
    broker.await_subscription("air/#")
    assert client_id in (broker.folder / "log").read_text()
    broker.publish([("air/y", "41")])
    node.has_read(21)
    node.when(lambda node: node.estimate == pytest.approx([2, 1]))


def test_rows_that_a_policy_held_back_are_learnt(spawn, tmp_path):
    """The checkpoint has learnt 12 rows and holds 7. The policy lets out 12 at a time."""
    flags = ("--state", copied("checkpoints/held", tmp_path), "--policy", STORED / "policy.toml")
    node = LiveNode(spawn, tmp_path, "-", *flags, stdin=subprocess.PIPE)
    node.has_read(12)
    node.process.stdin.write(lines(19, 5))
    node.process.stdin.flush()
    node.has_read(24)
    node.when(lambda node: node.estimate == pytest.approx([2, 1]))


def test_a_replay_goes_on_past_its_bad_lines_and_a_change_of_header(spawn, tmp_path):
    state = copied("checkpoints/replay", tmp_path)
    node = LiveNode(spawn, tmp_path, state / "rows.csv", "--state", state)
    ended = node.when(lambda node: node.status == "converged")
    assert (ended.rows, ended.skipped) == (37, 4)
    assert ended.estimate == pytest.approx([2, 1])


def test_a_policy_keeps_every_rule():
    assert msgspec.structs.asdict(read_policy(STORED / "policy.toml")).items() >= {
        ("learners", ("rls", "least-squares")),
        ("columns", ("x", "y", "age", "ward", "shift")),
        ("min_rows", 10),
        ("min_group_rows", 3),
        ("max_parameters_per_row", 0.5),
        ("require_masking", False),
        ("min_new_rows", 12),
    }


def masked_run(spawn, stored, sites):
    """The job whose sums are in the stored ledgers, with `b` adding to its stored audit log."""
    addresses = dict(zip("abc", free_addresses(3), strict=True))
    data = {"features": ["age", "ward", "shift"], "levels": {"shift": ["day", "night"]}}
    job = write_job(
        stored,
        data=data | {"files": None},
        privacy={"masked": True},
        network={"addresses": addresses, "topology": "ring"},
    )
    for name in addresses:
        flags = ["--keys", stored / "test-keys", "--state", stored / name]
        flags += ["--audit", stored / "audit.jsonl"] if name == "b" else []
        spawn("node", "--name", name, "--job", job, "--data", sites / f"{name}.csv", *flags)
    return status_when(
        addresses["b"],
        lambda result: result.status in ("converged", "failed"),
        keyring=Keyring(stored / "test-keys", None),
        node="b",
    )


def test_a_ledger_knows_the_same_sums_again_and_an_audit_log_goes_on(spawn, tmp_path):
    stored = copied("masking", tmp_path)
    assert masked_run(spawn, stored, STORED / "sites").status == "converged"
    ledger = "b/masked-sums.json"
    assert (stored / ledger).read_text() == (STORED / "masking" / ledger).read_text()
    earlier = (STORED / "masking" / "audit.jsonl").read_text()
    log = (stored / "audit.jsonl").read_text()
    assert log.startswith(earlier)
    old, new = (list(map(json.loads, each.splitlines())) for each in (earlier, log[len(earlier) :]))
    assert {each["kind"] for each in new} >= {each["kind"] for each in old} - {"status"}
    assert {(each["format"], *each) for each in new} == {(1, *old[0])}


def test_a_ledger_still_refuses_a_sum_that_differs_by_one_row(spawn, tmp_path):
    sites = shutil.copytree(STORED / "sites", tmp_path / "sites")
    (sites / "c.csv").write_text("".join((sites / "c.csv").read_text().splitlines(True)[:-1]))
    result = masked_run(spawn, copied("masking", tmp_path), sites)
    assert result.status == "failed"
    assert "differed only in 'c'" in result.reason


def test_a_run_saves_the_ledger_that_the_release_saved(spawn, tmp_path):
    stored = copied("masking", tmp_path)
    for name in "abc":
        (stored / name / "masked-sums.json").unlink()
    assert masked_run(spawn, stored, STORED / "sites").status == "converged"
    for ledger in (f"{name}/masked-sums.json" for name in "abc"):
        written = json.loads((stored / ledger).read_text())
        assert written == json.loads((STORED / "masking" / ledger).read_text())


def test_invitations_certificates_and_revocations_still_admit_and_refuse(spawn, tmp_path):
    """`a` has joined, `b` has only been invited, and `c` has been revoked."""
    stored = copied("invitations", tmp_path)
    network = {"nodes": ["a", "b", "c"], "topology": "complete", "peer_timeout": 1}
    job = write_job(stored, data={"files": None, "features": ["age"]}, network=network)
    spawn("coordinator", job, "--bind", INVITED_TO, "--keys", stored / "test-keys")

    def join(name, keys):
        flags = ("--data", STORED / "sites" / f"{name}.csv", "--bind", *free_addresses(1))
        return spawn("join", f"{name}.invite", *flags, "--keys", keys, cwd=stored)

    join("a", "a-test-keys")
    join("b", "b-test-keys")
    keyring = Keyring(stored / "test-keys", None)
    result = status_when(INVITED_TO, lambda result: result.status == "partial", keyring=keyring)
    assert [node.rows for node in result.nodes.values()] == [30, 30, 0]
    assert keyring.key_of("c") is None
    assert "used already" in refusal(finished(join("a", "other-keys")))
    assert "the coordinator refuses" in refusal(finished(join("c", "other-keys-for-c")))
