"""Trackers' times: their form in outputs, stray stamps, and clocks that jump."""

import json

import numpy as np
import pandas as pd
import pytest

from node_service.data.tables.times import Times
from onehop.jobs.plan import plan_from_file
from onehop.report import write_page
from onehop.runtime.simulator import simulate
from protocol.job import Data
from tests.oracles.tracks import FIX_COLUMNS, FIXES, Trackers, as_ticks, central_fixes, fixes
from tests.support.cli import ROOT, events_in, run_json, write_job
from tests.support.simulation import new_learner
from tests.support.streams import STALL

CASES = ROOT / "tests" / "cases"
LAST_STATE = [-1112.98, 65.48, -15.69, 0.42]


def replayed(tables, **settings):
    return Trackers(tables, FIXES | settings, FIX_COLUMNS).finish()


def live(tables, arrivals=None):
    """Each node gets a row a second, or at the seconds that `arrivals` has for it."""
    networks = []

    def feed(table, seconds):
        for row, second in zip(table, seconds, strict=False):
            while not networks or networks[0].now < 1 + second:
                yield STALL
            yield as_ticks(row[None])

    arrivals = arrivals or [range(len(table)) for table in tables]
    networks.append(Trackers(list(map(feed, tables, arrivals)), FIXES, FIX_COLUMNS))
    return networks[0].finish()


def counts(result):
    return [(node.set_aside, node.skipped) for node in result.nodes.values()]


def assert_is_central(result, tables, within=1e-6):
    np.testing.assert_allclose(result.estimate, central_fixes(tables).x.ravel(), atol=within)


def test_daemons_give_dates_and_times_back_as_they_came(tmp_path):
    folder = CASES / "tables" / "kalman-iso-times"
    flags = ("--set=learner.lag=2", "--output", tmp_path / "{node}.jsonl")
    result = run_json(folder / "job.toml", *flags)
    stamps = sorted(pd.concat(map(pd.read_csv, folder.glob("*.csv")))["t"])
    assert result["estimate"] == pytest.approx(LAST_STATE, abs=0.01)
    assert (result["details"]["at"], result["warnings"]) == (stamps[-1], [])
    assert [each[0] for each in result["details"]["track"]] == stamps
    for kind in ("estimate", "smoothed"):
        assert sorted({each["at"] for each in events_in(tmp_path / "s0.jsonl", kind)}) == stamps


@pytest.mark.parametrize(
    ("cell", "written"),
    [
        ("2026-03-14T08:30:00Z", None),
        ("2026-03-14 10:30:00.250+02:00", None),
        ("2026-03-14T08:30:00.000123", None),
        ("2026-03-14", None),
        ("08:30:05", None),
        ("14.03.2026 08:30", "2026-03-14 08:30:00"),
        ("Sat, 14 Mar 2026 03:30:00 -0500", "2026-03-14 03:30:00-05:00"),
    ],
)
def test_a_time_keeps_its_zone_and_its_parts(cell, written):
    times = Times(Data(date_order="day-first"))
    seconds = times.parse(cell)
    assert times.form.written(seconds) == (written or cell)
    assert times.form.written(1e90) == 1e90


def test_a_node_with_no_rows_writes_times_as_the_others_do(tmp_path):
    days = pd.date_range("2026-01-01", periods=3).date
    pd.DataFrame({"t": days, "x": 1, "y": 2}).to_parquet(tmp_path / "b.parquet")
    (tmp_path / "a.csv").write_text("t,x,y\n")
    learner = {"kind": "kalman", "time": "t", "period": 86400}
    data = {"files": ["a.csv", "b.parquet"], "features": ["x"]}
    job = write_job(tmp_path, learner=learner, data=data)
    run_json(job, "--simulate", "--output", tmp_path / "{node}.jsonl")
    assert events_in(tmp_path / "a.jsonl", "estimate")[-1]["at"] == "2026-01-03"


def test_a_track_with_dates_and_times_can_be_plotted(tmp_path):
    job = CASES / "tables" / "kalman-iso-times" / "job.toml"
    result = simulate(plan_from_file(job, ['learner.state=["a", "b", "c", "d"]']))
    assert 'alt="Track"' in write_page(result, tmp_path / "page.html").read_text()


def test_daemons_set_aside_one_stamp_from_the_future():
    result = run_json(CASES / "field" / "kalman-future-stamp" / "job.toml")
    assert result["estimate"] == pytest.approx(LAST_STATE, abs=0.01)
    assert [(n["set_aside"], n["skipped"]) for n in result["nodes"].values()] == [
        (1, 0),
        (0, 0),
        (0, 0),
    ]
    (warning,) = result["warnings"]
    assert "'s0' set aside rows whose time is far ahead" in warning


@pytest.mark.parametrize(
    ("rows", "ahead"),
    [([0], 1e9), ([1], 1e4), ([9], 5), ([28], 1e4), ([29], 1e4), ([9, 10, 11], 1e4), ([3, 5], 99)],
)
@pytest.mark.parametrize("nodes", [1, 3])
def test_stray_stamps_anywhere_in_a_file_cost_only_their_own_rows(rows, ahead, nodes):
    _, tables = fixes(30, nodes)
    tables[0][rows, 2] += ahead
    result = replayed(tables)
    assert counts(result) == [(len(rows), 0)] + [(0, 0)] * (nodes - 1)
    assert_is_central(result, [np.delete(tables[0], rows, axis=0), *tables[1:]])


@pytest.mark.parametrize("row", [0, 6, 11])
def test_a_stray_stamp_in_a_live_feed_makes_no_other_row_late(row):
    _, tables = fixes(12)
    tables[1][row, 2] = 1e6
    result = live(tables)
    assert counts(result) == [(0, 0), (1, 0), (0, 0)]
    assert_is_central(result, [tables[0], np.delete(tables[1], row, axis=0), tables[2]])


@pytest.mark.parametrize("run", [replayed, live])
@pytest.mark.parametrize("nodes", [1, 2])
def test_a_lasting_jump_ahead_is_a_long_gap(run, nodes):
    _, tables = fixes(18, nodes)
    for table in tables:
        table[10:, 2] += 500
    result = run(tables)
    assert (counts(result), result.details["at"]) == ([(0, 0)] * nodes, 517)
    assert_is_central(result, tables)


def test_a_last_row_after_a_long_silence_is_believed_if_others_reach_its_time():
    _, tables = fixes(200, 2)
    tables[0] = np.vstack([tables[0][:20], tables[0][-1:]])
    result = replayed(tables)
    assert counts(result) == [(0, 0)] * 2
    assert_is_central(result, tables)


@pytest.mark.parametrize("run", [replayed, live])
@pytest.mark.parametrize("jumping", [1, 2])
def test_a_clock_that_is_set_back_is_followed(run, jumping):
    _, tables = fixes(22, 2)
    jumped = [table.copy() for table in tables]
    for table in jumped[:jumping]:
        table[10:, 2] -= 777
    result = run(jumped)
    assert result.details["at"] == 21 - 777
    assert "the clock of node 'n00' jumped" in " ".join(result.warnings)
    if run is live and jumping == 1:
        # The other node goes on, while this one waits to see whether the jump lasts.
        late = result.nodes["n00"].skipped
        assert late <= 4
        tables[0] = np.delete(tables[0], range(10, 10 + late), axis=0)
    assert_is_central(result, tables)


def test_clocks_that_jump_back_together_stay_aligned_though_rows_are_irregular():
    _, tables = fixes(200)
    random = np.random.default_rng(0)
    tables = [table[random.random(200) < 0.4] for table in tables]
    jumped = [table - [0, 0, 5000] * (table[:, 2:] >= 100) for table in tables]
    assert_is_central(replayed(jumped), tables, 1e-3)


def test_a_clock_that_is_put_right_again_loses_its_offset():
    _, tables = fixes(45, 2)
    jumped = tables[0].copy()
    jumped[12:30, 2] -= 1e6
    result = replayed([jumped, tables[1]])
    assert (counts(result), result.details["at"]) == ([(0, 0)] * 2, 44)
    assert_is_central(result, tables)


def test_one_live_clock_that_runs_ahead_does_not_make_the_others_late():
    _, tables = fixes(22, 2)
    jumped = tables[1] + [0, 0, 1e5] * (tables[1][:, 2:] >= 10)
    result = live([tables[0], jumped])
    late = result.nodes["n01"].skipped
    assert (counts(result)[0], late <= 4, result.details["at"]) == ((0, 0), True, 21)
    assert_is_central(result, [tables[0], np.delete(tables[1], range(10, 10 + late), axis=0)])


def test_a_live_feed_that_was_silent_is_believed_at_once():
    _, (table,) = fixes(160, 1)
    table = np.vstack([table[:10], table[-1:]])
    result = live([table], [table[:, 2]])
    assert (counts(result), result.details["at"]) == ([(0, 0)], 159)


def test_rows_that_are_sent_again_are_late_and_no_jump():
    _, (table,) = fixes(400, 1)
    result = replayed([np.vstack([table[:350], table])])
    assert result.nodes["n00"].skipped_by == {"a time whose tick had passed": 349}
    assert result.details["at"] == 399


def test_each_skipped_row_has_its_own_cause():
    _, (table,) = fixes(20, 1)
    table[3, :2] = table[5, 2] = table[6, 2] = np.nan
    table[12, 2] = 10
    assert replayed([table]).nodes["n00"].skipped_by == {
        "no measurement": 1,
        "no time": 2,
        "a time whose tick had passed": 1,
    }


def test_a_checkpoint_holds_the_rows_whose_stamps_are_in_doubt():
    _, (table,) = fixes(30, 1)
    table[12, 2] = 1e4
    network = Trackers([iter(lambda: STALL, None)], FIXES, FIX_COLUMNS)
    before = new_learner(network.job)
    before.expect(0.0, True, True)
    before.observe(as_ticks(table[:13]), None)
    after = new_learner(network.job)
    after.restore(json.loads(json.dumps(before.state())))
    network.stop("n00")
    network.begin("n00", table[13:], after)
    result = network.finish()
    assert counts(result) == [(1, 0)]
    assert_is_central(result, [np.delete(table, 12, axis=0)])
