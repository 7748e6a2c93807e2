"""From what devices send to rows."""

import json
import random

import numpy as np
import pytest

from node_service.data.feeds.payloads.assembly import Assembler
from node_service.data.feeds.payloads.detection import parts_of_message
from node_service.data.feeds.payloads.join import Arrival
from node_service.data.feeds.payloads.reader import PayloadReader
from node_service.data.feeds.schema import Schema
from node_service.data.feeds.sources.base import Lines
from node_service.data.feeds.sources.zeromq import topic_length
from node_service.data.feeds.survey import Survey
from protocol.job import Data
from protocol.limits import MAX_FIELDS, MAX_NESTING
from tests.support.cli import ROOT, run_json, write_job

CASES = sorted((ROOT / "tests/cases/streams/payloads").iterdir())


class Messages:
    def __init__(self, *columns, **settings):
        """The last of the columns is the target."""
        columns = columns or ("x", "y")
        self.assembler = Assembler(Schema(Data(target=columns[-1], **settings), columns))
        self._reader = PayloadReader(self.assembler)

    def rows(self, *messages, at=0.0):
        """The whole rows that come of each payload, or (topic, payload)."""
        rows = []
        for message in messages:
            topic, payload = ("a/b", message) if isinstance(message, str) else message
            parts = parts_of_message(payload)
            ticks = self._reader.read(parts, [topic] * len(parts), Arrival(0, at))
            rows += [row for row in ticks.values.tolist() if not np.isnan(row).any()]
        return rows


@pytest.mark.parametrize(
    ("columns", "payload", "rows"),
    [
        (("a.b c", "d.e/f"), '{"a": {"b c": 1}, "d": {"e/f": 2}}', [[1, 2]]),
        (("pm2.5", "in.°C"), '{"pm2.5": 1, "in": {"°C": 2}}', [[1, 2]]),
        (("v.0", "v[2]"), '{"v": [1, 9, 2]}', [[1, 2]]),
        (("x", "y"), '[{"x": 1, "y": 2}, {"x": 3, "y": 4}]', [[1, 2], [3, 4]]),
        (("x", "y"), '{"x": 1, "all": [{"y": 2}, {"y": 4}]}', [[1, 2], [1, 4]]),
        (("x", "y"), '{"x": true, "y": "OFF"}', [[1, 0]]),
        (("x", "y"), '{"x": 1, "y": 2}\0', [[1, 2]]),
        (("x", "y"), "1,2\0", [[1, 2]]),
        (("x", "y"), "2026-12-21T08:00:00Z,1,2", [[1, 2]]),
        (("x", "y"), "1797840000;1;2", [[1, 2]]),
        (("x", "y"), '[{"bv": 10, "n": "x", "v": 1}, {"n": "y", "v": 2}]', [[11, 12]]),
        (
            ("x", "y"),
            '[{"n": "y", "v": 2}, {"n": "y", "t": 1, "v": 4}, {"n": "x", "vb": true},'
            ' {"n": "x", "t": 1, "v": 0}]',
            [[1, 2], [0, 4]],
        ),
        (("x 1", "y"), 'm\\ 1,t=a\\,b x\\ 1=1i,s="y=9, ",y=2.5e0 1797840000', [[1, 2.5]]),
        (("x", "y"), "m x=t,y=2u\nm x=F,y=4", [[1, 2], [0, 4]]),
    ],
)
def test_a_payload_gives_its_rows(columns, payload, rows):
    assert Messages(*columns).rows(payload) == rows


def test_a_forced_format_reads_no_other():
    payloads = ('{"x": 1, "y": 2}', "m x=3,y=4", "5,6")
    read = [Messages(format=form).rows(*payloads) for form in ("json", "influx", "csv")]
    assert read == [[[1, 2]], [[3, 4]], [[5, 6]]]


def test_a_name_that_fits_two_fields_takes_neither():
    messages = Messages()
    assert messages.rows('{"in": {"x": 1}, "out": {"x": 5}, "y": 2}') == []
    assert "'in.x', 'out.x': give its whole path" in next(iter(messages.assembler.warnings))


def test_the_target_makes_a_row_from_values_that_are_fresh():
    messages = Messages(max_age=60)
    assert messages.rows(("s/y", "9"), ("s/x", "1"), ("s/x", "2"), ("s/y", "3"), at=10) == [[2, 3]]
    assert messages.rows(("s/y", "4"), at=69) == [[2, 4]]
    assert messages.rows(("s/y", "5"), at=71) == []
    assert "data.max_age" in next(iter(messages.assembler.warnings))


def test_devices_under_one_wildcard_keep_their_own_values_and_headers():
    bare = [("one/x", "1"), ("two/x", "10"), ("one/y", "2"), ("two/y", "20")]
    assert Messages().rows(*bare) == [[1, 2], [10, 20]]
    csv = [("one", "x,y"), ("two", "y;x"), ("one", "1,2"), ("two", "20;10")]
    assert Messages().rows(*csv) == [[1, 2], [10, 20]]


@pytest.mark.parametrize(
    ("extra", "limit"),
    [("[" * MAX_NESTING + "]" * MAX_NESTING, "nesting"), (str([0] * MAX_FIELDS), "fields")],
    ids=["deep", "wide"],
)
def test_a_payload_past_a_limit_is_skipped_by_name(extra, limit):
    messages = Messages()
    assert messages.rows(f'{{"x": 1, "y": 2, "z": {extra}}}') == []
    assert limit in messages.assembler.why_no_row()


@pytest.mark.parametrize("case", CASES, ids=lambda path: path.stem)
def test_fuzzed_payloads_never_raise_or_give_an_infinity(case):
    chance = random.Random(0)
    messages = Messages("temperature", "humidity", "power")
    survey = Survey("auto")
    sent = [line.split(" ", 1) for line in case.read_text().splitlines()]
    pieces = [*'{}[]",:= \\\n\0-e.', "null", "1e999", "NaN", "\\ud800", "9" * 400, "[" * 40, "true"]
    count = 0
    for _ in range(600):
        topic, payload = chance.choice(sent)
        for _ in range(chance.randrange(4)):
            at = chance.randrange(len(payload) + 1)
            payload = payload[:at] + chance.choice(pieces) + payload[at + chance.randrange(6) :]
        rows = messages.rows((topic, payload))
        survey.read(Lines([payload], topics=[topic]))
        assert np.isfinite(rows).all()
        count += len(rows)
    assert count
    json.dumps([messages.assembler.why_no_row(), *survey.fields()], ensure_ascii=False).encode()


@pytest.mark.parametrize(
    ("first", "topic"),
    [
        (b"room1 1,2", b"room1"),
        (b"room1/a 1,2", b"room1/a"),
        (b'room1{"x": 1}', b"room1"),
        (b"room10 1,2", None),
        (b"room1-b 1,2", None),
    ],
)
def test_a_zeromq_topic_is_matched_whole(first, topic):
    assert topic_length(b"room1", first, has_more_frames=False) == (topic and len(topic))


def test_a_recorded_feed_replays_to_its_last_line(tmp_path):
    """That line has a key called `Total`, and is no table's total."""
    files = str(ROOT / "tests/cases/streams/payloads/tasmota.txt")
    data = {"files": files, "target": "power", "features": ["temperature", "humidity"]}
    result = run_json(write_job(tmp_path, learner={"kind": "rls"}, data=data), "--simulate")
    assert result["estimate"] == pytest.approx([5, -2, 100], abs=1e-4)
    assert result["nodes"]["tasmota"]["rows"] == 30
