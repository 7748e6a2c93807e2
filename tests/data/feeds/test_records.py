"""From a feed's bytes to ticks."""

import random

import numpy as np
import pytest

from node_service.data.feeds.payloads.assembly import Assembler
from node_service.data.feeds.payloads.reader import PayloadReader
from node_service.data.feeds.schema import Schema
from node_service.data.tables.lines import Splitter
from protocol.job import Data
from protocol.limits import MAX_LINE_LENGTH

ROWS = [[1.5, -2.0], [3.0, 0.25]]


def read(content, is_file=False, piece=5, **settings):
    """The rows, with None for a broken line, when the bytes come a `piece` at a time."""
    content = content if isinstance(content, bytes) else content.encode()
    splitter, records = (
        Splitter(),
        PayloadReader(Assembler(Schema(Data(**settings), ["x", "y"])), is_file),
    )
    batches = [splitter.feed(content[at : at + piece]) for at in range(0, len(content), piece)]
    ticks = [records.read(lines) for lines in [*batches, splitter.finish(whole=is_file)]]
    pairs = (pair for each in ticks for pair in zip(each.values.tolist(), each.broken, strict=True))
    return [None if broken else row for row, broken in pairs]


def test_a_feeds_header_may_be_in_a_code_page():
    records = PayloadReader(Assembler(Schema(Data(code_page=1251), ["вес"])), is_file=True)
    lines = Splitter().feed("рост;вес\n1;2\n".encode("cp1251"))
    assert records.read(lines).values.tolist() == [[2]]


FORMS = {
    "header": "y,note,x\n-2,a,1.5\n0.25,b,3\n",
    "spreadsheet": "Our data\r\n\r\n X ;Y;;\r\n1,5;-2;;\r\n;;;\r\n3;0,25;;\r\n".encode("utf-16"),
    "white space": "# x y\n 1.5  -2\n# a remark\n3\t0.25",
    "JSON": '{"x": 1.5, "y": -2, "at": "noon"}\n\n{"Y": "0.25", "x": 3}\n',
    "the header changes": "x,y\n1.5,-2\ny,x\n0.25,3\n",
    "mixed": 'x,y\n1.5,-2\n{"x": 3, "y": 0.25}\n',
}


@pytest.mark.parametrize("piece", [1, 5, 1000])
@pytest.mark.parametrize("content", FORMS.values(), ids=FORMS)
def test_every_form_reads_alike(content, piece):
    assert read(content, True, piece) == ROWS


def test_rows_under_a_header_that_lacks_a_column_are_not_read_by_the_last():
    rows = read("x,z,y\n1.5,0,-2\ny,z,w\n7,0,8\ny,x,z\n0.25,3,0\n", is_file=True)
    assert [row for row in rows if row and not np.isnan(row).any()] == ROWS
    assert len(rows) == 3


def test_with_no_header_a_line_is_the_features_then_the_target():
    assert read("1.5,-2\n3,0.25\n") == ROWS
    assert read("noon -2 1.5\none 0.25 3\n", columns=("at", "y", "x")) == ROWS


@pytest.mark.parametrize(
    "line",
    [
        "NaN,1",
        "inf,1",
        "1e999,1",
        "1e101,1",
        "oops,1",
        ",1",
        '{"x": NaN, "y": 1}',
        '{"x": [1], "y": 1}',
        '{"y": 1}',
    ],
)
def test_a_row_with_a_bad_value_is_a_gap(line):
    first, gap, last = read(f"x,y\n1.5,-2\n{line}\n3,0.25\n")
    assert [first, last] == ROWS
    assert np.isnan(gap[0])


@pytest.mark.parametrize(
    "line",
    [
        "1",
        "1,2,3",
        '"1,2',
        '{"x": 1, "y"',
        '{"other": 1}',
        "\0\0\0",
        '{"x":' * 50_000,
        "1," + "2" * MAX_LINE_LENGTH,
    ],
    ids=lambda line: line[:12].replace("\0", "0"),
)
def test_a_broken_line_spoils_only_itself(line):
    assert read(f"x,y\n1.5,-2\n{line}\n3,0.25\n", piece=2**14) == [ROWS[0], None, ROWS[1]]


def test_a_half_written_line_is_not_believed():
    assert read("1.5,-2\n3,0.2") == [ROWS[0], None]


def test_random_bytes_never_raise_or_give_an_infinity():
    chance = random.Random(0)
    for _ in range(300):
        noise = bytes(chance.choices(b'0123456789,,,;..e-"{}:xy\n\n\r \xff\0', k=300))
        rows = [row for row in read(b"x,y\n" + noise + b"\nx,y\n3,4\n", piece=64) if row]
        assert rows[-1] == [3, 4]
        assert not np.isinf(rows).any()


@pytest.mark.parametrize(
    "odd", ["7,8", "-200,1", "NA,1", "inf,1", "1_0,1", "0x10,1", "1,2,3", '"3",4', "nan,1"]
)
def test_many_lines_at_once_read_as_they_do_one_by_one(odd):
    content = "y,x\n" + "1.5,-2\n" * 200 + odd + "\n" + "3,0.25\n" * 200
    at_once, singly = (read(content, piece=size, missing=(-200,)) for size in (700, 1))
    assert repr(at_once) == repr(singly)
    assert len(at_once) == 401
