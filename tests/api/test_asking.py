"""Asking a running node for predictions: over HTTP, by `onehop predict`, and by `Node.push`."""

import asyncio
import json
from http.client import HTTPConnection

import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families

import onehop as api
from protocol.limits import MAX_PREDICT_BYTES
from tests.support.cli import (
    eventually,
    free_addresses,
    free_ports,
    onehop,
    refusal,
    status_when,
    write_job,
)
from tests.support.live import LiveNode, lines
from tests.support.streams import AUTO

TOKEN = "open sesame"


def ask(port, body=None, path="/predict", headers={}):  # noqa: B006
    connection = HTTPConnection("127.0.0.1", port, timeout=30)
    try:
        connection.request("GET" if body is None else "POST", path, body, headers)
        response = connection.getresponse()
        text = response.read().decode()
        return response.status, json.loads(text) if text.startswith("{") else text
    except ConnectionRefusedError:
        return None
    finally:
        connection.close()


@pytest.fixture
def served(spawn, tmp_path):
    def start(text, *flags, **job):
        (port,) = free_ports(1)
        (log := tmp_path / "log").write_text(text)
        node = LiveNode(spawn, tmp_path, f"follow:{log}", "--http", port, *flags, **job)
        eventually(lambda: ask(port, path="/healthz"))
        return node, port

    return start


def test_a_node_answers_rows_in_any_of_a_feeds_formats_and_refuses_others(served):
    node, port = served("x,y\n" + lines(0, 200), learner=AUTO)
    node.when(lambda node: node.rows == 200 and "interval" in node.details)
    for body, expected in (
        ('{"x": 3}', [7]),
        ('[{"X": 3, "y": 0}, {"x": null}, {"other": 1}, {"x": "4"}]', [7, None, None, 9]),
        ('{"air": {"x": 1}}\n{"air": {"x": 2}}', [3, 5]),
        ("air x=5 1700000000000000000", [11]),
        ("\ufeffid;x\r\na;1,5\r\nb;\r\n", [4, None]),
        ("A title\rx,note\r2,a\r", [5]),
        ("[]", []),
    ):
        status, answer = ask(port, body.encode())
        assert (status, answer["predictions"]) == (200, pytest.approx(expected, abs=1e-3)), body
    ends = ask(port, '{"x": 3}', "/predict?interval")[1]["columns"]
    assert ends["lower"][0] <= ends["upper"][0]
    for body, path, words in (
        ('{"z": 3}', "", "the request has no column 'x'"),
        ('{"x": "high"}', "", "the request, row 1, column 'x'"),
        ('{"x": 3', "", "not valid JSON"),
        ('{"a": {"x": 1}, "b": {"x": 2}}', "", "could be any of"),
        ("x,z\n1,2\n1\n", "", "the request, line 3"),
        ('[{"x": 1}, 5, {"x": 2}]', "", "not all objects"),
        ("", "", "no rows"),
        (b"x\n\xff", "", "not UTF-8"),
        ("x\n1", "?intervals", "unknown parameter"),
        ("x\n1", "?horizon=3", "no horizon of 3"),
        ("x\n1", "?probabilities=1", "no probabilities"),
    ):
        status, answer = ask(port, body, "/predict" + path)
        assert (status, words in answer["error"]) == (400, True), (body, answer)
    assert ask(port, "x\n" + "1\n" * MAX_PREDICT_BYTES)[0] == 413
    assert ask(port, '{"x": 3}', headers={"Host": "elsewhere.example"})[0] == 403
    metrics = text_string_to_metric_families(ask(port, path="/metrics")[1])
    assert [len(each.samples) for each in metrics if each.name == "onehop_mse_alone"] == [1]
    assert node.has_read(200).predicted == 0


def test_a_requests_devices_and_stamps_count_as_a_feeds_do(served):
    def points(times):
        values = (("a", 10), ("b", 100))
        return [
            f"m,d={d} y={y + np.sin(t)} {1_700_000_000 + 60 * t}" for t in times for d, y in values
        ]

    learner = {"kind": "rls", "lags": 3, "horizon": 1}
    node, port = served(
        "\n".join(points(range(99))) + "\n", learner=learner, data={"features": None}
    )
    node.when(lambda node: node.rows == 192 and node.mse < 1e-6)
    expected = [None] * 4 + [10 + np.sin(8), 100 + np.sin(8)]
    eventually(
        lambda: (
            ask(port, "\n".join(points([5, 6, 7])))[1]["predictions"]
            == pytest.approx(expected, abs=1e-3)
        )
    )
    assert ask(port, "\n".join(points([0, 10, 20])))[1]["predictions"] == [None] * 6


def test_a_token_guards_predictions_as_it_does_the_status(served, tmp_path):
    (token := tmp_path / "token").write_text(TOKEN)
    node, port = served("x,y\n", "--http-token-file", token)
    bearer = {"Authorization": f"Bearer {TOKEN}"}
    assert [ask(port, *each)[0] for each in (["x\n1"], [None, "/status"])] == [401, 401]
    assert ask(port, "x\n1", headers=bearer)[0] == 503
    (tmp_path / "log").write_text("x,y\n" + lines(0, 20))
    node.when(lambda node: node.estimate == pytest.approx([2, 1]))
    (rows := tmp_path / "rows.csv").write_text("x\n10\n")
    command = ("predict", f"http://127.0.0.1:{port}", rows, "--json")
    assert "needs its token" in refusal(onehop(*command))
    done = onehop(*command, "--http-token-file", token)
    assert (json.loads(done.stdout)["predictions"], done.stderr) == (pytest.approx([21]), "")
    job = tmp_path / "job.toml"
    flags = ("--name", "a", "--job", job, "--feed", "-", "--http", "0.0.0.0:1")
    assert "needs a token" in refusal(onehop("node", *flags))


def test_predict_uses_the_blend_of_the_node_that_it_asks(spawn, tmp_path):
    addresses = dict(zip("ab", free_addresses(2), strict=True))
    data = {"files": None, "features": ["x"]}
    job = write_job(tmp_path, learner=AUTO, data=data, network={"addresses": addresses})
    keys = tmp_path / "keys"
    assert onehop("keys", job, "--out", keys).returncode == 0
    for name, slope in (("a", 2), ("b", -2)):
        rows = "".join(f"{x % 13},{slope * (x % 13)}\n" for x in range(300))
        (log := tmp_path / f"{name}.log").write_text("x,y\n" + rows)
        spawn("node", "--name", name, "--job", job, "--feed", f"follow:{log}", "--keys", keys)
    (table := tmp_path / "rows.csv").write_text("x\n10\n")

    def predicted(name, *flags):
        done = onehop("predict", addresses[name], table, "--json", "--node", name, *flags)
        return done.returncode == 0 and json.loads(done.stdout)["predictions"]

    eventually(lambda: predicted("a", "--keys", keys) == pytest.approx([20], abs=0.01))
    eventually(lambda: predicted("b", "--keys", keys) == pytest.approx([-20], abs=0.01))
    assert not predicted("a", "--timeout", 0.5)


def test_a_batch_node_answers_too(spawn, tmp_path):
    (port,), (address,) = free_ports(1), free_addresses(1)
    (table := tmp_path / "a.csv").write_text("k,y\n" + "p,1\nq,5\n" * 9)
    job = write_job(tmp_path, data={"features": ["k"]}, network={"addresses": {"a": address}})
    spawn("node", "--name", "a", "--job", job, "--data", table, "--http", port)
    status_when(address, lambda result: result.status == "converged")
    assert ask(port, '[{"k": "q"}, {"k": "p"}]')[1]["predictions"] == pytest.approx([5, 1])


def pushing(tmp_path, learner, work, nodes="a", features=("x",)):
    addresses = dict(zip(nodes, free_addresses(len(nodes)), strict=True))
    data = {"files": None, "features": list(features)}
    job = write_job(tmp_path, learner=learner, data=data, network={"addresses": addresses})

    async def run():
        async with api.Node("a", job=job) as node:
            return await work(node)

    return asyncio.run(run())


def test_push_returns_the_prediction_from_before_its_sample(tmp_path):
    async def work(node):
        for x in range(500):
            await node.push([x % 9], 2 * (x % 9) + 1, wait=False)
        asked = [await node.push([20]), await node.push({"x": 4}), await node.push([np.nan], 1)]
        return [*asked, await node.push({"x": 3}, 8), await node.push([3])], node.model

    (*asked, after), model = pushing(tmp_path, {"kind": "rls"}, work)
    assert asked == pytest.approx([41, 9, None, 7], abs=1e-4)
    assert 7.001 < after < 7.1
    assert (model.nodes["a"].rows, model.nodes["a"].predicted) == (501, 3)


@pytest.mark.parametrize("horizon", [2, [1, 5]])
def test_push_returns_the_forecasts_that_are_made_at_its_sample(tmp_path, horizon):
    series = 5 + np.sin(np.arange(105) / 2)

    async def work(node):
        return [await node.push([], y) for y in series[:100]]

    said = pushing(tmp_path, AUTO | {"lags": 2, "horizon": horizon}, work, features=())
    expected = series[101] if horizon == 2 else {1: series[100], 5: series[104]}
    assert (said[0], said[-1]) == (None, pytest.approx(expected, abs=1e-3))


def test_push_does_not_wait_for_a_neighbour_that_never_comes(tmp_path):
    async def work(node):
        async with asyncio.timeout(30):
            return [await node.push([x], x) for x in range(300)]

    assert pushing(tmp_path, {"kind": "rls"}, work, nodes="ab")[:50] == [None] * 50
