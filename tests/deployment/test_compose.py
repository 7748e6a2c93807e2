"""The Compose files: what they say, and that they really run."""

import itertools
import json
import os
import runpy
import subprocess
from contextlib import contextmanager

import numpy as np
import pytest
import yaml

from tests.support.cli import ROOT, eventually, need, onehop, refusal, write_job, write_parts
from tests.support.containers import docker, need_base_image
from tests.support.simulation import distance, pooled_fit, regression
from tests.support.streams import weighted_fit

PARTS = regression([20, 30, 10])
NAMES = ["a: b", "A $HOME #b", "--yes"]
# Its network has no way out of the machine.
SEALED = '{"networks": {"default": {"internal": true}}}'


@pytest.fixture
def written(tmp_path):
    (folder := tmp_path / "my $data").mkdir()
    write_parts(folder, PARTS)
    job = write_job(folder, network={"nodes": NAMES, "topology": "line"})

    def write(*flags):
        done = onehop("compose", job, "--out", tmp_path / "bed", *flags)
        assert done.returncode == 0, done.stderr
        return tmp_path / "bed" / "docker-compose.yml"

    return write


def test_each_container_gets_only_its_own_data_and_secret(written, tmp_path):
    services = yaml.safe_load(written().read_text())["services"]
    assert list(services) == ["coordinator", "node-a-b", "node-a-home-b", "node-yes"]
    service = services["node-a-home-b"]
    assert "--name=A $$HOME #b" in service["command"]
    assert [each["source"] for each in service["volumes"] if isinstance(each, dict)] == [
        "./keys/public",
        "./keys/secret/A $$HOME %23b.key",
        f"{tmp_path}/my $$data/b.csv",
    ]
    assert all(not each["user"].startswith("0") for each in services.values())


def test_writing_again_keeps_the_keys_and_spares_the_users_files(written, tmp_path):
    key = written().parent / "keys" / "public" / "coordinator.pub"
    before = key.read_text()
    written()
    assert key.read_text() == before
    job = tmp_path / "my $data" / "job.toml"
    assert "so it is left" in refusal(onehop("compose", job, "--out", job.parent))


def test_feeds_get_their_ports_and_their_password(tmp_path):
    feeds = {
        "a": ["tcp://127.0.0.1:7000", "tcp://0.0.0.0:9000"],
        "b": "tcp://0.0.0.0:9000",
        "c": "mqtt://sensor@broker/air",
    }
    data = {"files": None, "features": ["x"], "feeds": feeds}
    job = write_job(tmp_path, learner={"kind": "rls"}, data=data, network={"dial_only": ["c"]})
    assert onehop("compose", job, "--out", tmp_path / "bed", "--insecure").returncode == 0
    services = yaml.safe_load((tmp_path / "bed" / "docker-compose.yml").read_text())["services"]
    a, b, c = (services[f"node-{name}"] for name in "abc")
    assert a["ports"] == ["127.0.0.1:7000:7000", "0.0.0.0:9000:9000"]
    assert {"--feed=tcp://0.0.0.0:7000", "--bind=tcp://0.0.0.0:7001"} <= set(a["command"])
    assert b["ports"] == ["0.0.0.0::9000"]
    assert c["environment"] == ["ONEHOP_MQTT_PASSWORD"]
    assert "--dial-only" in c["command"]


class Project:
    def __init__(self, tmp_path, file, **environment):
        (tmp_path / "sealed.yml").write_text(SEALED)
        self.name = f"onehop{os.getpid()}"
        tool = (
            ["docker", "compose"]
            if docker("compose", "version").returncode == 0
            else ["docker-compose"]
        )
        self._command = [*tool, "-p", self.name, "-f", file, "-f", tmp_path / "sealed.yml"]
        self._environment = (
            os.environ | {"COMPOSE_HTTP_TIMEOUT": "300", "ONEHOP_HTTP_PORT": "0"} | environment
        )

    def __call__(self, *words):
        done = subprocess.run(
            [*self._command, *words], env=self._environment, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr + done.stdout
        return done.stdout.strip()

    @contextmanager
    def up(self):
        try:
            self("up", "-d")
            yield
        finally:
            print(self("logs", "--tail", "15"))
            self("down", "--volumes", "--timeout", "2")

    def metrics(self):
        """Asked from inside, since the sealed network publishes no port."""
        script = (
            "from urllib.request import urlopen; token = open('/keys/http.token').read().strip();"
            "print(urlopen(f'http://127.0.0.1:8000/metrics?token={token}').read().decode())"
        )
        return docker("exec", self("ps", "-q", "coordinator"), "python3", "-c", script).stdout

    def when(self, condition):
        hub = self("ps", "-q", "coordinator")

        def look():
            asked = docker(
                "exec", hub, "onehop", "status", "tcp://127.0.0.1:7000", "--json", "--keys=/keys"
            )
            return (
                asked.returncode == 0 and condition(result := json.loads(asked.stdout)) and result
            )

        return eventually(look, within=120, pause=1)


@pytest.fixture(scope="module")
def image():
    need_base_image()
    if docker("compose", "version").returncode:
        need("docker-compose")
    tag = f"onehop-test-{os.getpid()}"
    arguments = ("--network=none", "--build-arg=BASE_IMAGE=onehop-base", f"--tag={tag}")
    built = docker("build", *arguments, "-f", ROOT / "deploy" / "Dockerfile", ROOT)
    assert built.returncode == 0, built.stdout + built.stderr
    broker = docker("build", *arguments[:2], f"--tag={tag}-broker", ROOT / "deploy" / "testbed")
    assert broker.returncode == 0, broker.stdout + broker.stderr
    yield tag
    docker("image", "rm", tag, f"{tag}-broker")


@pytest.mark.slow
@pytest.mark.timeout(600)
@pytest.mark.containers
def test_the_testbed_reaches_the_pooled_answer_through_a_kill_and_a_cut(image, tmp_path):
    rows = 1500
    compose = Project(
        tmp_path,
        ROOT / "deploy" / "docker-compose.yml",
        ONEHOP_IMAGE=image,
        ROWS=str(rows),
        RATE="25",
    )
    with compose.up():
        result = compose.when(
            lambda result: all(node["rows"] > 30 for node in result["nodes"].values())
        )
        containers = {name: compose("ps", "-q", name) for name in result["nodes"]}
        sensors = compose("ps", "-q", "sensors")
        killed, cut, network = containers["east"], containers["south"], f"{compose.name}_default"
        assert docker("exec", killed, "id", "-u").stdout == "10001\n"
        assert docker("exec", killed, "ls", "/keys/secret").stdout == "east.key\n"

        assert (
            docker("kill", killed).returncode
            == docker("network", "disconnect", network, cut).returncode
            == 0
        )
        compose.when(
            lambda result: (
                {result["nodes"][name]["status"] for name in ("east", "south")} == {"lost"}
            )
        )
        assert docker("start", killed).returncode == 0
        assert docker("network", "connect", "--alias=south", network, cut).returncode == 0

        def has_all(result):
            nodes = result["nodes"]
            is_quiet = all((node["row_age"] or 0) > 5 for node in nodes.values())
            return is_quiet and nodes["north"]["rows"] == nodes["south"]["rows"] == rows

        # A broker keeps nothing for a node until that has first subscribed.
        readings = runpy.run_path(ROOT / "deploy" / "testbed" / "sensors.py")["readings"]
        tables = [
            np.array([list(each.values()) for each in itertools.islice(readings(name), rows)])[
                -node["rows"] :
            ]
            for name, node in compose.when(has_all)["nodes"].items()
        ]
        expected = weighted_fit([(table[:, :-1], table[:, -1]) for table in tables], 0.999)
        compose.when(
            lambda result: all(
                distance(node["estimate"], expected) < 1e-6 for node in result["nodes"].values()
            )
        )

        del containers["west"]  # it has no port at which to be asked

        def health():
            return set(
                docker(
                    "inspect", "-f", "{{.State.Health.Status}}", *containers.values()
                ).stdout.split()
            )

        assert 'onehop_node_up{node="north"} 1.0' in compose.metrics()
        eventually(lambda: health() == {"healthy"}, pause=1)
        assert docker("start", sensors).returncode == 0
        check_a_spoilt_sensor(compose, sensors, containers["north"])


def check_a_spoilt_sensor(compose, sensors, north):
    """As the guide tells it."""

    def alarms(result):
        nodes = result["nodes"].items()
        return [(name, each["kind"]) for name, node in nodes for each in node["alarms"]]

    def turn(action):
        done = docker("exec", sensors, "python3", "/testbed/sensors.py", action, "north")
        assert done.returncode == 0, done.stderr

    compose.when(lambda result: not alarms(result))
    turn("spoil")
    result = compose.when(lambda result: result["nodes"]["north"]["quarantined"] > 100)
    assert alarms(result) == [("north", "quarantine")]
    assert result["nodes"]["north"]["alarms"][0]["column"] == "temperature"
    assert result["estimate"][0] == pytest.approx(-0.8, abs=0.05)
    turn("mend")
    compose.when(lambda result: not alarms(result))
    words = ("onehop", "rejoin", "tcp://127.0.0.1:7000", "--keys=/keys", "--node=north")
    assert docker("exec", north, *words).stdout == "Node 'north' is not in quarantine.\n"


@pytest.mark.slow
@pytest.mark.timeout(400)
@pytest.mark.containers
def test_a_written_testbed_runs(image, written, tmp_path):
    compose = Project(tmp_path, written("--image", image))
    with compose.up():
        result = compose.when(lambda result: result["status"] == "converged")
        assert "onehop_rows_total" in compose.metrics()
    assert list(result["nodes"]) == NAMES
    assert distance(result["estimate"], pooled_fit(PARTS)) < 1e-6
