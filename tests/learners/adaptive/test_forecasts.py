"""Horizons, lags that go by devices and stamps, and intervals."""

import json

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.signal import lfilter
from statsmodels.tsa.arima_process import arma_impulse_response

import onehop as api
from tests.support.cli import ROOT, events_in, onehop, refusal, run_json, write_job, write_table
from tests.support.simulation import with_ones
from tests.support.streams import AUTO, AUTO_LMS, LOCKSTEP, finished, sensors

CASES = ROOT / "tests/cases/streams"
AR = [1, -1.2, 0.4]
EXACT = {"kind": "rls", "forgetting": 1}


def signals(nodes, rows, seed=0, noise=None):
    chance = np.random.default_rng(seed)
    draw = noise or (lambda chance, size: chance.normal(size=size))
    return [(np.zeros((rows, 0)), 20 + lfilter([1], AR, draw(chance, rows))) for _ in range(nodes)]


def run_on(tmp_path, lines, learner, **sections):
    """One node replays those lines. Gives the result, and the path of its output."""
    (tmp_path / "a.txt").write_text("".join(f"{line}\n" for line in lines))
    data = {"files": ["a.txt"]} | sections.pop("data", {})
    job = write_job(tmp_path, learner=learner, data=data, **sections)
    out = tmp_path / "out"
    return run_json(job, "--simulate", "--output", out, "--out", tmp_path), out


@pytest.mark.parametrize("learner", [{"kind": "rls"}, AUTO, AUTO_LMS], ids=["rls", "auto", "lms"])
def test_forecasts_of_an_autoregression_have_the_theoretical_error(learner):
    horizons = [1, 3, 12]
    feeds = signals(1, 12_000)
    network = finished(feeds, learner | {"lags": 2, "horizon": horizons})
    response = arma_impulse_response(AR, [1], 12)
    for horizon in horizons:
        theory = np.sqrt(np.sum(response[:horizon] ** 2))
        assert np.sqrt(network.mse(1_000, horizon)) == pytest.approx(theory, rel=0.03)
        assert 0.88 < network.coverage(1_000, horizon) < 0.92
        errors = network.final.nodes["n00"].details["horizons"][str(horizon)]
        assert errors["mse"] < errors["mse_persistence"]


@pytest.mark.parametrize("run", [LOCKSTEP, {}], ids=["lockstep", "arrival"])
def test_each_horizon_ends_at_its_own_pooled_fit(run):
    feeds = sensors(3, 300, width=2)
    learner = EXACT | {"lags": {"y": [1, 4], "x1": 1}, "horizon": [5, 2]}
    result = finished(feeds, learner, run=run).final
    names = ["x0", "x1", "y[-1]", "y[-4]", "x1[-1]", "intercept"]
    assert result.status == "converged"
    assert result.parameters == [f"{ahead} ahead: {name}" for ahead in (2, 5) for name in names]
    for ahead, estimate in zip((2, 5), np.reshape(result.estimate, (2, -1)), strict=True):
        now = np.arange(3, 300 - ahead)
        rows = [np.column_stack([x[now], y[now], y[now - 3], x[now - 1, 1]]) for x, y in feeds]
        target = np.concatenate([y[now + ahead] for _, y in feeds])
        expected = sm.OLS(target, with_ones(np.vstack(rows))).fit().params
        assert estimate == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("run", [LOCKSTEP, {}], ids=["lockstep", "arrival"])
@pytest.mark.parametrize("learner", [AUTO, AUTO_LMS], ids=["rls", "lms"])
def test_nothing_leaks_from_the_future_and_a_sample_has_its_forecast(learner, run):
    ((features, target),) = signals(1, 700)
    changed = np.where(np.arange(700) < 601, target, target[::-1])
    learner = learner | {"lags": 2, "horizon": 6, "guard": False}
    first, second = (finished([(features, y)], learner, run=run) for y in (target, changed))
    made, remade = ({x.row: x for x in each.predictions("n00")} for each in (first, second))
    rows = range(100, 602)
    assert [made[x].prediction for x in rows] == pytest.approx([remade[x].prediction for x in rows])
    assert made[602].prediction != pytest.approx(remade[602].prediction)
    for sample in first.samples("n00")[100:]:
        forecast = made[sample.row - 6]
        assert (sample.from_row, sample.horizon) == (forecast.row, 6)
        assert (sample.prediction, sample.lower) == (forecast.prediction, forecast.lower)
    order = [(type(x).__name__, x.row) for x in first.events]
    assert order.index(("Prediction", 500)) < order.index(("Sample", 506))
    assert max(made) == 700


@pytest.mark.parametrize(
    "noise",
    [
        lambda chance, size: chance.standard_t(2.5, size),
        lambda chance, size: chance.exponential(size=size),
        lambda chance, size: chance.uniform(size=size) * np.geomspace(1, 50, size),
    ],
    ids=["heavy tails", "skewed", "growing"],
)
def test_intervals_keep_their_coverage(noise):
    feeds = signals(2, 4_000, noise=noise)
    assert 0.88 < finished(feeds, {"kind": "rls", "lags": 2}).coverage(300) < 0.92
    assert 0.67 < finished(feeds, {"kind": "rls", "lags": 2, "coverage": 0.7}).coverage(300) < 0.73


@pytest.mark.parametrize(
    ("case", "slope"), [("lags-of-two-devices", 0.9), ("lags-over-gaps", 0.68)]
)
def test_the_cases(case, slope):
    assert run_json(CASES / case / "job.toml")["estimate"][0] == pytest.approx(slope, abs=0.01)


def test_lags_go_by_a_column_of_times_that_jitter_and_by_one_of_devices(tmp_path):
    chance = np.random.default_rng(1)
    series = {name: y for name, (_, y) in zip("pq", signals(2, 400), strict=True)}
    kept = {name: chance.random(400) < 0.8 for name in series}
    lines = ["when,unit,y"]
    for name in series:
        kept[name][:3] = True
    for at in range(400):
        for name in filter(lambda name, at=at: kept[name][at], series):
            when = np.datetime64("2026-03-01T00:00:00") + 600 * at + int(chance.integers(-30, 30))
            lines += [f"{when},{name},{series[name][at]}"] * (1 + (at == 200))
    learner = EXACT | {"lags": 1, "horizon": 2, "time": "when", "device": "unit"}
    result, out = run_on(tmp_path, lines, learner)
    pairs = [(y[:-2], y[2:], kept[name][:-2] & kept[name][2:]) for name, y in series.items()]
    before, after = (np.concatenate([each[side][each[2]] for each in pairs]) for side in (0, 1))
    assert result["estimate"] == pytest.approx(np.polyfit(before, after, 1), rel=1e-6)
    assert sum("not a step after" in cause for cause in result["nodes"]["a"]["skipped_by"]) == 1
    last = events_in(out, "prediction")[-1]
    when, name, _ = lines[-1].split(",")
    assert (last["at"], last["device"], last["row"]) == (when, name, len(lines) - 1)
    ahead = np.datetime64(last["target_at"]) - np.datetime64(when)
    assert ahead.astype("timedelta64[s]").astype(int) == pytest.approx(1_200, abs=60)

    model = api.load(tmp_path)
    slope, level = result["estimate"]
    assert model.predict(tmp_path / "a.txt")[-1] == pytest.approx(
        slope * series[name][399 if kept[name][399] else 398] + level
    )
    rmse = np.sqrt(np.mean((after - slope * before - level) ** 2))
    assert model.metrics(tmp_path / "a.txt")["rmse"] == pytest.approx(rmse)


def test_stamps_with_no_regular_step_are_counted_as_rows_with_a_word(tmp_path):
    times = 1.7e9 + np.random.default_rng(0).exponential(60, 300).cumsum()
    lines = [f"m y={y} {int(t * 1e9)}" for t, y in zip(times, signals(1, 300)[0][1], strict=True)]
    result, _ = run_on(tmp_path, lines, EXACT | {"lags": 1})
    assert result["nodes"]["a"]["rows"] > 270
    assert "no regular step" in result["warnings"][0]
    result, _ = run_on(tmp_path, lines, EXACT | {"lags": 1, "step": "row"})
    assert (result["nodes"]["a"]["rows"], result["warnings"]) == (299, [])


def test_a_clock_that_is_reset_costs_one_row(tmp_path):
    times = [*range(10_000, 10_100), *range(100)]
    lines = ["t,y", *(f"{t},{y}" for t, y in zip(times, signals(1, 200)[0][1], strict=True))]
    assert run_on(tmp_path, lines, EXACT | {"lags": 1, "time": "t"})[0]["nodes"]["a"]["rows"] == 198


def test_nodes_whose_steps_differ_are_told(tmp_path):
    for name, step, (_, y) in zip("ab", (10, 60), signals(2, 100), strict=True):
        write_table(tmp_path / f"{name}.csv", t=step * np.arange(100), y=y)
    job = write_job(tmp_path, learner=EXACT | {"lags": 1, "time": "t"})
    (warning,) = run_json(job, "--simulate")["warnings"]
    assert "node 'a' are 10 apart in time, and others, there or at another node, are 60" in warning


def test_a_step_that_changes_is_told_and_rows_that_go_backwards_are_not_learnt(tmp_path):
    series = signals(1, 400)[0][1]
    learner = EXACT | {"lags": 1, "horizon": 1, "time": "t"}
    times = np.repeat([60, 10], 200).cumsum()
    result, _ = run_on(tmp_path, ["t,y", *map("{},{}".format, times, series)], learner)
    assert "are 10 apart in time, and others" in result["warnings"][0]
    write_table(tmp_path / "a.txt", t=-60 * np.arange(400), y=series)
    assert "not a step after" in refusal(onehop("run", tmp_path / "job.toml", "--simulate"))


def test_a_result_keeps_its_step_for_rows_that_have_another(tmp_path):
    series = signals(1, 200)[0][1]
    lines = ["t,y", *map("{},{}".format, 60 * np.arange(200), series)]
    assert run_on(tmp_path, lines, EXACT | {"lags": 1, "time": "t"})[0]["details"]["step"] == 60
    table = write_table(tmp_path / "daily.csv", t=[0, 600, 1_200, 1_260], y=series[:4])
    done = onehop("predict", tmp_path, table)
    assert [each == "NA" for each in done.stdout.split()[1:]] == [True, True, True, False]
    assert "3 of the rows lack a value or an earlier row for a lag, at steps of 60" in done.stderr


def test_a_wild_first_reading_is_taken_back_from_every_horizon():
    ((features, target),) = signals(1, 300)
    wild, gap = target.copy(), target.copy()
    wild[3], gap[3] = 65535, np.nan
    learner = EXACT | {"lags": 2, "horizon": [1, 4]}
    spoilt, sound = (finished([(features, y)], learner).final for y in (wild, gap))
    assert spoilt.estimate == pytest.approx(sound.estimate, rel=1e-6)
    node = spoilt.nodes["n00"]
    assert (node.rows, node.set_aside, node.rows + node.skipped) == (
        sound.nodes["n00"].rows,
        1,
        299,
    )


def test_a_result_predicts_and_is_scored_at_each_horizon(tmp_path):
    (_, past), (_, later) = signals(2, 3_000)
    learner = AUTO | {"lags": 2, "horizon": [1, 3]}
    result, _ = run_on(tmp_path, ["y", *past], learner)
    table = write_table(tmp_path / "later.csv", y=later)
    answer = json.loads(onehop("predict", tmp_path, table, "--json").stdout)
    by_horizon = np.reshape(result["estimate"], (2, 3)) @ [later[-1], later[-2], 1]
    assert [each[-1] for each in answer["columns"].values()] == pytest.approx(by_horizon)
    flags = ("--horizon", 3, "--node", "a", "--json")
    ends = json.loads(onehop("predict", tmp_path, table, "--interval", *flags).stdout)["columns"]
    lower, upper = (np.array(ends[key][1:-3], float) for key in ("lower", "upper"))
    assert 0.8 < np.mean((lower < later[4:]) & (later[4:] < upper)) < 0.97
    theory = np.linalg.norm(arma_impulse_response(AR, [1], 3))
    scored = json.loads(onehop("score", tmp_path, table, *flags).stdout)
    assert (scored["rmse"], scored["skipped"]) == (pytest.approx(theory, rel=0.06), 4)
    assert "only 1, 3" in refusal(onehop("score", tmp_path, table, "--horizon", 2)).replace(
        " and", ","
    )


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"horizon": 0}, "learner.horizon"),
        ({"horizon": []}, "learner.horizon"),
        ({"lags": [0]}, "learner.lags"),
        ({"lags": {"z": 1}}, "'z' is neither the target nor among data.features"),
        ({"step": 60}, "learner.step is for a job with"),
        ({"time": "y"}, "other than the target"),
        ({"time": "when"}, "no column 'when'"),
        ({"lags": 600, "forgetting": "auto"}, "past the limit"),
    ],
)
def test_bad_settings(tmp_path, settings, words):
    write_table(tmp_path / "a.csv", x=np.arange(9), y=np.arange(9))
    job = write_job(tmp_path, learner={"kind": "rls"} | settings)
    assert words in refusal(onehop("run", job, "--simulate"))


def test_a_horizon_that_no_rows_span_fails_by_name():
    result = finished(signals(2, 30), EXACT | {"lags": 1, "horizon": [1, 50]}).final
    assert (result.status, "50 steps apart" in result.reason) == ("failed", True)
