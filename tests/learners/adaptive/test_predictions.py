"""Rows with no target, and what each line says of its row."""

import json

import numpy as np
import pandas as pd
import pytest

from tests.support.cli import ROOT, events_in, eventually, onehop, refusal, run_json, write_job
from tests.support.live import LiveNode, lines
from tests.support.streams import AUTO, AUTO_LMS, LOCKSTEP, Streams, finished, sensors, weighted_fit

EXACT = {"kind": "rls", "forgetting": 1}


def replayed(tmp_path, files, learner=EXACT, data=None, **sections):
    for name, text in files.items():
        (tmp_path / f"{name}.txt").write_text(text)
    data = {"files": [f"{name}.txt" for name in files], "features": ["x"]} | (data or {})
    job = write_job(tmp_path, learner=learner, data=data, **sections)
    return run_json(job, "--simulate", "--output", tmp_path / "{node}.out")


def messages(*payloads):
    return "".join(f"{topic} {json.dumps(payload)}\n" for topic, payload in payloads)


@pytest.mark.parametrize("mode", ["arrival", "lockstep"])
def test_the_case_of_a_node_with_no_target(tmp_path, mode):
    job = ROOT / "tests/cases/streams/no-target/job.toml"
    result = run_json(job, "--set", f"run.mode={mode}", "--output", tmp_path / "{node}")
    said = events_in(tmp_path / "field", "prediction")
    assert [(x["row"], x["at"]) for x in said] == [(n + 1, 1.7e9 + 3600 * n) for n in range(40)]
    expected = [2 * (n % 5) + 1 for n in range(40)]
    assert [x["prediction"] for x in said] == pytest.approx(expected, abs=1e-3)
    assert (result["status"], result["nodes"]["field"]["predicted"]) == ("converged", 40)
    assert any("'field' only predicts" in each for each in result["warnings"])


@pytest.mark.parametrize("run", [LOCKSTEP, {}], ids=["lockstep", "arrival"])
@pytest.mark.parametrize("learner", [EXACT, AUTO, AUTO_LMS], ids=["rls", "auto", "lms"])
@pytest.mark.slow
def test_a_field_node_has_intervals_by_the_errors_of_the_others(learner, run):
    *references, (features, truth) = sensors(3, 900, width=2)
    network = finished([*references, (features, truth * np.nan)], learner, run=run)
    said = network.predictions("n02")
    assert [each.row for each in said] == list(range(1, 901))
    errors = [each.prediction - truth[each.row - 1] for each in said[300:]]
    assert np.std(errors) < 0.56
    assert 0.85 < np.mean([x.lower < truth[x.row - 1] < x.upper for x in said[500:]]) < 0.95
    assert network.final.warnings == []


@pytest.mark.parametrize("learner", [{"kind": "rls", "forgetting": 0.9}, AUTO], ids=["rls", "auto"])
def test_a_long_run_with_no_target_loses_nothing(learner):
    ((features, target),) = sensors(1, 8_000)
    network = finished([(features, np.where(np.arange(8_000) < 200, target, np.nan))], learner)
    forgetting = network.final.details.get("forgetting", 0.9)
    expected = weighted_fit([(features[:200], target[:200])], forgetting)
    assert network.final.status == "converged"
    assert network.final.estimate == pytest.approx(expected, rel=1e-5)
    errors = [each.prediction - target[each.row - 1] for each in network.predictions("n00")]
    assert (len(errors), np.std(errors) < 0.7) == (7_800, True)


def test_a_long_replay_with_no_target_waits_for_a_neighbour_that_starts_late():
    reference, (features, target) = sensors(2, 12_000, width=1)
    feeds = [(reference[0][:300], reference[1][:300]), (features, target * np.nan)]
    network = Streams(feeds, 1, learner=EXACT, output={"estimate_interval": 100.0})
    network.severed = {("n00", "n01"), ("n01", "n00")}
    network.run_for(3)
    network.severed = set()
    network.finish()
    assert None not in [each.prediction for each in network.predictions("n01")]


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_a_table_may_lack_the_target_and_lines_pass_its_columns_on(tmp_path, suffix):
    times = pd.date_range("2026-05-01", periods=30, freq="h")
    table = pd.DataFrame({"id": [f"{n:03}" for n in range(30)], "when": times, "x": range(30)})
    for name, frame in (("field", table), ("ref", table.assign(y=2 * table.x + 1))):
        getattr(frame, f"to_{suffix}")(tmp_path / f"{name}.{suffix}", index=False)
    job = write_job(
        tmp_path,
        learner=EXACT | {"time": "when"},
        data={"files": [f"*.{suffix}"]},
        output={"columns": ["id", "when"], "to": "{node}.out"},
    )
    assert run_json(job)["parameters"] == ["x", "intercept"]
    for name, kind in (("field", "prediction"), ("ref", "sample")):
        line = events_in(tmp_path / f"{name}.out", kind)[7]
        assert (line["columns"]["id"], pd.Timestamp(line["at"])) == ("007", times[7])
        assert line["columns"]["when"] == line["at"]
    assert events_in(tmp_path / "field.out", "prediction")[7]["prediction"] == pytest.approx(
        15, 1e-3
    )
    assert "has no column 'z'" in refusal(onehop("run", job, "--set", "data.target=z"))


def test_features_on_their_own_topics_are_predicted_and_the_samples_keep_their_numbers(tmp_path):
    cycles = [(n % 7, n % 5) for n in range(60)]
    payloads = []
    for n, (x, z) in enumerate(cycles):
        payloads += [("s/z", z), ("s/x", x), *[("s/y", 2 * x + z)] * (n < 40)]
    result = replayed(tmp_path, {"a": messages(*payloads)}, data={"features": ["x", "z"]})
    assert (result["nodes"]["a"]["rows"], result["nodes"]["a"]["skipped"]) == (40, 0)
    assert [x["row"] for x in events_in(tmp_path / "a.out", "sample")] == list(range(1, 41))
    said = events_in(tmp_path / "a.out", "prediction")
    assert [(x["row"], x["topic"]) for x in said] == [(n, "s/x") for n in range(1, 61)]
    assert [x["prediction"] for x in said] == pytest.approx(
        [2 * x + z for x, z in cycles], abs=1e-3
    )


def test_one_node_calibrates_a_field_device_from_a_reference_beside_it(tmp_path):
    payloads = [("air/ref", {"x": 1}), ("air/ref", {"x": 2})]
    for n in range(20):
        payloads += [("air/ref", {"x": n, "y": 2 * n + 1}), ("air/field", {"x": -n, "id": "f"})]
    result = replayed(tmp_path, {"a": messages(*payloads)}, output={"columns": ["id"]})
    said = sorted(events_in(tmp_path / "a.out", "prediction"), key=lambda line: line["row"])
    assert [x["row"] for x in said] == [1, 2, *range(4, 43, 2)]
    assert said[-1]["prediction"] == pytest.approx(-37, 1e-4)
    assert (said[-1]["topic"], said[-1]["columns"]) == ("air/field", {"id": "f"})
    assert events_in(tmp_path / "a.out", "sample")[-1]["columns"] == {"id": None}
    assert [result["nodes"]["a"][key] for key in ("rows", "skipped", "predicted")] == [20, 2, 22]


def test_a_sensor_is_never_completed_from_another_and_one_that_loses_a_channel_is_named(tmp_path):
    payloads = []
    for n in range(20):
        payloads += [("air/ref/z", n % 3), ("air/ref/x", n), ("air/ref/y", n + n % 3)]
        payloads += [("air/old/z", 50), ("air/old/x", 1)]
    payloads += [("air/new/x", 7), ("air/new/y", 7)]
    payloads += [("air/box", {"x": 2, "z": 1}), *[("air/box", {"x": 2})] * 3]
    result = replayed(tmp_path, {"a": messages(*payloads)}, data={"features": ["x", "z"]})
    assert (result["nodes"]["a"]["rows"], result["nodes"]["a"]["skipped"]) == (20, 1)
    topics = [each["topic"] for each in events_in(tmp_path / "a.out", "prediction")]
    assert [topics.count(f"air/{each}") for each in ("old/x", "new/x", "box")] == [20, 0, 1]
    assert any("from 'air/box' are not predicted" in each for each in result["warnings"])


def test_devices_keep_their_names_and_a_filter_on_the_target_spares_rows_with_none(tmp_path):
    rows = [f"{name},{n},{2 * n + 1}\n" for n in range(9) for name in ("1.1", "1.10")]
    text = "unit,x,y\n" + "".join(rows) + "007,4,\n007,-4,\n007,5,5000\n"
    replayed(tmp_path, {"a": text}, EXACT | {"device": "unit"}, {"where": "y < 1000 and x >= 0"})
    assert {each["device"] for each in events_in(tmp_path / "a.out", "sample")} == {"1.1", "1.10"}
    (said,) = events_in(tmp_path / "a.out", "prediction")
    assert (said["device"], said["prediction"]) == ("007", pytest.approx(9))


def test_rows_that_wait_for_a_model_all_get_a_line(spawn, tmp_path):
    (log := tmp_path / "log").write_text("x,y\n1,\nx\n" + "2\n" * 10_004)
    node = LiveNode(spawn, tmp_path, f"follow:{log}", "--output", tmp_path / "out")
    node.when(lambda node: node.predicted == 10_005)
    eventually(lambda: len(events_in(tmp_path / "out", "prediction")) == 5)
    node.warns("wait until the network has enough")
    node.stop()
    said = [(each["row"], each["prediction"]) for each in events_in(tmp_path / "out", "prediction")]
    assert said == [(row, None) for row in range(1, 10_006)]


def test_with_local_terms_a_node_that_has_learnt_no_row_says_that_it_cannot_predict():
    reference, (features, target) = sensors(2, 60)
    feeds = [reference, (features, target * np.nan)]
    network = finished(feeds, AUTO, data={"local": ["intercept"]})
    assert {each.prediction for each in network.predictions("n01")} == {None}
    assert "'n01' predicts nothing" in network.final.warnings[0]
    assert len(network.final.nodes["n00"].details["blend"]) == 5


def test_a_wild_row_is_marked_and_a_row_with_a_gap_is_not_predicted(tmp_path):
    text = "x,y\n" + lines(0, 50) + "6553.5,\n,\n,3\n4,\n"
    replayed(tmp_path, {"a": text})
    said = events_in(tmp_path / "a.out", "prediction")
    assert [(x["prediction"], x.get("wild")) for x in said][1:] == [(pytest.approx(9, 1e-4), None)]
    assert said[0]["wild"]


@pytest.mark.parametrize("form", ["json", "csv", "csv with no target"])
def test_a_node_that_gets_no_target_is_live_and_says_that_it_only_predicts(spawn, tmp_path, form):
    header = {"json": "", "csv": "x,y\n"}.get(form, "x\n")
    (log := tmp_path / "log").write_text(header)
    node = LiveNode(spawn, tmp_path, f"follow:{log}", data={"silent_after": 1.5})

    def feed_until_warned():
        with log.open("a") as file:
            file.write({"json": '{"x": 1}\n', "csv": "1,\n"}.get(form, "1\n"))
        return any("only predicts, having had no row with 'y'" in each for each in node.warnings)

    eventually(feed_until_warned, pause=0.1)
    assert node.when(lambda node: node.predicted).feed_state in ("live", "stuck")
    node.when(lambda node: node.feed_state == "silent")


def test_only_a_regression_on_a_feed_passes_columns_on(tmp_path):
    (tmp_path / "a.csv").write_text("x,y\n" + lines(0, 5))
    job = write_job(tmp_path, output={"columns": ["x"]})
    assert "output.columns is for a regression on a feed" in refusal(onehop("run", job))
