"""Formulas and filters on feeds."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.oracles.formulas import clinics, fit, pooled, reference
from tests.support.cli import events_in, run_json, write_job
from tests.support.live import LiveNode

SITES = clinics()
TABLE = pooled(SITES)
RLS = {"learner": "rls", "forgetting": 1, "guard": False}


def test_a_replay_ends_at_the_batch_fit():
    formula = "log(y) ~ sqrt(z) * sex + cycle(t, 'week') + offset(years / 100)"
    data = {"where": "age >= 18 and ward != 'east'", "levels": {"sex": ["F", "M"]}}
    stream, batch = (fit(SITES, formula, data=data, **each) for each in (RLS, {}))
    assert stream.parameters == batch.parameters
    assert_allclose(stream.estimate, batch.estimate, rtol=1e-5)
    for name, node in stream.nodes.items():
        for key in ("rows", "filtered", "skipped_by"):
            assert getattr(node, key) == getattr(batch.nodes[name], key)


def test_lags_pass_over_rows_that_are_filtered_out():
    model = fit(SITES, "log(y) ~ z", data={"where": "sex == 'F'"}, lags=1, **RLS)
    rows = TABLE[TABLE.sex == "F"]
    rows = rows.assign(last=np.log(rows.y).groupby(rows.site).shift())
    expected = reference(rows, "log(y) ~ z + last")
    assert model.parameters == ["z", "log(y)[-1]", "intercept"]
    assert_allclose(model.estimate, np.roll(expected.params, -1), rtol=1e-5)
    predicted = model.predict(SITES["site0"])
    assert_allclose(
        predicted[~np.isnan(predicted)], expected.fittedvalues[rows.site == "site0"], rtol=1e-6
    )


def test_a_forecast_holds_the_offset(tmp_path):
    rows = SITES["site0"].assign(y=lambda rows: rows.z + rows.h)
    rows.to_csv(tmp_path / "a.csv", index=False)
    data = {"target": None, "formula": "y ~ z + offset(h)"}
    job = write_job(tmp_path, learner={"kind": "rls"}, data=data, output={"to": "out.jsonl"})
    run_json(job)
    last = events_in(tmp_path / "out.jsonl", "sample")[-1]
    assert [last["target"], last["prediction"]] == pytest.approx([rows.y.iloc[-1]] * 2, abs=1e-3)


def test_a_range_is_of_what_a_formula_reads():
    model = fit(SITES, "y ~ log(x)", data={"range": {"x": [0, 1]}}, **RLS)
    assert sum(node.set_aside for node in model.nodes.values()) == (TABLE.x > 1).sum()


@pytest.mark.parametrize(
    ("formula", "column"),
    [
        ("y ~ z + offset(x)", "x"),
        ("y ~ log(x) + z + sex", "x"),
        ("y ~ x + center(x, 1):z", "x"),
        ("log(y) ~ z", "y"),
    ],
)
def test_a_formula_hides_no_fault_code_from_the_guard(formula, column):
    rows = SITES["site0"]
    is_wild = rows.index.isin([3, 100, 200])
    keys = {
        "learner": "rls",
        "forgetting": 1,
        "data": {"levels": {"sex": ["F", "M"]} if "sex" in formula else {}},
    }
    model = fit([rows.assign(**{column: rows[column].mask(is_wild, 65535)})], formula, **keys)
    assert_allclose(model.estimate, fit([rows[~is_wild]], formula).estimate, rtol=1e-5)
    assert f"whose '{column}' was absurd" in model.warnings[0]


def test_a_gap_that_a_formula_allows_keeps_its_row():
    rows = [SITES["site0"].assign(h=lambda rows: rows.h.mask(rows.age > 70))]
    formula = "y ~ isna(h) + where(isna(h), 0, h)"
    model = fit(rows, formula, learner="rls", forgetting=1)
    assert_allclose(model.estimate, fit(rows, formula).estimate, rtol=1e-5)


def replayed(folder, lines, **data):
    (path := folder / "a.jsonl").write_text("".join(f"{line}\n" for line in lines))
    return fit([path], data.pop("formula", "y ~ x"), data=data, **RLS)


def test_a_filter_on_a_feature_record_leaves_out_the_row_that_it_would_make(tmp_path):
    rows = SITES["site0"]
    lines = []
    for row in rows.itertuples():
        lines.append("r/weather " + json.dumps({"x": row.x, "z": row.z, "ok": int(row.smokes)}))
        lines.append("r/meter " + json.dumps({"y": row.y}))
    for where, kept in (("z > 0", rows.z > 0), ("ok == 1", rows.smokes)):
        model = replayed(tmp_path, lines, where=where)
        assert_allclose(model.estimate, np.polyfit(rows.x[kept], rows.y[kept], 1), rtol=1e-5)
        assert (model.nodes["a"].filtered, model.warnings) == ((~kept).sum(), [])


@pytest.mark.parametrize(
    ("data", "slopes"),
    [
        ({"where": "(device == 'a' and x > 2) or device == 'c'"}, ["x"]),
        ({"formula": "y ~ device / x", "levels": {"device": ["a", "b"]}}, ["device[a]:x"]),
    ],
)
def test_devices_on_one_topic_do_not_complete_each_others_rows(tmp_path, data, slopes):
    model = replayed(tmp_path, readings(40, is_split=True).splitlines(), **data)
    assert [model.coefficients[each] for each in slopes] == pytest.approx([2])


def test_a_tracker_with_no_time_is_told_what_a_filter_does_to_its_ticks():
    keys = {"learner": "kalman", "target": "y", "features": [], "data": {"where": "age > 10"}}
    assert any(
        "matched between the nodes by their order" in x for x in fit(SITES, None, **keys).warnings
    )


def test_a_level_that_is_not_listed_is_the_cause():
    model = fit(SITES, "y ~ C(stage)", data={"levels": {"stage": [1, 2, 3]}}, **RLS)
    lost = int((SITES["site0"].stage == 4).sum())
    assert model.nodes["site0"].skipped_by == {
        "a level of 'C(stage)' that the job does not list": lost
    }


def readings(count, is_split):
    """Two devices take turns. Only the first is on the line y = 2x + 1."""
    lines = []
    for at in range(count):
        ours, theirs = {"x": at % 7, "y": 2 * (at % 7) + 1}, {"x": 50 + at % 3, "y": -at}
        parts = [["x"], ["y"]] if is_split else [["x", "y"]]
        for keys in parts:
            for device, values in (("a", ours), ("b", theirs)):
                lines.append(json.dumps({"device": device} | {key: values[key] for key in keys}))
    return "".join(f"{line}\n" for line in lines)


@pytest.mark.parametrize("is_split", [False, True], ids=["whole rows", "a field at a time"])
def test_a_filter_chooses_one_device_and_its_count_outlives_a_restart(spawn, tmp_path, is_split):
    (path := tmp_path / "feed.jsonl").write_text(readings(40, is_split))

    def start():
        flags = ("--state", tmp_path / "state")
        return LiveNode(spawn, tmp_path, f"follow:{path}", *flags, data={"where": "device == 'a'"})

    node = start()
    node.when(lambda node: (node.rows, node.filtered) == (40, 40))
    node.stop()
    with path.open("a") as file:
        file.write(readings(10, is_split))
    node = start()
    node.when(lambda node: (node.rows, node.filtered) == (50, 50))
    node.when(lambda node: node.estimate == pytest.approx([2, 1], abs=1e-3))
    assert node.warnings == []


def test_a_filter_that_leaves_a_feed_no_row_is_the_stated_cause(spawn, tmp_path):
    (path := tmp_path / "feed.jsonl").write_text(readings(5, is_split=False))
    node = LiveNode(spawn, tmp_path, f"follow:{path}", data={"where": "device == 'c'"})
    assert node.warns("data.where leaves it out")


def test_a_feed_has_a_mapping_and_a_new_one_starts_it_afresh(spawn, tmp_path):
    (path := tmp_path / "feed.jsonl").write_text(readings(40, False).replace('"x"', '"half"'))

    def start(factor):
        (mapping := tmp_path / "mapping.toml").write_text(
            f'names = {{ x = "half" }}\nunits = {{ x = "x * {factor}" }}'
        )
        flags = ("--state", tmp_path / "state", "--mapping", mapping)
        return LiveNode(spawn, tmp_path, f"follow:{path}", *flags, data={"where": "device == 'a'"})

    for factor in (2, 4):
        node = start(factor)
        slope = pytest.approx([2 / factor, 1], abs=1e-3)
        assert node.when(lambda node, slope=slope: node.estimate == slope).rows <= 40
        node.has_read(40)
        warnings = node.warnings
        node.stop()
    assert "its mapping changed" in warnings[0]
