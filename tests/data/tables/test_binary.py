"""Parquet, Excel and NumPy files, and sites that each write their table differently."""

import io

import numpy as np
import pandas as pd
import pytest

import onehop
from node_service.data.tables.table import Table
from protocol.job import Data
from tests.support.cli import SHARED, needs_real_data, run_json, write_job
from tests.support.simulation import distance, pooled_fit, regression

PARTS = regression([40] * 7, width=2)
FRAMES = [pd.DataFrame({"x0": x[:, 0], "x1": x[:, 1], "y": y}) for x, y in PARTS]


@pytest.mark.parametrize("kind", ["least-squares", "rls"])
def test_every_site_may_write_its_file_its_own_way(tmp_path, kind):
    (folder := tmp_path / "sites").mkdir()
    a, b, c, d, e, f, g = FRAMES
    a.set_axis(np.arange(40) ** 2).to_parquet(folder / "a.parquet")
    with pd.ExcelWriter(folder / "b.xlsx") as book:
        b.set_axis([" X0", "X 1", "Y"], axis=1).to_excel(book, startrow=2, index=False)
        book.book.active["A1"] = "Readings, site b"
        book.book.create_sheet("blank")
    np.save(folder / "c.npy", c.to_records(index=False))
    d[["y", "x1", "x0"]].to_csv(
        folder / "d.csv", sep=";", decimal=",", index=False, encoding="utf-16"
    )
    e.assign(note="café").to_csv(
        folder / "e.csv", index=False, encoding="cp1252", lineterminator="\r"
    )
    f.to_csv(folder / "f.tsv.gz", sep="\t", index=False, encoding="utf-8-sig")
    rows = g.to_csv(index=False, lineterminator=",,\r\n")
    (folder / "g.csv").write_text(f"Site g\n\n{rows}#N/A,1,2,,\n,,,,\n")
    learner = {"kind": kind} | ({"forgetting": 1} if kind == "rls" else {})
    result = run_json(write_job(tmp_path, learner=learner, data={"files": "sites/*"}), "--simulate")
    assert distance(result["estimate"], pooled_fit(PARTS)) < 1e-6
    assert [node["rows"] for node in result["nodes"].values()] == [40] * 7


def read(path, wanted, **data):
    return np.vstack([each.values for each in Table(path, Data(**data), wanted).blocks(wanted)])


def test_a_bare_array_has_numbered_columns_unless_the_job_names_them(tmp_path):
    np.save(path := tmp_path / "a.npy", [[1.25, np.nan], [3, 4]])
    np.testing.assert_array_equal(read(path, ["x1"]), [[np.nan], [4]])
    np.testing.assert_array_equal(read(path, ["p"], columns=("p", "q"), decimal=","), [[1.25], [3]])


def test_numbers_held_as_text_in_a_sheet_are_read_as_text_is(tmp_path):
    pd.DataFrame({"x": [1.125, "1,250", 2.5]}).to_excel(path := tmp_path / "a.xlsx", index=False)
    assert read(path, ["x"], decimal=",").ravel().tolist() == [1.125, 1.25, 2.5]
    assert read(path, ["x"], decimal=".").ravel().tolist() == [1.125, 1250, 2.5]
    with pytest.raises(onehop.InputError, match=r"line 3, column 'x': '1,250' can be read two"):
        read(path, ["x"])
    pd.DataFrame({"x": [1.125, "1.250", "2,5"]}).to_excel(path, index=False)
    assert read(path, ["x"]).ravel().tolist() == [1.125, 1250, 2.5]


def test_a_replayed_sheet_keeps_its_numbers_whatever_the_decimal_mark(tmp_path):
    FRAMES[0].round(3).to_parquet(tmp_path / "a.parquet")
    data = {"files": "a.parquet", "decimal": ","}
    job = write_job(tmp_path, learner={"kind": "rls", "forgetting": 1}, data=data)
    expected = pooled_fit([tuple(each.round(3) for each in PARTS[0])])
    assert distance(run_json(job, "--simulate")["estimate"], expected) < 1e-6


def two_sheets(path):
    with pd.ExcelWriter(path, "openpyxl") as book:
        for name in ("2020", "2021"):
            FRAMES[0].assign(y=int(name)).to_excel(book, sheet_name=name)


def test_one_of_several_sheets_can_be_chosen(tmp_path):
    two_sheets(path := tmp_path / "a.xlsx")
    assert set(read(path, ["y"], sheet="2021").ravel()) == {2021}
    with pytest.raises(onehop.InputError, match="has no sheet '2022'"):
        read(path, ["y"], sheet="2022")


def test_a_site_that_never_gives_a_column_is_named(tmp_path):
    FRAMES[0].to_csv(tmp_path / "a.csv", index=False)
    FRAMES[1].assign(x1=np.nan).to_csv(tmp_path / "b.csv", index=False)
    result = run_json(write_job(tmp_path))
    assert result["warnings"] == ["node 'b' has no value of 'x1', so uses no row"]


@pytest.mark.parametrize(
    ("write", "words"),
    [
        (lambda file: np.save(file, np.array([{}, {}])), "cannot be read as a NumPy array"),
        (lambda file: np.save(file, np.zeros((2, 2, 2))), "is no table"),
        (lambda file: file.write(FRAMES[0].to_parquet()[:-20]), "cannot be read as Parquet"),
        (lambda file: np.savez(file, np.zeros(3)), "no .xlsx workbook"),
        (two_sheets, "has the sheets '2020' and '2021'"),
        (lambda file: FRAMES[0].assign(y="#DIV/0!").to_excel(file), "line 2, column 'y'"),
    ],
)
def test_what_is_no_single_table_is_named(tmp_path, write, words):
    write(file := io.BytesIO())
    (tmp_path / "a").write_bytes(file.getvalue())
    with pytest.raises(onehop.InputError, match=words):
        read(tmp_path / "a", ["y"])


def test_a_fault_deep_in_a_plain_file_is_found_on_its_line(tmp_path):
    lines = ["x,y,note", *["1.5,2.5,a"] * 20_000]
    lines[7000], lines[9000], lines[12_000] = "", "NA,1,a", '1.5,2,"two\nlines"'
    (path := tmp_path / "a.csv").write_text("\n".join(lines))
    assert np.isfinite(read(path, ["x"])).sum() == 19_998
    lines[15_000] = "oops,1,a"
    path.write_text("\n".join(lines))
    with pytest.raises(onehop.InputError, match="line 15002, column 'x'"):
        read(path, ["x"])


@needs_real_data
def test_the_uci_air_quality_file_loads_as_it_is():
    path = SHARED / "data" / "air-quality-uci" / "AirQualityUCI.csv"
    result = run_json(path, "--target", "C6H6(GT)", "--set", "data.missing=[-200]")
    table = pd.read_csv(path, sep=";", decimal=",").iloc[:9357, 2:15].replace(-200, np.nan).dropna()
    target = table.pop("C6H6(GT)")
    assert result["parameters"] == [*table.columns, "intercept"]
    assert distance(result["estimate"], pooled_fit([(table.to_numpy(), target.to_numpy())])) < 1e-6
    (node,) = result["nodes"].values()
    assert (node["rows"], node["skipped"]) == (len(table), 9357 - len(table))
