"""The pages in a real browser, served by a real coordinator that is sent made-up reports."""

import time
from types import SimpleNamespace

import pytest

from coordinator.dashboard.history import History
from coordinator.store import open_store
from onehop.jobs.plan import plan_from_file
from tests.coordinator.support import (
    HOSTILE,
    alarm,
    browser,
    each,
    get,
    progress,
    reporting,
    result_of,
    rows_of,
)
from tests.support.cli import eventually, finished, free_addresses, free_ports, write_job

pytestmark = pytest.mark.slow

DAY = 86400
ODD = f"{HOSTILE}&token=#"


@pytest.fixture(scope="module")
def driver():
    with browser() as driver:
        driver.set_window_size(1280, 1200)
        yield driver


@pytest.fixture
def hub(tmp_path, spawn, driver):
    network = {"nodes": ["a", "b", ODD], "peer_timeout": 1}
    job = write_job(tmp_path, learner={"kind": "rls"}, network=network)
    (token := tmp_path / "token").write_text("open sesame")
    (address,), (port,) = free_addresses(1), free_ports(1)
    reports = dict.fromkeys(network["nodes"], progress(feed_state="live", row_age=0.0))

    def start():
        flags = ["--http", port, "--http-token-file", token, "--state", tmp_path / "state"]
        process = spawn("coordinator", job, "--bind", address, *flags)
        eventually(lambda: get(port, "/healthz")[0] == 200)
        return process

    def remember(results):
        """Pairs of a time and a result, as if an earlier coordinator had seen them."""
        with open_store(tmp_path / "state") as store:
            history = History(store, plan_from_file(job, (), local=False).job.fingerprint())
            for when, result in results:
                history.note(result, when)
            history.close()

    def visit(query=""):
        driver.get(f"http://127.0.0.1:{port}/?token=open+sesame&{query}")
        eventually(lambda: each(driver, "#spans a"))

    with reporting(address, reports):
        yield SimpleNamespace(start=start, remember=remember, visit=visit, reports=reports)
    driver.get("about:blank")
    assert [it for it in driver.get_log("browser") if it["source"] != "network"] == []


def levels(driver, chart):
    return [float(text) for text in each(driver, f"{chart} .level")]


def test_a_quarantine_comes_first_and_leads_to_its_nodes_page(hub, driver):
    now = time.time()
    raised = alarm(now - 600, column=HOSTILE, message=f"see {HOSTILE}")
    own = {"local": {HOSTILE: 0.25}, "blend": {"x": 1.5}}
    hub.reports["a"] = progress(alarms=(alarm(now, "a_later_kind"),))
    hub.reports[ODD] = progress(90.0, alarms=(raised,), quarantined=1234, own=own)
    hub.start()
    hub.visit()
    first, second = eventually(lambda: len(rows := rows_of(driver, "alarms")) == 2 and rows)
    assert list(first.values())[:3] == [ODD, "quarantine", HOSTILE]
    assert first["since"].endswith("10 min ago")
    assert (first["what"], second["kind"]) == (raised.message, "a later kind")
    assert each(driver, "#graph circle.quarantined") == [f"{ODD}: quarantined"]
    row = rows_of(driver, "nodes")[2]
    shown = [row[key] for key in ("status", "quarantined", "mse", "alone")]
    assert shown == ["quarantined", "1,234", "90", "2"]
    eventually(lambda: each(driver, "#alarms .trace"))
    assert (each(driver, "img"), driver.title) == ([], "onehop")

    # The link is still there to be clicked after its row has been redrawn.
    link = driver.find_element("css selector", "#nodes tr:last-child a")
    hub.reports[ODD] = progress(80.0, alarms=(raised,), own=own)
    eventually(lambda: rows_of(driver, "nodes")[2]["mse"] == "80")
    link.click()
    eventually(lambda: each(driver, "#heading") == [f"all nodes / {ODD} quarantined"])
    assert each(driver, "#own-errors .period") == [raised.message]
    assert each(driver, "#own-errors .trace.shared")
    assert each(driver, "#own-errors .trace.alone")
    x, local = rows_of(driver, "own-parameters")
    assert (x["its blend"], local["parameter"], local["local"]) == ("1.5", HOSTILE, "0.25")
    assert rows_of(driver, "alarms")[0]["cleared"] == "still active"
    hub.reports[ODD] = progress()
    eventually(lambda: " after " in rows_of(driver, "alarms")[0]["cleared"])
    assert (each(driver, "img"), driver.title) == ([], "onehop")
    hub.visit("node=nobody")
    assert each(driver, "#heading") == ["all nodes / nobody is not a node of this job"]


def test_a_lost_node_has_no_feed_and_its_alarms_are_as_last_heard(hub, driver):
    hub.reports["a"] = progress(feed_state="live", row_age=0.0, alarms=(alarm(time.time()),))
    hub.start()
    hub.visit()
    eventually(lambda: rows_of(driver, "nodes")[0].get("last row") == "0 s ago")
    del hub.reports["a"]
    eventually(lambda: rows_of(driver, "nodes")[0]["status"] == "lost")
    feeds = [(row["feed"], row["last row"]) for row in rows_of(driver, "nodes")]
    assert feeds == [("", ""), ("live", "0 s ago"), ("live", "0 s ago")]
    lost, stale = rows_of(driver, "alarms")
    assert (lost["kind"], lost["since"][-5:]) == ("lost", "s ago")
    assert stale["what"] == "when last heard: it is off"
    hub.visit("node=a")
    assert rows_of(driver, "alarms")[0]["cleared"] == "active when last heard"


def test_an_open_page_and_its_history_outlast_a_restart(hub, driver):
    hub.reports["a"] = progress(5000.0, alarms=(alarm(time.time()),))
    process = hub.start()
    hub.visit("node=a")
    eventually(lambda: 10_000 in levels(driver, "#own-errors"))
    process.terminate()
    assert finished(process).returncode == 0
    eventually(lambda: each(driver, "#status") == ["no answer from the coordinator"])
    hub.reports["a"] = progress(0.05)
    hub.start()
    eventually(lambda: 0.01 in levels(driver, "#own-errors"))
    assert each(driver, "#status") == ["running"]
    assert max(levels(driver, "#own-errors")) == 10_000
    assert " after " in rows_of(driver, "alarms")[0]["cleared"]


def test_a_chart_comes_with_the_first_report_or_alarm_that_calls_for_it(hub, driver):
    hub.reports.clear()
    hub.start()
    hub.visit(f"span={7 * DAY}")
    assert each(driver, "#parameters figure") == []
    hub.reports["a"] = progress()
    eventually(lambda: "500 rows" in each(driver, "#summary")[0])
    assert len(each(driver, "#parameters figure")) == 1
    hub.reports["a"] = progress(alarms=(alarm(time.time()),))
    eventually(lambda: rows_of(driver, "alarms"))
    assert each(driver, "#alarms svg")


def test_days_are_on_a_clock_axis_with_their_spike_and_without_the_start_ups_swing(hub, driver):
    began = time.time() - 5 * DAY
    results = [(began, result_of(a=progress(1e9, -4000.0, rows=2)))]
    results += [(began + 1800 * at, result_of(a=progress())) for at in (*range(1, 99), 200, 201)]
    results.append((began + 1800 * 50 + 1, result_of(a=progress(700.0, 2.9))))
    hub.remember(results)
    hub.start()
    hub.visit()
    assert each(driver, "#spans [aria-current=true]") == ["1 d"]
    driver.find_element("link text", "7 d").click()
    eventually(lambda: each(driver, "#spans [aria-current=true]") == ["7 d"])
    slopes = eventually(lambda: levels(driver, "#parameters"))
    assert (min(slopes), max(slopes), max(levels(driver, "#mse"))) == (2, 3, 1000)
    day = time.localtime(began + 2 * DAY)
    label = time.strftime(f"{day.tm_mday} %b", day)
    assert any(text.startswith(label) for text in each(driver, "#mse .tick"))
    assert len(each(driver, "#mse .trace")) >= 2, "no line crosses the days that were not seen"
