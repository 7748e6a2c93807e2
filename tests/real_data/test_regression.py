"""The Beijing job against NumPy, and NIST's reference data against its certified values."""

import gzip
import itertools
import os
import re

import numpy as np
import pandas as pd
import pytest

from onehop.runtime.simulator import PACE
from tests.support.cli import SHARED, events_in, needs_real_data, run_json, write_job, write_parts
from tests.support.simulation import distance, network, pooled_fit, worst_distance
from tests.support.streams import finished, pooled_rls_predictions, weighted_fit

pytestmark = needs_real_data

BEIJING = SHARED / "jobs" / "beijing-batch.toml"
BEIJING_STREAM = SHARED / "jobs" / "beijing-stream.toml"
COLUMNS = ["PM10", "SO2", "NO2", "CO", "O3", "TEMP", "PRES", "DEWP", "RAIN", "WSPM", "PM2.5"]


@pytest.fixture(scope="module")
def hours():
    """Each station's rows, with NaN for a missing value."""
    parts = []
    for path in sorted((SHARED / "data" / "beijing-air").glob("*.csv.gz")):
        table = pd.read_csv(path, usecols=COLUMNS)[COLUMNS].to_numpy(float)
        parts.append((table[:, :-1], table[:, -1]))
    return parts


@pytest.fixture(scope="module")
def stations(hours):
    complete = (~np.isnan(features.sum(axis=1) + target) for features, target in hours)
    return [(x[keep], y[keep]) for (x, y), keep in zip(hours, complete, strict=True)]


@pytest.mark.parametrize(
    "setting",
    [
        "run.mode=lockstep",
        "faults.loss=0.3",
        *(
            pytest.param(each, marks=pytest.mark.slow)
            for each in ("run.mode=arrival", "faults.delay=0.01")
        ),
    ],
)
def test_twelve_daemons_reach_the_pooled_fit(stations, setting):
    result, expected = run_json(BEIJING, "--set", setting), pooled_fit(stations)
    nodes = result["nodes"].values()
    assert result["parameters"] == [*COLUMNS[:-1], "intercept"]
    assert len({node["pid"] for node in nodes}) == 12
    assert sum(node["rows"] for node in nodes) == 383_585
    assert all(node["rows"] + node["skipped"] == 35_064 for node in nodes)
    assert max(distance(node["estimate"], expected) for node in nodes) < 1e-6
    if setting == "run.mode=lockstep":
        assert max(node["rounds"] for node in nodes) <= 150
    if setting == "faults.loss=0.3":
        assert all(node["dropped"]["injected"] for node in nodes)


def test_newton_takes_at_most_half_the_rounds_of_admm(stations):
    rounds = {}
    for method in ("admm", "newton"):
        run = {"mode": "lockstep", "method": method}
        result = network(stations, network={"topology": "ring"}, run=run).finish()
        assert result.status == "converged"
        assert worst_distance(result, pooled_fit(stations)) < 1e-6
        rounds[method] = max(node.rounds for node in result.nodes.values())
    assert rounds["newton"] <= rounds["admm"] / 2


def test_one_station_is_100_times_slower(stations):
    result = network(stations, network={"topology": "ring"}, pace={"n05": 100 * PACE}).finish()
    assert result.status == "converged"
    assert worst_distance(result, pooled_fit(stations)) < 1e-6


def test_a_scalar_penalty_on_raw_columns_is_not_called_converged(stations):
    run = {"metric": "scalar", "max_steps": 500}
    result = network(stations, network={"topology": "ring"}, run=run).finish()
    assert result.status == "unconverged"
    assert worst_distance(result, pooled_fit(stations)) > 1e-3


@pytest.mark.slow
@pytest.mark.timeout(1200)
def test_twelve_daemons_predict_the_stream_as_a_pooled_rls_would(hours, tmp_path):
    """The first 1,500 hours. All 35,064 take minutes: ask for them with ONEHOP_HOURS."""
    count = int(os.environ.get("ONEHOP_HOURS", "1500"))
    for path in (SHARED / "data" / "beijing-air").glob("*.csv.gz"):
        with gzip.open(path, "rb") as file:
            (tmp_path / path.stem).write_bytes(b"".join(itertools.islice(file, count + 1)))
    hours = [(features[:count], target[:count]) for features, target in hours]
    flags = ("--output", tmp_path / "{node}.jsonl", "--set", "output.estimate_interval=60")
    result = run_json(BEIJING_STREAM, "--set", f"data.files={tmp_path}/*.csv", *flags, timeout=1100)

    expected, gaps = pooled_rls_predictions(hours, 0.999), []
    for at, (name, node) in enumerate(result["nodes"].items()):
        samples = events_in(tmp_path / f"{name}.jsonl", "sample")
        assert len(samples) == node["rows"] == count - node["skipped"]
        late = [each for each in samples if each["row"] > 500]
        gaps += [each["prediction"] - expected[each["row"] - 1, at] for each in late]
    gap, fit = np.sqrt(np.mean(np.square(gaps))), weighted_fit(hours, 0.999)
    error = max(distance(node["estimate"], fit) for node in result["nodes"].values())
    print(f"RMS gap {gap:.2f}, final error {error:.0e}, {result['seconds']:.0f} s")
    assert gap < 1.5
    assert error < 1e-6


@pytest.mark.slow
def test_a_short_memory_stays_sane_though_its_moments_change_wholly_between_counts(hours):
    feeds = [(features[:2_500], target[:2_500]) for features, target in hours]
    stream = finished(feeds, {"kind": "rls", "forgetting": 0.9}, network={"topology": "ring"})
    assert np.sqrt(stream.mse(500)).mean() < 30


@pytest.mark.slow
def test_the_stream_ends_at_the_pooled_weighted_fit_on_arrival_too(hours):
    nodes = run_json(BEIJING_STREAM, "--set", "run.mode=arrival")["nodes"].values()
    for node in nodes:
        assert distance(node["estimate"], weighted_fit(hours, 0.999)) < 1e-6
    keys = "rows", "set_aside", "quarantined"
    rows, set_aside, quarantined = (sum(node[key] for node in nodes) for key in keys)
    print(f"{set_aside} rows are set aside, and {quarantined} quarantined")
    assert (rows + set_aside + quarantined, set_aside < 100) == (383_585, True)
    assert set_aside + quarantined < 0.01 * 383_585


@pytest.mark.slow
def test_a_station_whose_thermometer_turns_to_fahrenheit_stays_apart(hours):
    """Temperature says little of the target, so the station's errors hardly show it."""
    feeds = [(features[:6_000], target[:6_000]) for features, target in hours[:6]]
    at = COLUMNS.index("TEMP")
    feeds = [(features[:, [0, 3, 4, at, 7]], target) for features, target in feeds]
    sound = finished(feeds, {"kind": "rls"}).final.estimate[3]
    feeds[0][0][3_000:, 3] = 1.8 * feeds[0][0][3_000:, 3] + 32
    result = finished(feeds, {"kind": "rls"}).final
    (alarm,) = result.nodes["n00"].alarms
    assert (alarm.kind, alarm.column, alarm.row < 3_100) == ("quarantine", "x3", True)
    assert result.estimate[3] == pytest.approx(sound, rel=0.25)


def nist(name, column=1):
    """The data in three parts, and the certified values with the intercept last.

    Column 1 has the coefficients, and column 2 their standard errors.
    """
    lines = (SHARED / "data" / "nist-strd" / f"{name}.dat").read_text().splitlines()
    matches = (re.match(r"\s*B\d+\s+(\S+)\s+(\S+)", line) for line in lines[30:60])
    certified = [float(match[column]) for match in matches if match]
    table = np.loadtxt(lines[60:])
    features = table[:, 1:] ** np.arange(1, len(certified)) if table.shape[1] == 2 else table[:, 1:]
    parts = list(zip(np.array_split(features, 3), np.array_split(table[:, 0], 3), strict=True))
    return parts, np.roll(certified, -1)


@pytest.mark.parametrize("name", ["Norris", "Pontius", "Longley"])
def test_nist_gives_six_certified_digits(tmp_path, name):
    parts, certified = nist(name)
    write_parts(tmp_path, parts)
    result = run_json(write_job(tmp_path))
    for node in result["nodes"].values():
        np.testing.assert_allclose(node["estimate"], certified, rtol=1e-6)
    errors = result["details"]["standard_errors"]
    print(f"the standard errors are within {np.abs(errors / nist(name, 2)[1] - 1).max():.0e}")
    np.testing.assert_allclose(errors, nist(name, 2)[1], rtol=1e-6)


@pytest.mark.parametrize("name", ["Wampler1", "Wampler2", "Wampler3", "Wampler4"])
def test_the_wampler_sets_give_six_certified_digits(name):
    parts, certified = nist(name)
    result = network(parts).finish()
    assert result.status == "converged"
    np.testing.assert_allclose(result.estimate, certified, rtol=1e-6)


@pytest.mark.parametrize("name", ["Filip", "Wampler5"])
def test_the_hardest_nist_sets_are_refused_yet_near(name):
    parts, certified = nist(name)
    result = network(parts).finish()
    assert result.status == "unconverged"
    assert "too ill-conditioned" in result.reason
    np.testing.assert_allclose(result.estimate, certified, rtol=1e-5)
