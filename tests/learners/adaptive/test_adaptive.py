"""D-LMS and D-RLS on the simulator, and through daemons beside padasip and statsmodels."""

import itertools
import json

import numpy as np
import padasip
import pytest
import statsmodels.api as sm

from node_service.learners.adaptive.lags import spectrum
from tests.support.cli import (
    events_in,
    onehop,
    refusal,
    run_json,
    write_job,
    write_parts,
    write_table,
)
from tests.support.simulation import (
    distance,
    pooled_fit,
    regression,
    stacked,
    with_ones,
    worst_distance,
)
from tests.support.streams import STALL, Streams, pooled_rls_predictions, ticks, weighted_fit

RAW = [(x * [1e3, 1, 1e-3] + [1e6, 0, 0], y) for x, y in regression([400, 400, 250, 400])]
TRUTH = np.array([1.0, -2.0, 0.5, 3.0])


def white(nodes, rows):
    random = np.random.default_rng(0)
    regressors = random.normal(size=(nodes, rows, len(TRUTH)))
    return [(each, each @ TRUTH + 0.3 * random.normal(size=rows)) for each in regressors]


def decibels(estimates):
    return 10 * np.log10(np.mean(np.sum((estimates - TRUTH) ** 2, axis=1)))


def with_gaps(parts):
    random = np.random.default_rng(0)
    return [(np.where(random.random(x.shape) < 0.05, np.nan, x), y) for x, y in parts]


@pytest.mark.parametrize("loss", [0, 0.3])
@pytest.mark.parametrize("mode", ["arrival", "lockstep"])
def test_rls_ends_at_the_pooled_weighted_fit(mode, loss):
    parts, learner = with_gaps(RAW), {"kind": "rls", "forgetting": 0.98}
    result = Streams(parts, 3, learner=learner, run={"mode": mode}, faults={"loss": loss}).finish()
    assert result.status == "converged"
    assert worst_distance(result, weighted_fit(parts, 0.98)) < 1e-6
    assert [node.rows + node.skipped for node in result.nodes.values()] == [400, 400, 250, 400]


def test_in_lockstep_a_row_is_a_tick_and_the_replay_repeats_exactly():
    parts, runs = with_gaps(regression([300] * 4)), []
    for faults in ({}, {"loss": 0.2, "delay": 0.01}):
        network = Streams(
            parts, 3, learner={"kind": "rls"}, run={"mode": "lockstep"}, faults=faults
        )
        network.finish()
        runs.append(
            {each.row: each.prediction for each in network.samples("n02") if each.row > 100}
        )
    assert runs[0] == runs[1]
    expected = pooled_rls_predictions(parts, 0.999)[np.array(list(runs[0])) - 1, 2]
    np.testing.assert_allclose(list(runs[0].values()), expected, atol=0.05)


@pytest.mark.parametrize("rows", [[1, 0, 0], [3, 2, 4], [0, 0, 300]])
@pytest.mark.parametrize("kind", ["rls", "lms"])
def test_feeds_that_are_short_or_empty(kind, rows):
    result = Streams(regression(rows), 3, learner={"kind": kind}).finish()
    assert result.status == "converged"
    assert [node.rows for node in result.nodes.values()] == rows


@pytest.mark.parametrize(
    ("lull", "forgetting"), [("zero", 0.9), ("zero", 0.999), ("collinear", 0.99)]
)
@pytest.mark.parametrize("rows", [20_000, pytest.param(100_000, marks=pytest.mark.slow)])
def test_rls_stays_finite_through_a_long_lull_and_recovers(lull, forgetting, rows):
    random, feeds = np.random.default_rng(1), []
    for before, after in zip(white(2, 300), regression([600, 600], width=4), strict=True):
        dull = np.outer(random.normal(size=rows), [1, 2, -1, 0.1]) * (lull == "collinear")
        noise = 0.1 * random.normal(size=rows) * (lull == "collinear")
        feeds.append(stacked([before, (dull, dull @ TRUTH + noise), after]))
    learner = {"kind": "rls", "forgetting": forgetting}
    network = Streams(feeds, 4, rate=40_000, learner=learner)
    result = network.finish()
    assert np.abs(network.estimates()).max() < 1e6
    assert all(not node.dropped for node in result.nodes.values())
    assert result.status == "converged"
    assert worst_distance(result, weighted_fit(feeds, forgetting)) < 1e-6


@pytest.mark.parametrize("mode", ["arrival", "lockstep"])
@pytest.mark.parametrize("kind", ["rls", "lms"])
def test_a_stalled_feed_holds_up_nobody_and_its_node_follows(kind, mode):
    def trickle(part):
        for rows in np.array_split(np.arange(600), 300):
            yield from (ticks(part[0][rows], part[1][rows]), STALL, STALL, STALL, STALL)
        yield from itertools.repeat(STALL)

    feeds = [itertools.repeat(STALL), *map(trickle, white(2, 600))]
    network = Streams(feeds, 4, learner={"kind": kind}, run={"mode": mode})
    network.run_for(20)
    result = network.result()
    assert (result.status, [node.rows for node in result.nodes.values()]) == (
        "running",
        [0, 600, 600],
    )
    assert distance(result.nodes["n00"].estimate, [*TRUTH, 0]) < 0.05


def test_a_stream_with_no_new_rows_nearly_rests():
    feeds = [itertools.chain([ticks(*part)], itertools.repeat(STALL)) for part in RAW]
    network = Streams(feeds, 3, learner={"kind": "rls", "forgetting": 1})
    network.run_for(10)
    before = network.result()
    network.run_for(10)
    assert worst_distance(before, pooled_fit(RAW)) < 1e-6
    assert network.result().nodes["n01"].steps - before.nodes["n01"].steps < 100


@pytest.mark.parametrize(("memory", "slope"), [({"half_life": 0.2}, 3.0), ({"forgetting": 1}, 2.0)])
def test_a_half_life_lets_a_silent_sensors_data_fade(memory, slope):
    x = np.resize([1.0, -1.0], (400, 1))

    def late():
        while network.now < 10:
            yield STALL
        yield ticks(x, 3 * x[:, 0])

    network = Streams([(x, x[:, 0]), late()], 1, learner={"kind": "rls"} | memory)
    assert network.finish().estimate[0] == pytest.approx(slope, abs=1e-4)


def test_the_lms_default_works_on_raw_columns():
    result = Streams(RAW, 3, learner={"kind": "lms"}, run={"mode": "lockstep"}).finish()
    design = with_ones(stacked(RAW)[0])
    assert np.std(design @ result.estimate - design @ pooled_fit(RAW)) < 0.1
    assert max(node.mse for node in result.nodes.values()) < 1.5 * 0.3**2


@pytest.mark.slow
@pytest.mark.timeout(900)
@pytest.mark.parametrize(("rows", "rate"), [(1500, 400), (40_000, 7000)])
def test_lms_is_steady_under_link_noise_and_unharmed_by_loss(rows, rate):
    def deviations(**faults):
        network = Streams(
            white(4, rows),
            4,
            rate=rate,
            learner={"kind": "lms", "step_size": 0.05},
            data={"intercept": False},
            network={"topology": "ring"},
            faults=faults,
        )
        assert network.finish().status == "converged"
        early, late = (
            network.estimates(rows // 10, rows // 2),
            network.estimates(rows // 2, rows - 1),
        )
        print(faults, f"{decibels(early):.1f} dB, then {decibels(late):.1f} dB")
        return decibels(early), decibels(late)

    clean, (early, late), lossy = deviations(), deviations(noise=1e-2), deviations(loss=0.2)
    assert clean[1] < late < -15
    assert abs(late - early) < 1
    assert abs(lossy[1] - clean[1]) < 1


def test_a_diverging_step_size_is_named(tmp_path):
    write_parts(tmp_path, white(3, 500))
    result = run_json(write_job(tmp_path, learner={"kind": "lms", "step_size": 5}), expect=3)
    assert result["status"] == "failed"
    assert "learner.step_size = 5 diverges" in result["reason"]
    assert all(not node["dropped"] for node in result["nodes"].values())


@pytest.mark.parametrize(
    ("learner", "reference"),
    [
        ({"kind": "lms", "step_size": 0.05}, padasip.filters.FilterLMS(4, mu=0.05, w="zeros")),
        ({"kind": "rls", "forgetting": 0.95}, padasip.filters.FilterRLS(4, mu=0.95, w="zeros")),
    ],
    ids=["lms", "rls"],
)
def test_one_daemon_predicts_as_padasip_does(tmp_path, learner, reference):
    ((features, target),) = parts = white(1, 500)
    write_parts(tmp_path, parts)
    sections = {"data": {"intercept": False}, "run": {"mode": "lockstep"}}
    run_json(write_job(tmp_path, learner=learner, output={"to": "out/{node}.jsonl"}, **sections))
    samples = events_in(tmp_path / "out" / "a.jsonl", "sample")
    expected = reference.run(target, features)[0]
    np.testing.assert_allclose(
        [each["prediction"] for each in samples[200:]], expected[200:], atol=1e-4
    )
    assert samples[-1]["residual"] == target[-1] - samples[-1]["prediction"]


def test_rls_daemons_with_a_variance_column_match_statsmodels(tmp_path):
    variances = [np.linspace(0.5, 3, len(y)) for _, y in RAW]
    for name, (x, y), v in zip("abcd", RAW, variances, strict=True):
        write_table(tmp_path / f"{name}.csv", p=x[:, 0], q=x[:, 1], r=x[:, 2], y=y, v=v)
    result = run_json(write_job(tmp_path, learner={"kind": "rls", "variance": "v"}))
    weights = np.concatenate([0.999 ** np.arange(len(v))[::-1] / v for v in variances])
    features, target = stacked(RAW)
    expected = sm.WLS(target, with_ones(features), weights).fit(method="qr").params
    np.testing.assert_allclose(result["estimate"], expected, rtol=1e-6)


def test_lags_give_the_autoregression_its_spectrum_and_predictions(tmp_path):
    random, series = np.random.default_rng(0), np.zeros(400)
    for at in range(2, 400):
        series[at] = 1.8 * np.cos(1.0) * series[at - 1] - 0.81 * series[at - 2] + random.normal()
    table = write_table(tmp_path / "a.csv", time=np.arange(400), y=series)
    job = write_job(tmp_path, learner={"kind": "rls", "forgetting": 1, "lags": 2})
    result = run_json(job, "--out", tmp_path)
    reference = sm.tsa.AutoReg(series, 2).fit()
    assert result["parameters"] == ["y[-1]", "y[-2]", "intercept"]
    np.testing.assert_allclose(result["estimate"], np.roll(reference.params, -1), rtol=1e-6)
    assert result["details"]["spectrum"]["peaks"] == [pytest.approx(1.0, abs=0.05)]
    predicted = json.loads(onehop("predict", tmp_path, table, "--json").stdout)["predictions"]
    assert predicted[:2] == [None, None]
    np.testing.assert_allclose(predicted[2:], reference.fittedvalues, atol=1e-5)


def test_the_spectrum_is_scipys_frequency_response():
    from scipy.signal import freqz

    found = spectrum(np.array([0.5, -0.7, 0.2]))
    response = freqz([1], [1, -0.5, 0.7, -0.2], found["frequency"])[1]
    np.testing.assert_allclose(found["power"], np.abs(response) ** 2)


@pytest.mark.parametrize(
    ("sections", "complaint"),
    [
        ({"learner": {"kind": "rls", "forgetting": 0.9, "half_life": 1}}, "not both"),
        ({"learner": {"kind": "rls"}, "data": {"features": ["x9"]}}, "has no column 'x9'"),
        ({"data": {"feeds": {"live": "-"}}}, "for a live feed use rls or lms"),
        (
            {"learner": {"kind": "rls"}, "data": {"files": None, "feeds": {"a": "-"}}},
            "data.features",
        ),
        ({"learner": {"kind": "rls"}, "data": {"feeds": {"z": "mqt://u:secret@h/t"}}}, "'mqtt'?"),
        ({"learner": {"kind": "rls"}, "data": {"feeds": {"z": "tcp://0.0.0.0:1"}}}, "--insecure"),
        ({"learner": {"kind": "rls"}, "output": {"to": "{node}.csv"}}, "is a node's data"),
    ],
)
def test_a_wrong_stream_job_is_named(tmp_path, sections, complaint):
    write_parts(tmp_path, RAW[:1])
    message = refusal(onehop("run", write_job(tmp_path, **sections)))
    assert complaint in message
    assert "secret" not in message


def cases_of(*arguments):
    done = onehop("demo", *arguments, "--json", timeout=400)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)["details"]["cases"]


@pytest.mark.slow
def test_in_the_spectrum_demo_a_faded_sensor_needs_its_neighbours():
    cases = cases_of("spectrum")
    assert cases["with neighbours"]["faded sensor's peak"] == pytest.approx(np.pi / 2, abs=0.1)
    assert abs(cases["alone"]["faded sensor's peak"] - np.pi / 2) > 0.5


@pytest.mark.slow
@pytest.mark.timeout(420)
def test_in_the_tracking_demo_the_fast_step_and_neighbours_help():
    deviation = {
        case: figures["MSD (dB)"] for case, figures in cases_of("tracking", "--simulate").items()
    }
    order = ["fast step, clean links", "fast step, noisy links", "fast step, alone"]
    assert sorted(deviation, key=deviation.get)[:3] == order
