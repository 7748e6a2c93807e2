import gzip

import numpy as np
import pytest

from node_service.data.tables.profile import profile_of
from node_service.data.tables.table import Table
from protocol.errors import InputError
from protocol.job import Data
from protocol.limits import MAX_LINE_LENGTH

CLEAN = "size,note,été\n1.5,one,-2\n1250,two words,0.25\n"
VALUES = [[-2, 1.5], [0.25, 1250]]


@pytest.fixture
def read(tmp_path):
    def read(content, columns=("été", "size"), **settings):
        path = tmp_path / "site.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        blocks = Table(path, Data(**settings), columns).blocks(columns)
        return [row for block in blocks for row in block.values.tolist()]

    return read


FORMS = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "white space": '  size   note \t été\n 1.5 one -2 \n1250\t"two words"  0.25',
    "gzip": gzip.compress(CLEAN.encode()),
    "other order": "été,size\n-2,1.5\n0.25,1250\n",
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 unmarked": CLEAN.encode("utf-16-le"),
    "gzipped UTF-16": gzip.compress(CLEAN.encode("utf-16")),
    "Windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "old Mac": CLEAN.replace("\n", "\r"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "Excel hint": "sep=;\n" + CLEAN.replace(",", ";"),
    "title": "Report on size, 2024\n\n" + CLEAN,
    "padded title": "Report,,\n,,\n" + CLEAN,
    "empty rows": "\n" + CLEAN.replace("\n", "\n\n,,\n"),
    "trailing columns": CLEAN.replace("\n", ",,\n"),
    "header case": CLEAN.replace("size,note,été", " Size , NOTE , ÉTÉ "),
    "padded cells": CLEAN.replace(",", " , "),
    "quotes": '"size","note","été"\n"1.5","a, ""b""\nc","-2"\n"1,250.0","","0.25"\n',
    "comments": "# made today\n" + CLEAN + "# the end\n",
    "NumPy header": "# size été\n1.5 -2\n1250 0.25\n",
    "index column": ",size,été\n0,1.5,-2\n1,1250,0.25\n",
    "hash labels": "id,size,été\n#1,1.5,-2\n#2,1250,0.25\n",
    "true minus": CLEAN.replace("-", "\N{MINUS SIGN}"),
}


@pytest.mark.parametrize("content", FORMS.values(), ids=FORMS)
def test_every_form_reads_alike(read, content):
    assert read(content) == VALUES


@pytest.mark.parametrize(
    "marker", ["", "NA", "n/a", "NaN", "null", "?", " ", "#N/A", "-200.0", "off"]
)
def test_missing_values(read, marker):
    rows = read(f"size,été\n{marker},1\n2,3\n", missing=(-200, "OFF"))
    np.testing.assert_array_equal(rows, [[1, np.nan], [3, 2]])


@pytest.mark.parametrize(
    "content", ["1.5 -2\n1250 .25\n", "1,5;-2\n1250;0,25", "size,été\n1.5,-2\n1250,.25"]
)
def test_columns_name_a_file_with_no_header(tmp_path, content):
    (path := tmp_path / "bare").write_text(content, encoding="utf-8")
    (block,) = Table(path, Data(columns=("size", "été")), ()).blocks(["été", "size"])
    assert block.values.tolist() == VALUES


def test_a_single_column_with_decimal_commas(read):
    assert read("y\n1,5\n2,25\n", ["y"]) == [[1.5], [2.25]]


def test_column_names_may_be_numbers(read):
    assert read("0,1,2\n1,0,5\n7,8,9\n", ["1", "0"]) == [[0, 1], [8, 7]]


def test_the_decimal_mark_can_be_stated(read):
    content = "size;été\n1,250;2\n"
    assert read(content, decimal=",") == [[2, 1.25]]
    assert read(content, decimal=".") == [[2, 1250]]


@pytest.mark.parametrize(("code_page", "name"), [(1251, "вес"), (936, "女"), (932, "表")])
def test_a_code_page_can_be_stated_and_unicode_is_still_read(read, code_page, name):
    # By chance, the first line in 936 is valid UTF-8 too.
    text = f"{name},b\n1,{name}§\n"
    for encoding in (f"cp{code_page}", "utf-8", "utf-16"):
        assert read(text.encode(encoding), [name], code_page=code_page) == [[1]]
    with pytest.raises(InputError, match=r"may need data\.code_page"):
        read(text.encode(f"cp{code_page}"), [name])


REFUSALS = [
    ("size,été\n1,2\n\n3,abc\n", "line 4, column 'été': 'abc' is not a number"),
    ("size,été\n" + "1,2\n" * 9000 + "x,2\n", "line 9002, column 'size'"),
    ("size,été\n1_0,2\n", "'1_0' is not a number"),
    ("size,été\ninf,2\n", "'inf' is past the limit"),
    ("size;été\n1,250;2\n", "can be read two ways"),
    ("size;été\n1,5;2.5\n", "does not fit"),
    ("size,été\n1,2\n1,5,2\n3,4\n", "line 3: 3 values, but the header has 2"),
    ("size été z\n1 2 3\n1 2\n4 5 6", "line 3: 2 values, but the header has 3"),
    ('size,été,z\n1,2,a\n1,2,"open\n3,4,b\n', "line 3: a quote is not closed"),
    ("sise,été\n1,2\n", "no column 'size': did you mean 'sise'"),
    ("size,été,size\n1,2,3\n", "more than one column 'size'"),
    ("1,2\n3,4\n", "name its columns in data.columns"),
    ("site,size,été\na,1,2\nTotal,1,2\n", "line 3: the last row is labelled 'Total'"),
    ("", "is empty"),
    ("size,été\n" + "1" * (MAX_LINE_LENGTH + 1), "line 2: past the limit"),
    (gzip.compress(CLEAN.encode())[:-9], "damaged or cut short"),
    (b"PK\x03\x04\x14\x00\x06\x00", "cannot be read as an Excel workbook"),
    (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", "save it as CSV"),
    (b"\x89PNG\r\n\x1a\n\x00\x00", "not a text file"),
]


@pytest.mark.parametrize(("content", "complaint"), REFUSALS, ids=[each for _, each in REFUSALS])
def test_what_cannot_be_read_is_named(read, content, complaint):
    with pytest.raises(InputError, match=complaint) as caught:
        read(content)
    assert "site.csv" in str(caught.value)


def test_a_column_is_numeric_if_it_holds_any_number(tmp_path):
    rows = "a,,2020-01-01,oops,\n" + "b,,2020-01-02,1,\n" * 1500 + "c,7,2020-01-03,2,\n"
    (path := tmp_path / "site.csv").write_text("word,late,date,typo,void\n" + rows)
    kinds = {each.name: each.kind.name for each in profile_of(Table(path, Data(), ()))}
    assert kinds == {
        "word": "TEXT",
        "late": "NUMBER",
        "date": "TIME",
        "typo": "NUMBER",
        "void": "EMPTY",
    }


@pytest.mark.parametrize(
    "later", ["size;été\n" + "1;2\n" * 9, "a,b,c,d,e,size,été\n" + "0,0,0,0,0,1,2\n" * 9]
)
def test_rows_before_a_second_header_are_not_taken_for_a_title(read, later):
    with pytest.raises(InputError, match=r"line 4: .* but the header has 3"):
        read(CLEAN + later)
