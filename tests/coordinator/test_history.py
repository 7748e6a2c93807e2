"""What the dashboard remembers, on a made-up clock."""

import math

import numpy as np
import pytest
from msgspec.structs import replace

from coordinator.dashboard.history import History
from coordinator.dashboard.series import BUCKETS, SPANS
from coordinator.store import FILE, open_store
from tests.coordinator.support import alarm, progress, result_of

DAY = 86400
NOW = 20_000 * DAY


@pytest.fixture
def store(tmp_path):
    with open_store(tmp_path) as store:
        yield store


@pytest.fixture
def history(store):
    return History(store, 1)


def points(history, name="mse/a", span=300, time=NOW):
    return history.series([name], span, time)[name]


def means(history, *arguments, **options):
    return [point[2] for point in points(history, *arguments, **options)]


@pytest.mark.parametrize("span", SPANS)
def test_a_spike_of_one_sample_is_in_every_span(history, span):
    for tick in range(400):
        mse = {123: 1000.0, 200: 0.25}.get(tick, 1.0)
        history.note(result_of(a=progress(mse), b=progress(), c=progress()), NOW - 100 + tick / 4)
    for name in ("mse/a", "mse"):
        _, lows, _, highs, _ = zip(*points(history, name, span), strict=True)
        assert (min(lows), max(highs)) == (0.25, 1000)


def test_a_buckets_mean_is_of_all_its_samples_across_restarts(tmp_path):
    for errors in ([1.0, 1.0, 1.0], [9.0]):
        with open_store(tmp_path) as store:
            history = History(store, 1)
            for mse in errors:
                history.note(result_of(a=progress(mse)), NOW)
            seen = points(history)
            history.close()
            assert points(history) == seen
    assert seen == [(NOW, 1, 3, 9, False)]


def test_a_crash_costs_only_the_last_seconds(store, history):
    for second in range(-25, 1):
        history.note(result_of(a=progress()), NOW + second)
    assert [point[0] - NOW for point in points(History(store, 1))] == list(range(-25, -4))


def test_old_values_stay_with_their_own_names(history):
    before = progress(parameters=("x", "z"), estimate=np.array([1.0, 2.0]))
    after = progress(5.0, parameters=("w", "x"), estimate=np.array([3.0, 4.0]))
    history.note(result_of(a=before), NOW - 1)
    history.note(result_of(b=after), NOW)
    assert (means(history, "parameter/x"), means(history, "parameter/w")) == ([1, 4], [3])
    assert (means(history, "mse/a"), means(history, "mse/b")) == ([1], [5])


def test_another_job_starts_afresh_says_so_and_leaves_the_last_ones(store, history, caplog):
    history.note(result_of(a=progress(alarms=(alarm(NOW),))), NOW)
    assert (means(History(store, 1)), caplog.messages) == ([1], [])
    other = History(store, 2)
    assert (means(other), other.alarms("a")) == ([], [])
    assert "the job has changed" in caplog.text
    other.note(result_of(a=progress(7.0)), NOW)
    assert means(History(store, 1)) == [1]


@pytest.mark.parametrize("error", [-NOW, -60, 1000 * DAY])
def test_a_clock_that_is_wrong_for_a_while_loses_nothing(store, history, error):
    for time, mse in [(NOW - 20, 1.0), (NOW + error, 2.0), (NOW, 3.0)]:
        history.note(result_of(a=progress(mse)), time)
        assert means(History(store, 1), time=time)[-1] == mse
    assert means(history) == ([2, 1, 3] if error == -60 else [1, 3])


def test_figures_that_are_not_finite_are_left_out(history):
    history.note(result_of(a=progress(1e300, math.inf), b=progress(math.inf, math.nan)), NOW)
    assert means(history, "mse/b") == means(history, "parameter/x") == []
    assert 1e38 < means(history)[0] < math.inf


@pytest.mark.parametrize("shape", [(), (2,), (1, 3)])
def test_an_estimate_of_the_wrong_shape_is_left_out(history, shape):
    history.note(result_of(a=progress(), b=progress(estimate=np.ones(shape))), NOW)
    assert points(history, "parameter/x") == [(NOW, 2, 2, 2, False)]


def test_a_start_up_is_marked_and_a_latecomers_is_not_the_networks(history):
    young = progress(1e6, 500.0, rows=3)
    history.note(result_of(a=young, b=young, c=young), NOW - 1)
    history.note(result_of(a=young, b=progress(), c=progress(rows=3, quarantined=400)), NOW)
    assert [point[3:] for point in points(history, "parameter/x")] == [(500, True), (2, False)]
    assert [point[4] for point in points(history, "mse/a")] == [True, True]
    assert [point[4] for point in points(history, "mse/c")] == [True, False]


def test_a_lost_nodes_last_error_is_not_drawn_on(history):
    result = result_of(a=progress(9.0), b=progress())
    result.nodes["a"] = replace(result.nodes["a"], status="lost")
    history.note(result, NOW)
    assert (points(history), points(history, "mse")) == ([], [(NOW, 1, 1, 1, False)])


@pytest.mark.parametrize(("age", "span"), [(200, 300), (400, 3600), (9000, 21600), (9 * DAY, DAY)])
def test_the_default_span_shows_all_that_there_is_up_to_a_day(history, age, span):
    history.note(result_of(a=progress()), NOW - age)
    assert history.default_span(NOW) == span


def test_an_alarm_is_cleared_only_by_its_node_and_outlasts_a_restart(store, history):
    def log():
        return [(each.alarm.time - NOW, each.cleared) for each in history.alarms("a")]

    result = result_of(a=progress(alarms=(alarm(NOW), alarm(math.nan, "stuck"))))
    history.note(result, NOW)
    history = History(store, 1)
    for status in ("lost", "absent", "waiting"):
        result.nodes["a"] = replace(result.nodes["a"], status=status, alarms=())
        history.note(result, NOW + 1)
    assert log() == [(0, None)]
    history.note(result_of(a=progress(alarms=(alarm(NOW + 50),))), NOW + 2)
    assert log() == [(50, None), (0, NOW + 2)]
    history.note(result_of(a=progress()), NOW + 3)
    assert log() == [(50, NOW + 50), (0, NOW + 2)]


def test_alarms_that_come_and_go_or_nodes_that_do_fill_nothing(store, history):
    for tick in range(80):
        history.note(result_of(a=progress(alarms=(alarm(NOW + tick),))), NOW + tick)
    assert [each.alarm.time - NOW for each in history.alarms("a")] == list(range(79, 29, -1))
    alarmed = progress(alarms=(alarm(NOW),))
    history.note(result_of(**{str(at): alarmed for at in range(2500)}), NOW + 100)
    assert store.execute("SELECT count(*) FROM alarms").fetchone() == (2000,)


def test_a_full_disk_is_said_once_and_what_waited_is_saved_later(store, history, caplog):
    result = result_of(**{f"n{at}": progress() for at in range(100)})
    store.execute("PRAGMA max_page_count = 1")
    for tick in range(BUCKETS + 50):
        history.note(result, NOW + 11 * tick)
    (notice,) = history.notices
    assert caplog.messages == [notice.text]
    assert "cannot save its history" in notice.text
    assert "disk is full" in notice.text
    assert len(points(history, "mse", 3600, NOW + 11 * tick)) == BUCKETS + 1
    assert points(history, "mse", 300, NOW + 300) == [], "what waits is bounded too"
    history.close()
    assert "is now lost" in caplog.messages[-1]
    store.execute("PRAGMA max_page_count = 1000000")
    history.note(result, NOW + 9000)
    assert history.notices == []
    assert len(points(History(store, 1), "mse", DAY, NOW + 9000)) == 15


def test_damage_within_a_row_is_said_and_the_rest_is_shown(store, history):
    history.note(result_of(a=progress(alarms=(alarm(NOW),))), NOW - 1)
    store.executescript("UPDATE buckets SET records = x'00'; UPDATE alarms SET entries = '['")
    history = History(store, 1)
    history.note(result_of(a=progress(4.0)), NOW)
    assert means(history) == [4]
    said = " ".join(each.text for each in history.notices)
    assert "cannot read its past alarms" in said
    assert "cannot read its saved history" in said


@pytest.mark.slow
def test_months_of_a_thousand_nodes_take_under_100_megabytes(tmp_path, history):
    result = result_of(**{f"n{at}": progress() for at in range(1000)})
    sizes = []
    for tick in range(500):
        history.note(result, NOW + tick * DAY / 10)
        sizes.append(sum(each.stat().st_size for each in tmp_path.glob(f"{FILE}*")))
    assert sizes[-1] < min(1.01 * sizes[350], 100e6)
    assert len(points(history, "mse/n999", 30 * DAY, NOW + 49.9 * DAY)) == BUCKETS + 1
