"""Dates and times, in their usual spellings."""

import pandas as pd
import pytest

from node_service.data.tables.columns import Roles
from node_service.data.tables.table import Table
from protocol.errors import InputError
from protocol.job import Data
from tests.support.cli import ROOT, run_json

INSTANT = pd.Timestamp("2026-03-14 08:30", tz="UTC")


def seconds_in(path, **data):
    blocks = Table(path, Data(**data), ["t"]).blocks(["t"], roles=Roles(time="t"))
    return [value for block in blocks for value in block.values[:, 0]]


def written(folder, *cells):
    pd.DataFrame({"t": cells, "y": 1}).to_csv(path := folder / "a.csv", index=False)
    return path


@pytest.mark.parametrize(
    "cell",
    [
        "2026-03-14T08:30:00Z",
        "2026-03-14 10:30:00+02:00",
        "2026-03-14 08:30",
        "2026/03/14 08:30:00",
        "14/03/2026 08:30",
        "3/14/2026 8:30 AM",
        "14.03.2026 08:30:00",
        "Sat, 14 Mar 2026 03:30:00 -0500",
        "March 14, 2026 10:30 UTC+2",
    ],
)
def test_each_spelling_is_the_same_instant(tmp_path, cell):
    assert seconds_in(written(tmp_path, cell)) == [INSTANT.timestamp()]


def test_typed_times_are_the_same_instant(tmp_path):
    frame = pd.DataFrame({"t": [INSTANT.tz_convert("Asia/Tokyo")], "y": 1})
    frame.to_parquet(parquet := tmp_path / "a.parquet")
    frame.assign(t=INSTANT.tz_localize(None)).to_excel(book := tmp_path / "a.xlsx", index=False)
    assert seconds_in(parquet) == seconds_in(book) == [INSTANT.timestamp()]


def test_an_ambiguous_date_needs_its_order_or_a_later_row_that_shows_it(tmp_path):
    april_3 = pd.Timestamp("2026-04-03", tz="UTC").timestamp()
    with pytest.raises(InputError, match=r"'03/04/2026' can be read two ways.*data.date_order"):
        seconds_in(written(tmp_path, "03/04/2026"))
    assert seconds_in(written(tmp_path, "03/04/2026"), date_order="day-first") == [april_3]
    assert seconds_in(written(tmp_path, "03/04/2026", "13/04/2026"))[0] == april_3


@pytest.mark.parametrize("cell", ["March 14", "2026-03-14 08:30 CST", "soon"])
def test_a_time_that_would_need_a_guess_is_refused(tmp_path, cell):
    with pytest.raises(InputError, match="line 2, column 't'"):
        seconds_in(written(tmp_path, cell))


def test_a_tracker_follows_iso_times():
    job = ROOT / "tests" / "cases" / "tables" / "kalman-iso-times" / "job.toml"
    state = run_json(job, "--simulate")["estimate"]
    assert state == pytest.approx([-1112.98, 65.48, -15.69, 0.42], abs=0.01)
