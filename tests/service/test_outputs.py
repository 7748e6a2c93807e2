"""The end of a node's outputs. Their owner may then read them, or remove their folder."""

import os
import shutil
import threading

import pytest

from node_service.data.feeds.address import Address
from node_service.service.outputs.sinks import Outputs
from protocol.events import Sample
from tests.support.cli import events_in, eventually


def samples(count):
    return [Sample("a", 0.0, row, 1.0, None, None) for row in range(count)]


def opened(path):
    """Outputs to one file, and the thread that writes them."""
    before = set(threading.enumerate())
    outputs = Outputs([Address("file", path)], pytest.fail)
    (writer,) = set(threading.enumerate()) - before
    return outputs, writer


def test_closing_does_not_make_again_a_folder_that_was_removed(tmp_path):
    outputs, writer = opened(tmp_path / "out" / "a.jsonl")
    outputs.put(samples(3))
    assert outputs.wait_for(3, within=60)
    shutil.rmtree(tmp_path / "out")
    outputs.close()
    eventually(lambda: not writer.is_alive())
    assert not (tmp_path / "out").exists()


def test_what_is_queued_is_written_and_the_writer_has_ended_when_closing_returns(
    tmp_path, monkeypatch
):
    monkeypatch.setattr("node_service.service.outputs.sinks._CLOSING_SECONDS", 60)
    outputs, writer = opened(tmp_path / "a.jsonl")
    outputs.put(samples(4000))
    outputs.close()
    assert not writer.is_alive()
    assert len(events_in(tmp_path / "a.jsonl", "sample")) == 4000


def test_a_reader_that_has_stopped_does_not_prevent_closing(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    reader = os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK)
    outputs, writer = opened(tmp_path / "pipe")
    outputs.put(samples(20_000))
    closing = threading.Thread(target=outputs.close, daemon=True)
    closing.start()
    eventually(lambda: not closing.is_alive())
    assert writer.is_alive()
    os.set_blocking(reader, True)
    with os.fdopen(reader, "rb") as pipe:
        assert len(pipe.readlines()) == 20_000
