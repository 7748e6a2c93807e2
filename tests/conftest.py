import gc
import os
import subprocess

# The matrices are small and the processes many. This must come before NumPy is imported.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest

pytest.register_assert_rewrite("tests.support", "tests.oracles")

from tests.support.cli import ONEHOP, SHARED, lacks  # noqa: E402
from tests.support.hosts import Hosts  # noqa: E402
from tests.support.mosquitto import Mosquitto  # noqa: E402


@pytest.fixture
def spawn():
    """Starts `onehop` commands in the background, and ends them after the test."""
    started = []

    def start(*arguments, command=ONEHOP, **options):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "stdin": subprocess.DEVNULL}
        command = [*command, *map(str, arguments)]
        started.append(subprocess.Popen(command, text=True, **pipes | options))
        return started[-1]

    yield start
    for process in started:
        process.kill()
    for process in started:
        with process:
            pass


@pytest.fixture(scope="session")
def real_data():
    if not (SHARED / "data").is_dir():
        lacks("the real data sets, beside this checkout")


@pytest.fixture
def hosts(tmp_path, spawn):
    return Hosts(tmp_path, spawn)


@pytest.fixture
def broker(tmp_path):
    broker = Mosquitto(tmp_path / "broker")
    broker.start()
    yield broker
    broker.stop()


def pytest_collection_modifyitems(items):
    """Those with a time limit of their own are the longest, and must not be left for last."""
    items.sort(key=lambda item: item.get_closest_marker("timeout") is None)


def pytest_collection_finish():
    """The reference libraries are large, and the collector would look through them all the time."""
    gc.freeze()
