"""The coordinator's HTTP side, and its page in a real browser."""

import json
import os
import re
import signal
import socket

import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.coordinator.support import HOSTILE, browser, each, get, rows_of, status_when
from tests.support.cli import (
    ROOT,
    eventually,
    free_addresses,
    free_ports,
    onehop,
    refusal,
    write_job,
    write_parts,
)
from tests.support.simulation import regression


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


@pytest.mark.slow
def test_a_browser_sees_a_node_die_and_shows_its_name_as_text(port):
    with browser() as driver:
        driver.get(f"http://127.0.0.1:{port}/")
        eventually(lambda: each(driver, "#nodes td:nth-child(2)") == ["running"] * 3)
        assert each(driver, "#nodes td:first-child") == [HOSTILE, "b", "c"]
        assert (each(driver, "img"), driver.title) == ([], "onehop")
        eventually(lambda: len(each(driver, "svg:has(.trace)")) == 2 + 4)
        os.kill(status_when(port, least_rows)["nodes"][HOSTILE]["pid"], signal.SIGKILL)
        eventually(lambda: each(driver, "#nodes td:nth-child(2)") == ["lost", "running", "running"])
        assert each(driver, "#graph circle.lost") == [f"{HOSTILE}: lost"]
        assert len(each(driver, "#graph line.down")) == 2
        told = {(HOSTILE, "lost"), ("b", "lost neighbour"), ("c", "lost neighbour")}
        eventually(lambda: {(it["node"], it["kind"]) for it in rows_of(driver, "alarms")} == told)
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
        (row,) = eventually(lambda: rows_of(driver, "nodes"))
        assert row["feed"] == "silent"
        assert row["last row"].endswith("s ago")
        eventually(lambda: [it["kind"] for it in rows_of(driver, "alarms")] == ["silent"])


@pytest.mark.slow
def test_a_forecasts_errors_are_on_the_page_and_in_the_metrics(tmp_path, spawn):
    (tmp_path / "log").write_text("y\n" + "".join(f"{at * at % 7}\n" for at in range(200)))
    data = {"files": None, "feeds": {"a": "follow:log"}}
    learner = {"kind": "rls", "lags": 1, "horizon": 2}
    (port,) = free_ports(1)
    spawn("run", write_job(tmp_path, learner=learner, data=data), "--http", port)
    node = status_when(port, lambda status: status["nodes"]["a"]["rows"] == 198)["nodes"]["a"]
    keys = ("mse", "mse_alone", "mse_persistence")
    with browser() as driver:
        driver.get(f"http://127.0.0.1:{port}/")
        (row,) = eventually(lambda: rows_of(driver, "nodes"))
        shown = [float(row[heading]) for heading in ("mse", "alone", "persistence")]
        assert shown == pytest.approx([node[key] for key in keys], rel=0.01)
    metrics = get(port, "/metrics")[1]
    for key in keys:
        assert f'onehop_{key}{{node="a"}} {node[key]}' in metrics


def test_it_only_reads_and_a_stalled_browser_slows_no_node(port):
    families = {
        family.name: family for family in text_string_to_metric_families(get(port, "/metrics")[1])
    }
    assert all(name.startswith("onehop_") for name in families)
    assert [it.labels["node"] for it in families["onehop_rows"].samples] == [HOSTILE, "b", "c"]
    assert get(port, "/healthz") == (200, "ok\n")
    assert get(port, "/status", "POST")[0] == 405
    assert get(port, "/status", Host="rebound.example")[0] == 403
    assert get(port, "/view?since=x")[0] == 200
    for query in ("span=x", "span=-1", "node=", "node=%ff%00"):
        assert [get(port, f"/{route}?{query}")[0] for route in ("view", "history")] == [200, 200]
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
    for path in ("/", "/view", "/history", "/status", "/metrics", "/status?token=open"):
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
def test_a_sensor_that_turns_to_fahrenheit_is_named_and_its_readings_stay_at_home(spawn):
    case = ROOT / "tests" / "cases" / "sensors" / "fahrenheit"
    (port,) = free_ports(1)
    with browser() as driver:
        spawn("run", case / "job.toml", "--set", "data.rate=30", "--http", port)
        status_when(port, least_rows)
        driver.get(f"http://127.0.0.1:{port}/")
        (told,) = eventually(lambda: rows_of(driver, "alarms"))
        assert (told["node"], told["kind"], told["column"]) == ("e", "quarantine", "temperature")
        assert each(driver, "#graph circle.quarantined") == ["e: quarantined"]
        eventually(lambda: int(rows_of(driver, "nodes")[4]["quarantined"]) > 50)
        *sound, faulty = rows_of(driver, "nodes")
        assert [(it["status"], it["quarantined"]) for it in sound] == [("running", "0")] * 4
        assert float(faulty["mse"]) > 10 * float(faulty["alone"])
        driver.find_element("css selector", "#alarms a").click()
        eventually(lambda: each(driver, "#own-errors .period") == [told["what"]])
        assert driver.get_log("browser") == []
    metrics = get(port, "/metrics")[1]
    assert 'onehop_alarm{column="temperature",kind="quarantine",node="e",subject=""} 1.0' in metrics
    served = "".join(get(port, path)[1] for path in ("/status", "/view?node=e", "/history"))
    readings = set(re.findall(r"\d\d\.\d[1-9]", (case / "e.csv").read_text()))
    assert len(readings) > 1000
    assert readings.isdisjoint(re.findall(r"[\d.]+", served))
