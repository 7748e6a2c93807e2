"""The coordinator's HTTP side, and its page in a real browser."""

import json
import os
import shutil
import signal
import socket
import tracemalloc
from contextlib import contextmanager
from http.client import HTTPConnection

import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families

from coordinator.dashboard.history import History
from coordinator.registry import Registry
from coordinator.topology import build_topology
from protocol.control import Progress, Report
from tests.support.cli import (
    eventually,
    free_addresses,
    free_ports,
    need,
    onehop,
    refusal,
    write_job,
    write_parts,
)
from tests.support.simulation import make_job, regression

HOSTILE = '<img src=x onerror="document.title=1">\\'


def get(port, path, method="GET", **headers):
    connection = HTTPConnection("127.0.0.1", port, timeout=10)
    try:
        connection.request(method, path, headers=headers)
        response = connection.getresponse()
        return response.status, response.read().decode()
    except ConnectionRefusedError:
        return 0, "{}"
    finally:
        connection.close()


def status_when(port, condition):
    def look():
        status = json.loads(get(port, "/status")[1])
        return status and condition(status) and status

    return eventually(look, pause=0.1)


def least_rows(status):
    return min(node["rows"] for node in status["nodes"].values())


@pytest.fixture
def port(tmp_path, spawn):
    """Of a stream that is running on three daemons."""
    write_parts(tmp_path, regression([3000] * 3))
    network = {"nodes": [HOSTILE, "b", "c"], "peer_timeout": 1}
    job = write_job(tmp_path, learner={"kind": "rls"}, data={"rate": 30}, network=network)
    spawn("run", job, "--http", *(ports := free_ports(1)))
    status_when(ports[0], least_rows)
    return ports[0]


@contextmanager
def browser():
    need("chromium", "chromedriver")
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    # No name resolves, so the browser can reach nothing but the address that it is given.
    rules = "--host-resolver-rules=MAP * ~NOTFOUND , EXCLUDE 127.0.0.1"
    for flag in (
        "--headless",
        "--no-sandbox",
        "--no-proxy-server",
        "--disable-dev-shm-usage",
        rules,
    ):
        options.add_argument(flag)
    options.set_capability("goog:loggingPrefs", {"browser": "SEVERE"})
    with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as driver:
        yield driver


@pytest.mark.slow
def test_a_browser_sees_a_node_die_and_shows_its_name_as_text(port):
    def each(selector, field="textContent"):
        script = "return [...document.querySelectorAll(arguments[0])].map(e => e[arguments[1]])"
        return driver.execute_script(script, selector, field)

    with browser() as driver:
        driver.get(f"http://127.0.0.1:{port}/")
        eventually(lambda: each("#nodes .badge") == ["running"] * 3)
        assert each("#nodes td:first-child") == [HOSTILE, "b", "c"]
        assert (each("img"), driver.title) == ([], "onehop")
        eventually(lambda: len(each(".trace")) == 2 + 4)
        os.kill(status_when(port, least_rows)["nodes"][HOSTILE]["pid"], signal.SIGKILL)
        eventually(lambda: each("#nodes .badge") == ["lost", "running", "running"])
        assert each("#graph circle.lost") == [f"{HOSTILE}: lost"]
        assert len(each("#graph line.down")) == 2
        assert driver.get_log("browser") == []


@pytest.mark.slow
def test_a_silent_sensor_shows_on_the_page_and_in_the_metrics(tmp_path, spawn):
    (tmp_path / "log").write_text("x,y\n1,3\n2,5\n")
    data = {"files": None, "features": ["x"], "feeds": {"a": "follow:log"}, "silent_after": 0.5}
    (port,) = free_ports(1)
    spawn("run", write_job(tmp_path, learner={"kind": "rls"}, data=data), "--http", port)
    status_when(port, lambda it: least_rows(it) and it["nodes"]["a"]["feed_state"] == "silent")
    metrics = get(port, "/metrics")[1]
    assert 'onehop_feed_state{node="a",state="silent"} 1.0' in metrics
    assert 'onehop_row_age_seconds{node="a"}' in metrics
    with browser() as driver:
        driver.get(f"http://127.0.0.1:{port}/")
        row = eventually(lambda: driver.execute_script("return byId('nodes').innerText"))
        assert "silent" in row
        assert row.strip().endswith("s ago")


@pytest.mark.slow
def test_a_forecasts_errors_are_on_the_page_and_in_the_metrics(tmp_path, spawn):
    (tmp_path / "log").write_text("y\n" + "".join(f"{at * at % 7}\n" for at in range(200)))
    data = {"files": None, "feeds": {"a": "follow:log"}}
    learner = {"kind": "rls", "lags": 1, "horizon": 2}
    (port,) = free_ports(1)
    spawn("run", write_job(tmp_path, learner=learner, data=data), "--http", port)
    node = status_when(port, lambda status: status["nodes"]["a"]["rows"] == 198)["nodes"]["a"]
    keys = ("mse", "mse_alone", "mse_persistence")
    script = "return [...document.querySelectorAll(arguments[0])].map(e => e.innerText).slice(-3)"
    with browser() as driver:
        driver.get(f"http://127.0.0.1:{port}/")
        cells = eventually(lambda: driver.execute_script(script, "#nodes td"))
        assert list(map(float, cells)) == pytest.approx([node[key] for key in keys], rel=0.01)
        assert driver.execute_script(script, "th:not([hidden])") == ["mse", "alone", "persistence"]
    metrics = get(port, "/metrics")[1]
    for key in keys:
        assert f'onehop_{key}{{node="a"}} {node[key]}' in metrics


def test_it_only_reads_and_a_stalled_browser_slows_no_node(port):
    families = {
        each.name: each for each in text_string_to_metric_families(get(port, "/metrics")[1])
    }
    assert all(name.startswith("onehop_") for name in families)
    assert [each.labels["node"] for each in families["onehop_rows"].samples] == [HOSTILE, "b", "c"]
    assert get(port, "/healthz") == (200, "ok\n")
    assert get(port, "/status", "POST")[0] == 405
    assert get(port, "/status", Host="rebound.example")[0] == 403
    assert get(port, "/view?since=x")[0] == 200
    with socket.socket() as stalled:
        stalled.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1)
        stalled.connect(("127.0.0.1", port))
        stalled.sendall(b"GET / HTTP/1.1\r\nHost: localhost\r\n\r\n" * 1000)
        before = least_rows(status_when(port, least_rows))
        status_when(port, lambda status: least_rows(status) > before + 30)


def test_a_token_guards_all_but_the_health_check_and_logs_can_be_json(tmp_path, spawn):
    job = write_job(tmp_path, network={"nodes": ["a"]})
    command = ["coordinator", job, "--bind", *free_addresses(1), "--log-format=json", "--http"]
    assert "needs a token" in refusal(onehop(*command, "0.0.0.0:0", "--insecure"))
    assert "expected HOST:PORT" in refusal(onehop(*command, "localhost"))
    (token := tmp_path / "token").write_text("open sesame\n")
    hub = spawn(*command, port := free_ports(1)[0], "--http-token-file", token)
    eventually(lambda: get(port, "/healthz")[0] == 200)
    for path in ("/", "/view", "/status", "/metrics", "/status?token=open"):
        assert get(port, path)[0] == 401
    assert get(port, "/?token=open+sesame")[0] == 200
    assert (
        json.loads(get(port, "/status", Authorization="Bearer open sesame")[1])["status"]
        == "waiting"
    )
    assert json.loads(hub.stderr.readline())["message"].startswith("dashboard at")
    command[3] = free_addresses(1)[0]
    assert "cannot listen" in refusal(onehop(*command, port))


@pytest.mark.slow
def test_what_the_coordinator_keeps_does_not_grow():
    job, history = make_job(2, 1), History()
    registry = Registry(job, build_topology(job))

    def kept_after(ticks):
        for tick in ticks:
            for name in job.network.nodes:
                progress = Progress(parameters=("x",), estimate=np.ones(1), rounds=tick, mse=1.0)
                fields = {"incarnation": 1, "address": "tcp://127.0.0.1:1", "pid": 1}
                registry.on_message(
                    Report(name=name, assignment=0, progress=progress, **fields), tick
                )
            history.note(registry.result(tick), tick)
        return tracemalloc.get_traced_memory()[0]

    tracemalloc.start()
    try:
        early, late = kept_after(range(900)), kept_after(range(900, 1500))
    finally:
        tracemalloc.stop()
    assert late < 1.15 * early
