"""Alarms, on generated traffic and on files as routers' pollers write them."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import onehop
from node_service.learners.anomalies.alarms import _threshold_for
from node_service.learners.anomalies.counters import counts_from
from onehop.jobs.plan import plan_from_file
from onehop.runtime.simulator import simulate
from protocol.notices import texts
from tests.support.cli import ROOT, run_json
from tests.support.traffic import GRAPHS, Traffic, pooled_alarms, stamp

CASES = ROOT / "tests/cases/field"
SMALL = ["line-4", "ring-6", "star-7", "grid-9"]
EVERY_GRAPH = [
    each if each in SMALL else pytest.param(each, marks=pytest.mark.slow) for each in GRAPHS
]


def spans(alarms):
    return [(each["flow"], each["start_row"], each["end_row"]) for each in alarms]


@pytest.mark.parametrize(
    ("case", "expected", "warning"),
    [
        ("clean", [], None),
        ("long-flood", [("r1>r3", 61, 84)], None),
        ("lost-poll", [], "node 'r2' has no row for 1 of the 144 times"),
        ("stamps-apart", [], None),
        ("counters", [("r1>r3", 61, 61)], "they were differenced"),
    ],
)
@pytest.mark.parametrize("how", ["simulated", pytest.param("daemons", marks=pytest.mark.slow)])
def test_field_cases(case, expected, warning, how):
    flags = ["--simulate"] if how == "simulated" else []
    result = run_json(CASES / f"traffic-{case}/job.toml", *flags)
    details = result["details"]
    assert result["status"] == "converged"
    assert spans(details["alarms"]) == expected
    assert [warning in each for each in result["warnings"]] == ([True] if warning else [])
    assert details["times"] == [stamp(slot) for slot in range(144)]
    for flow, first, last in expected:
        alarm = details["alarms"][0]
        assert (alarm["start"], alarm["end"]) == (stamp(first - 1), stamp(last - 1))
        head = details["anomalies"][: last - first + 1]
        assert sorted((each["flow"], each["row"]) for each in head) == [
            (flow, row) for row in range(first, last + 1)
        ]


@pytest.mark.parametrize("graph", EVERY_GRAPH)
@pytest.mark.parametrize("kind", [{}, {"slots": 144, "noise": 0.1}, {"memory": 0.8}], ids=str)
def test_a_clean_day_has_next_to_no_alarms(graph, kind):
    counts = [len(pooled_alarms(Traffic(graph, seed, **kind))) for seed in range(100, 104)]
    assert max(counts) <= 2
    assert counts.count(0) >= 3


@pytest.mark.parametrize("graph", EVERY_GRAPH)
@pytest.mark.parametrize(("start", "length"), [(200, 1), (0, 24), (110, 72), (240, 48)])
def test_a_flood_heads_the_list(graph, start, length):
    traffic = Traffic(graph, seed=100 + start)
    flow, _ = traffic.flood(start, np.ones(length))
    assert pooled_alarms(traffic)[0] == (flow, start, length)


def test_floods_that_overlap_are_told_apart_through_gaps():
    traffic = Traffic("grid-9", seed=3)
    longer, _ = traffic.flood(100, np.ones(40), deviations=40)
    shorter, _ = traffic.flood(120, np.ones(2))
    counts = traffic.counts()
    counts[traffic.random.random(counts.shape) < 0.03] = np.nan
    assert pooled_alarms(traffic, counts) == [(longer, 100, 40), (shorter, 120, 2)]
    assert pooled_alarms(traffic, counts, false_alarm_rate=0) == []


@pytest.mark.parametrize("freedom", [10, 30, 61])
def test_the_threshold_is_students(freedom):
    assert _threshold_for(1e-6, freedom) == pytest.approx(stats.t.isf(5e-7, freedom), rel=0.02)


@pytest.fixture
def flooded():
    """Four routers over five hours, with a flood from slot 30 to 39."""
    traffic = Traffic("line-4", seed=1, slots=60)
    traffic.normal = traffic.tables()
    traffic.flow, traffic.size = traffic.flood(30, np.ones(10))
    return traffic


def run(traffic, folder, tables=None, **learner):
    return simulate(plan_from_file(traffic.write(folder, tables, **learner)))


def restamped(table, seconds):
    seconds = np.broadcast_to(seconds, len(table))
    return table.set_axis(pd.Index(map(stamp, range(len(table)), seconds), name="time"))


def test_a_long_flood_keeps_its_size_and_stays_out_of_the_cleansed_traffic(flooded, tmp_path):
    result = run(flooded, tmp_path)
    (alarm,) = result.details["alarms"]
    assert alarm["size"] == pytest.approx(flooded.size, rel=0.05)
    for name, node in result.nodes.items():
        errors = pd.DataFrame(node.details["cleansed"]) - flooded.normal[name].to_numpy()
        assert errors[30:40].mean().abs().max() < 0.05 * flooded.size


def jittered(tables):
    random = np.random.default_rng(0)
    return {name: restamped(each, random.integers(-9, 9, 60)) for name, each in tables.items()}


def each_loses_a_poll(tables):
    lost = dict(zip(tables, (0, 12, 35, 59), strict=True))
    return {name: each.drop(each.index[lost[name]]) for name, each in jittered(tables).items()}


def drifting(tables):
    return {
        name: restamped(each, 9 * np.arange(60) + at)
        for at, (name, each) in enumerate(tables.items())
    }


def in_another_zone(tables):
    times = pd.to_datetime(tables["r1"].index).tz_convert("-05:00")
    return tables | {"r1": tables["r1"].set_axis(times)}


def over_midnight(tables):
    times = pd.Index(pd.date_range("22:00", periods=60, freq="5min").strftime("%H:%M"), name="time")
    return {
        name: each.set_axis(times).drop(times[5 + at])
        for at, (name, each) in enumerate(tables.items())
    }


def in_words(tables):
    times = pd.Index([f"poll {at}" for at in range(60)], name="time")
    tables = {name: each.set_axis(times) for name, each in tables.items()}
    return tables | {"r2": tables["r2"].drop("poll 7")}


@pytest.mark.parametrize(
    ("change", "warning"),
    [
        (each_loses_a_poll, "1 of the 60 times: they are taken as gaps (also at 'r1', 'r2', 'r3')"),
        (drifting, None),
        (in_another_zone, None),
        (over_midnight, "no row for 1 of"),
        (in_words, "'r2' has no row for 1 of"),
        (lambda t: {name: each[::-1] for name, each in t.items()}, None),
        (lambda t: t | {"r0": t["r0"][9:], "r3": t["r3"][:-4]}, "'r0' has no row for 9 of"),
        (lambda t: t | {"r1": pd.concat([t["r1"], t["r1"][20:23]])}, "3 of its 63 rows are not"),
        (lambda t: t | {"r1": restamped(t["r1"], 140 + np.arange(60) % 3 * 7)}, "49% of a slot"),
    ],
)
def test_rows_are_aligned_by_time(flooded, tmp_path, change, warning):
    tables = change(flooded.tables())
    result = run(flooded, tmp_path, tables)
    assert spans(result.details["alarms"]) == [(flooded.flow, 31, 40)]
    assert len(result.details["times"]) == 60
    assert set(result.details["times"]) <= {
        str(at) for each in tables.values() for at in each.index
    }
    assert warning in " ".join(result.warnings) if warning else not result.warnings


def test_a_stray_stamp_is_one_more_slot_and_a_row_with_none_is_counted(flooded, tmp_path):
    tables = flooded.tables()
    tables["r1"] = tables["r1"].rename({stamp(5): "2099-01-01T00:00:00Z", stamp(9): ""})
    result = run(flooded, tmp_path, tables)
    assert spans(result.details["alarms"])[0] == (flooded.flow, 31, 40)
    assert result.details["times"][60:] == ["2099-01-01T00:00:00Z"]
    assert result.nodes["r1"].skipped == 1


@pytest.mark.parametrize(
    ("change", "settings", "words"),
    [
        (lambda t: t[::2], {}, "has a row every 300, but 'r1' has one every 600"),
        (lambda t: t.rename({stamp(4): "noon"}), {}, "'noon' at node 'r1' is not a time"),
        (lambda t: t[:0], {}, "r1"),
        (lambda t: t, {"counters": True}, "no cumulative counter: check learner.counters"),
    ],
)
def test_rows_that_cannot_be_used_are_refused(flooded, tmp_path, change, settings, words):
    tables = flooded.tables()
    with pytest.raises(onehop.InputError, match=words):
        run(flooded, tmp_path, tables | {"r1": change(tables["r1"])}, **settings)


def test_counters_with_wraps_a_reset_and_a_lost_poll(flooded, tmp_path):
    tables = {name: each.cumsum() + 3e9 for name, each in flooded.tables().items()}
    tables["r0"] %= 2**32
    tables["r1"].iloc[15:] -= (tables["r1"].iloc[14] + tables["r1"].iloc[15]) // 2
    tables["r2"] = tables["r2"].drop(stamp(50))
    result = run(flooded, tmp_path, tables, counters=True)
    (alarm,) = result.details["alarms"]
    assert spans([alarm]) == [(flooded.flow, 31, 40)]
    assert alarm["size"] == pytest.approx(flooded.size, rel=0.05)
    assert "node 'r1' has 1 reset of counters: each leaves a gap" in result.warnings
    # No link has a count in the first slot.
    for series in result.nodes["r3"].details["cleansed"].values():
        assert series[0] == series[1] > 0


@pytest.mark.parametrize("bits", [32, 64])
@pytest.mark.parametrize("rate", [1e5, 1e8, 1.6e9, 3e9])
def test_counters_are_recognised_and_differenced(bits, rate):
    counts = (rate * np.random.default_rng(0).normal(1, 0.05, (2, 100))).round()
    counts[0, 40] = round(1.35 * counts[0, 40])
    readings = np.array(2**bits - int(20 * rate) + counts.astype(int).astype(object).cumsum(1))
    readings[:, 70:] -= readings[:, 70:71] - 1000
    found = counts_from((readings % 2**bits).astype(float), np.ones(100), None, "a", "pq")
    counts[:, [0, 70]] = np.nan
    # Near 2^64, a float's last digit is worth 2,048.
    np.testing.assert_allclose(found.values, counts, rtol=0, atol=4096 * (bits == 64))


def test_a_late_poll_does_not_swell_a_count():
    seconds = 300.0 * np.arange(30)
    seconds[10] += 45
    elapsed = np.diff(seconds, prepend=np.nan) / 300
    assert counts_from(7 * seconds[None], elapsed, True, "a", "p").values[0, 1:] == pytest.approx(
        2100
    )


@pytest.mark.parametrize("noise", [0.005, 0.05, 0.5])
def test_plain_counts_are_not_taken_for_counters(noise):
    for seed in range(20):
        counts = Traffic("ring-6", seed, slots=72, noise=noise).counts()[:2]
        assert counts_from(counts, np.ones(72), None, "a", "pq").values is counts


def test_one_counter_among_counts_is_named():
    counts = Traffic("line-4", 0).counts()[:2]
    counts[1] = counts[1].cumsum()
    (warning,) = texts(
        each.at("a") for each in counts_from(counts, np.ones(288), None, "a", "pq").notices
    )
    assert "the link 'q' at node 'a' rises as a cumulative counter does" in warning


def test_flows_that_the_counted_links_cannot_tell_apart_are_named(tmp_path):
    traffic = Traffic("line-4", seed=1, slots=60)
    traffic.flows[traffic.names.index("r0>r3"), 20] += 2e9
    tables = traffic.tables()
    del tables["r2"]["r2-r3"]
    alarm = run(traffic, tmp_path, tables).details["alarms"][0]
    assert sorted([alarm["flow"], *alarm["same_links"]]) == ["r0>r2", "r0>r3"]


@pytest.mark.slow
@pytest.mark.parametrize("graph", ["star-7", "mesh-12"])
def test_daemons_raise_the_pooled_alarms(tmp_path, graph):
    traffic = Traffic(graph, seed=7, slots=144)
    flood, _ = traffic.flood(50, np.ones(36))
    spike, _ = traffic.flood(120, [1])
    alarms = run_json(traffic.write(tmp_path))["details"]["alarms"]
    assert spans(alarms) == [(flood, 51, 86), (spike, 121, 121)]
    assert pooled_alarms(traffic) == [(flood, 50, 36), (spike, 120, 1)]
