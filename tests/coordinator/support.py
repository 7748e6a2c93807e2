"""Made-up reports for a coordinator, and ways to look at what it serves."""

import json
import shutil
import threading
from contextlib import contextmanager, suppress
from http.client import HTTPConnection

import numpy as np
import zmq

from protocol.alarms import ActiveAlarm
from protocol.codec import encode
from protocol.control import Progress, Report
from protocol.result import Result, node_result
from tests.support.cli import eventually, need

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


def each(driver, selector, field="textContent"):
    script = "return [...document.querySelectorAll(arguments[0])].map(e => e[arguments[1]])"
    return driver.execute_script(script, selector, field)


def rows_of(driver, table):
    """Each row of a table, by its headings."""
    script = "return [...byId(arguments[0]).rows].map(r => [...r.cells].map(c => c.textContent))"
    headings, *rows = driver.execute_script(script, table) or [[]]
    return [dict(zip(headings, row, strict=True)) for row in rows]


def alarm(time, kind="quarantine", **fields):
    return ActiveAlarm(**{"kind": kind, "time": time, "message": "it is off", "row": 7} | fields)


def progress(mse=1.0, slope=2.0, **fields):
    """Of a stream that is well past its start."""
    usual = {"status": "running", "parameters": ("x",), "estimate": np.array([slope]), "rows": 500}
    return Progress(**usual | {"mse": mse, "mse_alone": 2.0} | fields)


def report(name, progress):
    fields = {"incarnation": 1, "address": "tcp://127.0.0.1:1", "pid": 1, "assignment": 0}
    return Report(name=name, progress=progress, **fields)


def result_of(**progresses):
    first = next(iter(progresses.values()))
    nodes = {name: node_result(each, 1) for name, each in progresses.items()}
    return Result(status="running", parameters=list(first.parameters), estimate=None, nodes=nodes)


@contextmanager
def reporting(address, progresses):
    """Sends what the dictionary holds, by name, again and again."""
    done = threading.Event()

    def send():
        with zmq.Context() as context, context.socket(zmq.DEALER) as socket:
            socket.linger, socket.immediate, socket.sndtimeo = 0, True, 100
            socket.connect(address)
            while not done.wait(0.1):
                for name, each in list(progresses.items()):
                    with suppress(zmq.Again):
                        socket.send(encode(report(name, each)))

    (thread := threading.Thread(target=send)).start()
    try:
        yield
    finally:
        done.set()
        thread.join()
